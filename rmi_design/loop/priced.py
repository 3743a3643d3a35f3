"""The loop with a price on each bounded term, against which the term does its worst.

Let Z be the weight on [x; d] that the later steps give, where the terms d may depend on x. For prices T with T > Z_dd,

    E [x; d]' Z [x; d]  <=  E x' (Z_xx + Z_xd (T - Z_dd)^-1 Z_dx) x + sum_j T_j E |d_j|^2,

and the worst d is (T - Z_dd)^-1 Z_dx x. What bounds E |d_j|^2 is then a constant, or a weight on the error.

The inputs lie in the order in which they are decided, and a term may depend on all that stands before it:

    nu = [eta; the plant's terms; the noises that the links see; the links' terms; the other noises].

A curved sensor's terms are among the links', and read the error at the sample's time. The noises are white with
variance 1, and so add their trace.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..numerics.clock import over
from ..numerics.linalg import Array
from .bounded import Bounded
from .loop import Loop
from .state_space import ClosedLoop, Input, StateSpace, Steps, state_space
from .variance import Columns, VarianceLoop, unit_inputs, white_inputs


class Terms(NamedTuple):
    """Those in these `columns` of nu. `owners[a, j]` is 1 if column a belongs to term j.

    E |d_j|^2 is at most `most[j]`. If it has rows in `readers`, it is also at most E |reads_j nu|^2. Columns that are
    `tied` to each other obey E d d' <= I together, so their price may be a matrix, which costs its trace.
    """

    columns: slice
    owners: Array
    most: Array
    reads: Array
    readers: Array
    tied: Array

    @property
    def reading(self) -> Array:
        return self.readers.sum(axis=0) > 0

    def read(self, k: Steps, moment: Array) -> Array:
        """E |reads_j nu|^2, from the moment of nu, or of as much of its start as they read."""
        rows, width = self.reads[k], self.reads.shape[-1]
        return (rows @ moment[..., :width, :width] * rows).sum(axis=-1) @ self.readers

    def charged(self, k: Steps, prices: Array) -> Array:
        """sum_j T_j reads_j' reads_j."""
        rows = self.reads[k]
        return rows.mT @ ((prices @ self.readers.T)[..., None] * rows)


@dataclass(frozen=True)
class PricedLoop:
    """The first `states` entries of eta are the error that counts, and `start` bounds eta's moment at k = 0."""

    loop: StateSpace
    start: Array
    states: int
    plant: Terms
    links: Terms

    @property
    def seen_noises(self) -> slice:
        return slice(self.plant.columns.stop, self.links.columns.start)

    @property
    def other_noises(self) -> slice:
        return slice(self.links.columns.stop, None)

    @cached_property
    def members(self) -> Array:
        """[j, c] is 1 if column c of nu belongs to term j. The plant's terms come first."""
        identity = np.eye(self.loop.width)
        return np.vstack([terms.owners.T @ identity[terms.columns] for terms in (self.plant, self.links)])

    @cached_property
    def reading(self) -> Array:
        """Which of those terms read the error."""
        return np.r_[self.plant.reading, self.links.reading]

    def chances(self, k: Steps) -> Array:
        """Of each mode. It is also each noise's moment in that mode."""
        modes, steps = self.loop.modes, len(self.loop.open)
        return np.ones(()) if modes is None else over(modes.chances, 0, steps)[k]

    def gross(self, closed: ClosedLoop) -> Array:
        """The closed loop's matrices if nothing cancelled, in proportion to which they are rounded."""
        return np.abs(self.loop.open) + np.abs(closed.K) @ np.abs(self.loop.seen)

    def nominal(self) -> VarianceLoop:
        """With each term of a fixed size taken for a white noise, and with none that reads the error."""
        kept = 1 - self.reading @ self.members
        return VarianceLoop(self.loop.scaled(kept), self.start, self.states, np.zeros((0, len(kept))), ())


def _tied(sets: Sequence[Array]) -> Array:
    """From each set's owners, 1 between two columns of one term."""
    same = scipy.linalg.block_diag(np.eye(0), *(owners @ owners.T for owners in sets))
    return same - np.eye(len(same))


def _fixed(first: int, sets: Sequence[Columns], reads: Array) -> Terms:
    """Each column is a term of the size 1."""
    count = len(tied := _tied([owners for _, owners in sets]))
    return Terms(
        slice(first, first + count), np.eye(count), np.ones(count), reads[..., :0, :], np.zeros((0, count)), tied
    )


def _with_reading(fixed: Terms, terms: Bounded) -> Terms:
    """The terms that read the error follow the fixed ones."""
    # Where the modes have caps of their own, the largest serves them all.
    most = np.full(len(terms.owners), np.inf) if terms.most is None else np.atleast_2d(terms.most).max(axis=0)
    return Terms(
        slice(fixed.columns.start, fixed.columns.stop + len(most)),
        scipy.linalg.block_diag(fixed.owners, terms.owners),
        np.r_[fixed.most, np.where(terms.owners > 0, most[:, None], 0.0).sum(axis=0)],
        np.broadcast_to(terms.reads, (*fixed.reads.shape[:-2], *terms.reads.shape[-2:])),
        np.pad(terms.readers, ((0, 0), (len(fixed.most), 0))),
        np.pad(fixed.tied, (0, len(most))),
    )


def priced_loop(loop: Loop, steps: int, start: Array, states: int, periodic: bool) -> PricedLoop:
    """A window of so many steps. At most one set of its plant's terms reads the error."""
    (_, _, bounded), outputs, size = loop.plant, loop.outputs, start.shape[-1]
    reading = next((term for term in bounded if term.reads is not None), None)
    sized = [unit_inputs(term.size, False, term.owners, term.into) for term in bounded if term is not reading]
    errors = [] if outputs.errors is None else [unit_inputs(outputs.errors.size, True, outputs.errors.owners)]
    (n, m), apart = white_inputs(loop), [] if outputs.apart is None else [unit_inputs(outputs.apart, True)[0]]
    # In the predictor form the sample is taken before n enters.
    seen, other = ([n, m], apart) if loop.filter else ([m], [n, *apart])
    if (curved := outputs.curved) and not errors and outputs.cross is None:
        seen, other = seen[:-1], [*other, m]
    earlier = [*(each for each, _ in sized), *([] if reading is None else [Input(reading.into)]), *seen]
    on_links = [*(each for each, _ in errors), *([Input(None, curved.into)] if curved else [])]
    matrices = state_space(loop, steps, [*earlier, *on_links, *other], periodic)
    plant = _fixed(size, sized, matrices.open[..., :size])
    links = _fixed(size + sum(each.width for each in earlier), errors, plant.reads)
    if curved:
        reads = curved.reads @ matrices.sampled(loop.filter)[..., : links.columns.start]
        links = _with_reading(links, replace(curved, reads=reads))
    return PricedLoop(matrices, start, states, plant if reading is None else _with_reading(plant, reading), links)
