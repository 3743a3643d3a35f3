"""Designs over a grid of one or two parameters."""

from collections.abc import Callable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain, product
from math import prod
from typing import Any

from .. import ceilings
from ..design.choose import MethodChoice
from ..design.options import DesignOptions, GainFunction, Objective
from ..design.synthesize import designed
from ..errors import DesignError, ProblemError
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..pulse import Progress, never_silent
from ..report import panels
from ..report.result import Presentation, Tabular
from ..report.summary import Summary
from ..simulation.parallel import can_be_sent, in_order, processes, worker_count
from ..simulation.simulate import simulated_error
from ..system.problem import Problem

Build = Callable[[dict[str, Any]], Problem]
FIGURES = ("mean_trace", "gamma", "margin", "sdp_steps", "mse")
RESULTS = ("status", *FIGURES, "reason")


def _column(parameter: str) -> str:
    """The gamma that was asked for must not be overwritten by the one achieved."""
    return f"set_{parameter}" if parameter in RESULTS else parameter


@dataclass(repr=False, eq=False)
class Sweep(Tabular):
    """Designs over a grid of one or two parameters. `sweep` makes it.

    Its panels for `plot` are "mean_trace", and "gamma" and "mse" where the rows have them.

    Attributes
    ----------
    parameters : list of str
        A parameter that is named like a result gets the prefix ``set_``.
    rows : list of dict
        One per point: its parameters, "status", "mean_trace", "gamma", "margin", "sdp_steps", "mse" and "reason".

    Examples
    --------
    >>> table = rmi.sweep(lambda p: rmi.Problem(rmi.Node(A=0, C=1, Q=1, R=p["R"]), 5), {"R": [1]})
    >>> table.rows[0]["status"], round(table.rows[0]["mean_trace"], 6)
    ('feasible', 0.5)
    """

    parameters: list[str]
    rows: list[dict[str, Any]]

    _keys = ("parameters", "rows")

    def _records(self) -> list[dict[str, Any]]:
        return self.rows

    def _presentation(self) -> Presentation:
        rows = [{key: value for key, value in row.items() if key != "reason"} for row in self.rows]
        refusals = dict.fromkeys(f"Refused: {row['reason']}" for row in self.rows if row["status"] == "refused")
        figures = ["mean_trace", *(name for name in ("gamma", "mse") if any(row[name] is not None for row in rows))]
        available = {name: partial(panels.swept, self.parameters, rows, name) for name in figures}
        return Presentation(Summary("Sweep", rows=rows, remarks=list(refusals)), available)


def _built(build: Build, values: dict[str, Any]) -> tuple[dict[str, Any], Problem | ProblemError]:
    """In the caller's process, whose folder and modules are the ones that the user means."""
    try:
        return values, build(values)
    except ProblemError as error:
        return values, error


def _point(
    options: DesignOptions, runs: int, seed: int, point: tuple[dict[str, Any], Problem | ProblemError]
) -> dict[str, Any]:
    values, problem = point
    row = {_column(name): value for name, value in values.items()} | dict.fromkeys(RESULTS)
    try:
        if isinstance(problem, ProblemError):
            raise problem
        design, _ = designed(problem, options)
    except DesignError as error:
        return row | {"status": error.verdict.status, "reason": error.verdict.reason}
    except ProblemError as error:
        return row | {"status": "refused", "reason": str(error)}
    mse = simulated_error(design, runs, seed, workers=1)
    figures = (design.mean_trace, design._stated_gamma, design.margin, design.sdp_steps, mse)
    return row | {"status": design.status} | dict(zip(FIGURES, figures, strict=True))


@never_silent
def sweep(
    build: Build,
    grid: Mapping[str, Sequence[Any]],
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    objective: Objective = "auto",
    runs: int = 0,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Design at every point of a grid, in worker processes on all cores.

    Parameters
    ----------
    build : callable
        From ``{name: value}`` to a `Problem`.
    grid : dict
        One or two parameters, each with its list of values.
    method, solver, refine, objective, options, settings, constraints, penalty, progress
        As for `synthesize`.
    runs : int, default 0
        Also simulate each design with this many runs.
    seed, workers, executor
        As for `simulate`.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> table = rmi.sweep(lambda p: rmi.Problem(rmi.Node(A=0, C=1, Q=1, R=p["R"]), 5), {"R": [1, 3]}, workers=1)
    >>> [round(row["mean_trace"], 6) for row in table.rows]
    [0.5, 0.75]
    """
    if not (callable(build) and isinstance(grid, Mapping) and all(isinstance(v, Sized) for v in grid.values())):
        raise ProblemError(
            "sweep expects a function from {name: value} to a Problem, and a grid {name: list of values}"
        )
    size = prod(len(values) for values in grid.values())
    if not 1 <= len(grid) <= 2 or not 1 <= size <= ceilings.SWEEP_POINTS:
        raise ProblemError(
            f"a sweep takes one or two parameters and 1 to {ceilings.SWEEP_POINTS:,} points; "
            f"found {len(grid)} parameter(s) and {size:,} points"
        )
    points = (_built(build, dict(zip(grid, values, strict=True))) for values in product(*grid.values()))
    chosen = DesignOptions(method, solver, refine, options, settings, None, constraints, penalty, objective)
    task, first, rows = partial(_point, chosen, runs, seed), next(points), []
    count = min(worker_count(workers), size)
    own_pool = executor is None and count > 1 and can_be_sent((task, first))
    with processes(count) if own_pool else nullcontext(executor) as pool:
        for row in in_order(task, chain([first], points), pool, ahead=4 * count if own_pool else 256):
            rows.append(row)
            if progress:
                progress("sweeping", len(rows), size)
    if all(row["status"] == "refused" for row in rows):
        raise ProblemError(rows[0]["reason"])
    return Sweep(list(map(_column, grid)), rows)
