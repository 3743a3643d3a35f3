"""The H-infinity level of given gains, by the backward Riccati recursion of the bounded real lemma.

From the storage matrix Pi(T) = L'L, with Z the matrix of E[eta(k+1)' Pi eta(k+1)] as a form in [eta; d]:

    room = gamma^2 I - Z_dd,        Pi <- L'L + Z_ee + Z_ed room^-1 Z_de.

The gain is below gamma if and only if every room, and gamma^2 I - initial' Pi(0) initial, is positive definite.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..kernels.loading import Kernel, Unavailable, repays
from ..numerics.edge import edge
from ..numerics.linalg import Array, diagonal, largest_eigenvalue
from ..numerics.threads import scipy_on_one_thread
from .loop import ErrorLoop
from .operator import largest_gain
from .recursion import padded_gain
from .signals import WINDOW

_PULL_BACK = Kernel("bounded_real", "pull_back")


@dataclass
class BackwardStage:
    """One step of the backward pass: the storage matrix after it, the room gamma^2 I - G' Pi G that the
    disturbances leave, and the term that couples them to eta."""

    storage: Array
    room: Array
    coupling: Array


class Jitter(NamedTuple):
    """Noise on entry (i, j) of the gain moves error i by innovation j. `variances` is size^2 K o K, on eta's rows."""

    variances: Array
    seen: Array
    scatter: Array

    def pulled_back(self, storage: Array, step: "ClosedStep") -> Array:
        by_output = (diagonal(storage) @ self.variances)[:, None]
        random = step.same * (self.scatter.T @ (by_output * self.scatter))
        return self.seen.T @ (by_output * self.seen) + step.reads.T @ random @ step.reads


class ClosedStep(NamedTuple):
    """One step of the loop under its gain; `Window` names the parts. `output` is L'L."""

    output: Array
    penalty: Array | None
    mean: Array
    random: Array
    reads: Array
    same: Array
    jitter: "Jitter | None"

    def pulled_back(self, storage: Array) -> Array:
        """Z."""
        form = self.mean.T.dot(storage.dot(self.mean))
        if len(self.same):
            form += self.reads.T.dot((self.same * self.random.T.dot(storage.dot(self.random))).dot(self.reads))
        return form if self.jitter is None else form + self.jitter.pulled_back(storage, self)

    def cost(self, gamma: float) -> Array:
        """L'L, with the uncertainty's output."""
        return self.output if self.penalty is None else self.output + gamma**2 * self.penalty


class ClosedWindow:
    """The loop under its gains over the window that begins at step `first`, as stacks and as single steps."""

    def __init__(self, loop: ErrorLoop, gains: Array, first: int) -> None:
        self._loop, self._gains = loop, gains
        self.window = window = loop.window(first)
        L = np.broadcast_to(loop.output(window.steps), (len(window.steps), *loop.output(0).shape))
        self.output = L.mT @ L
        self.mean, self.random = window.closed(gains)

    @cached_property
    def steps(self) -> list[ClosedStep]:
        window = self.window
        penalties: Any = repeat(None) if window.penalty is None else window.penalty
        jitters: Any = repeat(None)
        if size := self._loop.system.gain_noise:
            gains = [padded_gain(self._loop, self._gains[k]) for k in window.steps]
            jitters = map(Jitter, (size * np.array(gains)) ** 2, window.seen, window.scatter)
        parts = (self.output, penalties, self.mean, self.random, window.reads, repeat(window.same), jitters)
        return list(map(ClosedStep, *parts))


