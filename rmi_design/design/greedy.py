"""The step-by-step design, with its search over the weight of the H-infinity objective."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import product

import numpy as np

from ..errors import ProblemError
from ..gains.backends import Backend
from ..gains.conic import SolverSettings
from ..gains.picker import Choice, Goal, NoGain, Picker, SolverFailure
from ..gains.quadratic import Quadratic
from ..hinf.certificate import best_scaled
from ..hinf.floor import GammaFloor
from ..hinf.loop import ErrorLoop
from ..hinf.recursion import LABEL, Energy
from ..methods.base import Method, Move
from ..methods.published.li2023 import Li2023
from ..methods.published.li2023_storage import StoragePicker
from ..methods.recursion import Path, Progress, closed_form, march, with_clipping
from ..numerics.linalg import Array
from ..proofs.proof import Proof
from ..proofs.variance_floor import VarianceFloor
from .analysis import Analysis
from .attempt import Attempt

WEIGHTS = (0.0, 0.03, 0.3, 1.0, 3.0, 30.0)
# Where the recursion in Y is only a guide, these multiples of gamma are tried in it.
GUIDE_LEVELS = {"state-driven": (1.0, 0.9, 1.2, 0.75, 2.0), "white": (1.0, 1.3, 2.0, 10.0)}
# With an uncertainty, these multiples of the multiplier that suits the closed-form gains, if one does.
MULTIPLIERS = (1.0, 2.0, 0.5, 5.0)


class Greedy:
    def __init__(
        self,
        method: Method,
        solver: str,
        settings: SolverSettings | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.method, self.problem, self.progress = method, method.problem, progress
        self.picker = Picker(method.structure, solver, settings)
        self.forced = solver not in ("auto", "closed-form")
        if self.forced and method.name == "local":
            raise ProblemError(
                'method="local" has no use for an SDP: the closed form is the best for every limit on one node. '
                'Use solver="auto"'
            )
        self.loop = None if self.problem.hinf is None else ErrorLoop(self.problem)
        self.attempts: list[Attempt] = []

    def certified(self, path: Path) -> Attempt:
        path = with_clipping(path)
        return Attempt(path, None if path.stopped else Analysis.of(path, self.loop))

    @cached_property
    def variance_floor(self) -> VarianceFloor | None:
        try:
            return (
                VarianceFloor(self.problem) if self.method.name != "local" or self.problem.system.count <= 200 else None
            )
        except ProblemError:  # too large for a dense matrix
            return None

    @cached_property
    def gamma_floor(self) -> GammaFloor:
        return GammaFloor(self.problem)

    @cached_property
    def _gamma_proof(self) -> Proof | None:
        return self.gamma_floor.proof(self.problem.hinf.gamma) if self.problem.hinf else None

    def proof(self, suspect: int | None = None) -> Proof | None:
        """The earliest proof that the requirements cannot be met, if there is one."""
        proofs = [self._gamma_proof]
        if self.problem.limits and self.variance_floor is not None:
            proofs.append(self.variance_floor.proof(suspect))
        return min(filter(None, proofs), key=lambda proof: np.inf if proof.step is None else proof.step, default=None)

    def _march(self, choose: Callable[[int, Move], Choice], weight: float | None) -> Attempt:
        flags: list[tuple[bool, bool]] = []

        def pick(k: int, move: Move) -> tuple[Array, Array]:
            choice = choose(k, move)
            flags.append((choice.used_sdp, choice.active))
            return choice.gain, choice.bounds[0]

        attempt = self.certified(march(self.method, pick, (NoGain, SolverFailure), self.progress))
        attempt.weight, attempt.sdp_steps = weight, sum(used for used, _ in flags)
        attempt.active_steps = [k + 1 for k, (_, active) in enumerate(flags) if active]
        return attempt

    def _variance_goal(self, k: int, move: Move) -> Goal:
        return Goal(move.step, self.method.constraints(k + 1))

    def limits_only(self) -> Attempt:
        return self._march(lambda k, move: self.picker.pick([self._variance_goal(k, move)]), None)

    def _weighted(self, loop: ErrorLoop, gamma: float, weight: float) -> Attempt:
        energy = Energy(loop, gamma)

        def choose(k: int, move: Move) -> Choice:
            if (k == 0 or loop.uncertainty is not None) and not energy.holds():
                raise NoGain(energy.constraint(k), energy.Y[loop.errors, loop.errors])
            choice = self.picker.pick(
                [self._variance_goal(k, move), Goal(energy.step(), [energy.constraint(k + 1)], weight)]
            )
            energy.accept(choice.gain, choice.bounds[1])
            return choice

        return self._march(choose, weight)

    def _as_published(self) -> Attempt:
        assert self.problem.hinf is not None
        if self.picker.solver == "closed-form":
            raise ProblemError(
                'the inequalities of Li et al. 2023 have no closed form; use solver="auto" or method="tight"'
            )
        backend = Backend(self.picker.solver, self.picker.backend.settings)
        storage = StoragePicker(self.problem, self.method.structure, backend)

        def choose(k: int, move: Move) -> Choice:
            assert isinstance(move.step, Quadratic)
            return storage.pick(k, move.step, self.method.constraints(k + 1))

        attempt = self._march(choose, None)
        if attempt.analysis is not None and not attempt.analysis.hinf_met:
            attempt.white_only = (attempt.analysis.white_gamma or 0.0) <= self.problem.hinf.gamma
        return attempt

    def _passes(self) -> Iterator[Attempt]:
        hinf = self.problem.hinf
        if hinf is not None and isinstance(self.method, Li2023):
            yield self._as_published()
            return
        if not self.forced:
            yield self.certified(closed_form(self.method, self.progress))
        if hinf is None:
            if self.forced or (self.problem.limits and self.picker.solver == "auto" and self.method.name != "local"):
                yield self.limits_only()
            return
        assert self.loop is not None
        guide = "white" if self.loop.white else "state-driven" if self.loop.driven else ""
        guides = [(self.loop, level) for level in GUIDE_LEVELS.get(guide, (1.0,))]
        if self.loop.uncertainty is not None:
            path = closed_form(self.method)
            near = self.loop if path.stopped else best_scaled(self.loop, path.own_gains)
            suited = [factor * near.multiplier for factor in MULTIPLIERS if near.multiplier > 1e-50]
            guides = [(near.scaled(each), 1.0) for each in [*suited, *(c / hinf.gamma**2 for c in (1, 8, 0.125))]]
        for count, ((loop, level), weight) in enumerate(product(guides, WEIGHTS)):
            yield self._weighted(loop, level * hinf.gamma, weight)
            if count == 0 and self._hopeless():
                return
        if (guide or self.loop.uncertainty) and (self.forced or self.problem.limits):
            yield self.limits_only()

    def _hopeless(self) -> bool:
        """Whether a floor rules the requirements out. The variance floor is asked only if a limit has failed."""
        blamed = any(attempt.step and attempt.failure()[0] not in (None, LABEL) for attempt in self.attempts)
        return bool(self.proof() if blamed else self._gamma_proof)

    def run(self) -> Attempt:
        """The first pass that meets the requirements, or else the one that says most about the failure."""
        with np.errstate(all="ignore"):  # an overflow is reported by the pass that meets it
            for attempt in self._passes():
                self.attempts.append(attempt)
                stopped = attempt.path.stopped
                if attempt.met or (isinstance(stopped, SolverFailure) and stopped.crashed):
                    return attempt
        # The opening closed-form pass heeds no requirement, so it says the least.
        tried = self.attempts if self.forced else self.attempts[1:] or self.attempts
        return max(
            tried,
            key=lambda attempt: (attempt.step or np.inf, isinstance(attempt.path.stopped, SolverFailure)),
        )
