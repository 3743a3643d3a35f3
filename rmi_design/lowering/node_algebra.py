"""A second moment as one block per node."""

from functools import cached_property

import numpy as np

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
        errors = moments.error if moments.error is None or self._one_link_each else self._joined_links(moments.error)
        terms = None if errors is None else Bounded(errors, np.ones((self.system.outputs.width, 1)))
        return Outputs(self.mean_output(k), moments.inside, moments.apart, terms, self.cross(k))

    def _joined_links(self, errors: Array) -> Array:
        """The errors of each node's links as one term: M_l (sum of the s) / s_l, with s_l = sqrt(tr M_l)."""
        sizes = np.sqrt(apply(self.same_link, diagonal(errors))) + TINY
        total = (diagonal(errors) / sizes).sum(axis=-1, keepdims=True)
        return errors / sizes[..., None] * total[..., None]
