"""The least that is proved of the error's trace, of its single variances and of what the limits read.

One matrix above the whole error must cover every term lining up, in every direction at once. Prices need not.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bounds.base import QuadraticMethod
from ..bounds.recursion import Recursion, Trajectory, follow, taking, under_gains
from ..bounds.terms.by_state import ImpulseResponse
from ..bounds.terms.local import Local
from ..errors import ProblemError
from ..gains.constraint import MET, Constraint
from ..loop.duel import Duel, Targets, lag_work
from ..loop.priced import PricedLoop
from ..lowering.lower import priced_of, variance_of
from ..lowering.view import View
from ..numerics.blocks import variances
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import Array, diagonal, largest_eigenvalue, trace
from ..system.requirements.constraints import Constraints
from .needs import fits_optimiser

# A duel's turn may take so many multiplications, about two seconds. It looks back over at most so many steps.
MOST_WORK, MOST_LAGS = 4e9, 3000
# A shorter look back would leave nearly all to the matrix bound.
LEAST_LAGS = 8
# Where the closed form has looked back further, a duel would take a second to gain a few percent.
SLOW = 1200
# Targets are taken together up to so many numbers for each lag, which then stay in the processor's cache.
AT_ONCE = 200_000


class Proved(NamedTuple):
    """`variances[k, state]` and `traces[k]`."""

    variances: Array
    traces: Array


def priced_loop_of(method: QuadraticMethod) -> PricedLoop | None:
    """None where there is no bounded term to price, or no room; or where one matrix is a number, and loses nothing."""
    system = method.system
    if not method.joins or method.reads_data or method.unobservable or system.stack.total == 1:
        return None
    # The priced step takes each loss for independent of every term.
    overhears = any(chain.overhears for mode in system.each_mode for chain in mode.links.chains)
    if not fits_optimiser(method) or (overhears and system.links.count > 1 and method.lowering.at(0).arrivals):
        return None
    return priced_of(method.lowering)


def affordable_lags(priced: PricedLoop, targets: int, work: float = MOST_WORK) -> int:
    """How far a turn can look back with this much work. It is zero if that is too short to repay it."""
    lags = min(int(work / lag_work(priced, targets)), MOST_LAGS)
    return lags if lags >= LEAST_LAGS or (lags >= len(priced.loop.open) and not priced.loop.periodic) else 0


def limit_rows(limit: Constraint, steps: int) -> Array:
    """[k, part, row, state]. Each part's M P M' has a trace of at most 1, which for a matrix limit asks too much."""
    M = np.broadcast_to(limit.M, (steps, *limit.M.shape[-2:]))
    return M[:, :, None] if limit.kind == "variances" else M[:, None]


def _whole_bounds(path: Trajectory) -> Array:
    """With the past states too, which a path does not keep."""
    if path.method.system.depth == 1:
        return path.own_bounds
    recursion = Recursion(path.method, path.first_state)
    found = [recursion.bound]
    for _ in range(path.steps):
        recursion.advance(taking(path.method, path.own_gains))
        found.append(recursion.bound)
    return np.array(found)


def _by_node(path: Trajectory, transient: bool) -> Trajectory | None:
    method, gains = path.method, path.own_gains
    with suppress(ProblemError):  # gains between nodes, or links that it does not cover
        problem = method.problem.replace(limit=None, hinf=None, structure="per-node")
        local = Local(problem, View(clipping=method.view.clipping, transient=transient))
        own = local.own_gains(gains[np.arange(method.system.horizon) % len(gains)])
        path = under_gains(local, own, len(gains)) if transient else follow(local, own)
        return path if path.stopped is None else None
    return None


def _by_response(path: Trajectory, transient: bool) -> ImpulseResponse | None:
    method, system = path.method, path.method.system
    if system.depth > 1 or system.links.loses or not fits_optimiser(method, None, path.steps / system.horizon):
        return None
    with suppress(Unsettled, np.linalg.LinAlgError):
        variance = variance_of(method.lowering, path.steps if transient else None)
        return ImpulseResponse(variance, path.own_gains, path.own_bounds) if variance.loop.plain else None
    return None


class Sharper:
    """For one path. A steady figure holds so many `lags` after each of the `paths` has settled.

    The traces are worked out at once. A variance is worked out when it is read or limited.
    """

    @np.errstate(all="ignore")
    def __init__(self, path: Trajectory) -> None:
        self.path, self.paths, self.lags, system = path, [path], 0, path.method.system
        self._states, self._priced = system.states.total, None
        # Those of a steady path, whose prices serve its start too.
        self._duels: dict[str, list[Duel]] = {}
        self._known, self._response = variances(path.bounds).copy(), _by_response(path, False)
        if not system.clock.infinite:
            self._known[0] = diagonal(system.starting_bound())
        if self._response is not None:
            self._known, self.lags = np.fmin(self._known, self._response.variances), self._response.lags
        with suppress(Unsettled, np.linalg.LinAlgError):
            self._priced = priced_loop_of(path.method) if self.lags < SLOW else None
        priced, whole = self._each_step("trace", np.eye(self._states)[None])
        # A bound per node has a state's moment of its own, which may be the lower.
        traits, white = path.method.lowering.traits, path.method.lowering.plant.white
        if system.count > 1 and (traits.needs_state or not whole) and not (self._response and white):
            self._add_nodes()
        self.traces = np.fmin(self._known.sum(axis=1), priced[:, 0])

    def _add_nodes(self) -> None:
        if not self.path.method.system.switched and (local := _by_node(self.path, False)):
            self._known, self.paths = np.fmin(self._known, variances(local.bounds)), [self.path, local]

    @cached_property
    def _bounds(self) -> Array:
        return _whole_bounds(self.path)

    @np.errstate(all="ignore")
    def _by_duels(self, steps: Array, rows: Array) -> tuple[Array, list[Duel]]:
        """For each step and its M, a bound on the trace of M P M' that the step gives."""
        priced, found = self._priced, np.full(len(steps), np.inf)
        duels: list[Duel] = []
        if priced is None or not (lags := affordable_lags(priced, len(steps))):
            return found, []
        at_once = len(steps) if priced.loop.periodic else AT_ONCE // priced.loop.width**2 + 1
        with suppress(np.linalg.LinAlgError):
            for own in (slice(first, first + at_once) for first in range(0, len(steps), max(at_once, 1))):
                targets = Targets.of(steps[own], rows[own], priced.loop.size)
                duel = Duel(priced, self.path.own_gains, self._bounds, targets, lags)
                found[own], self.lags = duel.values, max(self.lags, len(duel.lags))
                duels = [duel] if priced.loop.periodic or not duel.faded else duels
        return found, duels

    def _each_step(self, name: str, rows: Array) -> tuple[Array, bool]:
        """[k, j] for k = 0..N and each of these M; and whether the prices left nothing to the matrix bound."""
        count = self.path.steps
        found, duels = self._by_duels(np.repeat(np.arange(count), len(rows)), np.tile(rows, (count, 1, 1)))
        found, steady = found.reshape(count, len(rows)), self.path.method.system.clock.infinite
        self._duels[name] = duels if steady else []
        whole = np.isfinite(found).all() and all(duel.faded for duel in duels)
        return np.vstack([found[-1] if steady else np.full(len(rows), np.inf), found]), bool(whole)

    def _with_states(self, name: str, known: Array, states: Array) -> Array:
        """These variances, with prices on those of some states. The closed form has the best ones already."""
        found = np.fmin(known, self.traces[:, None])
        if self._response is None and states.any():
            found[:, states] = np.fmin(found[:, states], self._each_step(name, np.eye(self._states)[states, None])[0])
        return found

    @cached_property
    def _limited(self) -> Array:
        """Which states some limit reads by themselves."""
        limits, steps = self.path.method.problem.constraints, np.arange(1, self.path.steps + 1)
        read = [limit_rows(limit, len(steps)).any(axis=2).reshape(-1, self._states) for limit in limits.at(steps)]
        return sum((own[own.sum(axis=1) == 1].sum(axis=0) for own in read), np.zeros(self._states)) > 0

    @cached_property
    def _of_limited(self) -> Array:
        return self._with_states("limited", self._known, self._limited)

    @cached_property
    def variances(self) -> Array:
        return self._with_states("others", self._of_limited, ~self._limited)

    @np.errstate(all="ignore")
    def _usage(self, limit: Constraint) -> Array:
        bounds, rows = self.path.own_bounds[1:], limit_rows(limit, self.path.steps)
        used = trace(rows @ bounds[:, None] @ rows.mT) + limit.usage_allowance(bounds)[..., None]
        # Root mean squares add at worst, and no direction has more than the trace.
        used = np.fmin(used, ((np.abs(rows) @ np.sqrt(self._of_limited[1:, None, :, None])) ** 2).sum(axis=(2, 3)))
        grams = rows @ rows.mT
        used = np.fmin(used, (largest := largest_eigenvalue(grams)) * self.traces[1:, None])
        # What is left reads several states, and not all of them alike.
        others = (rows.any(axis=2).sum(axis=-1) > 1) & (MET * trace(grams) < self._states * largest)
        used[others] = np.fmin(used[others], self._by_duels(np.nonzero(others)[0], rows[others])[0])
        return np.fmin(used.max(axis=1, initial=0.0), limit.usage(bounds))

    def usage(self, limits: Constraints) -> Array:
        """For k = 0..N, the largest of any of these limits. It is 0 at k = 0."""
        each = map(self._usage, limits.at(np.arange(1, self.path.steps + 1)))
        return np.r_[0.0, np.max([np.zeros(self.path.steps), *each], axis=0)]

    @np.errstate(all="ignore")
    def from_start(self, path: Trajectory) -> Proved:
        """For a steady design's `path` from the initial error. Once that has settled, they are the steady figures."""
        method, found, _ = path.method, variances(path.bounds).copy(), self.variances
        found[0] = diagonal(method.system.starting_bound())
        if self._response is not None and (response := _by_response(path, True)):
            found = np.fmin(found, response.variances)
        if len(self.paths) > 1 and (local := _by_node(path, True)):
            found = np.fmin(found, variances(local.bounds))
        sums = found.sum(axis=1, keepdims=True)
        bounds, factors = (
            _whole_bounds(path),
            np.fmax([method.lowering.state_excess(k) for k in range(path.steps)], 1.0),
        )
        for name, own, columns in (
            ("trace", sums, [0]),
            ("limited", found, self._limited),
            ("others", found, ~self._limited),
        ):
            for duel in self._duels.get(name, ()):
                by_phase = duel.from_start(bounds, factors).reshape(path.steps, self.path.steps, -1)
                own[1:, columns] = np.fmin(own[1:, columns], by_phase.min(axis=1))
        return Proved(np.fmin(found, sums), sums[:, 0])


def sharper(path: Trajectory) -> Sharper | None:
    """None unless the path has joined some terms."""
    method = path.method
    return Sharper(path) if method.joins and not (method.unobservable or method.reads_data) else None
