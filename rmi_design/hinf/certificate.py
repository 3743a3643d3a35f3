"""The H-infinity level of given gains, by the bounded real lemma.

Over a finite horizon the recursion starts from Pi(N) = L'L, and the initial error has a last slack of its own,
gamma^2 I - initial' Pi(0) initial. With an infinite one the initial error is zero, and Pi is periodic.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from .. import ceilings
from ..kernels.loading import Kernel, Unavailable, repays
from ..loop.bounded import NO_TERMS
from ..loop.bounded_real import Energies, Storage, Supply, periodic_storage, pull_back
from ..loop.state_space import ALL, ClosedLoop
from ..loop.sweeps import costs_to_go, last_mode, moment_shape
from ..lowering.plant import WINDOW
from ..numerics.edge import edge
from ..numerics.linalg import HUGE, Array, diagonal, largest_eigenvalue, outer
from ..numerics.threads import scipy_on_one_thread
from ..pulse import beat
from .disturbances import ErrorLoop
from .multipliers import by_descent, by_sdp
from .operator import largest_gain, peak_gain

_PULL_BACK = Kernel("bounded_real", "pull_back")
# Bounded terms that raise gamma over its nominal value by more than this factor count as leaving none.
FAR_ABOVE = 1e9


class Certificate:
    """The closed loop under given gains and multipliers. Levels are found to the relative `precision`."""

    def __init__(
        self, loop: ErrorLoop, gains: Array, multipliers: Array = NO_TERMS, least: float | None = None
    ) -> None:
        """`least` is the level that the multipliers were made for, if that is known."""
        self._least = least
        self.loop, self.gains, self.multipliers, self.periodic = loop, gains, multipliers, loop.system.clock.infinite
        # A periodic storage has a margin of 1e-10, which slow modes add up.
        self.precision = 1e-7 if self.periodic else 1e-9
        self._last = loop.last_weight
        self._kept: dict[int, tuple[Energies, ClosedLoop]] = {}
        # The last storage that was found, and its level.
        self._proved: tuple[Storage | None, float] = None, 0.0

    def _windows(self) -> Iterator[tuple[Energies, ClosedLoop]]:
        """From the last to the first. Only one is kept, so that memory does not grow with the horizon."""
        for first in reversed(range(0, len(self.gains), self.loop.stride)):
            beat()
            if first not in self._kept:
                window = self.loop.window(first)
                self._kept = {first: (window, window.loop.closed(self.gains[first : first + self.loop.stride]))}
            yield self._kept[first]

    @cached_property
    def white_level(self) -> float:
        """The gain for mutually uncorrelated white disturbances. They cannot react, so Pi is a cost-to-go."""
        loop, size, storage, largest = self.loop, self.loop.size, self._last, 0.0
        with np.errstate(all="ignore"):
            for window, closed in self._windows():
                costs = last_mode(closed, np.broadcast_to(window.outputs, (closed.steps, *moment_shape(closed))))
                later = costs[0] if self.periodic else np.broadcast_to(storage, costs.shape[1:])
                weights = costs_to_go(closed.restricted(), np.concatenate([costs[1:], later[None]]))
                if weights is None:
                    return np.inf
                forms = closed.backward(ALL, weights)
                within = np.equal.outer(window.groups, window.groups) * outer(window.prices(self.multipliers) ** -0.5)
                largest = max(largest, largest_eigenvalue(forms[..., size:, size:] * within).max())
                storage = forms[0, ..., :size, :size] + window.outputs[0]
        return float(np.sqrt(max(largest, largest_eigenvalue(loop.initial.T @ storage @ loop.initial).max())))

    def _pull_back(self, closed: ClosedLoop, supply: Supply, storage: Array) -> tuple[Array, float] | None:
        """The storage before a window, and the log-determinant of its slacks."""
        loop, width = closed.loop, closed.width
        fits_kernel = supply.white is None and loop.arrivals is None and not loop.gain_noise and width <= 48
        if fits_kernel and loop.modes is None and repays(1e-5 * closed.steps):
            storage, mean, random = np.array(storage, order="C"), closed.mean[..., :width], closed.mean[..., width:]
            stacks = map(np.ascontiguousarray, (supply.costs, mean, random, loop.reads))
            with suppress(Unavailable):
                log_det = _PULL_BACK(storage, supply.levels, *stacks, loop.same)
                return None if np.isnan(log_det) else (storage, log_det)
        found = pull_back(closed, supply, storage)
        return None if found is None else (found.matrices[0], found.log_det)

    def _finite_log_det(self, gamma: float) -> float | None:
        last_window, _ = next(self._windows())
        storage, total, initial = last_window.last_storage(self._last, gamma, self.multipliers), 0.0, self.loop.initial
        for window, closed in self._windows():
            if (pulled := self._pull_back(closed, window.supply(gamma, self.multipliers), storage)) is None:
                return None
            storage, total = pulled[0], total + pulled[1]
        slack = gamma**2 * np.eye(initial.shape[1]) - initial.T @ storage @ initial
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(slack).all():
                return float(total + 2 * np.log(diagonal(np.linalg.cholesky(slack))).sum())
        return None

    def _log_det(self, gamma: float) -> float | None:
        """Of the proof that the gain is below gamma; None if there is none."""
        gamma *= 1 + self.precision / 2
        with np.errstate(all="ignore"), scipy_on_one_thread(self.loop.size):
            if not self.periodic:
                return self._finite_log_det(gamma)
            window, closed = next(self._windows())
            near, level = self._proved
            # With no bounded terms, a higher level's storage lies below.
            found = periodic_storage(
                closed, window.supply(gamma, self.multipliers), near, level < gamma or self.loop.terms > 0
            )
        self._proved = self._proved if found is None else (found, gamma)
        return None if found is None else found.log_det

    def holds(self, gamma: float) -> bool:
        return self._log_det(gamma) is not None

    def _estimate(self) -> float | None:
        """The level from below, where it is a singular value or an SDP has found it."""
        loop, steps = self.loop, len(self.gains)
        if loop.white or loop.terms or not loop.window(0).loop.plain:
            return self._least
        # Over a long horizon the largest singular values crowd together, and Lanczos' method is slow.
        if steps > (1 if self.periodic else 4 * WINDOW) or steps * loop.size * loop.window(0).loop.width > 3e7:
            return None
        loops = np.concatenate([closed.mean for _, closed in self._windows()][::-1])
        if self.periodic:
            return peak_gain(loops[0], loop.output(0))
        outputs = loop.output(np.arange(steps + 1))
        return largest_gain(loop.initial, list(loops), np.broadcast_to(outputs, (steps + 1, *outputs.shape[-2:])))

    def _bracket(self, below: float | None) -> tuple[float, float]:
        """A level that is not proved, and one that is. They are equal where no search is needed."""
        if below is not None and not self.loop.white:
            # A design that was optimised has next to nothing to spare.
            for low, high in ((0.99 * below, below), (below / 2, 0.99 * below)):
                if not self.holds(low):
                    return low, high
        low = self.white_level
        if self.loop.white or not 0 < low < HUGE:
            return (min(low, below or np.inf),) * 2
        if below is not None:
            return low, below
        if self.loop.terms and not self.holds(FAR_ABOVE * low):
            return np.inf, np.inf
        high = 2 * low
        while high < HUGE and not self.holds(high):
            low, high = high, 4 * high
        return (low, high) if high < HUGE else (np.inf, np.inf)

    def level(self, below: float | None = None) -> float:
        """The least gamma that holds, from above. `below` is a level known to hold."""
        # An estimate from below that holds when raised by the precision is the level.
        if (found := self._estimate()) and self.holds(found * (1 + self.precision / 2)):
            return min(found * (1 + self.precision / 2), below or np.inf)
        low, high = self._bracket(below)
        return low if low == high else edge(self._log_det, low, high, self.precision)


def best_certificate(loop: ErrorLoop, gains: Array) -> Certificate:
    """With the multipliers that prove the least gamma for these gains.

    On a horizon that is too long for the optimiser, they are those of the first steps.
    """
    if not loop.terms:
        return Certificate(loop, gains)
    nominal = Certificate(loop, gains, np.full(loop.terms, np.inf)).white_level
    fitting = int(len(gains) * ceilings.OPTIMISER_BYTES / (8 * loop.numbers))
    steps = min(len(gains), max(fitting, loop.stride))
    gamma = loop.requirement(FAR_ABOVE * (nominal if 0 < nominal < HUGE else 1.0), steps)
    if not nominal < HUGE:
        return Certificate(loop, gains, gamma.first_multipliers())
    with np.errstate(all="ignore"), scipy_on_one_thread(loop.size):
        if (proposed := by_sdp(gamma, gains)) and (found := Certificate(loop, gains, *proposed)).holds(proposed.gamma):
            return found
        return Certificate(loop, gains, by_descent(gamma, gains[:steps]))
