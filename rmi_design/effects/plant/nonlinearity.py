"""The nonlinear part of the plant: f(x) - f(point) = slope (x - point) + remainder."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.joining import entrywise, join
from ...numerics.linalg import TINY, Array, diagonal, inner, trace
from ...values import series
from ...values.functions import function_of
from ...values.series import Series
from ..terms import Term

FIELDS = (
    "jacobian",
    "lipschitz",
    "sector_low",
    "sector_high",
    "amplitude",
    "remainder_left",
    "remainder_right",
)


class Nonlinearity:
    """One node's f with what is known about it.

    Globally: |remainder| <= |spread (x - point)| about the slope `centre`, or |f_j| <= amplitude[j].
    About the Jacobian: remainder = left Delta right (x - point), for an unknown Delta of norm at most 1.
    """

    def __init__(self, node: Any, n: int, steps: int, where: str) -> None:
        def matrix(field: str, default: float, rows: int | None, columns: int | None, count: int | None) -> Array:
            value = getattr(node, field)
            return Series(default if value is None else value, f"{where}, {field}", count).matrix(rows, columns)

        self.size = n
        self.f = function_of(node.f, (n,), f"{where}, f")
        self.given = None if node.jacobian is None else function_of(node.jacobian, (n, n), f"{where}, jacobian")
        self.linearized = node.remainder_left is not None or node.remainder_right is not None
        self.left = matrix("remainder_left", 1.0 if self.linearized else 0.0, n, None, steps)
        self.right = matrix("remainder_right", 1.0, None, n, steps)
        self.centre: Array = np.zeros((n, n))
        self.spread: Array | None = None
        self.amplitude: Array | None = None
        if (node.sector_low is None) != (node.sector_high is None):
            raise ProblemError(f"{where}: expected both sector_low and sector_high, found only one")
        if node.sector_low is not None:
            low, high = (matrix(field, 0.0, n, n, None)[0] for field in ("sector_low", "sector_high"))
            self.centre, self.spread = (low + high) / 2, (high - low) / 2
        elif node.lipschitz is not None:
            constant = series.number(node.lipschitz, f"{where}, lipschitz", "a number from 0 up", lambda x: x >= 0)
            self.spread = constant * np.eye(n)
        if node.amplitude is not None:
            self.amplitude = Series(node.amplitude, f"{where}, amplitude").vector(n)[0]
        self.bounded = self.spread is not None or self.amplitude is not None
        self.where, self._steps = f"{where}, f", steps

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
        nonlinearity = cls(node, n, steps, where)
        with np.errstate(all="ignore"):
            if not np.isfinite(nonlinearity.f(start, 0)).all():
                raise ProblemError(f"{where}, f at step 0: expected finite numbers at x0, found NaN or infinity")
            if nonlinearity.bounded:
                nonlinearity._probe(start, where)
        return nonlinearity

    def _probe(self, start: Array, where: str) -> None:
        """A few points cannot prove a stated global bound, but they catch most wrong ones."""
        rng = np.random.default_rng(0)
        reach = np.geomspace(0.01, 10, 48)[:, None] * (1 + np.abs(start).max())
        x = start + reach * rng.standard_normal((48, len(start)))
        gap = 0.05 * reach * rng.standard_normal(x.shape)
        values = self.f(x, 0)
        if self.amplitude is not None and (np.abs(values) > self.amplitude * (1 + 1e-9)).any():
            found = np.abs(values).max(axis=0).round(6).tolist()
            raise ProblemError(f"{where}, amplitude: expected a bound on |f|, but f reaches {found}")
        if self.spread is not None:
            remainder = np.linalg.norm(self.f(x + gap, 0) - values - gap @ self.centre.T, axis=1)
            allowed = np.linalg.norm(gap @ self.spread.T, axis=1) + 1e-9 * (np.abs(values).sum(axis=1) + reach[:, 0])
            if (broken := remainder > allowed).any():
                raise ProblemError(
                    f"{where}: f breaks its stated Lipschitz or sector bound near x = {x[broken][0].round(4).tolist()}"
                )

    @property
    def key(self) -> tuple[Any, ...]:
        arrays = (self.left, self.right, self.centre, self.spread, self.amplitude)
        marks = (None if array is None else (array.shape, array.tobytes()) for array in arrays)
        return (self.f.key, None if self.given is None else self.given.key, *marks)

    def jacobian(self, x: Array, k: int) -> Array:
        return self.f.jacobian(x, k) if self.given is None else self.given(x, k)

    def _globally(self, k: int, point: Array, gap: Array, online: bool) -> Array:
        """A bound on the remainder about `centre`: the smaller of those that the global bounds give."""
        if self.spread is not None:
            remainder = inner(gap, self.spread.T @ self.spread)[..., None, None] * np.eye(len(self.centre))
            if self.amplitude is None or self.centre.any():
                return remainder
        assert self.amplitude is not None
        swing = entrywise(self.amplitude + (np.abs(self.f(point, k)) if online else self.amplitude))
        if self.spread is None:
            return swing
        return np.where((trace(swing) < trace(remainder))[..., None, None], swing, remainder)

    def remainder_factors(self, k: int | Array) -> tuple[Array, Array] | None:
        """With no data, the remainder is left Delta right (x - point). None if only its amplitude is known."""
        if self.spread is not None:
            return np.eye(self.size), self.spread
        return None if self.bounded else (at(self.left, k), at(self.right, k))

    @property
    def largest_remainder(self) -> Array:
        """With no data, the diagonal moment that covers the remainder whatever the error. It may be infinite."""
        if self.amplitude is None or self.centre.any():
            return np.full(self.size, np.inf)
        return diagonal(entrywise(2 * self.amplitude))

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
        return any(f.spread is None or f.linearized for f, _ in self.groups)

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
        texts, covered = set(), True
        for nonlinearity, _ in self.groups:
            if nonlinearity.bounded:
                texts.add("f obeys its stated Lipschitz, sector or amplitude bound everywhere.")
                if not (online and nonlinearity.linearized):
                    continue
            covered = False
            texts.add(
                "The linearisation error of f stays within remainder_left and remainder_right."
                if nonlinearity.linearized
                else "The linearisation error of f is negligible: no bound on it was given."
            )
        return sorted(texts), covered
