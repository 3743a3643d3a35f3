"""The least that is proved of the error's trace, of its single variances and of what the limits read.

One matrix above the whole error must cover every term lining up, in every direction at once. Prices need not.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bounds.recursion import Recursion, Trajectory, follow, taking, under_gains
from ..bounds.terms.by_state import ImpulseResponse
from ..bounds.terms.local import Local
from ..bounds.terms.method import LoopMethod
from ..errors import ProblemError
from ..gains.constraint import MET, Constraint
from ..loop.duel import Duel, Targets, batches, lag_work
from ..loop.priced import PricedLoop
from ..lowering.lower import variance_of
from ..lowering.view import View
from ..numerics.blocks import variances
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import Array, diagonal, largest_eigenvalue, sandwich, trace
from ..system.requirements.constraints import Constraints
from .certify import WITHIN_REACH, best_bound
from .needs import MOST_WORK, affordable_lags, fits_optimiser, has_prices, limit_rows, priced_loop_of

# Beside the closed form a duel gains a quarter at most, so it is fought only if this much work covers all its lags.
BESIDE_CLOSED_FORM = MOST_WORK / 5


class Proved(NamedTuple):
    """`variances[k, state]` and `traces[k]`."""

    variances: Array
    traces: Array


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


@np.errstate(all="ignore")
def _by_node(path: Trajectory, transient: bool) -> Trajectory | None:
    method, gains = path.method, path.own_gains
    with suppress(ProblemError):  # gains between nodes, or links that it does not cover
        problem = method.problem.replace(limit=None, hinf=None, structure="per-node")
        local = Local(problem, View(clipping=method.view.clipping, transient=transient))
        own = local.own_gains(gains[np.arange(method.system.horizon) % len(gains)])
        path = under_gains(local, own, len(gains)) if transient else follow(local, own)
        return path if path.stopped is None else None
    return None


@np.errstate(all="ignore")
def _by_response(path: Trajectory, transient: bool) -> ImpulseResponse | None:
    method, system = path.method, path.method.system
    if system.depth > 1 or system.links.loses or not fits_optimiser(method, None, path.steps / system.horizon):
        return None
    with suppress(Unsettled, np.linalg.LinAlgError):
        variance = variance_of(method.lowering, path.steps if transient else None)
        return ImpulseResponse(variance, path.own_gains, path.own_bounds) if variance.loop.plain else None
    return None


class _Duels:
    """Those for one path. They have looked back so many `lags`. `response` is the closed form, if there is one."""

    def __init__(self, path: Trajectory, transient: bool) -> None:
        self.path, self.lags, self._transient, self._steady = path, 0, transient, path.method.lowering.settled
        # By name, those of a steady path, whose prices serve its start too; or else one that was cut short.
        self.kept: dict[str, list[Duel]] = {}

    @cached_property
    def response(self) -> ImpulseResponse | None:
        return _by_response(self.path, self._transient)

    @cached_property
    def bounds(self) -> Array:
        return _whole_bounds(self.path)

    @cached_property
    def _priced(self) -> PricedLoop | None:
        method = self.path.method
        # A start whose terms are the settled ones has the settled prices.
        if not self._transient or method.lowering.traits.needs_state:
            with suppress(Unsettled, np.linalg.LinAlgError):
                return priced_loop_of(method, self.path.steps if self._transient else None)
        return None

    @np.errstate(all="ignore")
    def at(self, steps: Array, rows: Array) -> tuple[Array, list[Duel]]:
        """For each step and its M, a bound on the trace of M P M' that the step gives; and the duels worth keeping."""
        found = np.full(len(steps), np.inf)
        kept: list[Duel] = []
        if not len(steps) or (priced := self._priced) is None or not (lags := affordable_lags(priced, len(steps))):
            return found, kept
        if self.response and self.response.lags * lag_work(priced, len(steps)) > BESIDE_CLOSED_FORM:
            return found, kept
        with suppress(np.linalg.LinAlgError):
            for own in batches(priced, len(steps)):
                # A steady duel's prices serve the start too, which the path's own bound does not.
                known = np.inf if self._steady else trace(sandwich(rows[own], self.path.own_bounds[steps[own] + 1]))
                targets = Targets.of(steps[own], rows[own], priced.loop.size, known)
                duel = Duel(priced, self.path.own_gains, self.bounds, targets, lags)
                found[own], self.lags = duel.values, max(self.lags, len(duel.lags))
                kept = [duel] if self._steady or not duel.faded else kept
        return found, kept

    def at_each_step(self, name: str, rows: Array) -> Array:
        """[k, j] for k = 0..N and each of these M."""
        count = self.path.steps
        found, self.kept[name] = self.at(np.repeat(np.arange(count), len(rows)), np.tile(rows, (count, 1, 1)))
        found = found.reshape(count, len(rows))
        return np.vstack([found[-1] if self._steady else np.full(len(rows), np.inf), found])


