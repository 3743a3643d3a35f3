"""method="local": a bound per node from its neighbours' bounds, at a cost linear in the edges."""

from functools import cached_property

import numpy as np

from ... import ceilings
from ...errors import ProblemError
from ...gains.constraint import Constraint
from ...gains.structure import Structure
from ...numerics.blocks import BlockDiagonal, Grid
from ...numerics.linalg import Array
from ..base import checked_gains
from .method import LoopMethod


class Local(LoopMethod):
    name = bound_name = "local"
    scope = "per-node"
    dense = False
    certifies_gamma = False

    def _structure(self) -> Structure:
        system = self.system
        if not self.problem.per_node:
            raise ProblemError('method="local" needs structure="per-node": it has no cross-covariances to use')
        if self.problem.hinf is not None:
            raise ProblemError(
                'method="local" cannot certify gamma, which is a property of the whole network; '
                'use method="tight" or drop the H-infinity requirement'
            )
        if system.f is not None and system.f.into is not None:
            raise ProblemError(
                'method="local" bounds each f within its own node, but `through`, or an f in continuous time, moves '
                'several; use method="tight"'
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

    def constraints(self, k: int) -> list[Constraint]:
        # The closed form is already the best for a node's own limits, so they are only checked afterwards.
        return []

    def current(self, bound: Array) -> Array:
        return self.lowering.algebra.current_blocks(bound)

    def bounds(self, current: Array) -> BlockDiagonal:
        return BlockDiagonal(current, self.system.square)

    def gains(self, gains: Array) -> BlockDiagonal:
        return BlockDiagonal(gains, self._gain_grid)

    def own_gains(self, gains: object) -> Array:
        grid, horizon = self._gain_grid, self.system.horizon
        if isinstance(gains, BlockDiagonal) and gains.blocks.shape == (horizon, *grid.block_shape):
            return gains.blocks
        dense = checked_gains(gains, self.system, grid.shape[0])
        blocks = grid.blocks(dense)
        if np.count_nonzero(blocks) != np.count_nonzero(dense):
            raise ProblemError('gains: method="local" expects per-node gains, found entries between nodes')
        return blocks
