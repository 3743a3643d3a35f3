"""A certified gain schedule."""

from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..bounds.base import Guarantee, QuadraticMethod, Scope
from ..bounds.precision import rounding_note
from ..bounds.recursion import Trajectory, divergence, follow, with_clipping
from ..bounds.terms.method import TermMethod
from ..errors import ProblemError, warn_of
from ..files.designs import DesignData, write_design
from ..files.disk import FilePath
from ..files.exports.c_source import CStyle, Precision
from ..files.exports.formats import export
from ..numerics.blocks import Matrices, stored, traces
from ..numerics.clock import FORMS, FormName
from ..numerics.linalg import Array
from ..report.result import Presentation, Result, plain
from ..report.summary import Summary, assumed, percent, shown
from ..system.problem import Problem
from ..truth.ensemble import Ensemble
from ..values import series
from .analysis import Analysis, analysis_of
from .certify import unused_promises
from .choose import MethodName, holds_for_fixed_gains, method_for
from .inequality.inequality import Inequality
from .inequality.statement import Origin, inequality_at
from .options import DesignOptions, Objective
from .presentation import finite_panels, steady_panels, transient_bounds

Status = Literal["feasible", "white-noise only", "paper's bound only", "bound diverges", "not met"]
WHITE_ONLY: Status = "white-noise only"
PAPER_ONLY: Status = "paper's bound only"
DIVERGES: Status = "bound diverges"
NOT_MET: Status = "not met"
# The method and the solver of gains that came from elsewhere.
GIVEN = "given"
OFF_STRUCTURE = (
    'These gains use entries that the problem\'s structure does not allow, so the verdict is that of structure="full".'
)


def structure_notes(problem: Problem) -> list[str]:
    system = problem.system
    blind = system.count - len(system.links.senders)
    if problem.per_node and system.coupling.present and 0 < blind < system.count:
        return [f'{blind:,} node(s) have no sensor and so no per-node gain; structure="neighbors" would give them one.']
    return []


def _fits_structure(path: Trajectory) -> bool:
    return not path.own_gains[..., ~path.method.structure.mask].any()


def _not_saved(K: Any, k: int) -> None:
    raise ProblemError("this design had constraints or a penalty of its user's own, which are code and were not saved")


