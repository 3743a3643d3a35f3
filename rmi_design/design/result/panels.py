"""The plots of some gains and their bounds."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...bounds.recursion import Trajectory
from ...numerics.blocks import Matrices
from ...numerics.linalg import Array
from ...report import panels
from ...report.plots import Panel
from ...system.problem import Problem
from .bounds import Bounds


def _panels(
    problem: Problem | None,
    own: Bounds,
    shown: Callable[[], Bounds],
    gains: Callable[[], Matrices],
    curves: Callable[[], dict[str, Array]],
) -> dict[str, Panel]:
    """What is drawn over time is worked out only when a panel needs it."""
    available: dict[str, Panel] = {"bound": lambda axes: panels.bound(curves(), axes)}
    if problem is not None:
        available["nodes"] = lambda axes: panels.node_bounds(problem, shown().variances, axes)
        if problem.constraints:
            available["limit"] = lambda axes: panels.limit(problem, {"bound": shown().bounds}, axes, shown()._variances)
        available["gains"] = lambda axes: panels.gains(problem, gains(), axes)
        available["variances"] = panels.state_variances(problem, own.variances, lambda: shown().variances)
    return available


def finite_panels(problem: Problem | None, own: Bounds, gains: Matrices, curves: dict[str, Array]) -> dict[str, Panel]:
    """`curves` are drawn beside the bound's trace."""
    return _panels(problem, own, lambda: own, lambda: gains, lambda: {"bound": own.bound_trace} | curves)


def steady_panels(
    settled: Trajectory, own: Bounds, steps: Callable[[], int], from_start: Callable[[Array, int], Bounds]
) -> dict[str, Panel]:
    """A settled bound alone is a flat line, so these show the way there from the initial error."""

    @cache
    def transient() -> Bounds:
        count = int(np.clip(steps(), max(20, 3 * settled.steps), 2000))
        return from_start(settled.own_gains, count)

    def phases() -> Array:
        return np.arange(len(transient().bounds)) % settled.steps

    def curves() -> dict[str, Array]:
        flat = {"settled": own.bound_trace[phases()]} if np.isfinite(own.bound_trace).all() else {}
        return {"from the initial error": transient().bound_trace} | flat

    return _panels(settled.method.problem, own, transient, lambda: settled.gains[phases()], curves)
