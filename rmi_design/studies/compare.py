"""The closed form, the SDP on each solver and the published method, on one problem."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..bounds.kalman import kalman_gains
from ..bounds.method import Method
from ..design.analyze import analysis_of
from ..design.choose import MethodName, method_for
from ..design.design import Design
from ..design.options import DesignOptions
from ..design.result.presentation import gap_in_words
from ..design.synthesize import designed
from ..errors import DesignError, ProblemError, quoted
from ..floors.floors import Floors
from ..floors.gamma_floor import GammaFloor
from ..floors.proof import unless_beaten
from ..hinf.coverage import obstacle
from ..pulse import Progress, never_silent
from ..report import panels
from ..report.latex import latex_table
from ..report.plots import Panel
from ..report.result import Presentation, Tabular, plain
from ..report.summary import Summary, percent, shown
from ..simulation.simulate import simulated_error
from ..system.problem import Problem, require_problem
from .check import check
from .consensus import central_filter, kalman_consensus

CONTENDERS = {
    "closed-form": DesignOptions(solver="closed-form"),
    "clarabel": DesignOptions(solver="clarabel"),
    "scs": DesignOptions(solver="scs"),
    "published": DesignOptions(method="published"),
}
# Gains within this share of each other differ only by the tolerance of SCS.
SAME = 1e-3
NOT_IN_LATEX = ("gain diff", "SDPs", "active", "seconds")


@dataclass
class Row:
    """`gain_difference` is the largest entry of the difference from the first design in the table."""

    name: str
    status: str
    seconds: float
    reason: str | None = None
    guarantee: str | None = None
    mean_trace: float | None = None
    gamma: float | None = None
    margin: float | None = None
    gain_difference: float | None = None
    active_steps: list[int] = field(default_factory=list)
    mse: float | None = None
    certified_trace: float | None = None
    claimed_trace: float | None = None
    expected_trace: float | None = None
    sdp_steps: int = 0


@dataclass(repr=False, eq=False)
class Comparison(Tabular):
    """Several designs for one problem, side by side. `compare` makes it.

    It prints one line for designs that are the same. Its panels for `plot` are "bound", and "gains" if they differ.

    Attributes
    ----------
    problem : Problem
    rows : list
        One per method, with the attributes name, status, reason, guarantee, mean_trace, certified_trace,
        claimed_trace, expected_trace, gamma, margin, gain_difference, active_steps, sdp_steps, seconds and mse.
    designs : dict of Design
        By name, those that gave gains.
    floor : dict
        Under "mean_trace" and "gamma", values that nothing beats. Where the requirements raise the first,
        "feasible_mean_trace" is one that no design beats that meets them.
    floor_trace : ndarray
        The floor on the trace at each k.

    Examples
    --------
    >>> comparison = rmi.compare(rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 3))
    >>> comparison.rows[1].name, comparison.rows[1].gain_difference < 1e-6
    ('clarabel', True)
    """

    problem: Problem
    rows: list[Row]
    designs: dict[str, Design]
    floor: dict[str, float]
    floor_trace: Any

    _keys = ("floor", "floor_trace")

    def to_dict(self) -> dict[str, Any]:
        traces = {name: design.bound_trace.tolist() for name, design in self.designs.items()}
        return {"rows": plain([asdict(row) for row in self.rows]), "bound_trace": traces} | super().to_dict()

    def _records(self) -> list[dict[str, Any]]:
        return [asdict(row) | {"active_steps": len(row.active_steps)} for row in self.rows]

    def _groups(self) -> dict[str, Row]:
        """The rows that have a design. Those that are the same but for a solver's tolerance are one."""
        groups: list[list[Row]] = []
        for row in (row for row in self.rows if row.name in self.designs):
            group = next((group for group in groups if self._alike(group[0], row)), None)
            groups.append([row]) if group is None else group.append(row)
        return {" = ".join(row.name for row in group): group[0] for group in groups}

    def _alike(self, first: Row, second: Row) -> bool:
        ours, theirs = (np.asarray(self.designs[row.name].gains) for row in (first, second))
        claims = [(row.status, row.guarantee, row.claimed_trace) for row in (first, second)]
        near = ours.shape == theirs.shape and np.abs(ours - theirs).max(initial=0.0) <= SAME * np.abs(ours).max(
            initial=0.0
        )
        return bool(
            near and claims[0] == claims[1] and np.isclose(first.mean_trace or 0, second.mean_trace or 0, SAME, 0)
        )

    def _bound_panel(self, designs: Mapping[str, Design]) -> Panel:
        if self.problem.system.clock.infinite:
            traces = {name: design.mean_trace for name, design in designs.items()}
            return partial(panels.compared_settled_bounds, traces, self.floor.get("mean_trace"))
        curves = {name: design.bound_trace for name, design in designs.items()}
        return partial(panels.compared_bounds, curves, self.floor_trace)

    def _presentation(self) -> Presentation:
        groups = self._groups()
        designs = {name: self.designs[row.name] for name, row in groups.items()}
        available = {"bound": self._bound_panel(designs)}
        if len(designs) > 1:
            gains = {name: design.gains for name, design in designs.items()}
            available["gains"] = partial(panels.compared_gains, gains, self.problem.system.states.total, SAME)
        rows = [{key: _rounded(value) for key, value in row.items()} for row in self._table(groups)]
        common = _in_common(rows)
        facts = [(f"floor on {name.replace('_', ' ')}", _rounded(value)) for name, value in self.floor.items() if value]
        facts += [(f"every {key}", value) for key, value in common.items()]
        left_out = [*common, *_in_common(rows, ["active"])]
        rows = [{key: value for key, value in row.items() if key not in left_out} for row in rows]
        return Presentation(Summary("Comparison", facts, rows, self._remarks()), available, self.problem)

    def _latex(self) -> str:
        """It has to fit a page. So each further name of a row gets a line, and what all rows share goes below them."""
        table, rows = self._table(self._groups()), []
        common = _in_common(table)
        for row in table:
            kept = {key: value for key, value in row.items() if key not in (*common, *NOT_IN_LATEX)}
            first, *others = row["method"].split(" = ")
            rows += [kept | {"method": first}, *(dict.fromkeys(kept, "") | {"method": f"= {name}"} for name in others)]
        return latex_table(rows, "; ".join(f"every {key}: {value}" for key, value in common.items()))

    def _table(self, groups: Mapping[str, Row]) -> list[dict[str, Any]]:
        return [
            {
                "method": name,
                "verdict": row.status,
                "guarantee": row.guarantee,
                "trace": row.mean_trace,
                "certified": None if row.certified_trace == row.mean_trace else row.certified_trace,
                "claimed": None if row.claimed_trace == row.mean_trace else row.claimed_trace,
                "expected": None if row.expected_trace == row.mean_trace else row.expected_trace,
                "simulated": row.mse,
                "gamma": row.gamma,
                "margin": None if row.margin is None else percent(round(row.margin, 5), 3),
                "gain diff": f"{row.gain_difference:.2g}" if row.gain_difference else None,
                "SDPs": row.sdp_steps or None,
                "active": len(row.active_steps) or None,
                "seconds": f"{row.seconds:.2g}",
            }
            for name, row in groups.items()
        ]

    def _bought(self) -> list[str]:
        """What the LMI design gains on the closed form, and how near the floor that leaves it."""
        closed, lmi = (self.designs.get(name) for name in ("closed-form", "clarabel"))
        if lmi is None or not lmi.refined:
            return []
        if closed is None:
            gained = "and meets the requirements, which the closed form misses"
        else:
            lower = percent(round(1 - lmi.mean_trace / closed.mean_trace, 3), 3)
            gained = f"{lower} under the closed form's {closed.mean_trace:.4g}"
        text = f"The LMI design has the mean trace {lmi.mean_trace:.4g}, {gained}."
        floor = self.floor.get("feasible_mean_trace", self.floor.get("mean_trace"))
        return [f"{text} That is {gap_in_words(max(lmi.mean_trace / floor - 1, 0.0))}." if floor else text]

    def _remarks(self) -> list[str]:
        active = [
            f"{row.name}: a constraint is active at k = {shown(row.active_steps)}."
            for row in self._groups().values()
            if row.active_steps
        ]
        assumers: dict[str, list[str]] = {}
        for name, design in self.designs.items():
            for text in design.assumptions:
                assumers.setdefault(text, []).append(name)
        assumptions = [f"Assumed by {shown(names)}: {text}" for text, names in assumers.items()]
        reasons: dict[str, list[str]] = {}
        for row in (row for row in self.rows if row.reason):
            reasons.setdefault(
                cast(str, row.reason) if row.name in self.designs else f"{row.status}: {row.reason}", []
            ).append(row.name)
        failures = [f"{shown(names)}: {reason}" for reason, names in reasons.items()]
        return self._bought() + failures + active + assumptions


