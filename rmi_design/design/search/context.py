"""What every search for one problem's gains shares."""

from dataclasses import replace
from functools import cached_property

from ...bounds.base import QuadraticMethod
from ...bounds.kalman import softened
from ...bounds.recursion import Trajectory, closed_form, follow, unsettled, with_clipping
from ...floors.floors import Floors
from ...hinf.loop import ErrorLoop
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..analysis import Analysis
from ..attempt import Attempt
from ..certify import best_bound, tightest
from ..options import DesignOptions


class Context:
    """`tried` keeps the gains that were certified, as starts for the searches that follow."""

    def __init__(self, problem: Problem, options: DesignOptions) -> None:
        self.options, self.method = options, options.method_for(problem)
        self.problem = self.method.problem
        self.loop = None if self.problem.hinf is None else ErrorLoop(self.problem)
        self.floors = Floors(self.problem, self.method.dense)
        self.tried: list[Attempt] = []

    def report(self, task: str, done: int = 0, total: int = 1) -> None:
        if self.options.progress:
            self.options.progress(task, done, total)

    @cached_property
    def closed_form(self) -> Trajectory:
        # On a sensor network, the search for gains that cannot exist would be long.
        if self.problem.system.shared_target and self.floors.steady_proof is not None:
            return unsettled(self.method)
        path = closed_form(self.soft, self.options.progress)
        return path if self.soft is self.method or path.stopped else follow(self.method, path.own_gains)

    @cached_property
    def soft(self) -> QuadraticMethod:
        """The method that gains are chosen by."""
        return softened(self.method)

    @cached_property
    def closed(self) -> Attempt:
        """The closed form, under the plain bound."""
        return self.attempt(self.closed_form)

    def attempt(self, path: Trajectory) -> Attempt:
        """Under the plain bound."""
        path = with_clipping(path)
        return Attempt(path, None if path.stopped else Analysis(path, self.loop))

    def tightened(self, attempt: Attempt) -> Attempt:
        """The same attempt under its best bound, if it found all its gains."""
        if (
            attempt.analysis is not None
            and (path := tightest(attempt.path, attempt.path.own_gains)) is not attempt.path
        ):
            attempt = replace(attempt, path=path, analysis=Analysis(path, self.loop))
        self.tried.append(attempt)
        return attempt

    def certified(self, gains: Array, origin: str | None = None) -> Attempt:
        """Any gains under their best bound."""
        self.report("certifying other gains")
        path = best_bound(self.method, gains)
        self.tried.append(Attempt(path, None if path.stopped else Analysis(path, self.loop), origin=origin))
        return self.tried[-1]
