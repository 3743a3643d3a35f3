"""What is known of a design. `Design` documents it, and adds what can be done with one."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from ...bounds.base import Guarantee, QuadraticMethod, Scope
from ...bounds.clipped import covering_clipping
from ...bounds.recursion import divergence
from ...errors import ProblemError
from ...floors.floors import Floors
from ...floors.proof import unless_beaten
from ...numerics.blocks import Matrices, stored, traces
from ...numerics.clock import FormName
from ...numerics.linalg import Array
from ...system.problem import Problem
from ...truth.ensemble import Ensemble
from ..analysis import Analysis
from ..analyze import analysis_of
from ..choose import method_for
from ..inequality.ahead import Outlook
from ..inequality.programs import Guide
from ..options import DesignOptions, Objective
from ..parts.analysis import floors_of
from ..sharper import Proved, Sharper
from .bounds import Bounds

Status = Literal["feasible", "white-noise only", "paper's bound only", "bound diverges", "not met"]
WHITE_ONLY: Status = "white-noise only"
PAPER_ONLY: Status = "paper's bound only"
DIVERGES: Status = "bound diverges"
NOT_MET: Status = "not met"
OFF_STRUCTURE = (
    'These gains use entries that the problem\'s structure does not allow, so the verdict is that of structure="full".'
)
# Within this factor of the Kalman filter, a higher floor would not show in the gap's digits.
CLOSED = 1 + 1e-4


@dataclass(repr=False, eq=False, kw_only=True)
class DesignFacts(Bounds):
    gains: Matrices
    bounds: Matrices
    form: FormName
    guarantee: Guarantee
    assumptions: list[str]
    scope: Scope
    method: str
    solver: str
    status: Status = "feasible"
    margin: float | None = None
    sdp_steps: int = 0
    active_steps: list[int] = field(default_factory=list)
    weight: float | None = None
    refined: bool = False
    notes: list[str] = field(default_factory=list)
    objective: Objective = "auto"
    _problem: Problem | None = None
    # The achieved gamma, if the problem asks for one. Otherwise it is worked out only on request.
    _stated_gamma: float | None = None
    _analysis: Analysis | None = None
    _infinite: bool = False
    # Which method computes `bounds`, if that is not `method`; and the bounds that a user's method claims.
    _bound_name: str | None = None
    _claimed: Array | None = None
    _sharper: Proved | Sharper | None = None
    # What `inequality` needs to state the steps again.
    _options: DesignOptions | None = None
    _guide: Guide | None = None
    _foreign: bool = False
    _outlook: Outlook | None = None

    @property
    def problem(self) -> Problem:
        """The problem that the design is for."""
        if self._problem is None:
            raise ProblemError(
                "this design's problem holds Python code, which a design file never stores; "
                "pass it again, as in load_design(path, problem=problem)"
            )
        return self._problem

    def _method(self) -> QuadraticMethod:
        return method_for(self.problem, self._bound_name or self.method)

    def _running_method(self, gains: Array) -> QuadraticMethod:
        """The recursion that gave `bounds`, for an estimator to go on with."""
        method = self._method()
        system = method.system
        has_others = method.joins if method.dense else method.lowering.traits.joins or system.coupling.present
        if has_others and not system.switched:
            with suppress(ProblemError):
                return (self._known or self.analyze())._path.method
        return covering_clipping(method, gains, stored(self.bounds))

    @cached_property
    def _known(self) -> Analysis | None:
        """The analysis of the gains, where the problem is at hand."""
        return self._analysis or (None if self._problem is None else self.analyze())

    @cached_property
    def gamma(self) -> float | None:
        """The achieved H-infinity level, in the problem's sense; None where none can be proved."""
        if self._stated_gamma is not None or self._problem is None or not self._method().certifies_gamma:
            return self._stated_gamma
        return None if self._known is None else self._known.gamma

    @property
    def horizon(self) -> int | Literal["infinite"]:
        """The number of steps, or "infinite"."""
        return "infinite" if self._infinite else len(self.gains)

    @property
    def period(self) -> int | None:
        """With an infinite horizon, after how many steps the gains repeat."""
        return len(self.gains) if self._infinite else None

    @property
    def settles_at(self) -> int | None:
        """With an infinite horizon, the step from which the limits hold, given the initial error.

        With no limit, it is the step from which the bound's trace stays within 1% of the settled one. None if that
        takes over 100,000 steps.
        """
        return self._known.settles_at if self._infinite and self._known else None

    @property
    def decay(self) -> float | None:
        """With an infinite horizon, the factor by which each step shrinks a large error's mean square."""
        return self._known.decay if self._infinite and self._known else None

    @cached_property
    def _floors(self) -> Floors | None:
        """Those of the structure that the gains really have."""
        if self._problem is None or (OFF_STRUCTURE in self.notes and self._problem.system.shared_target):
            return None
        problem = self._problem.replace(structure="full") if OFF_STRUCTURE in self.notes else self._problem
        return floors_of(problem) if self._bound_name == "tight" else Floors(problem, self.scope == "network")

    @cached_property
    def gap(self) -> float | None:
        """How far the certified mean trace can be above the best possible, with 0.02 for at most 2%.

        No gains of this form that are fixed in advance and meet the same requirements have an error under
        ``mean_trace / (1 + gap)``. Online gains that follow the history of arrivals or modes can do better.
        None where there is no floor, or it is zero. A floor above the certified trace is dropped, with a warning.
        """
        size, floors = self.certified_trace, self._floors
        if floors is None or size is None or not np.isfinite(size):
            return None
        found = floors.mean_traces(jointly=False)
        if 0 < CLOSED * max(found, default=0.0) < size and self.status == "feasible":
            found = floors.mean_traces(jointly=True)
        kept = (unless_beaten(floor, size, "the mean trace", self.notes) for floor in found if np.isfinite(floor))
        floor = max(filter(None, kept), default=None)
        return floor and max(size / floor - 1, 0.0)

    @property
    def _quick_gap(self) -> float | None:
        """`gap`, unless that would keep the user waiting."""
        return self.gap if "gap" in vars(self) or (self._floors is not None and self._floors.are_quick) else None

    @property
    def expected_trace(self) -> Array:
        """The mean-square error to expect at each k, which is no guarantee.

        It is the trace of an exact bound. Otherwise it is the mean of up to 2,000 seeded runs through the real links.
        """
        return self.bound_trace if self.guarantee == "exact" else (self._known or self.analyze()).expected_trace

    @property
    def _quick_expected(self) -> Array | None:
        """`expected_trace`, unless that would keep the user waiting."""
        if self.guarantee == "exact":
            return self.bound_trace
        if self._problem is None or not Ensemble(self._method()).is_quick:
            return None
        try:
            return self.expected_trace
        except ProblemError:  # an old file, whose gains cannot be certified
            return None

    @cached_property
    def certified_bounds(self) -> Matrices | None:
        """A bound that holds for these gains as fixed gains. It is `bounds`, unless those are a paper's own.

        None where there is no such bound.
        """
        if (self._bound_name or self.method) != QuadraticMethod.bound_name:
            return self.bounds
        return None if self._known is None else self._known.certified_bounds

    @property
    def certified_trace(self) -> float | None:
        """The mean trace of `certified_bounds` over k = 1..N."""
        if self.certified_bounds is self.bounds:
            return self.mean_trace
        return None if self.certified_bounds is None else float(traces(self.certified_bounds)[1:].mean())

    @property
    def claimed_bounds(self) -> Matrices | None:
        """The bounds that a paper or a user's own method claims, which nothing has checked; else None."""
        return self._claimed if self.certified_bounds is self.bounds else self.bounds

    @property
    def claimed_trace(self) -> float | None:
        """The mean trace of `claimed_bounds` over k = 1..N."""
        return None if self.claimed_bounds is None else float(traces(self.claimed_bounds)[1:].mean())

    @property
    def diverges_at(self) -> int | None:
        """Where a bound that grows geometrically passed 1,000 times its early size."""
        return None if self._infinite else divergence(self.bound_trace)

    def analyze(self) -> Analysis:
        """Recompute every claim from the gains.

        Returns
        -------
        Analysis
        """
        analysis = analysis_of(self._method(), self.gains)
        # A release that took no network apart has claimed a bound between the parts too.
        if self.scope == "network" != analysis.scope:
            with suppress(ProblemError):
                return analysis_of(self._method(), self.gains, apart=False)
        return analysis
