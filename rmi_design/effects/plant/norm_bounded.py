"""An unknown part of a node's A and C, with a bound on its norm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ...errors import ProblemError
from ...numerics.blocks import Grid, Layout, Table, padded
from ...numerics.clock import Clock, at
from ...numerics.linalg import Array, apply, sandwich, trace
from ...values import series
from ...values.series import Matrix, Series
from ..terms import UncertainGain
from .base import Draws, NodeEffect, PlantEffect, Sampler, Site


@dataclass(frozen=True, eq=False)
class NormBounded(NodeEffect):
    """A becomes ``A + left Delta right``, and C becomes ``C + output_left Delta right``, with ``norm(Delta) <= 1``.

    Delta is unknown, may change at every step, and does not depend on the noises. Each node has its own.

    Parameters
    ----------
    left : matrix, shape (n, p)
        How Delta enters the state. A flat list is a column, and 0 leaves A certain.
    right : matrix, shape (q, n)
        What Delta reads. A flat list is a row.
    output_left : matrix, shape (m, p), optional
        How the same Delta enters the output.
    constant : bool, default False
        A promise that Delta does not change over time. Where Delta is a number, that gives a tighter bound.

    Examples
    --------
    >>> unknown_pole = rmi.NormBounded(left=[0, 0.1], right=[0, 1])
    >>> node = rmi.Node(A=[[0.5, 0.2], [0, 0.6]], C=[1, 0], Q=0.1, R=0.1, uncertainty=[unknown_pole])
    >>> rmi.simulate(rmi.synthesize(rmi.Problem(node, 20)), uncertainty="high").bound_held
    True
    """

    left: Matrix
    right: Matrix
    output_left: Matrix | None = None
    constant: bool = False

    kind = "norm-bounded"

    def _checked(self, n: int, outputs: int, clock: Clock, where: str) -> "Factors":
        right = Series(self.right, f"{where}, right", clock.samples).matrix(None, n)
        given = Series(self.left, f"{where}, left", clock.steps)
        on_output = np.zeros((1, outputs, 0))
        if self.output_left is not None:
            if not outputs:
                raise ProblemError(f"{where}, output_left: it is part of C, but the node has no sensor")
            on_output = Series(self.output_left, f"{where}, output_left", clock.samples).matrix(outputs, None)
        only_output = given.is_scalar and not given.data.any() and on_output.size
        left = np.zeros((1, n, on_output.shape[2])) if only_output else given.matrix(n, None)
        if on_output.size and on_output.shape[2] != left.shape[2]:
            raise ProblemError(f"{where}, output_left: expected the {left.shape[2]} columns of left")
        return Factors(left, right, on_output, series.flag(self.constant, f"{where}, constant"))

    @classmethod
    def _compiled(cls, site: Site, by_kind: Sequence[Sequence["NormBounded"]]) -> list[PlantEffect]:
        firsts = np.unique(site.which, return_index=True)[1]
        checked = [
            [
                effect._checked(
                    int(site.sizes[i]), int(site.outputs.valid[i].sum()), site.clock, f"{label}, uncertainty"
                )
                for effect in effects
            ]
            for i, label, effects in zip(firsts, site.labels, by_kind, strict=True)
        ]
        empty = np.zeros((1, 0, 0))
        none = Factors(empty, empty, empty, constant=True)
        return [UnknownMatrix(site, factors) for factors in zip_longest(*checked, fillvalue=none)]


class Factors(NamedTuple):
    left: Array
    right: Array
    output_left: Array
    constant: bool


@dataclass(frozen=True, eq=False)
class NormBoundedTerm(UncertainGain):
    """Block-diagonal tables with a block for each node's Delta."""

    left: Table
    right: Table
    output_left: Table
    constant: Array

    def constants(self) -> list[bool]:
        return self.constant[np.unique(self.left.grid.columns.owner)].tolist()

    @property
    def scalar(self) -> bool:
        return self.left.grid.columns.width == self.right.grid.rows.width == 1

    @property
    def reaches_outputs(self) -> bool:
        return bool(self.output_left.data.any())

    def _through(self, G: Table, k: int | Array, X: Array) -> Array:
        """|Delta E x| <= |E x|, so the moment of G Delta E x is at most tr(E X E') G G'."""
        return trace(sandwich(self.right.blocks(k), X))[..., None, None] * (G.blocks(k) @ G.blocks(k).mT)

    def moment(self, k: int, X: Array) -> Array:
        return self._through(self.left, k, X)

    def output_moment(self, k: int | Array, X: Array) -> Array:
        return self._through(self.output_left, k, X)

    def factors(self, k: int) -> list[tuple[Array, Array]]:
        G, E = at(self.left.dense, k), at(self.right.dense, k)
        entering, reading = self.left.grid.columns.owner, self.right.grid.rows.owner
        return [(G[:, entering == node], E[reading == node]) for node in np.unique(entering)]

    def output_factor(self, k: int) -> Array:
        return at(self.output_left.dense, k)


class UnknownMatrix(PlantEffect):
    def __init__(self, site: Site, by_kind: Sequence[Factors]) -> None:
        def table(stacks: list[Array], rows: Layout, columns: Layout) -> Table:
            return Table(padded(stacks, rows.width, columns.width), site.which, Grid(rows, columns))

        entering = Layout.of_sizes(np.array([each.left.shape[2] for each in by_kind])[site.which])
        reading = Layout.of_sizes(np.array([each.right.shape[1] for each in by_kind])[site.which])
        self.left = table([each.left for each in by_kind], site.states, entering)
        self.right = table([each.right for each in by_kind], reading, site.states)
        self.output_left = table([each.output_left for each in by_kind], site.outputs, entering)
        self._used = entering.valid[:, :, None] & reading.valid[:, None, :]
        present = self.right.data.any() and (self.left.data.any() or self.output_left.data.any())
        self._constant = np.array([each.constant for each in by_kind])[site.which]
        tables = (self.left, self.right, self.output_left)
        self.term = NormBoundedTerm("norm-bounded", *tables, self._constant) if present else None

    def _directions(self, draws: Draws) -> Array:
        """[run, node, p, q]: each Delta at its upper end. That is I, or any matrix whose singular values are all 1."""
        if draws.uncertainty in ("low", "high", "worst") or self._used.shape[1:] == (1, 1):
            return np.eye(*self._used.shape[1:])
        random = draws.rng.normal(size=(draws.runs, *self._used.shape)) * self._used
        u, _, vt = np.linalg.svd(random, full_matrices=False)
        return u @ vt

    def sampler(self, draws: Draws) -> Sampler:
        sizes = draws.parameters(self._used[:, :1, :1], self._constant[:, None, None])
        directions = self._directions(draws)

        def through(G: Table) -> Sampler:
            return lambda k, x: apply(G.blocks(k), apply(sizes(k) * directions, apply(self.right.blocks(k), x)))

        if self.output_left.data.any():
            draws.on_outputs.append(through(self.output_left))
        return through(self.left)


def with_output_left(effect: Any, kept: Array | None) -> Any:
    """For a node that has lost some of its outputs, or all."""
    return replace(effect, output_left=kept) if isinstance(effect, NormBounded) else effect
