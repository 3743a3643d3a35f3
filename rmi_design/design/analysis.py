"""Everything that can be said of given gains."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..gains.constraint import MET
from ..hinf.certificate import Certificate, best_scaled
from ..hinf.loop import ErrorLoop, obstacle
from ..methods.choose import method_for
from ..methods.published.liu2021 import Liu2021
from ..methods.recursion import Path, follow, with_clipping
from ..numerics.blocks import BlockDiagonal, Matrices
from ..numerics.linalg import Array, trace
from ..proofs.precision import rounding_shows_at
from ..system.problem import Problem


def traces(bounds: Matrices) -> Array:
    if isinstance(bounds, BlockDiagonal):
        return np.einsum("knii->k", bounds.blocks)
    return trace(bounds)


def divergence(sizes: Array) -> int | None:
    """The step at which a bound that grows geometrically to the end passed 1,000 times its early size."""
    if len(sizes) < 9:
        return None
    early, second, third, last = (float(part.max()) for part in np.array_split(sizes, 4))
    if last > 5 * third > 25 * second and last > 1000 * max(early, second) > 0:
        return int(np.argmax(sizes > 1000 * (early or second)))
    return None


@dataclass(frozen=True, repr=False)
class Analysis:
    """The bounds and the H-infinity level of some gains, and whether they meet the requirements."""

    problem: Problem
    bounds: Matrices
    assumptions: list[str]
    scope: str
    _path: Path = field(compare=False)
    _loop: ErrorLoop | None = field(default=None, compare=False)

    @classmethod
    def of(cls, path: Path, loop: ErrorLoop | None = None) -> "Analysis":
        method = path.method
        if loop is None and method.problem.hinf is not None:
            loop = ErrorLoop(method.problem)
        assumptions = method.promise()[1] + (loop.assumptions() if loop else [])
        return cls(method.problem, path.bounds, assumptions, method.scope, path, loop)

    @cached_property
    def _rounding_shows_at(self) -> int | None:
        """Asked only of a bound that would otherwise be exact; any other is above the error anyway."""
        return rounding_shows_at(self._path) if self._path.method.promise()[0] == "exact" else None

    @property
    def guarantee(self) -> str:
        return "guaranteed" if self._rounding_shows_at else self._path.method.promise()[0]

    @cached_property
    def certified_bounds(self) -> Matrices | None:
        """A bound that holds for these gains as fixed gains: `bounds`, unless those are a paper's own.

        None where there is no such bound, or it overflows.
        """
        method = self._path.method
        if method.name != "published":
            return self.bounds
        if isinstance(method, Liu2021):
            return None
        path = with_clipping(follow(method_for(self.problem, "tight"), self._path.own_gains))
        return None if path.stopped else path.bounds

    @cached_property
    def _own_usage(self) -> Array:
        return self.problem.limits.usage(self.bounds)

    @cached_property
    def _certificate(self) -> Certificate | None:
        method = self._path.method
        if method.name == "local" or isinstance(method, Liu2021) or obstacle(self.problem):
            return None
        gains = self._path.own_gains
        return Certificate(best_scaled(self._loop or ErrorLoop(self.problem), gains), gains)

    @cached_property
    def gamma(self) -> float | None:
        """The achieved level, in the problem's sense; None where none can be proved."""
        if self._certificate is None:
            return None
        return self._certificate.level(self.problem.hinf.gamma if self.problem.hinf and self.hinf_met else None)

    @cached_property
    def white_gamma(self) -> float | None:
        """The level for white disturbances, which is never above the worst-case one."""
        certificate = self._certificate
        return None if certificate is None or certificate.loop.uncertainty else certificate.white_level()

    @cached_property
    def hinf_met(self) -> bool:
        hinf = self.problem.hinf
        return hinf is None or (self._certificate is not None and self._certificate.holds(hinf.gamma))

    @cached_property
    def usage(self) -> Array:
        """For k = 0..T, the share of its limit that the bound takes up. The limit holds up to 1."""
        limits = self.problem.limits
        if not limits or self.certified_bounds is self.bounds:
            return self._own_usage
        if self.certified_bounds is None:
            return np.concatenate([[0.0], np.full(self.problem.horizon, np.inf)])
        return np.maximum(self._own_usage, limits.usage(self.certified_bounds))

    @property
    def limit_met(self) -> bool:
        return self.step is None

    @property
    def step(self) -> int | None:
        """The first step at which a limit is broken."""
        broken = self.usage > MET
        return int(np.argmax(broken)) if broken.any() else None

    @property
    def met(self) -> bool:
        return self.limit_met and self.hinf_met

    @property
    def margin(self) -> float | None:
        """The share of the limit that is left at the tightest step."""
        if not self.problem.limits or self.certified_bounds is None:
            return None
        return 1 - float(self.usage.max())

    @cached_property
    def bound_trace(self) -> Array:
        return traces(self.bounds)

    @property
    def mean_trace(self) -> float:
        return float(self.bound_trace[1:].mean())

    def __repr__(self) -> str:
        gamma = f", gamma={self.gamma:.6g}" if self.problem.hinf else ""
        return f"Analysis(met={self.met}, guarantee={self.guarantee!r}, mean_trace={self.mean_trace:.6g}{gamma})"


def analyze(problem: Problem, gains: Any, method: str = "tight") -> Analysis:
    """Certify anyone's gains: T matrices, or one for all steps. No solver is involved."""
    chosen = method_for(problem, method)
    path = with_clipping(follow(chosen, chosen.own_gains(getattr(gains, "gains", gains))))
    if path.stopped is not None:
        raise ProblemError(f"under these gains the bound overflows at step {path.steps + 1}")
    return Analysis.of(path)
