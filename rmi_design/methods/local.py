"""method="local": a bound per node from its neighbours' bounds, at a cost linear in the edges."""

from functools import cached_property

import numpy as np

from .. import ceilings
from ..errors import ProblemError
from ..gains.constraint import Constraint
from ..gains.structure import Structure
from ..numerics.blocks import BlockDiagonal, Grid, enlarge
from ..numerics.linalg import Array, entrywise, outer, sandwich
from ..system.chain import ChainTerms
from ..system.coupling import join_neighbors
from ..values.series import at
from .base import checked_gains
from .terms import TermMethod


class Local(TermMethod):
    """Every array has a node axis before its matrix axes, so the nodes are one batch of small steps."""

    name = "local"
    scope = "per-node"

    def _structure(self) -> Structure:
        system = self.system
        if not self.problem.per_node:
            raise ProblemError('method="local" needs structure="per-node": it has no cross-covariances to use')
        if self.problem.hinf is not None:
            raise ProblemError(
                'method="local" cannot certify gamma, which is a property of the whole network; '
                'use method="tight" or drop the H-infinity requirement'
            )
        self.problem.limits.require_per_node('method="local"')
        rows, outputs = system.links.stack.width, system.outputs.width
        per_node = (system.horizon + 1) * (system.states.width**2 + rows * outputs) + 20 * rows**2
        ceilings.require_memory(
            "the nodes' bounds", system.count * per_node, "use a shorter horizon", 4 * ceilings.ARRAY_BYTES
        )
        return Structure(np.ones((rows, outputs)))

    @cached_property
    def _gain_grid(self) -> Grid:
        return Grid(self.links.stack, self.system.outputs)

    def _first(self, true_state: bool) -> Array:
        return self.system.P0.each(0) if true_state else self.system.starting_blocks()

    def _outer(self, vector: Array) -> Array:
        return outer(self.links.stack.split(vector))

    def _node_blocks(self, moment: Array) -> Array:
        return moment

    def _plant_blocks(self, moment: Array) -> Array:
        return moment[..., : self.system.n, : self.system.n]

    def _error(self, blocks: Array) -> Array:
        return enlarge(blocks, self.system.states.width)

    def _white(self, k: int, blocks: Array | None) -> Array:
        noise = self.system.process.moment.blocks(k)
        return noise if blocks is None else noise + self._error(blocks)

    def _effect_errors(self, k: int, second: Array) -> list[Array]:
        blocks = self._plant_blocks(second)
        return [self._error(effect.moment(k, blocks)) for effect in self.effects if not effect.white]

    def _own_transition(self, k: int) -> Array:
        coupling, A = self.system.coupling, self.system.A.blocks(k)
        if not coupling.present:
            return A
        own, _ = coupling.own_and_others(k)
        return A + np.moveaxis(self._error(at(coupling.inner, k))[:, :, None] * own, -1, 0)

    def _linear(self, k: int, moment: Array, slopes: Array | None) -> tuple[Array, list[Array]]:
        coupling, A = self.system.coupling, self._own_transition(k)
        if slopes is not None:
            A = A + self._error(slopes)
        if not coupling.present:
            return A, []
        _, others = coupling.own_and_others(k)
        neighbors = join_neighbors(others, sandwich(at(coupling.inner, k), self._plant_blocks(moment)))
        return A, [self._error(neighbors)]

    def _mean_output(self, k: int) -> Array:
        return self.links.H.blocks(k)

    def _by_output(self, values: Array) -> Array:
        return self.system.outputs.split(values)

    def _unknown_errors(self, sizes: Array) -> Array:
        return entrywise(sizes)

    def _outputs(self, k: int, terms: ChainTerms, usable: Array | None) -> tuple[Array, ...]:
        H, outputs = self.links.H.blocks(k), self.system.outputs
        usable = None if usable is None else outputs.split(usable)
        parts = self._masked(H[0] if len(H) == 1 else H, usable, terms.inside, terms.error, terms.apart)
        return *parts, np.ones((outputs.width, 1))

    def _is_exact(self) -> bool:
        return super()._is_exact() and not self.system.coupling.present

    def constraints(self, k: int) -> list[Constraint]:
        # The closed form is already the best for a node's own limits, so they are only checked afterwards.
        return []

    def current(self, bound: Array) -> Array:
        return bound[..., : self.system.states.width, : self.system.states.width]

    def bounds(self, current: Array) -> BlockDiagonal:
        return BlockDiagonal(current, self.system.square)

    def gains(self, gains: Array) -> BlockDiagonal:
        return BlockDiagonal(gains, self._gain_grid)

    def own_gains(self, gains: object) -> Array:
        grid, horizon = self._gain_grid, self.system.horizon
        if isinstance(gains, BlockDiagonal) and gains.blocks.shape == (horizon, *grid.block_shape):
            return gains.blocks
        dense = checked_gains(gains, horizon, {grid.shape[0]}, grid.shape[1])
        blocks = grid.blocks(dense)
        if np.count_nonzero(blocks) != np.count_nonzero(dense):
            raise ProblemError('gains: method="local" expects per-node gains, found entries between nodes')
        return blocks
