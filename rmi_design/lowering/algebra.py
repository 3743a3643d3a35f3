"""A second moment as one matrix over the whole network. `node_algebra.py` stores one block per node instead.

A "moment" is on the stacked state, in the algebra's own layout. "Blocks" are always [..., node, row, column], padded
with zeros.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..effects.plant.remainder import Remainder
from ..effects.terms import UncertainGain
from ..loop.bounded import Bounded
from ..loop.loop import Outputs
from ..numerics.blocks import Grid, Table, enlarge
from ..numerics.clock import at
from ..numerics.joining import join_nodes
from ..numerics.linalg import Array, outer
from ..numerics.rounding import Rounding, rounded_sandwich
from ..system.chain import LinkMoments
from ..system.system import System
from .terms import remainders


class Algebra:
    """`kept` takes the unobservable modes out before each step, and `usable` takes them out of the outputs."""

    # Whether a moment has blocks between the nodes.
    across_nodes = True

    def __init__(
        self, system: System, rounding: Rounding, kept: Array | None = None, usable: Array | None = None
    ) -> None:
        self.system, self.rounding, self.kept, self.usable = system, rounding, kept, usable
        self.size = system.stack.total if self.across_nodes else system.stack.width
        self._stack_grid = Grid(system.stack, system.stack)

    @cached_property
    def same_link(self) -> Array:
        """Whether two columns of a gain are of the same link."""
        link_of = self.by_output(self.system.links.link_of + 1)
        return link_of[..., :, None] == link_of[..., None, :]

    def advance(self, k: int, stack: Array) -> Array:
        """The noise-free s(k+1)."""
        return self.system.advance(k, stack if self.kept is None else at(self.kept, k) @ stack)

    def moved(self, A: Array, moment: Array) -> Array:
        """A moment A', with the allowance for rounding."""
        return rounded_sandwich(A, moment, self.rounding)

    def stacked(self, moment: Array) -> Array:
        """The moment of s(0), from that of x(0)."""
        copies = self.system.lags + 1
        stacked = enlarge(np.tile(moment, (copies, copies)), self.size)
        return stacked + self._coming_noise(0) if self.system.holds_noise else stacked

    def _coming_noise(self, k: int | Array) -> Array:
        """The process noise's covariance, in the last block of s."""
        noise = self.process_noise(k)
        return np.pad(noise, [(0, 0)] * (noise.ndim - 2) + [(self.size - noise.shape[-1], 0)] * 2)

    def white(self, k: int | Array, blocks: Sequence[Array] = ()) -> Array:
        """The moment of the process noise that enters s(k+1), plus blocks that are uncorrelated between nodes."""
        noise = self._coming_noise(k + 1) if self.system.holds_noise else enlarge(self.process_noise(k), self.size)
        return noise + self.embedded(sum(blocks[1:], blocks[0])) if blocks else noise

    def cross(self, k: int | Array) -> Array | None:
        """E[n v'], for the sensor noise at step k and the process noise correlated with it, as that lies in s."""
        if (system := self.system).correlation is None:
            return None
        moment = self.read(system.correlation.moment, k)
        spare = self.size - moment.shape[-2]
        if system.holds_noise and not system.clock.infinite and np.any(k == system.horizon):
            moment = moment * np.asarray(k != system.horizon)[..., None, None]
        return np.pad(moment, [(0, 0)] * (moment.ndim - 2) + [(spare, 0) if system.holds_noise else (0, spare), (0, 0)])

    def initial_covariance(self) -> Array:
        """Of s(0)."""
        return self.stacked(self.read(self.system.P0, 0))

    def read(self, table: Table, k: int | Array) -> Array:
        """A block-diagonal matrix at step k."""
        return at(table.dense, k)

    def embedded(self, blocks: Array) -> Array:
        """The moment that has these blocks on the current state."""
        return enlarge(self.system.square.dense(blocks), self.size)

    def correlated(self, blocks: Array) -> Array:
        """Blocks of unknown correlation between nodes, as one term. With a bound for each node, that does not count."""
        return self.embedded(join_nodes(blocks) if self.across_nodes else blocks)

    def process_noise(self, k: int | Array) -> Array:
        """B Q B'."""
        return at(self.system.process.dense, k)

    def outer(self, vector: Array) -> Array:
        """s s'."""
        return outer(vector if self.across_nodes else self.system.stack.split(vector))

    def by_output(self, values: Array) -> Array:
        """A vector over the network's outputs, laid out as the columns of a gain."""
        return values if self.across_nodes else self.system.outputs.split(values)

    def stack_blocks(self, moment: Array) -> Array:
        """Each node's block, on its stacked states."""
        return self._stack_grid.blocks(moment) if self.across_nodes else moment

    def current_blocks(self, moment: Array) -> Array:
        """Each node's block, on its current state."""
        size = self.system.states.total
        return self.system.square.blocks(moment[..., :size, :size])

    def linearized(
        self, term: Remainder, k: int, x: Array, u: Array | None, moment: Array, online: bool
    ) -> tuple[Array, list[Bounded]]:
        """The slope of f or h about x, and the terms of its remainder, for a deviation from x with this moment."""
        if not online:
            return term.slope(k, x), [each.sized(moment) for each in remainders(self.system, term, k)]
        slopes, remainder = term.online(k, x, u, moment)
        return slopes, [] if remainder is None else [Bounded(enlarge(remainder, self.size))]

    def transition(self, k: Any, slopes: Array | None = None) -> Array:
        """The matrix that moves a moment, with the `slopes` of f added."""
        A = self.system.stacked_transition(k)
        A = A if self.kept is None else A @ at(self.kept, k)
        return A if slopes is None or not slopes.any() else A + enlarge(slopes, self.size)

    def left_out(self, k: int, moment: Array) -> list[Array]:
        """Terms for the part of the known transition that `transition` leaves out."""
        return []

    def directions(self, k: int, gains: Sequence[UncertainGain]) -> list[Array]:
        """The G E of the terms delta G E x, whose delta is a scalar."""
        scalar = (term for term in gains if term.scalar and self.across_nodes)
        return [enlarge(G @ E, self.size) for term in scalar for G, E in term.factors(k)]

    def by_norm(self, k: int, gains: Sequence[UncertainGain], second: Array) -> list[Array]:
        """The other terms G Delta E x, from the state's second moment."""
        others = (term for term in gains if not (term.scalar and self.across_nodes))
        return [self.correlated(term.moment(k, self.current_blocks(second))) for term in others]

    def uncertain(self, k: int, gains: Sequence[UncertainGain], second: Array) -> list[Array]:
        """Both kinds of term."""
        along = [self.moved(direction, second) for direction in self.directions(k, gains)]
        return along + self.by_norm(k, gains, second)

    def mean_output(self, k: Any) -> Array:
        """H."""
        H = at(self.system.links.H.dense, k)
        return H if self.usable is None else self.usable @ H

    @cached_property
    def owners(self) -> Array:
        """[output, link] is 1 where the link carries the output."""
        return np.eye(self.system.links.count)[self.system.links.link_of]

    def outputs(self, k: Any, moments: LinkMoments) -> Outputs:
        """The links' moments in the algebra's layout."""
        square, sensor = self.system.links.square, self.system.sensor
        inside = square.dense(moments.inside)
        if sensor.source is not None:
            inside = inside + (at(sensor.dense, k) - at(sensor.moment.dense, k))
        errors, apart = (None if blocks is None else square.dense(blocks) for blocks in (moments.error, moments.apart))
        terms = None if errors is None else Bounded(errors, self.owners)
        return Outputs(self.mean_output(k), inside, apart, terms, self.cross(k))
