"""A second moment as one matrix over the whole network."""

from collections.abc import Sequence

import numpy as np

from ..effects.terms import UncertainGain
from ..loop.bounded import Bounded
from ..loop.loop import Outputs
from ..numerics.blocks import Grid, Table, enlarge
from ..numerics.clock import at
from ..numerics.joining import entrywise, join, join_nodes
from ..numerics.linalg import Array, diagonal, divide_diagonal, outer, positive_part, symmetric
from ..numerics.rounding import Rounding
from ..system.chain import LinkMoments
from ..system.requirements.unobservable import state_projectors
from ..system.system import System
from .algebra import Algebra, StateMoments

# Past this ratio of variances, the state's own bound weighs each by its size.
UNLIKE = 1e3


def absolute_value(a: Array, like: Array | None) -> Array:
    """A matrix above both a and -a."""
    return 2 * positive_part(a, like) - a


class NetworkAlgebra(Algebra):
    def __init__(
        self, system: System, rounding: Rounding, kept: Array | None = None, usable: Array | None = None
    ) -> None:
        super().__init__(system, rounding, kept, usable)
        self.size = system.stack.total
        self._stack_grid = Grid(system.stack, system.stack)
        self._owners = np.eye(system.links.count)[system.links.link_of]
        self.same_link = system.links.link_of[:, None] == system.links.link_of

    def embedded(self, blocks: Array) -> Array:
        return enlarge(self.system.square.dense(blocks), self.size)

    def for_state(self) -> "NetworkAlgebra":
        return NetworkAlgebra(self.system, self.rounding, state_projectors(self.system))

    def process_noise(self, k: int | Array) -> Array:
        return at(self.system.process.dense, k)

    def read(self, table: Table, k: int | Array) -> Array:
        return at(table.dense, k)

    def outer(self, vector: Array) -> Array:
        return outer(vector)

    def stack_blocks(self, moment: Array) -> Array:
        return self._stack_grid.blocks(moment)

    def current_blocks(self, moment: Array) -> Array:
        size = self.system.states.total
        return self.system.square.blocks(moment[..., :size, :size])

    def correlated(self, blocks: Array) -> Array:
        return self.embedded(join_nodes(blocks))

    def transition(self, k: int | Array, slopes: Array | None = None) -> Array:
        A = self.system.stacked_transition(k)
        A = A if self.kept is None else A @ at(self.kept, k)
        return A if slopes is None or not slopes.any() else A + self.embedded(slopes)

    def directions(self, k: int, gains: Sequence[UncertainGain]) -> list[Array]:
        """The G E of the terms delta G E x, whose delta is a scalar."""
        return [enlarge(G @ E, self.size) for term in gains if term.scalar for G, E in term.factors(k)]

    def uncertain(self, k: int, gains: Sequence[UncertainGain], second: Array) -> list[Array]:
        along = [self.moved(direction, second) for direction in self.directions(k, gains)]
        return along + self.by_norm(k, gains, second)

    def by_norm(self, k: int, gains: Sequence[UncertainGain], second: Array) -> list[Array]:
        """The terms whose Delta is a matrix."""
        return [self.correlated(term.moment(k, self.current_blocks(second))) for term in gains if not term.scalar]

    def carried(self, k: int, A: Array, gains: Sequence[UncertainGain], state: StateMoments) -> list[Array]:
        """The moment of (A + delta E) d is A D A' + delta (A D E' + E D A') + delta^2 E D E'.

        The cross term is known up to its sign, so its absolute value covers it. Joining would charge for full
        correlation, and make a stable plant look unstable.
        """
        directions, D = self.directions(k, gains), state.deviation
        others = self.by_norm(k, gains, state.second)
        if not directions:
            return [self.moved(A, D), *others]
        parts = [self.moved(E, D) for E in directions]
        # The least plain trace would swamp states in far smaller units, whose bound might then not settle.
        sizes = diagonal(plain := self.moved(A, D) + np.sum(parts, axis=0))
        like = plain if sizes.max() > UNLIKE * sizes.min() else None
        metric = None if like is None else divide_diagonal(np.eye(len(D)), sizes)
        total = self.moved(A, D) + join(parts, metric)
        for E in directions:
            total = total + absolute_value(2 * symmetric(A @ D @ E.T), like)
        if not state.nominal.any():
            return [total, *others]
        return [total, *others, *(outer(E @ state.nominal) for E in directions)]

    def mean_output(self, k: int | Array) -> Array:
        H = at(self.system.links.H.dense, k)
        return H if self.usable is None else self.usable @ H

    def by_output(self, values: Array) -> Array:
        return values

    def outputs(self, k: int | Array, moments: LinkMoments) -> Outputs:
        square, sensor = self.system.links.square, self.system.sensor
        inside = square.dense(moments.inside)
        if sensor.source is not None:
            inside = inside + (at(sensor.dense, k) - at(sensor.moment.dense, k))
        errors, apart = (None if blocks is None else square.dense(blocks) for blocks in (moments.error, moments.apart))
        terms = None if errors is None else Bounded(errors, self._owners)
        return Outputs(self.mean_output(k), inside, apart, terms, self.cross(k))

    def unknown_errors(self, sizes: Array) -> Array:
        return entrywise(self.system.outputs.flatten(sizes))
