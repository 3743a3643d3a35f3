"""method="local": a bound per node from its neighbours' bounds, at a cost linear in the edges."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ... import ceilings
from ...effects.terms import UncertainGain
from ...errors import ProblemError
from ...gains.constraint import Constraint
from ...gains.structure import Structure
from ...numerics.blocks import BlockDiagonal, Grid, enlarge
from ...numerics.joining import entrywise
from ...numerics.linalg import TINY, Array, apply, diagonal, outer
from ...numerics.rounding import Rounding
from ...system.chain import LinkMoments
from ...system.links import Links
from ...system.system import System
from ..base import checked_gains
from .algebra import Algebra, Outputs
from .method import TermMethod


class NodeAlgebra(Algebra):
    """Every array has a node axis before its matrix axes, so the nodes are one batch of small steps."""

    def __init__(self, system: System, rounding: Rounding) -> None:
        super().__init__(system, rounding)
        self.size = system.stack.width
        self._one_link_each = system.links.count == len(system.links.senders)
        if self._one_link_each:
            self.same_link = np.ones((system.outputs.width,) * 2, dtype=bool)
        else:
            link_of = system.outputs.split(system.links.link_of + 1)
            self.same_link = link_of[:, :, None] == link_of[:, None, :]

    def process_noise(self, k: int | Array) -> Array:
        return self.system.process.moment.blocks(k)

    def noise_correlation(self, k: int) -> Array:
        assert self.system.correlation is not None
        return self.system.correlation.moment.blocks(k)

    def initial_covariance(self) -> Array:
        return self.system.P0.each(0)

    def outer(self, vector: Array) -> Array:
        return outer(self.system.stack.split(vector))

    def stack_blocks(self, moment: Array) -> Array:
        return moment

    def current_blocks(self, moment: Array) -> Array:
        width = self.system.states.width
        return moment[..., :width, :width]

    def white(self, k: int, blocks: Array | None) -> Array:
        noise = self.entering_noise(k)
        return noise if blocks is None else noise + enlarge(blocks, self.size)

    def correlated(self, blocks: Array) -> Array:
        return enlarge(blocks, self.size)

    def transition(self, k: int, slopes: Array | None = None) -> Array:
        A = self.system.own_transition(k)
        return A if slopes is None else A + enlarge(slopes, self.size)

    def left_out(self, k: int, moment: Array) -> list[Array]:
        coupling = self.system.coupling
        if not coupling.present:
            return []
        return [self.correlated(term) for term in coupling.from_neighbors(k, self.current_blocks(moment))]

    def uncertain(self, k: int, gains: Sequence[UncertainGain], second: Array) -> list[Array]:
        return [self.correlated(term.moment(k, self.current_blocks(second))) for term in gains]

    def mean_output(self, k: int) -> Array:
        H = self.system.links.H.blocks(k)
        return H[0] if len(H) == 1 else H

    def by_output(self, values: Array) -> Array:
        return self.system.outputs.split(values)

    def outputs(self, k: int, moments: LinkMoments) -> Outputs:
        owners = np.ones((self.system.outputs.width, 1))
        errors = moments.error if moments.error is None or self._one_link_each else self._joined_links(moments.error)
        return Outputs(self.mean_output(k), moments.inside, errors, moments.apart, owners)

    def _joined_links(self, errors: Array) -> Array:
        """The errors of each node's links as one term: M_l (sum of the s) / s_l, with s_l = sqrt(tr M_l)."""
        sizes = np.sqrt(apply(self.same_link, diagonal(errors))) + TINY
        total = (diagonal(errors) / sizes).sum(axis=-1, keepdims=True)
        return errors / sizes[..., None] * total[..., None]

    def unknown_errors(self, sizes: Array) -> Array:
        return entrywise(sizes)


class Local(TermMethod):
    name = "local"
    scope = "per-node"
    dense = False
    certifies_gamma = False
    algebra_type = NodeAlgebra

    def _structure(self) -> Structure:
        system = self.system
        if not self.problem.per_node:
            raise ProblemError('method="local" needs structure="per-node": it has no cross-covariances to use')
        if self.problem.hinf is not None:
            raise ProblemError(
                'method="local" cannot certify gamma, which is a property of the whole network; '
                'use method="tight" or drop the H-infinity requirement'
            )
        self.problem.constraints.require_per_node('method="local"')
        rows, outputs = system.stack.width, system.outputs.width
        per_node = (system.horizon + 1) * (system.states.width**2 + rows * outputs) + 20 * rows**2
        ceilings.require_memory(
            "the nodes' bounds", system.count * per_node, "use a shorter horizon", 4 * ceilings.ARRAY_BYTES
        )
        return Structure(np.ones((rows, outputs)))

    @cached_property
    def _gain_grid(self) -> Grid:
        return Grid(self.system.stack, self.system.outputs)

    def _starting_bound(self) -> Array:
        return self.system.starting_blocks()

    def _bursts_of(self, links: Links) -> None:
        if any(chain.loss is not None and chain.loss.bursts for chain in links.chains):
            raise ProblemError(
                'method="local" has no bound for fixed gains under losses in bursts, which tie each error to the '
                'history of other links; use method="tight", or online gains'
            )

    def _is_exact(self) -> bool:
        return super()._is_exact() and not self.system.coupling.present

    def constraints(self, k: int) -> list[Constraint]:
        # The closed form is already the best for a node's own limits, so they are only checked afterwards.
        return []

    def current(self, bound: Array) -> Array:
        return self.algebra.current_blocks(bound)

    def bounds(self, current: Array) -> BlockDiagonal:
        return BlockDiagonal(current, self.system.square)

    def gains(self, gains: Array) -> BlockDiagonal:
        return BlockDiagonal(gains, self._gain_grid)

    def own_gains(self, gains: object) -> Array:
        grid, horizon = self._gain_grid, self.system.horizon
        if isinstance(gains, BlockDiagonal) and gains.blocks.shape == (horizon, *grid.block_shape):
            return gains.blocks
        dense = checked_gains(gains, horizon, {self.system.states.total, grid.shape[0]}, grid.shape[1])
        dense = np.pad(dense, ((0, 0), (0, grid.shape[0] - dense.shape[1]), (0, 0)))
        blocks = grid.blocks(dense)
        if np.count_nonzero(blocks) != np.count_nonzero(dense):
            raise ProblemError('gains: method="local" expects per-node gains, found entries between nodes')
        return blocks
