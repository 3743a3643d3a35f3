"""The H-infinity level of given gains, by the bounded real lemma.

Over a finite horizon the recursion starts from Pi(N) = L'L, and the initial error has a last slack of its own,
gamma^2 I - initial' Pi(0) initial. With an infinite one the initial error is zero, and Pi is periodic.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from ..kernels.loading import Kernel, Unavailable, repays
from ..loop.bounded_real import Storage, Supply, periodic_storage, pull_back
from ..loop.state_space import ALL, ClosedLoop
from ..loop.sweeps import costs_to_go, last_mode, moment_shape
from ..numerics.edge import edge
from ..numerics.linalg import HUGE, Array, diagonal, largest_eigenvalue
from ..numerics.threads import scipy_on_one_thread
from .loop import ErrorLoop
from .operator import largest_gain, peak_gain
from .signals import WINDOW
from .window import Window

_PULL_BACK = Kernel("bounded_real", "pull_back")


class Certificate:
    """The closed loop under given gains. Levels are found to the relative `precision`."""

    def __init__(self, loop: ErrorLoop, gains: Array) -> None:
        self.loop, self.gains, self.periodic = loop, gains, loop.system.clock.infinite
        # A periodic storage has a margin of 1e-10, which slow modes add up.
        self.precision = 1e-7 if self.periodic else 1e-9
        self._last = loop.last_weight
        self._kept: tuple[Window, ClosedLoop] | None = None
        self._proved: Storage | None = None

    def _windows(self) -> Iterator[tuple[Window, ClosedLoop]]:
        """From the last to the first. Only one is kept, so that memory does not grow with the horizon."""
        for first in reversed(range(0, len(self.gains), self.loop.stride)):
            if self._kept is None or self._kept[0].first != first:
                window = self.loop.window(first)
                self._kept = window, window.loop.closed(self.gains[window.steps])
            yield self._kept

    @cached_property
    def white_level(self) -> float:
        """The gain for mutually uncorrelated white disturbances. They cannot react, so Pi is a cost-to-go."""
        loop, size, storage, largest = self.loop, self.loop.size, self._last, 0.0
        # The prices of one kind are equal.
        within = (loop.groups[:, None] == loop.groups) / loop.prices
        with np.errstate(all="ignore"):
            for window, closed in self._windows():
                costs = last_mode(closed, np.broadcast_to(window.output, (closed.steps, *moment_shape(closed))))
                later = costs[0] if self.periodic else np.broadcast_to(storage, costs.shape[1:])
                weights = costs_to_go(closed.restricted(), np.concatenate([costs[1:], later[None]]))
                if weights is None:
                    return np.inf
                forms = closed.backward(ALL, weights)
                largest = max(largest, largest_eigenvalue(forms[..., size:, size:] * within).max())
                storage = forms[0, ..., :size, :size] + window.output[0]
        return float(np.sqrt(max(largest, largest_eigenvalue(loop.initial.T @ storage @ loop.initial).max())))

    def _pull_back(self, closed: ClosedLoop, supply: Supply, storage: Array) -> tuple[Array, float] | None:
        """The storage before a window, and the log-determinant of its slacks."""
        loop, width = closed.loop, closed.width
        fits_kernel = supply.white is None and loop.arrival is None and not loop.gain_noise and width <= 48
        if fits_kernel and loop.modes is None and repays(1e-5 * closed.steps):
            storage, mean, random = np.array(storage, order="C"), closed.mean[..., :width], closed.mean[..., width:]
            stacks = map(np.ascontiguousarray, (supply.costs, mean, random, loop.reads))
            with suppress(Unavailable):
                log_det = _PULL_BACK(storage, supply.levels, *stacks, loop.same)
                return None if np.isnan(log_det) else (storage, log_det)
        found = pull_back(closed, supply, storage)
        return None if found is None else (found.matrices[0], found.log_det)

    def _finite_log_det(self, gamma: float) -> float | None:
        storage, total, initial = self._last, 0.0, self.loop.initial
        for window, closed in self._windows():
            if (pulled := self._pull_back(closed, self.loop.supply(window, gamma), storage)) is None:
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
            found = periodic_storage(closed, self.loop.supply(window, gamma), self._proved)
        self._proved = found or self._proved
        return None if found is None else found.log_det

    def holds(self, gamma: float) -> bool:
        return self._log_det(gamma) is not None

    def _estimate(self) -> float | None:
        """The level from below, where it is a singular value."""
        loop, steps = self.loop, len(self.gains)
        if loop.white or loop.uncertainty is not None or not loop.window(0).loop.plain:
            return None
        # Over a long horizon the largest singular values crowd together, and Lanczos' method is slow.
        if steps > (1 if self.periodic else 4 * WINDOW) or steps * loop.size * loop.width > 3e7:
            return None
        loops = np.concatenate([closed.mean for _, closed in self._windows()][::-1])
        if self.periodic:
            return peak_gain(loops[0], loop.output(0))
        outputs = loop.output(np.arange(steps + 1))
        return largest_gain(loop.initial, list(loops), np.broadcast_to(outputs, (steps + 1, *outputs.shape[-2:])))

    def level(self, below: float | None = None, precision: float | None = None) -> float:
        """The least gamma that holds, from above. `below` is a level known to hold."""
        # An estimate from below that holds when raised by the precision is the level.
        if (found := self._estimate()) and self.holds(found * (1 + self.precision / 2)):
            return min(found * (1 + self.precision / 2), below or np.inf)
        precision = precision or self.precision
        if below is not None and not self.loop.white:
            # A design that was optimised has next to nothing to spare.
            for low, high in ((0.99 * below, below), (below / 2, 0.99 * below)):
                if not self.holds(low):
                    return edge(self._log_det, low, high, precision)
        low = self.white_level
        if self.loop.white or not 0 < low < HUGE:
            return min(low, below or np.inf)
        if below is None and self.loop.uncertainty is not None and not self.holds(1e9 * low):
            return np.inf
        high = below or 2 * low
        while below is None and not self.holds(high):
            low, high = high, 4 * high
            if high > HUGE:
                return np.inf
        return edge(self._log_det, low, high, precision)


def best_certificate(loop: ErrorLoop, gains: Array) -> Certificate:
    """With the multiplier that proves the least gamma for these gains.

    The level is quasi-convex in the multiplier's logarithm, and infinite above some value.
    """
    if loop.uncertainty is None:
        return Certificate(loop, gains)
    from scipy.optimize import minimize_scalar

    @cache
    def level(exponent: float) -> float:
        return min(Certificate(loop.scaled(10.0**exponent), gains).level(precision=1e-4), HUGE)

    best = 0
    while level(best) == HUGE and best > -60:
        best -= 2
    for direction in (-1, 1):
        while abs(best) < 60 and level(best + direction) < level(best) * (1 - 1e-4):
            best += direction
    found = minimize_scalar(lambda x: -1 / (level(x) or 1 / HUGE), bounds=(best - 1, best + 1), options={"xatol": 0.01})
    return Certificate(loop.scaled(10.0 ** min(best, found.x, key=level)), gains)
