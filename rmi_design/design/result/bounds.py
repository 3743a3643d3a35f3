"""Bounds over time, and the figures that are read from them."""

from dataclasses import dataclass
from functools import cached_property

from ...bounds.recursion import Trajectory, under_gains
from ...errors import ProblemError
from ...numerics.blocks import Matrices, traces, variances
from ...numerics.linalg import Array
from ..sharper import Proved, Sharper


class Bounds:
    """`_sharper` has what is proved beyond `bounds`, where terms were joined."""

    bounds: Matrices
    _sharper: Proved | Sharper | None

    @property
    def _variances(self) -> Array | None:
        return None if self._sharper is None else self._sharper.variances

    @property
    def variances(self) -> Array:
        """A bound on each state's own variance, for k = 0..N. It can be far under the diagonal of `bounds`."""
        return variances(self.bounds) if self._sharper is None else self._sharper.variances

    @cached_property
    def bound_trace(self) -> Array:
        """For each k, a bound on the mean-square error. It can be under the sum of `variances`."""
        return traces(self.bounds) if self._sharper is None else self._sharper.traces

    @property
    def mean_trace(self) -> float:
        """The mean of `bound_trace` over k = 1..N."""
        return float(self.bound_trace[1:].mean())


@dataclass(eq=False)
class Transient(Bounds):
    """Those from the initial error on."""

    bounds: Matrices
    _sharper: Proved | None


def transient_of(settled: Trajectory, gains: Array, steps: int, sharper: Sharper | None) -> Transient:
    """With an infinite horizon, the bounds for k = 0..steps."""
    path = under_gains(settled.method.in_view(transient=True, whole=True), gains, steps)
    if path.stopped is not None:
        raise ProblemError(f"from this initial error, the bound overflows at step {path.steps + 1}")
    return Transient(path.bounds, None if sharper is None else sharper.from_start(path))
