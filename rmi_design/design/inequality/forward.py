"""The step-by-step design: an SDP for each gain, given the gains before it.

Each step minimises

    tr bound / (its least) + weight * tr Y / (its least)        subject to the limits, and to L Y L' < I,

where Y is the H-infinity recursion. With per-node gains a small weight often succeeds where a large one runs
into a dead end, so several are tried.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ...bounds.base import Move
from ...bounds.choosers import OwnInequalities
from ...bounds.proposed import Proposed
from ...bounds.recursion import follow, march
from ...errors import ProblemError
from ...gains.picker import Choice, Goal, NoGain, Picker, SolverFailure
from ...hinf.certificate import best_certificate
from ...hinf.loop import ErrorLoop
from ...hinf.recursion import ForwardRiccati
from ...model.requirements import HINF_LABEL
from ...numerics.blocks import Grid
from ...numerics.linalg import Array
from ...system.requirements.constraints import GainBounds
from ..attempt import Attempt
from ..search.context import Context

WEIGHTS = (0.0, 0.03, 0.3, 1.0, 3.0, 30.0)
# Where the recursion in Y is only a guide, it is also run at these multiples of gamma.
LEVELS_WITH_STATE = (1.0, 0.9, 1.2, 0.75, 2.0)
LEVELS_WHEN_WHITE = (1.0, 1.3, 2.0, 10.0)
# With an uncertainty: these multiples of the multiplier that suits the closed-form gains, then of 1 / gamma^2.
NEAR_MULTIPLIERS = (1.0, 2.0, 0.5, 5.0)
FAR_MULTIPLIERS = (1.0, 8.0, 0.125)


class Stepwise:
    """`attempts` keeps every pass that was made."""

    def __init__(self, context: Context) -> None:
        self.context, self.problem, self.method = context, context.problem, context.method
        options = self.options = context.options
        self.picker = Picker(self.method.structure, options.solver, options.settings)
        if options.forces_sdp and not self.method.dense:
            raise ProblemError(
                f'method="{self.method.name}" has no use for an SDP: the closed form is the best for every limit on '
                'one node. Use solver="auto"'
            )
        self._picks_gains = self.method.dense and not isinstance(self.method, Proposed)
        if isinstance(self.method, OwnInequalities) and self.problem.hinf is not None:
            self._picks_gains = False
        if options.has_own_constraints and not self._picks_gains:
            raise ProblemError(
                f'method="{self.method.name}" picks its gains by itself here, so it takes no constraints or penalty; '
                'use method="tight"'
            )
        self._previous: Array | None = None
        self.attempts: list[Attempt] = []

    def _march(self, choose: Callable[[int, Move], Choice]) -> Attempt:
        # With no end to time, each period's choices replace the last one's.
        choices: dict[int, Choice] = {}

        def pick(k: int, move: Move) -> tuple[Array, Array]:
            choice = choose(k, move)
            self._previous = choice.gain
            choices[k % self.problem.system.horizon + 1] = replace(choice, bounds=[])
            return choice.gain, choice.bounds[0]

        start = self._previous = None
        if self.problem.system.clock.infinite:
            if self.context.closed_form.stopped is not None:
                return self.context.closed
            start = self.context.closed_form.first_state
        attempt = self.context.attempt(march(self.method, pick, (NoGain, SolverFailure), self.options.progress, start))
        by_sdp = [k for k, choice in choices.items() if choice.used_sdp]
        active = [k for k, choice in choices.items() if choice.active]
        return replace(attempt, sdp_steps=len(by_sdp), active_steps=active)

    def _variance_goal(self, k: int, move: Move) -> Goal:
        return Goal(move.step, self.method.constraints(k + 1))

    def _pick(self, k: int, goals: Sequence[Goal]) -> Choice:
        return self.picker.pick(goals, self.options.demands(self.problem, k, self._previous))

    def _limits_only(self) -> Attempt:
        return self._march(lambda k, move: self._pick(k, [self._variance_goal(k, move)]))

    def _shrunk(self, limit: GainBounds) -> Attempt:
        """With no SDP, each node's closed-form gain is brought within the gain limit."""
        method, entries = self.method, limit.entries
        if entries is not None and entries.ndim:
            entries = Grid(method.system.stack, method.system.outputs).blocks(entries)

        def choose(k: int, move: Move) -> Choice:
            best = move.step.best_gain(method.structure)
            gain = limit.shrunk(best, self._previous, entries)
            return Choice(gain, [move.step.bound(gain)], active=not np.array_equal(gain, best))

        return self._march(choose)

    def _weighted(self, loop: ErrorLoop, gamma: float, weight: float) -> Attempt:
        energy = ForwardRiccati(loop, gamma)

        def choose(k: int, move: Move) -> Choice:
            # No gain has vouched for Y(0), nor for the uncertainty's output, which may read the state.
            unchecked = k == 0 or loop.uncertainty is not None
            if unchecked and not energy.holds():
                raise NoGain(energy.constraint(k), energy.Y[loop.errors, loop.errors])
            energy_goal = Goal(energy.step(), [energy.constraint(k + 1)], weight)
            choice = self._pick(k, [self._variance_goal(k, move), energy_goal])
            energy.accept(choice.gain, choice.bounds[1])
            return choice

        return replace(self._march(choose), weight=weight, guide=(gamma, loop.multiplier))

    def _by_own_inequalities(self, method: OwnInequalities, gamma: float) -> Attempt:
        attempt = self._march(method.own_picker(self.picker.backend))
        if attempt.analysis is not None and not attempt.analysis.hinf_met:
            attempt.white_only = (attempt.analysis.white_gamma or 0.0) <= gamma
        return attempt

    def _guides(self, loop: ErrorLoop, gamma: float) -> list[tuple[ErrorLoop, float]]:
        """The loops and levels at which to run the recursion in Y."""
        if loop.uncertainty is not None:
            path = self.context.closed_form
            suited = loop.multiplier if path.stopped else best_certificate(loop, path.own_gains).loop.multiplier
            multipliers = [factor * suited for factor in NEAR_MULTIPLIERS if suited > 1e-50]
            multipliers += [factor / gamma**2 for factor in FAR_MULTIPLIERS]
            return [(loop.scaled(multiplier), gamma) for multiplier in multipliers]
        if loop.white:
            return [(loop, factor * gamma) for factor in LEVELS_WHEN_WHITE]
        if loop.with_state or loop.lossy or loop.system.gain_noise:
            return [(loop, factor * gamma) for factor in LEVELS_WITH_STATE]
        return [(loop, gamma)]

    def _hinf_passes(self, loop: ErrorLoop, gamma: float) -> Iterator[Attempt]:
        guides = self._guides(loop, gamma)
        # Each pass without an end is long, and the optimiser takes over from them.
        tried = guides[:2] if self.problem.system.clock.infinite else guides
        # A floor costs about as much as a whole pass, so it is asked once the failed passes have cost that.
        spent, asked, system = 0, False, self.problem.system
        for (guide, level), weight in product(tried, WEIGHTS):
            yield (attempt := self._weighted(guide, level, weight))
            spent += attempt.path.steps + 5 * attempt.sdp_steps + 1
            if not asked and (spent > system.horizon / 2 or system.stack.total > 12):
                asked = True
                if self._hopeless():
                    return
        # A recursion that is only a guide can fail where the certificate would not.
        if len(guides) > 1 and self._has_stepwise_work:
            yield self._limits_only()

    @property
    def _has_stepwise_work(self) -> bool:
        options, problem = self.options, self.problem
        return options.forces_sdp or options.has_own_constraints or bool(problem.constraints or problem.gain_limit)

    def _passes(self) -> Iterator[Attempt]:
        hinf, options = self.problem.hinf, self.options
        if hinf is not None and isinstance(self.method, OwnInequalities):
            yield self._by_own_inequalities(self.method, hinf.gamma)
            return
        if isinstance(self.method, Proposed):
            yield self.context.attempt(follow(self.method, self.method.proposal[0]))
            return
        # Only the picker can judge the user's own demands.
        if not (options.forces_sdp or options.has_own_constraints):
            yield self.context.closed
        if self.context.loop is not None and self.context.loop.in_modes:
            # With modes, gamma has no recursion forwards in time, and so no inequality for one step.
            if options.forces_sdp or options.has_own_constraints:
                raise ProblemError(
                    'under Switching or losses in bursts, gamma has no per-step SDP; use solver="auto", with no '
                    "constraints or penalty of your own"
                )
        elif hinf is not None and self.context.loop is not None:
            yield from self._hinf_passes(self.context.loop, hinf.gamma)
        elif (
            self._has_stepwise_work
            and self._picks_gains
            and (options.solver != "closed-form" or options.has_own_constraints)
        ):
            yield self._limits_only()
        elif not (self.method.dense or self.method.keeps_own_gains) and self.problem.gain_bounds is not None:
            yield self._shrunk(self.problem.gain_bounds)

    def _hopeless(self) -> bool:
        """Whether a floor rules the requirements out. The variance floor is asked only if a limit has failed."""
        failures = (attempt.failure() for attempt in self.attempts if attempt.step)
        if any(failure.requirement not in (None, HINF_LABEL) for failure in failures):
            return self.context.floors.proof() is not None
        return self.context.floors.gamma_proof is not None

    def run(self) -> Attempt:
        """The first pass that meets the requirements, or else the one that says most about the failure."""
        with np.errstate(all="ignore"):  # an overflow is reported by the pass that meets it
            for attempt in self._passes():
                self.attempts.append(attempt)
                if attempt.met or attempt.crashed:
                    return attempt
        # The opening closed-form pass heeds no requirement, so it says the least.
        opened = not (self.options.forces_sdp or self.options.has_own_constraints)
        telling = self.attempts[1:] if opened and len(self.attempts) > 1 else self.attempts
        return max(telling, key=lambda each: (each.step or np.inf, isinstance(each.path.stopped, SolverFailure)))
