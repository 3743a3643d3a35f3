"""Designs over a grid of one or two parameters."""

import warnings
from collections.abc import Callable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any

from .. import ceilings
from ..design.synthesize import synthesize
from ..errors import DesignError, DesignWarning, ProblemError
from ..methods.recursion import Progress
from ..report.result import Result
from ..simulation.parallel import in_order, processes, worker_count
from ..simulation.simulate import simulate
from ..system.problem import Problem

Build = Callable[[dict[str, Any]], Problem]
FIGURES = ("mean_trace", "gamma", "margin", "sdp_steps", "mse")
RESULTS = ("status", *FIGURES, "reason")


def _column(parameter: str) -> str:
    """The gamma that was asked for must not be overwritten by the one achieved."""
    return f"set_{parameter}" if parameter in RESULTS else parameter


@dataclass(repr=False, eq=False)
class Sweep(Result):
    """A row per grid point: its parameters, "status", the design's figures, and "reason" if there is none."""

    parameters: list[str]
    rows: list[dict[str, Any]]

    _title = "Sweep"
    _keys = ("parameters", "rows")

    def _table(self) -> list[dict[str, Any]]:
        used = [key for key in self.rows[0] if key != "reason" and any(row[key] is not None for row in self.rows)]
        return [{key: row[key] for key in used} for row in self.rows]

    def _remarks(self) -> list[str]:
        return list(dict.fromkeys(f"Refused: {row['reason']}" for row in self.rows if row["status"] == "refused"))


def _point(build: Build, options: dict[str, Any], runs: int, seed: int, values: dict[str, Any]) -> dict[str, Any]:
    row = {_column(name): value for name, value in values.items()} | dict.fromkeys(RESULTS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        try:
            design = synthesize(build(values), **options)
        except DesignError as error:
            return row | {"status": error.verdict.status, "reason": error.verdict.reason}
        except ProblemError as error:
            return row | {"status": "refused", "reason": str(error)}
        mse = float(simulate(design, runs, seed, workers=1).mse[1:].mean()) if runs else None
    figures = (design.mean_trace, design._required_gamma, design.margin, design.sdp_steps, mse)
    return row | {"status": design.status} | dict(zip(FIGURES, figures, strict=True))


def sweep(
    build: Build,
    grid: Mapping[str, Sequence[Any]],
    method: str = "tight",
    solver: str = "auto",
    refine: bool = False,
    *,
    runs: int = 0,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Design `build({name: value, ...})` at every point of the grid, in worker processes on all cores."""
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
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    if executor is None and (count := min(worker_count(workers), size)) > 1:
        executor = processes(count)
    task = partial(_point, build, {"method": method, "solver": solver, "refine": refine}, runs, seed)
    rows = []
    for row in in_order(task, points, executor, ahead=256):
        rows.append(row)
        if progress:
            progress("sweeping", len(rows), size)
    if all(row["status"] == "refused" for row in rows):
        raise ProblemError(rows[0]["reason"])
    return Sweep(list(map(_column, grid)), rows)
