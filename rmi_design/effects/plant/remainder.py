"""All the nonlinear functions that add to the next state, or all that add to the outputs, as one term:

    into(k) values,        values[moves] = f((arguments x)[reads], u[inputs], k)    for each use of each f.

A node's own f needs neither matrix. A coupling has a use for each edge, and sampling spreads a held f over the states.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...numerics.clock import at
from ...numerics.joining import join_weights
from ...numerics.linalg import Array, apply, joined_columns, sandwich, times, trace
from ..terms import Term
from .nonlinearity import Nonlinearity


class Group(NamedTuple):
    """The uses of one function, with a row for each. In their `nodes`' own blocks, its values begin at `first`."""

    f: Nonlinearity
    nodes: Array
    reads: Array
    moves: Array
    inputs: Array
    first: int = 0


def merged(groups: Iterable[Group]) -> list[Group]:
    """Equal functions are evaluated together."""
    alike: dict[Any, list[Group]] = {}
    for group in groups:
        alike.setdefault((group.f.key, group.first), []).append(group)
    found = []
    for own in alike.values():
        nodes, reads, moves, inputs = map(np.concatenate, zip(*(group[1:5] for group in own), strict=True))
        found.append(Group(own[0].f, nodes, reads, moves, inputs, own[0].first))
    return found


@dataclass(frozen=True, eq=False)
class Remainder(Term):
    """It has so many `values`, and reads so many `states`. Inputs that are not given take their `usual` values.

    `into` is a stack. With no `arguments` or `into`, that matrix is I.
    """

    groups: list[Group]
    values: int
    states: int
    usual: Array
    arguments: Array | None = None
    into: Array | None = None

    @property
    def functions(self) -> list[Nonlinearity]:
        return [group.f for group in self.groups]

    @property
    def bounded(self) -> bool:
        return all(f.bounded for f in self.functions)

    @property
    def reads_point(self) -> bool:
        """Whether knowing where the state is can tighten the bound."""
        return any(f.reads_point for f in self.functions)

    @property
    def extended(self) -> bool:
        return any(f.extended for f in self.functions)

    @property
    def seems_to_repeat(self) -> bool:
        return all(f.seems_to_repeat for f in self.functions)

    @property
    def varies(self) -> bool:
        """Whether its terms depend on k."""
        stacks = [stack for f in self.functions for stack in (f.left, f.right)]
        return any(len(stack) > 1 for stack in stacks) or (self.into is not None and len(self.into) > 1)

    @property
    def inputs_read(self) -> Array:
        """For each of the network's inputs, whether some function reads it."""
        read = np.zeros(len(self.usual), dtype=bool)
        for group in self.groups:
            read[group.inputs[:, group.f.f.inputs_read]] = True
        return read

    def matrices(self, k: int | Array) -> tuple[Array, Array]:
        """`into` and `arguments`."""
        into = np.eye(self.values) if self.into is None else at(self.into, k)
        return into, np.eye(self.states) if self.arguments is None else self.arguments

    def _points(self, x: Array, u: Array | None) -> Iterator[tuple[Group, Array, Array]]:
        """Each group with its states and inputs, as [..., use, entry]. `x` may go on with past states."""
        arguments = x if self.arguments is None else apply(self.arguments, x[..., : self.states])
        u = self.usual if u is None else u
        return ((group, arguments[..., group.reads], u[..., group.inputs]) for group in self.groups)

    def value(self, k: int, x: Array, u: Array | None = None, continued: bool = True) -> Array:
        """See `Nonlinearity.value`."""
        values = np.zeros((*x.shape[:-1], self.values))
        for group, point, inputs in self._points(x, u):
            values[..., group.moves] = group.f.value(point, k, inputs, continued)
        return values if self.into is None else apply(at(self.into, k), values)

    def _whole_slope(self, k: int, slopes: Sequence[Array]) -> Array:
        batch = np.broadcast_shapes(*(own.shape[:-3] for own in slopes))
        whole = np.zeros((*batch, self.values, self.states if self.arguments is None else len(self.arguments)))
        for group, own in zip(self.groups, slopes, strict=True):
            whole[..., group.moves[:, :, None], group.reads[:, None, :]] = own
        whole = whole if self.arguments is None else times(whole, self.arguments)
        return whole if self.into is None else at(self.into, k) @ whole

    def slope(self, k: int, x: Array | None = None) -> Array:
        """With no data: each function's centre, or if it has no bound, its Jacobian at x, which is zero by default."""
        points = self._points(np.zeros(self.states) if x is None else x, None)
        return self._whole_slope(k, [f.centre if f.bounded else f.jacobian(own, k, u) for (f, *_), own, u in points])

    def online(self, k: int, x: Array, u: Array | None, gap: Array) -> tuple[Array, Array | None]:
        """The slope at an estimate whose error has the moment `gap`, and a bound on the remainder, if any counts."""
        slopes, remainders = [], []
        for (f, _, reads, moves, *_), point, inputs in self._points(x, u):
            # Only a node's own f has a remainder here, and that reads the states themselves.
            own = np.zeros(()) if f.extended else gap[..., reads[:, :, None], reads[:, None, :]]
            slope, remainder = f.linearize(k, point, inputs, own, online=True)
            slopes.append(slope)
            if remainder is not None:
                remainders.append((moves, np.broadcast_to(remainder, (*remainder.shape[:-3], *moves.shape, f.rows))))
        if not remainders:
            return self._whole_slope(k, slopes), None
        factors, first = join_weights(joined_columns([trace(own) for _, own in remainders], axes=1)), 0
        whole = np.zeros((*factors.shape[:-1], self.values, self.values))
        for moves, own in remainders:
            factor, first = factors[..., first : first + len(moves), None, None], first + len(moves)
            whole[..., moves[:, :, None], moves[:, None, :]] = factor * own
        return self._whole_slope(k, slopes), whole if self.into is None else sandwich(at(self.into, k), whole)

    def by_node(
        self, k: int, x: Array, u: Array | None, gaps: Array, rows: int, online: bool
    ) -> tuple[Array, Array | None]:
        """The same in padded blocks of so many rows, from each node's moment. It must have no matrices."""
        batch = np.broadcast_shapes((*x.shape[:-1], 1), gaps.shape[:-2])
        slopes, remainders = np.zeros((*batch, rows, gaps.shape[-1])), np.zeros((*batch, rows, rows))
        for (f, nodes, *_, first), point, inputs in self._points(x, u):
            own, read = slice(first, first + f.rows), slice(f.size)
            slopes[..., nodes, own, read], remainder = f.linearize(
                k, point, inputs, gaps[..., nodes, read, read], online
            )
            remainders[..., nodes, own, own] = 0.0 if remainder is None else remainder
        return slopes, remainders if remainders.any() else None

    def about_jacobian(self, k: int, x: Array) -> tuple[Array, Array, Array]:
        """For states [..., node, state]: the Jacobians, and each node's left left' and a factor of right' right."""
        nodes_count, width = x.shape[-2:]
        slopes = np.zeros((*x.shape, width))
        left, right = np.zeros((2, nodes_count, width, width))
        for f, nodes, *_ in self.groups:
            n = f.size
            slopes[..., nodes, :n, :n] = f.jacobian(x[..., nodes, :n], k)
            factor = np.linalg.qr(at(f.right, k), mode="r")
            left[nodes, :n, :n] = at(f.left, k) @ at(f.left, k).T
            right[nodes, : len(factor), :n] = factor
        return slopes, left, right
