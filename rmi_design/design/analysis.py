"""Everything that can be said of given gains."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bounds.base import Guarantee
from ..bounds.decay import decay
from ..bounds.precision import rounding_shows_at
from ..bounds.recursion import Trajectory, follow
from ..bounds.settling import MOST_STEPS, NEAR, covered_from, settles_at
from ..bounds.terms.method import LoopMethod
from ..bounds.terms.rule import PLAIN
from ..files.exports.running import Recovery
from ..gains.constraint import MET, first_broken
from ..hinf.certificate import Certificate, best_certificate
from ..hinf.coverage import obstacle
from ..hinf.disturbances import ErrorLoop
from ..lowering.view import FLOOR
from ..numerics.blocks import Matrices, traces
from ..numerics.linalg import Array
from ..report.result import Presentation, Result
from ..report.summary import Summary, assumed, percent
from ..system.requirements.constraints import Constraints
from ..truth.ensemble import Ensemble
from .certify import best_bound, unused_promises
from .result.bounds import Bounds, Transient, transient_of
from .result.panels import finite_panels, steady_panels
from .result.running import recovery_of
from .sharper import Sharper, sharper

# A summary or a plot follows the start for at most so many steps, which takes under a second.
QUICK_STEPS = 2000


class Late(NamedTuple):
    """A limit that the settled bound meets, but not from its `start` on."""

    label: str
    start: int
    settles_at: int | None


class Analysis(Bounds, Result):
    """The bounds and the H-infinity level of some gains, and whether they meet the requirements.

    `analyze` makes it. The costly attributes are worked out on first use. Its panels for `plot` are
    "bound", "nodes", "limit" and "gains".

    Attributes
    ----------
    problem : Problem
    bounds : ndarray, shape (N + 1, states, states)
        ``bounds[k]`` bounds ``E[e(k) e(k)']``.
    assumptions : list of str
        What the bounds and gamma take for granted.
    scope : {"network", "per-node"}
        With "per-node", only each node's own block of a bound is a bound.

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 20, limit=rmi.VarianceLimit(variances=0.2))
    >>> analysis = rmi.analyze(problem, [[0.0]])
    >>> analysis.met, analysis.step
    (False, 3)
    """

    _keys = (
        *("met", "limit_met", "hinf_met", "decay_met", "step", "guarantee", "assumptions", "scope", "margin"),
        *("mean_trace", "gamma", "settles_at", "decay", "usage", "bound_trace", "variances", "bounds"),
    )

    def __init__(self, path: Trajectory, loop: ErrorLoop | None = None) -> None:
        method = path.method
        self._path = path
        self.problem, self.scope = method.problem, method.scope
        self.bounds = path.bounds if method.unobservable is None else method.unobservable.marked(path.own_bounds)
        self._loop = ErrorLoop(self.problem) if loop is None and self.problem.hinf is not None else loop
        self._promised, self.assumptions = method.promise()
        if self._loop is not None:
            self.assumptions += self._loop.assumptions()

    @cached_property
    def _rounding_shows_at(self) -> int | None:
        """Asked only of a bound that would otherwise be exact; any other is above the error anyway."""
        return rounding_shows_at(self._path) if self._promised == "exact" else None

    @property
    def guarantee(self) -> Guarantee:
        """Whether the bound is the error's second moment, a proven bound on it, or rests on an unchecked condition."""
        return self._promised if self._rounding_shows_at is None else "guaranteed"

    @cached_property
    def certified_bounds(self) -> Matrices | None:
        """A bound that holds for the gains as fixed gains. It is `bounds`, unless those are a paper's own.

        None where there is no such bound, or it overflows.
        """
        method = self._path.method
        if method.on_loop or not method.standard_estimator:
            return self.bounds if method.on_loop else None
        path = best_bound(method.under(PLAIN), self._path.own_gains)
        return None if path.stopped else path.bounds

    @cached_property
    def _certificate(self) -> Certificate | None:
        if not self._path.method.certifies_gamma or obstacle(self.problem):
            return None
        return best_certificate(self._loop or ErrorLoop(self.problem), self._path.own_gains)

    @cached_property
    def gamma(self) -> float | None:
        """The achieved H-infinity level, in the problem's sense; None where none can be proved."""
        if self._certificate is None:
            return None
        hinf = self.problem.hinf
        return self._certificate.level(below=hinf.gamma if hinf is not None and self.hinf_met else None)

    @cached_property
    def white_gamma(self) -> float | None:
        """The level for white disturbances, which is never above the worst-case one."""
        certificate = self._certificate
        return None if certificate is None or certificate.loop.terms else certificate.white_level

    @cached_property
    def hinf_met(self) -> bool:
        """Whether the problem's gamma, if it has one, is proved."""
        hinf = self.problem.hinf
        return hinf is None or (self._certificate is not None and self._certificate.holds(hinf.gamma))

    @cached_property
    def _sharper(self) -> Sharper | None:  # type: ignore[override]
        return sharper(self._path)

    def _usage_of(self, limits: Constraints) -> Array:
        return self._sharper.usage(limits) if limits and self._sharper else limits.usage(self._path.bounds)

    @cached_property
    def _own_usage(self) -> Array:
        return self._usage_of(self.problem.constraints)

    @cached_property
    def _broken_at(self) -> int | None:
        """The first step that breaks a variance limit in the method's own terms. Prices are not asked without need."""
        return None if self._path.excess <= MET else first_broken(self._own_usage)

    def _settling(self, limits: Constraints, most: int = MOST_STEPS) -> int | None:
        bounds = self._path.bounds
        if self._sharper is None or (
            limits.usage(bounds).max() <= MET if limits else (self.bound_trace >= traces(bounds)).all()
        ):
            return settles_at(self._path, limits, most)
        # Only the prices prove what is claimed. Their bounds scale with the moments that they were found from.
        room = 1 / self._usage_of(limits).max() if limits else 1 + NEAR
        steps = [covered_from(path, room, most) if room >= 1 else None for path in self._sharper.paths]
        return None if None in steps else max(filter(None, steps)) + self._sharper.lags

    @cached_property
    def usage(self) -> Array:
        """For k = 0..N, the share of its limit that the bound takes up. The limit holds up to 1."""
        constraints = self.problem.constraints
        if not constraints or self.certified_bounds is self.bounds:
            return self._own_usage
        if self.certified_bounds is None:
            return np.concatenate([[0.0], np.full(len(self.bounds) - 1, np.inf)])
        return np.maximum(self._own_usage, constraints.usage(self.certified_bounds))

    @property
    def _unproved_at(self) -> int | None:
        return self._broken_at if self._path.method.on_loop else first_broken(self.usage)

    @property
    def step(self) -> int | None:
        """The first step at which a limit is broken. That of ``gains[k]`` is k + 1."""
        steps = [self._unproved_at, self._gain_limit_step, self._late and max(self._late.start, 1)]
        return min((step for step in steps if step is not None), default=None)

    @cached_property
    def _gain_limit_step(self) -> int | None:
        limit = self.problem.gain_bounds
        return None if limit is None else limit.first_broken(self._path.gains)

    @cached_property
    def _late(self) -> Late | None:
        if not self.problem.system.clock.infinite or self._unproved_at is not None:
            return None
        for limit in self.problem.constraints.separately():
            label, start = limit.parts[0].label, limit.parts[0].start
            if start is not None:
                since = self._settling(limit)
                if since is None or since > max(start, 1):
                    return Late(label, start, since)
        return None

    @cached_property
    def settles_at(self) -> int | None:
        """With an infinite horizon, the step from which the limits hold, given the initial error.

        With no limit, it is a step from which the mean-square error stays under 1.01 times `bound_trace`. None for
        a finite horizon, or if that takes over 100,000 steps.
        """
        return self._settling(self.problem.constraints) if self.problem.system.clock.infinite else None

    @cached_property
    def _settles_early(self) -> int | None:
        """`settles_at`, if a few steps show it."""
        if not self.problem.system.clock.infinite or (self.decay or 0.0) ** QUICK_STEPS > 0.01:
            return None
        return self._settling(self.problem.constraints, QUICK_STEPS)

    @property
    def _shown_steps(self) -> int:
        """How many steps show the start and the settled error."""
        return int(min(2 * (QUICK_STEPS if self._settles_early is None else self._settles_early), QUICK_STEPS))

    @cached_property
    def decay(self) -> float | None:
        """With an infinite horizon, the factor by which each step shrinks a large error's mean square."""
        if not self.problem.system.clock.infinite:
            return None
        with np.errstate(all="ignore"):
            return decay(self._path)

    @property
    def limit_met(self) -> bool:
        """Whether every limit on the variances and on the gains holds."""
        return self.step is None

    @property
    def decay_met(self) -> bool:
        """Whether the problem's decay rate, if it has one, holds."""
        return self.problem.decay is None or (self.decay or 0.0) <= self.problem.decay

    @property
    def met(self) -> bool:
        """Whether every requirement holds."""
        return self.limit_met and self.decay_met and self.hinf_met

    @property
    def margin(self) -> float | None:
        """The share of the limit that is left at the tightest step."""
        if not self.problem.constraints or self.certified_bounds is None:
            return None
        return 1 - float(self.usage.max())

    @cached_property
    def _cost(self) -> float:
        """What gains are compared by: the mean trace, without the unobservable modes."""
        return self.mean_trace if self._path.method.unobservable is None else self._path.mean_trace

    @cached_property
    def _ensemble(self) -> Ensemble:
        return Ensemble(self._path.method)

    @cached_property
    def expected_trace(self) -> Array:
        """The mean-square error to expect at each k, which is no guarantee.

        It is the trace of an exact bound. Otherwise it is the mean of up to 2,000 seeded runs through the real links.
        """
        return self.bound_trace if self.guarantee == "exact" else self._ensemble.error(self._path.own_gains)

    @cached_property
    def _least_mean_trace(self) -> float:
        """With white terms alone, the mean trace when each has its least variance, which the error is above. Else 0."""
        if not self._path.method.is_white or self.problem.system.clock.infinite:
            return 0.0
        path = follow(LoopMethod(self.problem, FLOOR), self._path.own_gains)
        return 0.0 if path.stopped else path.mean_trace

    @property
    def _unbounded(self) -> Array:
        """The states with a mode that the bound leaves out."""
        unobservable = self._path.method.unobservable
        return np.flatnonzero([] if unobservable is None else unobservable.states)

    def _notes(self) -> list[str]:
        return unused_promises(self._path.method)

    def _from_start(self, gains: Array, steps: int) -> Transient:
        """With an infinite horizon, the bounds for k = 0..steps, under gains in the method's layout."""
        return transient_of(self._path, gains, steps, self._sharper)

    def _recovery(self, table: Array) -> Recovery:
        return recovery_of(self._path, table, self.decay or 0.0)

    def _presentation(self) -> Presentation:
        facts = [
            ("requirements met", self.met),
            ("first step that breaks a limit", self.step),
            ("guarantee", self.guarantee),
            ("gamma", None if self.problem.hinf is None else self.gamma),
            ("margin to the limit", None if self.margin is None else percent(self.margin, 4)),
            ("mean bound trace", self.mean_trace),
            ("decay per step", self.decay),
        ]
        summary = Summary(
            "Analysis", [fact for fact in facts if fact[1] is not None], remarks=assumed(self.assumptions)
        )
        path = self._path
        if self.problem.system.clock.infinite:
            available = steady_panels(path, self, lambda: self._shown_steps, self._from_start)
        else:
            available = finite_panels(self.problem, self, path.gains, {})
        return Presentation(summary, available, self.problem)

    def __repr__(self) -> str:
        gamma = f", gamma={self.gamma:.6g}" if self.problem.hinf else ""
        return f"Analysis(met={self.met}, guarantee={self.guarantee!r}, mean_trace={self.mean_trace:.6g}{gamma})"