class Sharper:
    """For one path, which may be a steady design's `transient`. Nothing is priced until it is read.

    A steady figure holds so many `lags` after each of the `paths` has settled. Those may start with `others` for the
    same gains.
    """

    def __init__(self, path: Trajectory, transient: bool = False, others: Sequence[Trajectory] = ()) -> None:
        self.path, self._given, self._transient = path, [path, *others], transient
        self._states, self._duels = path.method.system.states.total, _Duels(path, transient)

    @property
    def lags(self) -> int:
        return max(self._duels.lags, self._duels.response.lags if self._duels.response else 0)

    @cached_property
    def _priced_traces(self) -> Array:
        return self._duels.at_each_step("trace", np.eye(self._states)[None])[:, 0]

    @cached_property
    def paths(self) -> list[Trajectory]:
        """With a bound for each node, unless the closed form leaves it nothing to gain."""
        method = self.path.method
        if method.system.count == 1 or method.system.switched or (self._duels.response and method.lowering.plant.white):
            return self._given
        return [*self._given, *filter(None, [_by_node(self.path, self._transient)])]

    def _least_of(self, paths: Sequence[Trajectory]) -> Array:
        """The variances that need no duel of their own."""
        method, response = self.path.method, self._duels.response
        known = np.min([variances(path.bounds) for path in paths], axis=0)
        known[0] = known[0] if method.lowering.settled else diagonal(method.system.starting_bound())
        return known if response is None else np.fmin(known, response.variances)

    @cached_property
    def traces(self) -> Array:
        whole = np.isfinite(self._priced_traces[1:]).all() and all(duel.faded for duel in self._duels.kept["trace"])
        # A bound per node has a state's moment of its own, which may be the lower.
        paths = self.paths if self.path.method.lowering.traits.needs_state or not whole else self._given
        return np.fmin(self._least_of(paths).sum(axis=1), self._priced_traces)

    def _with_states(self, name: str, known: Array, states: Array) -> Array:
        """These variances, with prices on those of some states."""
        found = np.fmin(known, self.traces[:, None])
        if states.any():
            found[:, states] = np.fmin(
                found[:, states], self._duels.at_each_step(name, np.eye(self._states)[states, None])
            )
        return found

    @cached_property
    def _limited(self) -> Array:
        """Which states some limit reads by themselves."""
        limits, steps = self.path.method.problem.constraints, np.arange(1, self.path.steps + 1)
        read = [limit_rows(limit, len(steps)).any(axis=2).reshape(-1, self._states) for limit in limits.at(steps)]
        return sum((own[own.sum(axis=1) == 1].sum(axis=0) for own in read), np.zeros(self._states)) > 0

    @property
    def _others(self) -> Array:
        """The closed form is within a few thousandths of a duel, which matters only under a limit."""
        return ~self._limited & (self._duels.response is None)

    @cached_property
    def _of_limited(self) -> Array:
        return self._with_states("limited", self._least_of(self.paths), self._limited)

    @cached_property
    def variances(self) -> Array:
        return self._with_states("others", self._of_limited, self._others)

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
        used[others] = np.fmin(used[others], self._duels.at(np.nonzero(others)[0], rows[others])[0])
        return np.fmin(used.max(axis=1, initial=0.0), limit.usage(bounds))

    def usage(self, limits: Constraints) -> Array:
        """For k = 0..N, the largest of any of these limits. It is 0 at k = 0."""
        each = map(self._usage, limits.at(np.arange(1, self.path.steps + 1)))
        return np.r_[0.0, np.max([np.zeros(self.path.steps), *each], axis=0)]

    @np.errstate(all="ignore")
    def from_start(self, path: Trajectory) -> Proved:
        """For a steady design's `path` from the initial error. Once that has settled, they are the steady figures."""
        own, states = Sharper(path, transient=True), {"limited": self._limited, "others": self._others}
        found, sums, _ = own.variances, own.traces[:, None], self.variances
        factors = np.fmax([path.method.lowering.state_excess(k) for k in range(path.steps)], 1.0)
        for name, duels in self._duels.kept.items():
            figures, columns = (found, states[name]) if name in states else (sums, [0])
            for duel in duels:
                by_phase = duel.from_start(own._duels.bounds, factors).reshape(path.steps, self.path.steps, -1)
                figures[1:, columns] = np.fmin(figures[1:, columns], by_phase.min(axis=1))
        return Proved(np.fmin(found, sums), sums[:, 0])


def sharper(path: Trajectory) -> Sharper | None:
    """None unless prices may gain on the path's matrix bound.

    A joint moment that breaks the limits was chosen to come near them as a whole. That of the least trace may prove
    some states that neither it nor the prices do.
    """
    method, limits = path.method, path.method.problem.constraints
    if not has_prices(method):
        return None
    found, joint = Sharper(path), method.system.uncertain_gains or method.problem.noise == "gaussian"
    joint = joint and not method.system.switched
    if not (path.excess > MET and joint and MET < found.usage(limits).max() < WITHIN_REACH):
        return found
    least = best_bound(LoopMethod(method.problem.replace(limit=None), method.view), path.own_gains)
    if least.stopped is not None or least.method.promise() != method.promise():
        return found
    return both if (both := Sharper(path, others=[least])).usage(limits).max() <= MET else found
