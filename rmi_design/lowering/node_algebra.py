"""A second moment as one block per node."""

from functools import cached_property

import numpy as np

from ..effects.plant.remainder import Remainder
from ..loop.bounded import Bounded
from ..loop.loop import Outputs
from ..numerics.blocks import Table, enlarge
from ..numerics.linalg import TINY, Array, apply, diagonal
from ..system.chain import LinkMoments
from .algebra import Algebra


class NodeAlgebra(Algebra):
    """Every array has a node axis before its matrix axes, so the nodes are one batch of small steps."""

    across_nodes = False

    @cached_property
    def _one_link_each(self) -> bool:
        return self.system.links.count == len(self.system.links.senders)

    @cached_property
    def same_link(self) -> Array:
        return np.ones((self.system.outputs.width,) * 2, dtype=bool) if self._one_link_each else super().same_link

    def process_noise(self, k: int | Array) -> Array:
        return self.system.process.moment.blocks(k)

    def read(self, table: Table, k: int | Array) -> Array:
        return table.each(k)

    def current_blocks(self, moment: Array) -> Array:
        width = self.system.states.width
        return moment[..., :width, :width]

    def embedded(self, blocks: Array) -> Array:
        return enlarge(blocks, self.size)

    def linearized(
        self, term: Remainder, k: int, x: Array, u: Array | None, moment: Array, online: bool
    ) -> tuple[Array, list[Bounded]]:
        rows = (self.system.states if term is self.system.f else self.system.outputs).width
        slopes, blocks = term.by_node(k, x, u, self.current_blocks(moment), rows, online)
        if blocks is None:
            return slopes, []
        return slopes, [Bounded(self.embedded(blocks)) if term is self.system.f else self._as_one_term(blocks)]

    def transition(self, k: int, slopes: Array | None = None) -> Array:
        A = self.system.own_transition(k)
        return A if slopes is None else A + enlarge(slopes, self.size)

    def left_out(self, k: int, moment: Array) -> list[Array]:
        coupling = self.system.coupling
        if not coupling.present:
            return []
        return [self.correlated(term) for term in coupling.from_neighbors(k, self.current_blocks(moment))]

    def mean_output(self, k: int) -> Array:
        H = self.system.links.H.blocks(k)
        return H[0] if len(H) == 1 else H

    def outputs(self, k: int, moments: LinkMoments) -> Outputs:
        terms = None if moments.error is None else self._as_one_term(moments.error)
        return Outputs(self.mean_output(k), moments.inside, moments.apart, terms, self.cross(k))

    def _as_one_term(self, errors: Array) -> Bounded:
        """The errors of each node's links as one term: M_l (sum of the s) / s_l, with s_l = sqrt(tr M_l)."""
        if not self._one_link_each:
            sizes = np.sqrt(apply(self.same_link, diagonal(errors))) + TINY
            errors = errors / sizes[..., None] * (diagonal(errors) / sizes).sum(axis=-1)[..., None, None]
        return Bounded(errors, np.ones((self.system.outputs.width, 1)))
