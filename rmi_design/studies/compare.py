"""The closed form, the SDP on each solver and the published method, on one problem."""

import time
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..design.design import Design
from ..design.synthesize import synthesize
from ..errors import DesignError, DesignWarning, ProblemError
from ..hinf.floor import GammaFloor
from ..hinf.loop import obstacle
from ..methods.recursion import Progress
from ..proofs.variance_floor import VarianceFloor
from ..report.result import Result, plain, shown
from ..simulation.simulate import simulate
from ..system.problem import Problem, require_problem

CONTENDERS = {
    "closed-form": ("tight", "closed-form"),
    "clarabel": ("tight", "clarabel"),
    "scs": ("tight", "scs"),
    "published": ("published", "auto"),
}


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


@dataclass(repr=False, eq=False)
class Comparison(Result):
    """`rows` has one entry per method; `designs` holds those that succeeded, by name."""

    problem: Problem
    rows: list[Row]
    designs: dict[str, Design]
    floor: dict[str, float]
    floor_trace: Any

    _title = "Comparison"
    _keys = ("floor", "floor_trace")

    def to_dict(self) -> dict[str, Any]:
        traces = {name: design.bound_trace.tolist() for name, design in self.designs.items()}
        return {"rows": plain([asdict(row) for row in self.rows]), "bound_trace": traces} | super().to_dict()

    def _facts(self) -> list[tuple[str, Any]]:
        return [(f"floor on {name.replace('_', ' ')}", value) for name, value in self.floor.items()]

    def _table(self) -> list[dict[str, Any]]:
        rows = [
            {
                "method": row.name,
                "verdict": row.status,
                "guarantee": row.guarantee,
                "trace": row.mean_trace,
                "certified": None if row.certified_trace == row.mean_trace else row.certified_trace,
                "gamma": row.gamma,
                "margin": None if row.margin is None else f"{100 * row.margin:.3g}%",
                "gain diff": None if row.gain_difference is None else f"{row.gain_difference:.2g}",
                "active": len(row.active_steps) if row.name in self.designs else None,
                "seconds": f"{row.seconds:.3g}",
                "mse": row.mse,
            }
            for row in self.rows
        ]
        used = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        return [{key: row[key] for key in used} for row in rows]

    def _remarks(self) -> list[str]:
        active = [
            f"{row.name}: a constraint is active at k = {shown(row.active_steps)}."
            for row in self.rows
            if row.active_steps
        ]
        assumers: dict[str, list[str]] = {}
        for name, design in self.designs.items():
            for text in design.assumptions:
                assumers.setdefault(text, []).append(name)
        assumptions = [f"Assumed by {shown(names)}: {text}" for text, names in assumers.items()]
        return [f"{row.name}: {row.reason}" for row in self.rows if row.reason] + active + assumptions


def _row(name: str, design: Design, seconds: float, reference: Design, runs: int, seed: int) -> Row:
    states = design.problem.system.states.total
    difference = np.asarray(design.gains)[:, :states] - np.asarray(reference.gains)[:, :states]
    return Row(
        name,
        design.status,
        seconds,
        " ".join(design.notes) or None,
        design.guarantee,
        design.mean_trace,
        design.gamma,
        design.margin,
        float(np.abs(difference).max(initial=0.0)),
        design.active_steps,
        float(simulate(design, runs, seed).mse[1:].mean()) if runs else None,
        design.certified_trace,
    )


def compare(problem: Problem, runs: int = 0, seed: int = 0, *, progress: Progress | None = None) -> Comparison:
    """Design by each method. One that fails is a row that says why. With `runs`, each design is simulated."""
    require_problem(problem)
    variance_floor = VarianceFloor(problem)
    floor = {"mean_trace": variance_floor.mean_trace}
    if obstacle(problem) is None:
        floor["gamma"] = GammaFloor(problem).level
    import cvxpy  # noqa: F401  (so that the first solver's time does not hold this import)

    rows: list[Row] = []
    designs: dict[str, Design] = {}
    for name, (method, solver) in CONTENDERS.items():
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the rows say it
            try:
                designs[name] = synthesize(problem, method, solver, progress=progress)
            except (DesignError, ProblemError) as error:
                verdict = getattr(error, "verdict", None)
                status, reason = (verdict.status, verdict.reason) if verdict else ("refused", str(error))
                rows.append(Row(name, status, time.perf_counter() - start, reason))
            else:
                seconds = time.perf_counter() - start
                rows.append(_row(name, designs[name], seconds, next(iter(designs.values())), runs, seed))
    return Comparison(problem, rows, designs, floor, variance_floor.trace)
