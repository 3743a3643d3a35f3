"""The nonlinear part of the plant: f(x) - f(point) = slope (x - point) + remainder."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.joining import entrywise, join
from ...numerics.linalg import TINY, Array, inner, trace
from ...values import series
from ...values.functions import Callback, Copies, Formulas, function_of
from ...values.series import Series
from ..terms import Term
from .sectors import Promises, Sector, bounded_slopes

FIELDS = (
    "jacobian",
    "lipschitz",
    "sector_low",
    "sector_high",
    "amplitude",
    "remainder_left",
    "remainder_right",
    "slopes",
)


class Nonlinearity:
    """One node's f with what is known about it.

    Globally, its `sectors` bound the remainder about a slope, or |f_j| <= amplitude[j].
    About the Jacobian: remainder = left Delta right (x - point), for an unknown Delta of norm at most 1.
    """

    def __init__(self, node: Any, n: int, steps: int, start: Array, where: str) -> None:
        def matrix(field: str, default: float, rows: int | None, columns: int | None) -> Array:
            value = getattr(node, field)
            return Series(default if value is None else value, f"{where}, {field}", steps).matrix(rows, columns)

        self.size, self.where, self._steps = n, f"{where}, f", steps
        self.f: Formulas | Callback | Copies = function_of(node.f, (n,), self.where)
        self.given: Formulas | Callback | None = None
        if node.jacobian is not None:
            self.given = function_of(node.jacobian, (n, n), f"{where}, jacobian")
        self.linearized = node.remainder_left is not None or node.remainder_right is not None
        self.left = matrix("remainder_left", 1.0 if self.linearized else 0.0, n, None)
        self.right = matrix("remainder_right", 1.0, None, n)
        with np.errstate(all="ignore"):
            if not np.isfinite(self.f(start, 0)).all():
                raise ProblemError(f"{where}, f at step 0: expected finite numbers at x0, found NaN or infinity")
            promises = Promises(node, self.f, steps, start, where)
        self.amplitude, self.sectors, self.promise = promises.amplitude, promises.tightest(), promises.in_words
        self.bounded = self.sectors is not None or self.amplitude is not None
        self.reads_point = self.linearized or not promises.are_on_slopes

    @property
    def centre(self) -> Array:
        return np.zeros((self.size, self.size)) if self.sectors is None else self.sectors.centre

    @property
    def spread(self) -> Array | None:
        """|remainder| <= |spread (x - point)|."""
        return None if self.sectors is None else self.sectors.spread()

    @property
    def could_have_slopes(self) -> bool:
        """Whether nothing is promised everywhere, though the expressions' slopes are bounded."""
        return not self.bounded and isinstance(self.f, Formulas) and bounded_slopes(self.f, self._steps) is not None

    def copied(self, count: int) -> "Nonlinearity":
        """The same f on each of so many copies of the state. It must have `sectors`."""
        assert self.sectors is not None
        other = copy(self)
        other.size, other.f, other.sectors = count * self.size, Copies(self.f, count), self.sectors.copied(count)
        other.given, other.amplitude, other.linearized, other.reads_point = None, None, False, False
        other.left = other.right = np.zeros((1, other.size, other.size))
        return other

    @property
    def repeats_provably(self) -> bool:
        return self.f.repeats(self._steps)

    @cached_property
    def seems_to_repeat(self) -> bool:
        """With an infinite horizon, whether f has the problem's period at the steps that are probed."""
        if self.repeats_provably:
            return True
        x = np.random.default_rng(0).standard_normal(self.size)
        times = series.times_of(self._steps)
        with np.errstate(all="ignore"):
            values = np.array([self.f(x, k) for k in times.tolist()])
        tolerance = 1e-9 * np.abs(np.nan_to_num(values)).max()
        return np.allclose(values, values[times % self._steps], rtol=0, atol=tolerance, equal_nan=True)

    @classmethod
    def of(cls, node: Any, n: int, steps: int, start: Array, where: str) -> "Nonlinearity | None":
        if node.f is None:
            if stray := [field for field in FIELDS if getattr(node, field) is not None]:
                raise ProblemError(f"{where}, {stray[0]}: it describes f, but the node has no f")
            return None
        return cls(node, n, steps, start, where)

    @property
    def key(self) -> tuple[Any, ...]:
        arrays = (self.left, self.right, self.amplitude, *(() if self.sectors is None else self.sectors.arrays()))
        marks = (None if array is None else (array.shape, array.tobytes()) for array in arrays)
        return (self.f.key, None if self.given is None else self.given.key, self.reads_point, self.promise, *marks)

    def jacobian(self, x: Array, k: int) -> Array:
        return self.f.jacobian(x, k) if self.given is None else self.given(x, k)

    def _globally(self, k: int, point: Array, gap: Array, online: bool) -> Array:
        """A bound on the remainder about `centre`: the smaller of those that the global bounds give."""
        if self.sectors is not None:
            remainder = self.sectors.moment(gap)
            if self.amplitude is None or self.centre.any():
                return remainder
        assert self.amplitude is not None
        swing = entrywise(self.amplitude + (np.abs(self.f(point, k)) if online else self.amplitude))
        if self.sectors is None:
            return swing
        return np.where((trace(swing) < trace(remainder))[..., None, None], swing, remainder)

    def terms(self, k: int | Array) -> list[Sector]:
        """With no data, those that the remainder is the sum of. There are none if only its amplitude is known."""
        if self.sectors is not None:
            return self.sectors.terms
        return (
            [] if self.bounded else [Sector(at(self.left, k), at(self.right, k), np.full(self.left.shape[-1], np.inf))]
        )

    def linearize(self, k: int, point: Array, gap: Array, online: bool) -> tuple[Array, Array]:
        """The slope, and a bound on the remainder's second moment, given that of x - point."""
        if self.bounded and not (online and self.linearized):
            return self.centre, self._globally(k, point, gap, online)
        left, right = at(self.left, k), at(self.right, k)
        slope = self.jacobian(point, k)
        remainder = inner(gap, right.T @ right)[..., None, None] * (left @ left.T)
        if not self.bounded:
            return slope, remainder
        # Any mix of the two descriptions is one too. A Jacobian that predicts more change than f can
        # make is what loses runs, so it gets only the share that the global bound allows.
        overall = self._globally(k, point, gap, online)
        slope = slope - self.centre
        share = np.sqrt(np.minimum(1.0, trace(overall) / (inner(slope @ gap, slope) + TINY)))[..., None, None]
        return self.centre + share * slope, join([share**2 * remainder, (1 - share) ** 2 * overall])