@dataclass(repr=False, eq=False, kw_only=True)
class Design(Result):
    """Gains, with the bound on the error that they give. `synthesize` makes it.

    The estimator is ``x^(k+1) = prediction + gains[k] (y - expected y)``. Its panels for `plot` are "bound",
    "nodes", "limit" and "gains".

    Attributes
    ----------
    gains : ndarray, shape (T, states, outputs)
        ``gains[k]`` multiplies y(k+1) in the filter form, and y(k) in the predictor form. With delays, rows for
        the past states follow. For ``method="local"`` it is stored by node: use ``.blocks`` or ``np.asarray``.
    bounds : ndarray, shape (T + 1, states, states)
        ``bounds[k]`` bounds ``E[e(k) e(k)']``. With an infinite horizon, T is the period: the gains repeat, and the
        bounds are the settled ones.
    form : {"filter", "predictor"}
    guarantee : {"exact", "guaranteed", "conditional"}
        Whether the bound is the error's second moment, a proven bound on it, or rests on an unchecked condition.
    assumptions : list of str
        What the bound and gamma take for granted.
    scope : {"network", "per-node"}
        With "per-node", only each node's own block of a bound is a bound.
    method, solver, objective : str
        As they were asked for.
    status : {"feasible", "white-noise only", "paper's bound only", "bound diverges", "not met"}
        Only "feasible" says that every requirement is certified. A note explains any other.
    margin : float or None
        The share of the variance limit that is left at the tightest step.
    sdp_steps : int
        How many gains came from the SDP.
    active_steps : list of int
        The k at which the closed form broke a constraint; for optimised gains, those that use 99% of a limit.
    weight : float or None
        The weight on the H-infinity objective that worked.
    refined : bool
        Whether the gains come from the optimiser, which takes them all together.
    notes : list of str
        What else is worth knowing.

    Examples
    --------
    >>> design = rmi.synthesize(rmi.Problem(rmi.Node(A=1, C=1, Q=1, R=1), 50))
    >>> design.guarantee, design.gains[-1].round(3)
    ('exact', array([[0.618]]))
    """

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
    objective: Objective = "bound"
    _problem: Problem | None = None
    # The achieved gamma, if the problem asks for one. Otherwise it is worked out only on request.
    _stated_gamma: float | None = None
    _analysis: Analysis | None = None
    _infinite: bool = False
    # Which method computes `bounds`, if that is not `method`; and the bounds that a user's method claims.
    _bound_name: str | None = None
    _claimed: Array | None = None
    # What `inequality` needs to state the steps again.
    _options: DesignOptions | None = None
    _guide: tuple[float, float] | None = None
    _foreign: bool = False

    # `Estimator` builds on this module, and enters itself here.
    _estimator_class: ClassVar[Any]
    _keys = (
        *("status", "form", "method", "solver", "guarantee", "assumptions", "scope", "margin", "mean_trace"),
        *("sdp_steps", "active_steps", "weight", "refined", "diverges_at", "notes", "horizon"),
        *("period", "settles_at", "decay", "objective"),
        *("certified_trace", "claimed_trace", "bound_trace", "gains", "bounds"),
    )

    @classmethod
    def _certified(cls, analysis: Analysis, **more: Any) -> "Design":
        problem, path = analysis.problem, analysis._path
        design = cls(
            gains=path.gains,
            bounds=analysis.bounds,
            form=problem.form,
            guarantee=analysis.guarantee,
            assumptions=analysis.assumptions,
            scope=analysis.scope,
            method=more.pop("method", path.method.name),
            _bound_name=path.method.bound_name,
            _claimed=path.method.proposal[1] if path.method.proposes else None,
            margin=analysis.margin,
            _problem=problem,
            _stated_gamma=None if problem.hinf is None else analysis.gamma,
            _analysis=analysis,
            _infinite=problem.system.clock.infinite,
            **more,
        )
        design.notes += [*structure_notes(problem), *problem.system.cautions, *unused_promises(path.method)]
        if analysis._rounding_shows_at is not None:
            design.notes.append(rounding_note(analysis._rounding_shows_at, design._infinite))
        if path.method.unread is not None:
            names = shown([problem.state_names[j] for j in np.flatnonzero(path.method.unread.states)])
            design.notes.append(
                f"The error of {names} has no bound: it has a mode that does not decay and that no sensor sees. "
                "No requirement reads that mode, so the rest is designed without it."
            )
        if (path.method.proposes or design.method == GIVEN) and not _fits_structure(path):
            design.notes.insert(0, OFF_STRUCTURE)
        if not design.bound_trace.any():
            design.notes.append("The bound is zero, because Q, R and P0 are: they default to 0.")
        if design.diverges_at is not None:
            design.notes.append(
                f"The bound diverges: it passes 1,000 times its early size at step {design.diverges_at}, "
                f"and its trace ends at {design.bound_trace[-1]:.3g}."
            )
        return design

    @classmethod
    def _fact_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name not in ("gains", "bounds") and each.name[0] != "_"]

    def _data(self) -> DesignData:
        facts = {name: getattr(self, name) for name in self._fact_names()}
        facts |= {"gamma": self._stated_gamma, "horizon": self.horizon, "guide": self._guide, "foreign": self._foreign}
        facts["bound_method"] = self._bound_name or self.method
        facts["own_demands"] = self._options is not None and self._options.has_own_constraints
        return DesignData(self.gains, self.bounds, facts, self._problem, claimed=self._claimed)

    @classmethod
    def _of(cls, data: DesignData) -> "Design":
        stated: dict[str, Any] = {"objective": "bound"} | data.facts
        facts = {name: stated[name] for name in cls._fact_names()}
        facts["_foreign"] = bool(stated.get("foreign"))
        facts["_bound_name"] = data.facts.get("bound_method", facts["method"])
        facts |= {"_claimed": data.claimed, "_guide": data.facts.get("guide")}
        if data.facts.get("own_demands"):
            facts["_options"] = DesignOptions(constraints=_not_saved)
        if facts["form"] not in FORMS or facts["_bound_name"] not in get_args(MethodName):
            raise ValueError("its form or method is unknown")
        facts["_infinite"] = data.facts.get("horizon") == "infinite"
        return cls(
            gains=data.gains, bounds=data.bounds, _problem=data.problem, _stated_gamma=data.facts["gamma"], **facts
        )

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
        if isinstance(method, TermMethod) and (method.joins or (method.system.coupling.present and not method.dense)):
            with suppress(ProblemError):
                return (self._known or self.analyze())._path.method.transient()
        return method.covering_clipping(gains, stored(self.bounds)) or method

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
    def bound_trace(self) -> Array:
        """The trace of each bound."""
        return traces(self.bounds)

    @property
    def mean_trace(self) -> float:
        """The mean trace of the bound over k = 1..T."""
        return float(self.bound_trace[1:].mean())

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
        if holds_for_fixed_gains(self._bound_name or self.method):
            return self.bounds
        return None if self._known is None else self._known.certified_bounds

    @property
    def certified_trace(self) -> float | None:
        """The mean trace of `certified_bounds` over k = 1..T."""
        return None if self.certified_bounds is None else float(traces(self.certified_bounds)[1:].mean())

    @property
    def claimed_bounds(self) -> Matrices | None:
        """The bounds that a paper or a user's own method claims, which nothing has checked; else None."""
        return self._claimed if self.certified_bounds is self.bounds else self.bounds

    @property
    def claimed_trace(self) -> float | None:
        """The mean trace of `claimed_bounds` over k = 1..T."""
        return None if self.claimed_bounds is None else float(traces(self.claimed_bounds)[1:].mean())

    @property
    def diverges_at(self) -> int | None:
        """Where a bound that grows geometrically passed 1,000 times its early size."""
        return None if self._infinite else divergence(self.bound_trace)

    @classmethod
    def from_gains(cls, problem: Problem, gains: ArrayLike, method: MethodName = "tight") -> "Design":
        """A design from anyone's gains, which can then be simulated, compared, saved and exported.

        Parameters
        ----------
        problem : Problem
        gains : array_like, shape (T, states, outputs) or (states, outputs)
            A gain for each step, or one for all.
        method : {"tight", "local", "published"}, default "tight"
            Which bound to certify them by.

        Returns
        -------
        Design
            Its status is "not met" if the gains miss a requirement.
        """
        return cls._of_gains(analysis_of(method_for(problem, method), getattr(gains, "gains", gains)), GIVEN)

    @classmethod
    def _of_gains(cls, analysis: Analysis, name: str) -> "Design":
        notes = []
        if not analysis.limit_met:
            notes.append(f"These gains break a limit, first at step {analysis.step}.")
        if not analysis.hinf_met:
            notes.append("These gains do not meet gamma.")
        if not analysis.decay_met:
            notes.append("These gains do not meet the decay rate.")
        return cls._certified(
            analysis, method=name, solver="none", status=NOT_MET if notes else "feasible", notes=notes
        )

    def inequality(self, k: int) -> Inequality:
        """The matrix inequalities behind one gain, as a CVXPY problem.

        Parameters
        ----------
        k : int
            The step, from 0 to T - 1. The problem's solution is ``gains[k]``.

        Returns
        -------
        Inequality
        """
        best = (self._known or self.analyze())._path
        k = series.whole(k, "k", 0, len(self.gains) - 1)
        foreign = self.solver == "none" or self._claimed is not None
        # A steady pass stops near its fixed point, where each gain is still a little off that of its own step.
        together = not foreign and (self.refined or self._foreign or (self._infinite and self.weight is not None))
        plain = with_clipping(follow(self._method(), best.own_gains))
        own_shape = best.method.start().shape == self._method().start().shape
        path = best if plain.stopped or (together and own_shape) else plain
        if path is best and not own_shape:
            raise ProblemError(
                "only a joint moment bounds the error under these gains, and that has no per-step program"
            )
        options = self._options or DesignOptions()
        origin = Origin(path.method, options, self.weight, self._guide, path.first_state, together, foreign)
        return inequality_at(origin, path.own_gains, k)

    def analyze(self) -> Analysis:
        """Recompute every claim from the gains.

        Returns
        -------
        Analysis
        """
        return analysis_of(self._method(), self.gains)

    def estimator(self) -> Any:
        """An estimator that runs these gains.

        Returns
        -------
        Estimator
        """
        return self._estimator_class(self)

    def save(self, path: FilePath) -> None:
        """Write the design and its problem to one file, which `load_design` opens.

        Parameters
        ----------
        path : str or path
            By custom it ends in .npz.
        """
        write_design(self._data(), path)

    def export(self, path: FilePath, *, prefix: str = "rmi", precision: Precision = "double") -> float | None:
        """Write the estimator for other tools.

        Parameters
        ----------
        path : str or path
            Its ending chooses the format: .mat, .csv, or C99 as .c or .h.
        prefix : str, default "rmi"
            Starts every name in the C code, so that one program can hold several estimators.
        precision : {"double", "float"}, default "double"
            The C code's type. The cost of "float" is measured, written into the code, and warned of if large.

        Returns
        -------
        float or None
            For "float", how far it moves the estimates, as a share of their standard deviation.
        """
        cost = export(self._data(), path, self._method().standard_estimator, CStyle(prefix, precision))
        if cost is not None and not cost <= 0.1:
            warn_of([f'In float, rounding moves the estimates by {cost:.2g} standard deviations; use "double".'])
        return cost

    def _transient(self, steps: int) -> Matrices:
        """With an infinite horizon, the bounds for k = 0..steps, from the initial error."""
        assert self._known is not None
        settled = self._known._path
        return transient_bounds(settled, settled.method.own_gains(self.gains), steps)

    def to_dict(self) -> dict[str, Any]:
        return {"gamma": plain(self._stated_gamma), "expected_trace": plain(self._quick_expected)} | super().to_dict()

    def _differing_expected(self) -> Array | None:
        """`expected_trace`, if it is over 5% from the bound. No simulation is run where it cannot be."""
        close = 0.05 * self.mean_trace
        if close == np.inf:
            return None
        if self.guarantee != "exact" and self._problem is not None and Ensemble(self._method()).is_quick:
            with suppress(ProblemError):  # an old file, whose gains cannot be certified
                if self._known is not None and self.mean_trace - self._known._least_mean_trace <= close:
                    return None
        expected = self._quick_expected
        return None if expected is None or abs(expected[1:].mean() - self.mean_trace) <= close else expected

    def _summary(self) -> Summary:
        facts: list[tuple[str, Any]] = [
            ("verdict", self.status),
            ("guarantee", f"{self.guarantee}, per node" if self.scope == "per-node" else self.guarantee),
            ("method", f"{self.method}, solver {self.solver}" + (", optimised" if self.refined else "")),
            ("form", f"{self.form}: gains[k] multiplies {FORMS[self.form].sample}"),
        ]
        if self._stated_gamma is not None:
            hinf = self._problem and self._problem.hinf
            wanted = f" ({hinf.disturbance}; required {hinf.gamma:.6g})" if hinf else ""
            facts.append(("gamma", f"{self._stated_gamma:.6g}{wanted}"))
        if self.margin is not None:
            facts.append(("margin to the limit", percent(self.margin, 4)))
        facts.append(("mean bound trace", self.mean_trace))
        if (expected := self._differing_expected()) is not None:
            facts.append(("expected error, no guarantee", float(f"{expected[1:].mean():.3g}")))
        if self.certified_bounds is not self.bounds:
            facts.append(("certified for fixed gains", self.certified_trace))
        if self._claimed is not None:
            facts.append(("claimed, not certified", self.claimed_trace))
        if self._infinite:
            facts.append(("horizon", "infinite" if self.period == 1 else f"infinite, with period {self.period}"))
            late = "not within 100,000 steps" if self._problem is not None and self.settles_at is None else None
            facts += [("settles at step", late or self.settles_at), ("decay per step", self.decay)]
        facts.append(("SDP steps", f"{self.sdp_steps} of {len(self.gains)}"))
        return Summary("Design", facts, remarks=[*self.notes, *assumed(self.assumptions)])

    def _presentation(self) -> Presentation:
        problem = self._problem
        if self._infinite and self._known is not None:
            available = steady_panels(self._known._path, self.bound_trace, self.settles_at)
            return Presentation(self._summary(), available, problem)
        curves = {}
        if self.certified_bounds is not None and self.certified_bounds is not self.bounds:
            curves["certified for fixed gains"] = traces(self.certified_bounds)
        if self._claimed is not None:
            curves["claimed, not certified"] = traces(self._claimed)
        if (expected := self._differing_expected()) is not None:
            curves["expected, no guarantee"] = expected
        return Presentation(self._summary(), finite_panels(problem, self.gains, self.bounds, curves), problem)
