"""Plant effects that scale with the state. Each holds its sampler and its bound terms.

Arrays are on the plant states alone: x is [..., node, n] and its second moments X are [..., node, n, n].
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import ProblemError
from ...numerics.blocks import Table
from ...numerics.linalg import Array, apply, diagonal, entrywise, join, sandwich
from ...system.coupling import Coupling, inner_matrix, join_neighbors, mix, square_sparse
from ...values.series import Series, at

UNCERTAINTIES = ("actual", "low", "high", "ends", "uniform")


@dataclass
class Draws:
    """The randomness of a batch of runs. `noise(shape)` is white with variance 1.

    `deviation(k)` is each run's Gamma less its midpoint. It is drawn once, for every effect to read.
    """

    rng: np.random.Generator
    noise: Callable[[tuple[int, ...]], Array]
    runs: int
    uncertainty: str = "actual"
    inner: Any = None
    deviation: Callable[[int], Array] | None = None

    def fractions(self, shape: tuple[int, ...]) -> Array:
        """Where in [-1, 1] each run puts each uncertain parameter."""
        shape = (self.runs, *shape)
        if self.uncertainty in ("low", "high"):
            return np.full(shape, 1.0 if self.uncertainty == "high" else -1.0)
        return self.rng.choice([-1.0, 1.0], shape) if self.uncertainty == "ends" else self.rng.uniform(-1, 1, shape)


Sampler = Callable[[int, Array], Array]


class PlantEffect:
    """An addition to x(k+1) that the estimator cannot predict."""

    kind: str
    white = True  # zero-mean given the past, and uncorrelated between nodes
    uncertain = False  # it holds an unknown parameter, for which zero is admissible

    def sampler(self, draws: Draws) -> Sampler:
        raise NotImplementedError

    def moment(self, k: int, X: Array) -> Array:
        """A bound on each node's second moment of the addition."""
        raise NotImplementedError

    def directions(self, k: int) -> list[Array]:
        """For an effect that is not white: network matrices E such that it is sum delta E x, |delta| <= 1."""
        raise NotImplementedError

    def random_gains(self, k: int | Array) -> list[tuple[int, int, Array]]:
        """For a white effect: (i, j, M) such that the additions xi M x_j to node i have at least its energy."""
        raise NotImplementedError


class MultiplicativeNoise(PlantEffect):
    """sum_r xi_r M_r x_i, independent from node to node."""

    kind = "multiplicative"

    def __init__(self, tables: list[Table]) -> None:
        self.tables = tables

    def sampler(self, draws: Draws) -> Sampler:
        def sample(k: int, x: Array) -> Array:
            flat = x.reshape(len(x), -1)
            terms = (draws.noise((*x.shape[:-1], 1)) * M.apply(k, flat).reshape(x.shape) for M in self.tables)
            return sum(terms, np.zeros(()))

        return sample

    def moment(self, k: int, X: Array) -> Array:
        return sum((sandwich(M.blocks(k), X) for M in self.tables), np.zeros(()))

    def random_gains(self, k: int | Array) -> list[tuple[int, int, Array]]:
        return [(i, i, block) for M in self.tables for i, block in enumerate(np.moveaxis(M.each(k), -3, 0))]


class UncertainInner(PlantEffect):
    """sum_j W_ij (Gamma - midpoint) x_j."""

    kind = "interval"
    white = False
    uncertain = True

    def __init__(self, coupling: Coupling, half_width: Array, actual: Any, steps: int) -> None:
        self.coupling, self.half_width, self.steps = coupling, half_width, steps
        self.actual = None if actual is None else self.deviation(actual, "network, inner.actual")

    def deviation(self, value: Any, where: str) -> Array:
        deviation = inner_matrix(value, self.half_width.shape[1], self.steps, where) - self.coupling.inner
        if (np.abs(deviation) > self.half_width + 1e-12 * np.abs(self.coupling.inner)).any():
            raise ProblemError(f"{where}: expected a value between low and high, found one outside")
        return deviation

    def sampler(self, draws: Draws) -> Sampler:
        fixed = self.actual if draws.uncertainty == "actual" else None
        if draws.inner is not None:
            fixed = self.deviation(draws.inner, "inner")
        fractions = draws.fractions((1, *self.half_width.shape[1:]))

        def deviation(k: int) -> Array:
            return fractions * at(self.half_width, k) if fixed is None else at(fixed, k)

        draws.deviation = deviation
        return lambda k, x: mix(self.coupling.outer(k), apply(deviation(k), x), 1)

    def moment(self, k: int, X: Array) -> Array:
        sizes = np.sqrt(np.maximum(diagonal(X), 0.0)) @ at(self.half_width, k).T
        return entrywise(mix(abs(self.coupling.outer(k)), sizes, 1))

    def directions(self, k: int) -> list[Array]:
        """One per uncertain entry (a, b) of Gamma: it moves entry a of every node by W x[:, b]."""
        half_width, W, found = at(self.half_width, k), self.coupling.outer(k).toarray(), []
        n = len(half_width)
        for a, b in zip(*np.nonzero(self.half_width.any(axis=0)), strict=True):
            found.append(np.zeros((n * len(W), n * len(W))))
            found[-1][a::n, b::n] = half_width[a, b] * W
        return found


class PerturbedOuter(PlantEffect):
    """zeta_i sum_j delta_ij Gamma x_j, with |delta_ij| <= size[i, j]."""

    kind = "perturbation"
    uncertain = True

    def __init__(self, coupling: Coupling, size: Any) -> None:
        where = "network, perturbation"
        self.coupling = coupling
        if np.isscalar(size) and (given := Series(size, where)).is_scalar:
            self.size = sparse.csr_array((coupling.support() > 0) * given.constant_scalar())
        else:
            self.size = square_sparse(size, coupling.count, None, where)[0]
        if (self.size.data < 0).any():
            raise ProblemError(f"{where}: expected bounds from 0 up, found {self.size.data.min():g}")

    def sampler(self, draws: Draws) -> Sampler:
        edges = self.size.tocoo()
        weights = draws.fractions((edges.nnz, 1)) * edges.data[:, None]
        collect = sparse.csr_array(
            (np.ones(edges.nnz), (edges.row, np.arange(edges.nnz))), (self.coupling.count, edges.nnz)
        )

        def sample(k: int, x: Array) -> Array:
            inner = at(self.coupling.inner, k) + (draws.deviation(k) if draws.deviation else 0.0)
            along_edges = weights * apply(inner, x)[:, edges.col]
            return draws.noise((*x.shape[:-1], 1)) * mix(collect, along_edges, 1)

        return sample

    def moment(self, k: int, X: Array) -> Array:
        moments = sandwich(at(self.coupling.inner, k), X)
        if self.coupling.half_width is not None:
            sizes = np.sqrt(np.maximum(diagonal(X), 0.0)) @ at(self.coupling.half_width, k).T
            moments = join([moments, entrywise(sizes)])
        return join_neighbors(self.size, moments)

    def random_gains(self, k: int | Array) -> list[tuple[int, int, Array]]:
        edges, totals, inner = self.size.tocoo(), self.size.sum(axis=1), at(self.coupling.inner, k)
        triples = zip(edges.row, edges.col, edges.data, strict=True)
        return [(i, j, np.sqrt(totals[i] * size) * inner) for i, j, size in triples]