@dataclass(frozen=True, eq=False)
class Remainder(Term):
    """Every node's f. Nodes with the same one are evaluated together.

    States are [..., node, state], in padded blocks; f reads and moves the first `size` entries of each.
    """

    groups: list[tuple[Nonlinearity, Array]]

    @classmethod
    def of(cls, of_kind: Sequence[Nonlinearity | None], members: Sequence[Array]) -> "Remainder | None":
        groups: dict[tuple[Any, ...], tuple[Nonlinearity, list[Array]]] = {}
        for f, nodes in zip(of_kind, members, strict=True):
            if f is not None:
                groups.setdefault(f.key, (f, []))[1].append(nodes)
        return cls("nonlinear", [(f, np.concatenate(nodes)) for f, nodes in groups.values()]) if groups else None

    @property
    def nodes(self) -> Array:
        """Those that have an f, group by group."""
        return np.concatenate([nodes for _, nodes in self.groups])

    @property
    def reads_point(self) -> bool:
        """Whether knowing where the state is can tighten the bound."""
        return any(f.reads_point for f, _ in self.groups)

    @property
    def seems_to_repeat(self) -> bool:
        return all(f.seems_to_repeat for f, _ in self.groups)

    def value(self, k: int, x: Array) -> Array:
        out = np.zeros(x.shape)
        for f, nodes in self.groups:
            out[..., nodes, : f.size] = f.f(x[..., nodes, : f.size], k)
        return out

    def linearize(self, k: int, point: Array, gap: Array, online: bool) -> tuple[Array, Array]:
        """Each node's slope, and a bound on its remainder, given the moment `gap` of x - point."""
        shape = np.broadcast_shapes((*point.shape, 1), gap.shape)
        slopes, remainders = np.zeros(shape), np.zeros(shape)
        for f, nodes in self.groups:
            own = (..., nodes, slice(f.size), slice(f.size))
            slopes[own], remainders[own] = f.linearize(k, point[..., nodes, : f.size], gap[own], online)
        return slopes, remainders

    def about_jacobian(self, k: int, x: Array) -> tuple[Array, Array, Array]:
        """The Jacobians, and each node's left left' and a square factor of right' right."""
        nodes_count, width = x.shape[-2:]
        slopes = np.zeros((*x.shape, width))
        left, right = np.zeros((2, nodes_count, width, width))
        for f, nodes in self.groups:
            n = f.size
            slopes[..., nodes, :n, :n] = f.jacobian(x[..., nodes, :n], k)
            factor = np.linalg.qr(at(f.right, k), mode="r")
            left[nodes, :n, :n] = at(f.left, k) @ at(f.left, k).T
            right[nodes, : len(factor), :n] = factor
        return slopes, left, right

    def assumptions(self, online: bool) -> tuple[list[str], bool]:
        """What is taken for granted about f, and whether a global bound covers every node."""
        texts: set[str] = set()
        covered = True
        for nonlinearity, _ in self.groups:
            if nonlinearity.bounded:
                texts.update(nonlinearity.promise)
                if not (online and nonlinearity.linearized):
                    continue
            covered = False
            texts.add(
                "The linearisation error of f stays within remainder_left and remainder_right."
                if nonlinearity.linearized
                else "The linearisation error of f is negligible: no bound on it was given."
            )
        return sorted(texts), covered
