"""The plots of some gains and their bounds."""

from functools import cache, partial

import numpy as np

from ..bounds.recursion import Trajectory, under_gains
from ..errors import ProblemError
from ..numerics.blocks import Matrices, traces
from ..numerics.linalg import Array
from ..report import panels
from ..report.plots import Panel
from ..system.problem import Problem


def finite_panels(
    problem: Problem | None, gains: Matrices, bounds: Matrices, curves: dict[str, Array]
) -> dict[str, Panel]:
    """`curves` are drawn beside the bound's trace."""
    available: dict[str, Panel] = {"bound": partial(panels.bound, {"bound": traces(bounds)} | curves)}
    if problem is not None:
        available["nodes"] = partial(panels.node_bounds, problem, bounds)
        if problem.constraints:
            available["limit"] = partial(panels.limit, problem, {"bound": bounds})
        available["gains"] = partial(panels.gains, problem, gains)
    return available


def transient_bounds(settled: Trajectory, gains: Array, steps: int) -> Matrices:
    """With an infinite horizon, the bounds for k = 0..steps, from the initial error."""
    path = under_gains(settled.method.transient().whole(), gains, steps)
    if path.stopped is not None:
        raise ProblemError(f"from this initial error, the bound overflows at step {path.steps + 1}")
    return path.bounds


def steady_panels(settled: Trajectory, sizes: Array, settles_at: int | None) -> dict[str, Panel]:
    """A settled bound alone is a flat line, so these show the way there from the initial error."""
    problem, period = settled.method.problem, settled.steps
    steps = int(np.clip(2 * (settles_at or 0), max(20, 3 * period), 2000))
    transient = cache(partial(transient_bounds, settled, settled.own_gains, steps))
    phases = np.arange(steps + 1) % period

    def curves() -> dict[str, Array]:
        flat = {"settled": sizes[phases]} if np.isfinite(sizes).all() else {}
        return {"from the initial error": traces(transient())} | flat

    available: dict[str, Panel] = {
        "bound": lambda axes: panels.bound(curves(), axes),
        "nodes": lambda axes: panels.node_bounds(problem, transient(), axes),
        "limit": lambda axes: panels.limit(problem, {"bound": transient()}, axes),
        "gains": lambda axes: panels.gains(problem, settled.gains[phases], axes),
    }
    return {name: panel for name, panel in available.items() if name != "limit" or problem.constraints}