def _in_common(rows: Sequence[Mapping[str, Any]], keys: Sequence[str] = ("verdict", "guarantee")) -> dict[str, Any]:
    """What several rows all have is said once."""
    return {key: rows[0][key] for key in keys if rows[1:] and len({row[key] for row in rows}) == 1}


def _rounded(value: Any) -> Any:
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _row(name: str, design: Design, seconds: float, reference: Design, runs: int, seed: int) -> Row:
    states = design.problem.system.states.total
    difference = np.asarray(design.gains)[..., :states, :] - np.asarray(reference.gains)[..., :states, :]
    return Row(
        name=name,
        status=design.status,
        seconds=seconds,
        reason=" ".join(design.notes) or None,
        guarantee=design.guarantee,
        mean_trace=design.mean_trace,
        certified_trace=design.certified_trace,
        claimed_trace=design.claimed_trace,
        expected_trace=None if (expected := design._quick_expected) is None else float(expected[1:].mean()),
        gamma=design.gamma,
        margin=design.margin,
        gain_difference=float(np.abs(difference).max(initial=0.0)),
        active_steps=design.active_steps,
        sdp_steps=design.sdp_steps,
        mse=simulated_error(design, runs, seed),
    )


def _contender(problem: Problem, options: DesignOptions) -> Design:
    return designed(problem, options)[0]


