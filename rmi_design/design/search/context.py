"""What every stage of one design shares."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...bounds.clipped import with_clipping
from ...bounds.kalman import regularised
from ...bounds.recursion import Trajectory, closed_form, unsettled
from ...floors.floors import Floors
from ...hinf.disturbances import ErrorLoop
from ...numerics.fixed_point import Unsettled
from ...numerics.linalg import Array
from ...numerics.threads import scipy_on_one_thread
from ...system.problem import Problem
from ..analysis import Analysis
from ..attempt import Attempt
from ..certify import best_bound, tightest
from ..needs import Needs, is_open, quick_floor, too_large
from ..options import DesignOptions

# Gains from a formula stay, unless a search gains this share of their trace.
WORTHWHILE = 0.01


class Context:
    """`tried` keeps the gains that were certified, as starts for the stages that follow."""

    def __init__(self, problem: Problem, options: DesignOptions) -> None:
        self.options, self.method = options, options.method_for(problem)
        options.require_use(self.method)
        self.problem, self.regularised = self.method.problem, regularised(self.method)
        self.loop = None if self.problem.hinf is None else ErrorLoop(self.problem)
        self.floors = Floors(self.problem, self.method.dense)
        self.too_large = too_large(self.method, self.loop, options.has_own_constraints)
        self.may_optimise = is_open(self.method) and self.too_large is None
        # Whether even a closed form that seems good will not do. That of a sensor network is fragile.
        self.insists = bool(options.refine or options.penalty or self.problem.system.shared_target)
        self.tried: list[Attempt] = []
        self._certified: list[Attempt] = []
        self.has_starts = False
        self.stepwise: Attempt | None = None

    @property
    def is_free_to_choose(self) -> bool:
        """Whether the user has left it to the toolbox how the gains are found."""
        return self.options.solver == "auto" and not (self.options.has_own_constraints or self.method.keeps_own_gains)

    @property
    def looks_ahead(self) -> bool:
        return self.may_optimise and self.wants_the_best

    @cached_property
    def wants_the_best(self) -> bool:
        """A named solver reproduces a closed form that meets every requirement."""
        named = self.options.forces_sdp and (self.insists or not self.closed.met)
        return self.options.refine or self.options.solver == "auto" or named

    @cached_property
    def needs(self) -> Needs:
        return Needs(self.regularised, self.loop)

    @contextmanager
    def descending(self) -> Iterator[None]:
        """A descent that loses its way ends quietly. It calls NumPy's BLAS and SciPy's in turn."""
        size = self.problem.system.stack.total
        with np.errstate(all="ignore"), suppress(Unsettled, np.linalg.LinAlgError), scipy_on_one_thread(size):
            yield

    @cached_property
    def closed_form(self) -> Trajectory:
        # On a sensor network, the search for gains that cannot exist would be long.
        if self.problem.system.shared_target and self.floors.steady_proof is not None:
            return unsettled(self.method)
        return closed_form(self.method, self.options.progress, self.regularised)

    @cached_property
    def closed(self) -> Attempt:
        """The closed form, under the plain bound."""
        return self.attempt(with_clipping(self.closed_form))

    @cached_property
    def first(self) -> Attempt:
        """The closed form, under its best bound."""
        return self.tightened(self.closed)

    @cached_property
    def good_trace(self) -> float:
        """Gains with a mean trace up to this one plainly leave nothing worthwhile to gain."""
        return quick_floor(self.closed.path) / (1 - WORTHWHILE)

    @property
    def closed_will_do(self) -> bool:
        return self.closed.met and self.closed.path.mean_trace <= self.good_trace

    def attempt(self, path: Trajectory, **facts: Any) -> Attempt:
        if path.stopped is not None:
            return Attempt(path, None, **facts)
        breaks = self.options.first_broken(self.problem, path.own_gains)
        return Attempt(path, Analysis(path, self.loop), breaks_own=breaks, **facts)

    def tightened(self, attempt: Attempt) -> Attempt:
        """The same attempt under its best bound, if it found all its gains."""
        path = attempt.path if attempt.analysis is None else tightest(attempt.path, attempt.path.own_gains)
        if path is not attempt.path:
            attempt = replace(attempt, path=path, analysis=Analysis(path, self.loop))
        self.tried.append(attempt)
        return attempt

    def certified(self, gains: Array, origin: str | None = None, **facts: Any) -> Attempt:
        """Any gains under their best bound. That depends on the gains alone, and can take seconds, so it is kept."""
        self.options.report("certifying other gains")
        known = next((each for each in self._certified if np.array_equal(each.path.own_gains, gains)), None)
        if known is None:
            with np.errstate(all="ignore"):
                self._certified.append(known := self.attempt(best_bound(self.method, gains)))
        self.tried.append(replace(known, origin=origin, **facts))
        return self.tried[-1]

    def optimised(self, gains: Array | None, origin: str | None = None) -> Attempt | None:
        return None if gains is None else self.certified(gains, origin, refined=True).with_pressing_steps()

    def leaders(self) -> list[Trajectory]:
        """The bounds of the gains that were tried, the most promising first. No descent can leave zero gains."""
        complete = [each for each in self.tried if each.analysis is not None and each.path.own_gains.any()]
        complete.sort(key=lambda each: (not each.met, each.path.excess, each.path.mean_trace))
        return [each.path for each in complete]
