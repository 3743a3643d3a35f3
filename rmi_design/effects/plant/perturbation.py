"""An outer coupling with random strength: zeta_i sum_j delta_ij Gamma x_j, with |delta_ij| <= size[i, j]."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy

from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.joining import entrywise, join, join_neighbors, mix
from ...numerics.linalg import Array, apply, sandwich
from ...values.graphs import square_sparse
from ...values.series import Series
from ..terms import StateGain
from .base import Draws, PlantEffect, Sampler, Site
from .interval import interval_sizes


@dataclass(frozen=True, eq=False)
class PerturbationTerm(StateGain):
    """`half_width` is that of Gamma, if it is an interval too."""

    site: Site
    size: Any
    half_width: Array | None

    uncertain = True

    def moment(self, k: int, X: Array) -> Array:
        moments = sandwich(at(self.site.inner, k), X)
        if self.half_width is not None:
            moments = join([moments, entrywise(interval_sizes(at(self.half_width, k), X))])
        return join_neighbors(self.size, moments)

    def factors(self, k: int | Array) -> list[tuple[int, int, Array]]:
        """By Cauchy and Schwarz, (sum_j delta_ij a_j)^2 <= (sum_j size_ij) sum_j size_ij a_j^2."""
        edges = self.size.tocoo()
        row_sums = self.size.sum(axis=1)
        inner, sizes = at(self.site.inner, k), self.site.sizes
        return [
            (i, j, np.sqrt(row_sums[i] * size) * inner[..., : sizes[i], : sizes[j]])
            for i, j, size in zip(edges.row, edges.col, edges.data, strict=True)
        ]


class PerturbedOuter(PlantEffect):
    def __init__(self, site: Site, size: Any, half_width: Array | None) -> None:
        where = "network, perturbation"
        self.site = site
        if np.isscalar(size) and (given := Series(cast(Any, size), where)).is_scalar:
            self.size = scipy.sparse.csr_array((site.support > 0) * given.constant_scalar())
        else:
            self.size = square_sparse(size, site.states.nodes, None, where)[0]
        if (self.size.data < 0).any():
            raise ProblemError(f"{where}: expected bounds from 0 up, found {self.size.data.min():g}")
        self.term = PerturbationTerm("perturbation", site, self.size, half_width) if self.size.count_nonzero() else None

    def sampler(self, draws: Draws) -> Sampler:
        edges = self.size.tocoo()
        fractions = draws.parameters(np.ones((edges.nnz, 1), dtype=bool))
        shape = (self.site.states.nodes, edges.nnz)
        collect = scipy.sparse.csr_array((np.ones(edges.nnz), (edges.row, np.arange(edges.nnz))), shape)

        def sample(k: int, x: Array) -> Array:
            inner = at(self.site.inner, k)
            if draws.deviation is not None:
                inner = inner + draws.deviation(k)
            along_edges = fractions(k) * edges.data[:, None] * apply(inner, x)[:, edges.col]
            return draws.noise((*x.shape[:-1], 1)) * mix(collect, along_edges, 1)

        return sample