def _by_check(problem: Problem, progress: Progress | None) -> Design:
    verdict = check(problem, nearest=False, progress=progress)
    if verdict.design is None:
        raise DesignError(verdict.reason, verdict)
    return verdict.design


def _kalman(problem: Problem) -> Design:
    method = method_for(problem, "tight")
    gains = kalman_gains(method)
    if gains is None:
        raise ProblemError("the Kalman filter of the nominal plant has no steady or finite gains")
    return Design._of_gains(analysis_of(method, method.gains(gains)), "kalman")


def _users(problem: Problem, entry: Any) -> Design:
    """Whatever it is, its gains are certified for this problem."""
    if isinstance(entry, str):
        return designed(problem, DesignOptions(cast(MethodName, entry)))[0]
    if callable(entry) or isinstance(entry, Method):
        method = method_for(problem, entry)
        assert method.proposal is not None
        return Design._of_gains(analysis_of(method, method.proposal().gains), method.name)
    if isinstance(entry, Design) and entry._problem is problem:
        return entry
    return Design.from_gains(problem, entry)


def _floor_within_requirements(lmi: Design | None, plain_floor: float) -> dict[str, float]:
    """The floor behind the LMI design's gap, if that is quick to find and says more."""
    gap = lmi._quick_gap if lmi is not None and lmi.refined and lmi.problem.hinf else None
    least = 0.0 if lmi is None or gap is None else lmi.mean_trace / (1 + gap)
    return {"feasible_mean_trace": least} if least > (1 + SAME) * plain_floor else {}


