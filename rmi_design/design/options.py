"""The options of a design, which travel as one object."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..gains.backends import SolverName
from ..gains.conic import SolverSettings
from ..methods.base import Method
from ..methods.choose import MethodName, method_for
from ..methods.recursion import Progress
from ..system.problem import Problem


@dataclass(frozen=True)
class DesignOptions:
    """The arguments of `synthesize` but the problem. `scalars` are its `options`."""

    method: MethodName = "tight"
    solver: SolverName | str = "auto"
    refine: bool = False
    scalars: Mapping[str, Any] | None = None
    settings: SolverSettings | None = None
    progress: Progress | None = None

    @property
    def forces_sdp(self) -> bool:
        """Whether every step is an SDP, even where the closed form would serve."""
        return self.solver not in ("auto", "closed-form")

    def method_for(self, problem: Problem) -> Method:
        return method_for(problem, self.method, options=self.scalars)

    def quiet(self) -> "DesignOptions":
        """For the many designs of a search, whose own progress would drown the search's."""
        return replace(self, progress=None)