class Certificate:
    """The closed loop under given gains. Levels are found to the relative `precision`."""

    precision = 1e-9

    def __init__(self, loop: ErrorLoop, gains: Array) -> None:
        self.loop, self.gains, self.white = loop, gains, loop.white
        # White disturbances of different kinds are uncorrelated, so only these entries of Z_dd count for them.
        self._within = (loop.groups[:, None] == loop.groups).astype(float)
        last = loop.output(len(gains))
        self._last = last.T @ last
        self._kept: ClosedWindow | None = None

    def _windows(self) -> Iterator[ClosedWindow]:
        """From the last to the first. Only one is kept, so that memory does not grow with the horizon."""
        for first in reversed(range(0, len(self.gains), WINDOW)):
            if self._kept is None or self._kept.window.first != first:
                self._kept = ClosedWindow(self.loop, self.gains, first)
            yield self._kept

    def _backwards(self) -> Iterator[ClosedStep]:
        """From the last step to the first."""
        for closed in self._windows():
            yield from reversed(closed.steps)

    def _white_from(self, storage: Array) -> tuple[float, Array]:
        """The largest squared gain from one step's white disturbances, and the storage before the first step."""
        size, largest = self.loop.size, 0.0
        for step in self._backwards():
            form = step.pulled_back(storage)
            if not np.isfinite(form).all():
                return np.inf, storage
            largest = max(largest, float(largest_eigenvalue(form[size:, size:] * self._within)))
            storage = form[:size, :size] + step.output
        return largest, storage

    def white_level(self) -> float:
        """The gain for mutually uncorrelated white disturbances, which is a Lyapunov recursion."""
        with np.errstate(all="ignore"):
            largest, storage = self._white_from(self._last)
            initial = largest_eigenvalue(self.loop.initial.T @ storage @ self.loop.initial)
        return float(np.sqrt(max(largest, float(initial))))

    def _compiled_pull_back(self, storage: Array, gamma: float) -> tuple[Array, float] | None:
        storage, log_det = np.array(storage, order="C"), 0.0
        for closed in self._windows():
            window = closed.window
            cost = closed.output if window.penalty is None else closed.output + gamma**2 * window.penalty
            log_det += _PULL_BACK(storage, float(gamma), cost, closed.mean, closed.random, window.reads, window.same)
            if np.isnan(log_det):
                return None
        return storage, log_det

    def _pull_back(
        self, storage: Array, gamma: float, stages: list[BackwardStage] | None
    ) -> tuple[Array, float] | None:
        """The storage before the first step, and the rooms' log-determinant; None if one is not positive definite."""
        size, log_det = self.loop.size, 0.0
        fits_kernel = stages is None and not (self.white or self.loop.system.gain_noise) and self.loop.width <= 48
        if fits_kernel and repays(2e-5 * len(self.gains)):
            with suppress(Unavailable):
                return self._compiled_pull_back(storage, gamma)
        level = gamma**2 * np.eye(len(self.loop.groups))
        for step in self._backwards():
            form = step.pulled_back(storage)
            room = level - (form[size:, size:] * self._within if self.white else form[size:, size:])
            factor, failed = scipy.linalg.lapack.dpotrf(room, lower=1)
            if failed:
                return None
            log_det += 2 * np.log(diagonal(factor)).sum()
            if stages is not None:
                stages.append(BackwardStage(storage, room, form[size:, :size]))
            storage = form[:size, :size] + step.cost(gamma)
            if not self.white:
                half = scipy.linalg.lapack.dtrtrs(factor, form[size:, :size], lower=1)[0]
                storage += half.T.dot(half)
        return storage, log_det

    def _last_room(self, gamma: float, stages: list[BackwardStage] | None) -> tuple[Array, float] | None:
        """gamma^2 I - initial' Pi(0) initial, and the log-determinant of it and all the other rooms."""
        pulled, initial = self._pull_back(self._last, gamma, stages), self.loop.initial
        if pulled is None:
            return None
        storage, log_det = pulled
        room = gamma**2 * np.eye(initial.shape[1]) - initial.T @ storage @ initial
        factor, failed = scipy.linalg.lapack.dpotrf(room, lower=1)
        if failed or not np.isfinite(room).all():
            return None
        return room, float(log_det + 2 * np.log(diagonal(factor)).sum())

    def initial_room(self, gamma: float, stages: list[BackwardStage] | None = None) -> Array | None:
        """The last matrix of the proof that the gain is below gamma, or None if it is not.

        The steps on the way are added to `stages`, the last step first.
        """
        with scipy_on_one_thread(self.loop.size):
            found = self._last_room(gamma, stages)
        return None if found is None else found[0]

    def _log_det(self, gamma: float) -> float | None:
        """Of the proof that the gain is below gamma; None if there is none."""
        with np.errstate(all="ignore"), scipy_on_one_thread(self.loop.size):
            found = self._last_room(gamma * (1 + self.precision / 2), None)
        return None if found is None else found[1]

    def holds(self, gamma: float) -> bool:
        return self._log_det(gamma) is not None

    def _lanczos(self, tolerance: float) -> float | None:
        loop, steps = self.loop, len(self.gains)
        if self.white or loop.system.clock.endless or loop.uncertainty is not None or loop.system.gain_noise:
            return None
        # Over a long horizon the largest singular values crowd together, and the iteration is slow.
        if len(loop.window(0).same) or steps > 4 * WINDOW or steps * loop.size * loop.width > 3e7:
            return None
        loops = [step.mean for step in self._backwards()][::-1]
        outputs = loop.output(np.arange(steps + 1))
        return largest_gain(loop.initial, loops, np.broadcast_to(outputs, (steps + 1, *outputs.shape[-2:])), tolerance)

    def estimate(self) -> float:
        """About the level, quickly, and with no proof."""
        return self._lanczos(1e-3) or self.level(precision=1e-4)

    def level(self, below: float | None = None, precision: float | None = None) -> float:
        """The least gamma that holds, from above. `below` is a level known to hold."""
        # An estimate from below that holds when raised by the precision is the level.
        if (found := self._lanczos(1e-6)) and self.holds(found * (1 + self.precision / 2)):
            return min(found * (1 + self.precision / 2), below or np.inf)
        precision = precision or self.precision
        if below is not None and not self.white and not self.holds(below / 2):
            return edge(self._log_det, below / 2, below, precision)
        low = self.white_level()
        if self.white or not 0 < low < 1e150:
            return min(low, below or np.inf)
        if below is None and self.loop.uncertainty is not None and not self.holds(1e9 * low):
            return np.inf
        high = below or 2 * low
        while below is None and not self.holds(high):
            low, high = high, 4 * high
            if high > 1e150:
                return np.inf
        return edge(self._log_det, low, high, precision)
