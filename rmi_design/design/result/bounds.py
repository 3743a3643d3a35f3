"""Bounds over time, and the figures that are read from them."""

from dataclasses import dataclass
from functools import cached_property

from ...bounds.recursion import Trajectory, under_gains
from ...errors import ProblemError
from ...numerics.blocks import Matrices, traces, variances
from ...numerics.linalg import Array
from ..sharper import sharper


class Bounds:
    """`_variances` are the single states' bounds, where those are lower than the diagonal of `bounds`."""

    bounds: Matrices
    _variances: Array | None

    @property
    def variances(self) -> Array:
        """A bound on each state's own variance, for k = 0..N. In a network it can be far under that of `bounds`."""
        return variances(self.bounds) if self._variances is None else self._variances

    @cached_property
    def bound_trace(self) -> Array:
        """For each k, a bound on the mean-square error, which is the sum of `variances`."""
        return traces(self.bounds) if self._variances is None else self._variances.sum(axis=1)

    @property
    def mean_trace(self) -> float:
        """The mean trace of the bound over k = 1..N."""
        return float(self.bound_trace[1:].mean())


@dataclass(eq=False)
class Transient(Bounds):
    """Those from the initial error on."""

    bounds: Matrices
    _variances: Array | None


def transient_of(settled: Trajectory, gains: Array, steps: int, by_state: bool) -> Transient:
    """With an infinite horizon, the bounds for k = 0..steps."""
    path = under_gains(settled.method.in_view(transient=True, whole=True), gains, steps)
    if path.stopped is not None:
        raise ProblemError(f"from this initial error, the bound overflows at step {path.steps + 1}")
    lower = sharper(path, transient=True) if by_state else None
    return Transient(path.bounds, None if lower is None else lower.variances)
