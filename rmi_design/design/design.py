"""A certified gain schedule."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..errors import ProblemError
from ..numerics.blocks import Matrices
from ..numerics.linalg import Array
from ..proofs.precision import rounding_note
from ..report.result import FilePath, Result, plain
from ..system.problem import Problem
from .analysis import Analysis, analyze, divergence, traces

if TYPE_CHECKING:
    from ..estimation.running import Estimator

FORMS = {
    "filter": "x^(k+1) = prediction + gains[k] (y(k+1) - expected y(k+1))",
    "predictor": "x^(k+1) = prediction + gains[k] (y(k) - expected y(k))",
}
WHITE_ONLY = "white-noise only"
PAPER_ONLY = "paper's bound only"
NOT_MET = "not met"


def structure_notes(problem: Problem) -> list[str]:
    system = problem.system
    blind = system.count - len(system.links.senders)
    if problem.per_node and system.coupling.present and 0 < blind < system.count:
        return [f'{blind:,} node(s) have no sensor and so no per-node gain; structure="neighbors" would give them one.']
    return []


@dataclass(repr=False, eq=False, kw_only=True)
class Design(Result):
    """`bounds[k]` bounds E[e(k) e(k)'] for k = 0..T, as `guarantee` and `assumptions` say.

    `gains[k]` multiplies y(k+1) in the filter form and y(k) in the predictor form. With `scope`
    "per-node", only each node's own block of a bound is a bound. `margin` is the share of the limit left
    at the tightest step. `sdp_steps` counts the steps whose gain came from the SDP, and `active_steps`
    lists the k at which the closed form broke a constraint.
    """

    gains: Matrices
    bounds: Matrices
    form: str
    guarantee: str
    assumptions: list[str]
    scope: str
    method: str
    solver: str
    status: str = "feasible"
    margin: float | None = None
    sdp_steps: int = 0
    active_steps: list[int] = field(default_factory=list)
    weight: float | None = None
    refined: bool = False
    notes: list[str] = field(default_factory=list)
    _problem: Problem | None = None
    _gamma: float | Analysis | None = None
    _analysis: Analysis | None = None

    _title = "Design"
    _keys = (
        *("status", "form", "method", "solver", "guarantee", "assumptions", "scope", "margin", "mean_trace"),
        *("sdp_steps", "active_steps", "weight", "refined", "diverges_at", "notes", "horizon"),
        *("certified_trace", "bound_trace", "gains", "bounds"),
    )

    @classmethod
    def _certified(cls, analysis: Analysis, gains: Matrices, **fields: Any) -> "Design":
        design = cls(
            gains=gains,
            bounds=analysis.bounds,
            form=analysis.problem.form,
            guarantee=analysis.guarantee,
            assumptions=analysis.assumptions,
            scope=analysis.scope,
            margin=analysis.margin,
            _problem=analysis.problem,
            _gamma=analysis,
            _analysis=analysis,
            **fields,
        )
        if analysis.problem.hinf is not None:
            design._gamma = analysis.gamma
        design.notes += structure_notes(analysis.problem)
        design.notes += analysis.problem.system.cautions
        if analysis._rounding_shows_at is not None:
            design.notes.append(rounding_note(analysis._rounding_shows_at))
        if not design.bound_trace.any():
            design.notes.append("The bound is zero, because Q, R and P0 are: they default to 0.")
        if design.diverges_at is not None:
            design.notes.append(
                f"The bound diverges: it passes 1,000 times its early size at step {design.diverges_at}, "
                f"and its trace ends at {design.bound_trace[-1]:.3g}."
            )
        return design

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            raise ProblemError(
                "this design's problem holds Python code, which a design file never stores; "
                "pass it again, as in load_design(path, problem=problem)"
            )
        return self._problem

    @cached_property
    def gamma(self) -> float | None:
        """The achieved H-infinity level, in the problem's sense; None where none can be proved."""
        if self._gamma is None and self._problem is not None and self.method != "local":
            return self.analyze().gamma
        return self._gamma.gamma if isinstance(self._gamma, Analysis) else self._gamma

    @property
    def _required_gamma(self) -> float | None:
        """Gamma if the problem asks for one. Otherwise it is worked out only on request."""
        return self._gamma if isinstance(self._gamma, float) else None

    @property
    def horizon(self) -> int:
        return len(self.gains)

    @cached_property
    def bound_trace(self) -> Array:
        return traces(self.bounds)

    @property
    def mean_trace(self) -> float:
        """The mean trace of the bound over k = 1..T."""
        return float(self.bound_trace[1:].mean())

    @cached_property
    def certified_bounds(self) -> Matrices | None:
        """A bound that holds for these gains as fixed gains: `bounds`, unless those are a paper's own.

        None where there is no such bound.
        """
        if self.method != "published":
            return self.bounds
        if self._analysis is None and self._problem is None:
            return None
        return (self._analysis or self.analyze()).certified_bounds

    @property
    def certified_trace(self) -> float | None:
        """The mean trace of `certified_bounds` over k = 1..T."""
        return None if self.certified_bounds is None else float(traces(self.certified_bounds)[1:].mean())

    @property
    def diverges_at(self) -> int | None:
        return divergence(self.bound_trace)

    def analyze(self) -> Analysis:
        """Recompute every claim from the gains."""
        return analyze(self.problem, self.gains, self.method)

    def estimator(self) -> "Estimator":
        from ..estimation.running import Estimator

        return Estimator(self)

    def save(self, path: FilePath) -> None:
        """Write the design and its problem to one .npz file."""
        from ..files.designs import save_design

        save_design(self, path)

    def export(self, path: FilePath) -> None:
        """Write the gains as .mat, .csv or a C99 estimator (.c or .h), by the ending of `path`."""
        from ..files.export import export

        export(self, path)

    def to_dict(self) -> dict[str, Any]:
        return {"gamma": plain(self._required_gamma)} | super().to_dict()

    def _facts(self) -> list[tuple[str, Any]]:
        facts: list[tuple[str, Any]] = [
            ("verdict", self.status),
            ("guarantee", self.guarantee + (", per node" if self.scope == "per-node" else "")),
            ("method", f"{self.method}, solver {self.solver}" + ", refined" * self.refined),
            ("form", f"{self.form}: gains[k] multiplies y(k{'+1' * (self.form == 'filter')})"),
        ]
        if self._required_gamma is not None:
            hinf = self._problem and self._problem.hinf
            wanted = f" ({hinf.disturbance}; required {hinf.gamma:.6g})" if hinf else ""
            facts.append(("gamma", f"{self._required_gamma:.6g}{wanted}"))
        if self.margin is not None:
            facts.append(("margin to the limit", f"{100 * self.margin:.4g}%"))
        facts.append(("mean bound trace", self.mean_trace))
        if self.certified_bounds is not self.bounds:
            facts.append(("certified for fixed gains", self.certified_trace))
        return [*facts, ("SDP steps", f"{self.sdp_steps} of {self.horizon}")]

    def _remarks(self) -> list[str]:
        return [*self.notes, *(f"Assumes: {text}" for text in self.assumptions)]
