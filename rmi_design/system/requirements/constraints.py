"""The variance limits, scaled so that each reads `usage <= 1`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import ceilings
from ...errors import ProblemError, quoted
from ...gains.constraint import MET, Constraint, Kind, usage, usage_allowance
from ...model.requirements import GainLimit, VarianceLimit
from ...numerics.blocks import BlockDiagonal, Grid, Layout, Matrices, stored
from ...numerics.clock import at
from ...numerics.linalg import Array, diagonal, inverse_root
from ...numerics.rounding import Rounding
from ...values.series import Series
from ..system import System


@dataclass(frozen=True)
class ScaledLimit:
    """The usage of M P M', with M a stack over k.

    `layout` says how M is stored: "network" as (k, row, state); "each" as (k, node, row, node's state),
    a separate limit per node; "stacked" in the same way, but one limit on the block-diagonal M.
    """

    kind: Kind
    M: Array
    layout: str
    label: str
    start: int | None = None


def _scaled(kind: Kind, given: Series, on: Array) -> Array:
    """`on` divided by the square root of the limit."""
    rows = on.shape[-2]
    if kind == "matrix" and not given.is_scalar:
        return inverse_root(given.covariance(rows, definite=True)).mT @ on
    return on / np.sqrt(_levels(given, rows if kind == "variances" else 1))[..., None]


def _levels(given: Series, size: int) -> Array:
    levels = given.vector(size)
    if (levels <= 0).any():
        raise given.fail(levels <= 0, f"expected a positive limit, found {levels.min():g}")
    return levels


class Constraints:
    """A problem's variance limits. `given` are the user's, and `parts` has each of their fields, scaled."""

    def __init__(self, limits: Any, system: System) -> None:
        self.system, self.clock = system, system.clock.anew()
        listed = [] if limits is None else limits if isinstance(limits, list | tuple) else [limits]
        self.given: list[VarianceLimit] = list(listed)
        self.parts: list[ScaledLimit] = []
        self._rows: dict[VarianceLimit, list[tuple[Kind, Array]]] = {}
        for index, limit in enumerate(listed):
            where = "limit" if len(listed) == 1 else f"limit {index}"
            if not isinstance(limit, VarianceLimit):
                raise ProblemError(f"{where}: expected a VarianceLimit, found {quoted(limit)}")
            if limit.start is not None and not system.clock.infinite and limit.start > system.horizon:
                raise ProblemError(
                    f"{where}, start: expected a step up to the horizon, {system.horizon}, found {limit.start}"
                )
            kinds: tuple[Kind, ...] = ("matrix", "variances", "trace")
            parts = [self._read(limit, kind, where) for kind in kinds if getattr(limit, kind) is not None]
            self.parts += [replace(part, M=part.M / np.sqrt(limit.scale), start=limit.start) for part in parts]

    def __bool__(self) -> bool:
        return bool(self.parts)

    def _read(self, limit: VarianceLimit, kind: Kind, where: str) -> ScaledLimit:
        system = self.system.members
        count = self.clock.instants
        n, width = int(system.sizes.max()), system.states.width
        given = Series(getattr(limit, kind), f"{where}, {kind}", count, first=1, infinite=kind == "variances")
        on = None if limit.on is None else Series(limit.on, f"{where}, on", count, first=1)
        label = f"the {kind} limit" if where == "limit" else f"{where} ({kind})"
        # [node, row, state]: each node's plant states, with rows of zeros where it has fewer than the largest.
        own = np.eye(n, width)[None]
        if differ := bool((system.sizes != n).any()):
            own = own * system.is_plant[:, None, :]
        if limit.per_node:
            if differ and (on is not None or not given.is_scalar):
                raise ProblemError(
                    f"{where}: the nodes differ in size, so a limit per node takes a number, and no `on`"
                )
            rows = _scaled(kind, given, self._on(on, n, width, np.arange(n)))[:, None]
            return ScaledLimit(kind, rows * system.is_plant[:, None, :] if differ else rows, "each", label)
        if on is None and kind == "variances":
            one_node = given.is_scalar or (not differ and (given.shape[-1] == n or given.shape == (n, 1)))
            levels = _levels(given, n if one_node else len(system.plant))
            if not one_node:
                levels, flat = np.full((len(levels), system.states.nodes, n), np.inf), levels
                levels[:, system.is_plant[:, :n]] = flat
            return ScaledLimit(kind, own / np.sqrt(levels).reshape(len(levels), -1, n, 1), "stacked", label)
        if on is None and (kind == "trace" or given.is_scalar):
            return ScaledLimit(kind, own / np.sqrt(_levels(given, 1))[..., None, None], "stacked", label)
        if on is None:
            ceilings.require_memory(
                given.where, 2 * system.states.total**2, "set per_node=True for a limit on each node"
            )
        rows = self._on(on, len(system.plant), system.states.total, system.plant)
        return ScaledLimit(kind, _scaled(kind, given, rows), "network", label)

    @staticmethod
    def _on(on: Series | None, plant: int, total: int, where: Array) -> Array:
        """`on` with a column for every state; it may be given for the plant states alone."""
        if on is not None and on.shape[-1:] == (total,):
            return on.matrix(None, total)
        given = np.eye(plant)[None] if on is None else on.matrix(None, plant)
        rows = np.zeros((*given.shape[:2], total))
        rows[..., where] = given
        return rows

    @cached_property
    def _dense(self) -> list[ScaledLimit]:
        """The parts in the layout "network"."""
        found, states = [], self.system.members.states
        for part in self.parts:
            M = part.M
            if part.layout != "network":
                M = Grid(Layout.of_sizes(np.full(states.nodes, M.shape[2])), states).dense(M)
            separate = part.layout == "each" and part.kind != "variances"
            found += [replace(part, M=rows) for rows in np.split(M, states.nodes if separate else 1, axis=1)]
        return found

    def _matrix(self, part: ScaledLimit, k: int | Array) -> Array:
        """M at step k, which is zero before the limit starts. A settled bound is past every start."""
        M = at(part.M, k)
        if part.start is None or self.system.clock.infinite:
            return M
        started = np.asarray(k) >= part.start
        return np.where(started.reshape(*started.shape, *[1] * (part.M.ndim - 1)), M, 0.0)

    def at(self, k: int | Array, size: int | None = None) -> list[Constraint]:
        """The limits on the bound at step k, for a bound of `size` rows whose first are the states."""
        constraints = []
        for part in self._dense:
            M = self._matrix(part, k)
            if size is not None and size > M.shape[-1]:
                M = np.concatenate([M, np.zeros((*M.shape[:-1], size - M.shape[-1]))], axis=-1)
            constraints.append(Constraint(part.kind, M, part.label, self._rounded_steps(k)))
        return constraints

    def _rounded_steps(self, k: int | Array) -> int | Array:
        """How many steps' rounding a bound holds. A stable loop forgets its own."""
        return np.minimum(k, 100) if self.system.clock.infinite else k

    def rows_of(self, limit: VarianceLimit) -> list[tuple[Kind, Array]]:
        """For each field of one of the `given` limits, its M as a stack [k, row, state]."""
        if limit not in self._rows:
            self._rows[limit] = [(part.kind, part.M) for part in Constraints(limit, self.system)._dense]
        return self._rows[limit]

    def separately(self) -> list["Constraints"]:
        return [Constraints(limit, self.system) for limit in self.given]

    def require_per_node(self, method: str) -> None:
        """Refuse a limit that needs the cross-covariances between nodes."""
        for part in self.parts:
            across = part.layout == "stacked" and part.kind == "matrix" and self.system.count > 1
            if part.layout == "network":
                touched = np.asarray(self.system.states.split(part.M != 0).any(axis=-1))
                across = bool(((touched.any(axis=1) if part.kind == "matrix" else touched).sum(axis=-1) > 1).any())
            if across:
                raise ProblemError(
                    f"{method} bounds each node on its own, but {part.label} spans several nodes; limit the "
                    'variances or the trace, set per_node=True in the limit, or use method="tight"'
                )

    def _node_usage(self, part: ScaledLimit, k: int, blocks: Array) -> tuple[float, Array]:
        """The usage under a bound per node, and each node's share in it."""
        M = self._matrix(part, k)
        if part.layout == "network":
            M = np.moveaxis(self.system.states.split(M), -2, 0)
        M = M[0] if len(M) == 1 else M
        shares = usage(part.kind, M, blocks) + usage_allowance(part.kind, M, blocks, self._rounded_steps(k))
        return float(shares.sum() if part.kind == "trace" and part.layout != "each" else shares.max()), shares

    def usage(
        self, bounds: Matrices, rounding: Rounding = Rounding.UP, first: int = 0, variances: Array | None = None
    ) -> Array:
        """The largest usage of any limit by each bound, and 0 for bounds[0], whose step is `first`.

        `variances` are further bounds on the single states, which count where they are the lower.
        """
        worst = np.zeros(len(bounds))
        if not self.parts:
            return worst
        if isinstance(bounds, BlockDiagonal):
            for j in range(1, len(bounds)):
                worst[j] = max(self._node_usage(part, first + j, bounds.blocks[j])[0] for part in self.parts)
            return worst
        for start in range(1, len(bounds), 128):
            steps = np.arange(start, min(start + 128, len(bounds)))
            for constraint in self.at(first + steps):
                used = constraint.usage(bounds[steps], rounding)
                if variances is not None:
                    used = np.minimum(used, constraint.usage_by_variances(variances[steps]))
                worst[steps] = np.maximum(worst[steps], used)
        return worst

    def lost_in_rounding(self, k: int, bound: Matrices) -> bool:
        """Whether rounding leaves some usage at step k uncertain by more than a thousandth."""
        return isinstance(bound, np.ndarray) and any(c.usage_allowance(bound) > 1e-3 for c in self.at(k, len(bound)))

    def blame(self, k: int, bound: Matrices) -> tuple[str, float, list[int]]:
        """The limit that the bound at step k uses most, its usage, and the nodes behind it."""
        if isinstance(bound, BlockDiagonal):
            found = [(*self._node_usage(part, k, bound.blocks), part.label) for part in self.parts]
            used, shares, label = max(found, key=lambda entry: entry[0])
            return label, used, np.flatnonzero(shares > 1).tolist() or leading_nodes(shares)
        constraints = self.at(k)
        worst = max(constraints, key=lambda constraint: float(constraint.usage(bound)))
        alike = [constraint for constraint in constraints if constraint.label == worst.label]
        return worst.label, float(worst.usage(bound)), culprits(alike, bound, self.system.members.states.owner)


def leading_nodes(shares: Array) -> list[int]:
    return np.flatnonzero(shares >= 0.25 * shares.max()).tolist()


def culprits(constraints: list[Constraint], bound: Array, owner: Array) -> list[int]:
    """The nodes whose errors make up most of the broken parts of the constraints."""
    nodes: set[int] = set()
    for constraint in constraints:
        usages, rows = constraint.parts(bound)
        for part in rows[usages > 1]:
            # Only the proportions count, and a tiny limit's rows could overflow.
            shares = ((part / np.abs(part).max()) ** 2).sum(axis=0) * diagonal(bound)
            nodes.update(leading_nodes(np.bincount(owner, shares[: len(owner)])))
    return sorted(nodes)


class GainBounds:
    """A `GainLimit`, with `entries` as a matrix of a gain's shape, or a number."""

    LABEL = "the gain limit"

    def __init__(self, limit: GainLimit, system: System) -> None:
        self.norm, self.change, self._cyclic = limit.norm, limit.change, system.clock.infinite
        self.entries: Array | None = None
        if limit.entries is None:
            return
        given = Series(limit.entries, "gain_limit, entries", infinite=True)
        shape = (system.states.total, system.outputs.total)
        if given.is_scalar:
            self.entries = given.vector(1)[0, 0]
        else:
            one_block = given.matrix(shape[0], None if shape[1] == 1 else shape[1])[0]
            self.entries = np.tile(one_block, (system.depth, 1))
        if (given.data < 0).any():
            raise ProblemError(f"gain_limit, entries: expected numbers from 0 up, found {given.data.min():g}")

    def shrunk(self, gain: Array, previous: Array | None, entries: Array | None) -> Array:
        """A gain near this one that is within the limits. `entries` is this limit's, in the gain's layout."""
        if entries is not None:
            gain = np.clip(gain, -entries, entries)
        if self.norm is not None and gain.size:
            gain = gain * self.norm / np.maximum(np.linalg.norm(gain, 2, axis=(-2, -1), keepdims=True), self.norm)
        if self.change is not None and previous is not None:
            # Both ends are within the other limits, and so is all between them.
            move = np.abs(gain - previous).max(axis=(-2, -1), keepdims=True, initial=0.0)
            gain = previous + (gain - previous) * self.change / np.maximum(move, self.change)
        return gain

    def first_broken(self, gains: Matrices) -> int | None:
        """The k of the first bound whose gain breaks a limit."""
        by_node = isinstance(gains, BlockDiagonal) and (self.entries is None or self.entries.ndim == 0)
        values = stored(gains) if by_node else np.asarray(gains)
        broken = np.zeros(values.shape, dtype=bool)
        if self.entries is not None:
            broken |= np.abs(values) > MET * (
                self.entries if np.ndim(self.entries) == 0 else self.entries[: values.shape[-2]]
            )
        if self.norm is not None and values.size:
            broken |= np.linalg.norm(values, 2, axis=(-2, -1), keepdims=True) > MET * self.norm
        if self.change is not None:
            earlier = np.roll(values, 1, axis=0) if self._cyclic else np.concatenate([values[:1], values[:-1]])
            broken |= np.abs(values - earlier) > MET * self.change
        steps = np.flatnonzero(broken.any(axis=tuple(range(1, broken.ndim))))
        return int(steps[0]) + 1 if len(steps) else None
