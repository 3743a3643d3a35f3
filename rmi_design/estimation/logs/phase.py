"""Samples that come out of phase with a model or a design that reads an output only at some steps."""

from collections import Counter

import numpy as np

from ...numerics.blocks import BlockDiagonal, Layout, Matrices, stored
from ...numerics.clock import at
from ...numerics.linalg import Array
from ...system.problem import Problem

# A gain counts as zero under this share of its largest, which a sensor that is switched off by a huge R reaches.
ZERO = 1e-6
# One or two samples may be late by accident.
KEEPS_ARRIVING = 3
# A faster log has at least this share of its unused samples close behind another, even if it loses two in three.
TO_SPARE = 0.25


def _gain_sizes(gains: Matrices, outputs: Layout) -> Array:
    """[step, output]: the largest gain on each output, in any mode."""
    sizes = np.abs(stored(gains)).max(axis=-2, initial=0.0)
    if isinstance(gains, BlockDiagonal):
        return outputs.flatten(sizes)
    return sizes.max(axis=1) if sizes.ndim == 3 else sizes


def _reads(problem: Problem, gains: Matrices | None) -> Array:
    """[step, output]: whether a sample is used. Online gains are None."""
    system = problem.system
    times = system.form.sampled(np.arange(system.horizon))
    reads = np.ones((1, system.outputs.total), dtype=bool)
    if gains is not None:
        sizes = _gain_sizes(gains, system.outputs)
        reads = sizes > ZERO * sizes.max(axis=0)
    elif len((H := system.links.H).data) > 1:
        reads = at(system.outputs.flatten(np.any(H.data[:, H.which], axis=-1)), times)
    fresh = system.links.scheduled(times)
    return (reads if fresh is None else reads & fresh)[:, : system.measured]


class Phase:
    """Counts the samples that are used and those that are thrown away, for the outputs that are read at some steps."""

    def __init__(self, problem: Problem, reads: Array) -> None:
        self.outputs = np.flatnonzero(reads.any(axis=0) & ~reads.all(axis=0))
        self.names = [problem.output_names[j] for j in self.outputs]
        reads, period = reads[:, self.outputs], len(reads)
        steps = np.arange(-period, 2 * period)[:, None]
        thrice = np.tile(reads, (3, 1))
        if not problem.system.clock.infinite:
            thrice[:period] = thrice[2 * period :] = False
        before = np.maximum.accumulate(np.where(thrice, steps, -3 * period))
        after = np.minimum.accumulate(np.where(thrice, steps, 4 * period)[::-1])[::-1]
        # [step, output]: how many steps ago it was last read, and in how many it will be.
        self._since, self._until = (steps - before)[period : 2 * period], (after - steps)[period : 2 * period]
        self.reset()

    @classmethod
    def of(cls, problem: Problem, gains: Matrices | None) -> "Phase | None":
        """None if every output is read at all steps or at none."""
        if problem.system.horizon == 1:
            return None
        reads = _reads(problem, gains)
        return cls(problem, reads) if (reads.any(axis=0) & ~reads.all(axis=0)).any() else None

    def reset(self) -> None:
        self._slots, self._used, self._thrown, self._spare = np.zeros((4, len(self.outputs)), dtype=int)
        self._last = np.full(len(self.outputs), -np.inf)
        self._shifts: Counter[tuple[int, int, int]] = Counter()

    def count(self, first: int, samples: Array) -> None:
        """Take the samples from k = `first` on."""
        ks = first + np.arange(len(samples))
        steps = ks % len(self._since)
        since, until, arrived = self._since[steps], self._until[steps], ~np.isnan(samples[:, self.outputs])
        latest = np.maximum.accumulate(np.vstack([self._last, np.where(arrived, ks[:, None], -np.inf)]))
        self._last = latest[-1]
        # A sample is to spare if another came within half of the time between two readings.
        self._spare += (arrived & (since > 0) & (2 * (ks[:, None] - latest[:-1]) <= since + until)).sum(axis=0)
        self._slots += (since == 0).sum(axis=0)
        self._used += (arrived & (since == 0)).sum(axis=0)
        rows, columns = np.nonzero(arrived & (since > 0))
        self._thrown += np.bincount(columns, minlength=len(self.outputs))
        shifts = columns, since[rows, columns], until[rows, columns]
        self._shifts.update(zip(*(each.tolist() for each in shifts), strict=True))

    def warnings(self) -> list[str]:
        """A log that is faster than the design, or holds its last value, has samples to spare and is in phase."""
        never_met = (self._used == 0) & (self._slots >= KEEPS_ARRIVING)
        shifted = never_met | (self._spare < TO_SPARE * self._thrown)
        found = []
        for j in np.flatnonzero(shifted & (self._thrown >= KEEPS_ARRIVING)).tolist():
            _, late, early = next(shift for shift, _ in self._shifts.most_common() if shift[0] == j)
            shift = f"{late} step(s) late" if late <= early else f"{early} step(s) early"
            other = f"{early} early" if late <= early else f"{late} late"
            shift += f", or {other}" if max(late, early) < len(self._since) else ""
            found.append(
                f"The samples of {self.names[j]} are out of phase: they come {shift}, where the gain is zero. So "
                f"{self._thrown[j]:,} of {self._used[j] + self._thrown[j]:,} were thrown away. Shift the start of the "
                "record or the model's schedule by that much."
            )
        return found
