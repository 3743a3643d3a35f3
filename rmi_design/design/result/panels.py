"""The plots of some gains and their bounds."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...bounds.recursion import Trajectory, under_gains
from ...errors import ProblemError
from ...numerics.blocks import Matrices
from ...numerics.blocks import variances as diagonals
from ...numerics.linalg import Array
from ...report import panels
from ...report.plots import Panel
from ...system.problem import Problem
from ..sharper import sharper


def finite_panels(
    problem: Problem | None, gains: Matrices, bounds: Matrices, curves: dict[str, Array], variances: Array | None
) -> dict[str, Panel]:
    """`curves` are drawn beside the bound's trace. `variances` are the single states' bounds, where those are lower."""
    least = diagonals(bounds) if variances is None else variances
    available: dict[str, Panel] = {"bound": partial(panels.bound, {"bound": least.sum(axis=1)} | curves)}
    if problem is not None:
        available["nodes"] = partial(panels.node_bounds, problem, least)
        if problem.constraints:
            available["limit"] = partial(panels.limit, problem, {"bound": bounds}, variances=variances)
        available["gains"] = partial(panels.gains, problem, gains)
        available["variances"] = panels.state_variances(problem, least)
    return available


class Transient(NamedTuple):
    """`variances` are the single states' bounds, where those are lower."""

    bounds: Matrices
    variances: Array | None

    @property
    def least_variances(self) -> Array:
        return diagonals(self.bounds) if self.variances is None else self.variances


def transient_of(settled: Trajectory, gains: Array, steps: int, by_state: bool) -> Transient:
    """With an infinite horizon, the bounds for k = 0..steps, from the initial error."""
    path = under_gains(settled.method.in_view(transient=True, whole=True), gains, steps)
    if path.stopped is not None:
        raise ProblemError(f"from this initial error, the bound overflows at step {path.steps + 1}")
    lower = sharper(path, transient=True) if by_state else None
    return Transient(path.bounds, None if lower is None else lower.variances)


def steady_panels(
    settled: Trajectory, sizes: Array, variances: Array | None, steps: Callable[[], int]
) -> dict[str, Panel]:
    """A settled bound alone is a flat line, so these show the way there from the initial error."""
    problem, period = settled.method.problem, settled.steps

    @cache
    def transient() -> Transient:
        count = int(np.clip(steps(), max(20, 3 * period), 2000))
        return transient_of(settled, settled.own_gains, count, variances is not None)

    def phases() -> Array:
        return np.arange(len(transient().bounds)) % period

    def curves() -> dict[str, Array]:
        flat = {"settled": sizes[phases()]} if np.isfinite(sizes).all() else {}
        return {"from the initial error": transient().least_variances.sum(axis=1)} | flat

    available: dict[str, Panel] = {
        "bound": lambda axes: panels.bound(curves(), axes),
        "nodes": lambda axes: panels.node_bounds(problem, transient().least_variances, axes),
        "limit": lambda axes: panels.limit(problem, {"bound": transient().bounds}, axes, transient().variances),
        "gains": lambda axes: panels.gains(problem, settled.gains[phases()], axes),
        "variances": panels.state_variances(
            problem, diagonals(settled.bounds) if variances is None else variances, lambda: transient().least_variances
        ),
    }
    return {name: panel for name, panel in available.items() if name != "limit" or problem.constraints}