@never_silent
def compare(
    problem: Problem,
    runs: int = 0,
    seed: int = 0,
    *,
    designs: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Put the closed form, the SDP on each solver, the published method and a plain Kalman filter side by side.

    The solvers' rows are the LMI design, with an SDP at every step. A remark says what that gains on the closed form,
    and how near the floor it is. With a requirement, or for a `SensorNetwork`, the row "optimised" is that of
    ``refine=True``.

    The row "kalman" has the gains that ignore the links and every uncertainty, in
    the problem's structure, with the bound that they really have. Where the bound is not the error, the rows "least
    bound" and "least error" have the default design under each objective. For a `SensorNetwork`, "central" is the
    Kalman filter on all the sensors, and "consensus" the Kalman-consensus filter at its best weight. A method that
    fails is a row that says why. If no row is feasible, the row "check" has what `check` finds.

    Parameters
    ----------
    problem : Problem
    runs : int, default 0
        Also simulate each design with this many runs.
    seed : int, default 0
    designs : dict, optional
        More rows, by name: gains, a `Design`, or a `Method` of your own.
    progress : callable, optional
        Called with (task, done, total).

    Returns
    -------
    Comparison

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 3)
    >>> list(rmi.compare(problem, designs={"mine": [[0.3]]}).designs)
    ['closed-form', 'clarabel', 'scs', 'published', 'kalman', 'mine']
    """
    require_problem(problem)
    if not isinstance(designs, Mapping | None):
        raise ProblemError(f"designs: expected a dict from names to gains, designs or methods, found {quoted(designs)}")
    makers: dict[str, Callable[[], Design]] = {
        name: partial(_contender, problem, replace(options, progress=progress)) for name, options in CONTENDERS.items()
    }
    makers["kalman"] = partial(_kalman, problem)
    if problem.system.shared_target:
        makers |= {"central": partial(central_filter, problem), "consensus": partial(kalman_consensus, problem)}
    if problem.constraints or problem.hinf or problem.gain_limit or problem.decay or problem.system.shared_target:
        makers["optimised"] = partial(
            _contender, problem, DesignOptions(refine=True, objective="bound", progress=progress)
        )
    with suppress(ProblemError):
        if method_for(problem, "tight").joins:
            for objective in ("bound", "error"):
                options = DesignOptions(objective=objective, progress=progress)
                makers[f"least {objective}"] = partial(_contender, problem, options)
    for name, entry in (designs or {}).items():
        if name in makers:
            raise ProblemError(f"designs: the table already has a row {name!r}; choose another name")
        if not (callable(entry) or isinstance(entry, str | Method)):
            method_for(problem, "tight").own_gains(getattr(entry, "gains", entry))  # a wrong shape is bad input
        makers[str(name)] = partial(_users, problem, entry)
    variance_floor = Floors(problem).variance
    floor = {} if variance_floor is None else {"mean_trace": variance_floor.mean_trace}
    if obstacle(problem) is None:
        floor["gamma"] = GammaFloor(problem).level
    import cvxpy  # noqa: F401  (so that the first solver's time does not hold this import)

    rows: list[Row] = []
    found: dict[str, Design] = {}
    for name, make in (makers | {"check": makers.get("check", partial(_by_check, problem, progress))}).items():
        if name not in makers and any(row.status in ("feasible", "infeasible") for row in rows):
            break
        start = time.perf_counter()
        try:
            found[name] = make()
        except DesignError as error:
            rows.append(Row(name, error.verdict.status, time.perf_counter() - start, error.verdict.reason))
        except ProblemError as error:
            rows.append(Row(name, "refused", time.perf_counter() - start, str(error)))
        else:
            seconds = time.perf_counter() - start
            rows.append(_row(name, found[name], seconds, next(iter(found.values())), runs, seed))
    for design in (each for each in found.values() if each._floors is not None):
        for name, value in {"mean_trace": design.certified_trace, "gamma": design._stated_gamma}.items():
            if name in floor and unless_beaten(floor[name], value or np.inf, name, design.notes) is None:
                del floor[name]
    floor |= _floor_within_requirements(found.get("clarabel"), floor.get("mean_trace", np.inf))
    trace = variance_floor.trace if variance_floor is not None and "mean_trace" in floor else np.zeros(0)
    return Comparison(problem, rows, found, floor, trace)
