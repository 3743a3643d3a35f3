"""method="tight" under Markov modes.

The gains of all the modes stand side by side, as one wide gain. The recursion carries E[e e' 1(leg)] for each leg:

    Z_l'(k+1) = sum_l transition[l, l'] step_l(Z_l(k)).

With white terms and the best gains, those are the coupled Riccati equations.
"""

from copy import copy
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from ...effects.terms import Switches
from ...errors import ProblemError
from ...gains.schedule import Schedule
from ...gains.structure import Structure
from ...loop.modes import Modes
from ...loop.variance import VarianceLoop
from ...lowering.settled import UNSTABLE
from ...numerics.fixed_point import Unsettled, invariant
from ...numerics.linalg import Array, covering_factor
from ...system.problem import Problem
from ...system.requirements.unread import Unread, state_projectors
from ...system.switching.switched import Switched
from ..base import Move, Sample, checked_gains
from ..observer import Observer
from ..terms.loop import built_loop, in_modes
from ..terms.method import Multipliers
from ..terms.modal_observer import ModalObserver
from ..terms.scope import COVERED
from ..terms.tight import Tight
from .legs import LegMethod, LegSteps


def leg_problems(problem: Problem, unread: Unread | None) -> list[Problem]:
    """The problem for a network that stays in one leg, for each. A leg may forget only what all of them do."""
    found = []
    for leg in problem.system.switched.legs:
        leg.system.derived["kept"] = state_projectors(problem.system)
        found.append(copy(problem))
        for name in ("weights", "constraints"):
            vars(found[-1]).pop(name, None)
        vars(found[-1]).update(network=leg.network, system=leg.system, pattern=problem.pattern, _unread=unread)
    return found


def side_by_side(system: Any) -> list[slice]:
    """For each leg, its columns of the wide gain."""
    outputs = system.outputs.total
    return [slice(leg.sampled * outputs, (leg.sampled + 1) * outputs) for leg in system.switched.legs]


class OnLegs(Tight):
    """What the bound over all the modes and the one along known modes share."""

    covered = (*COVERED, Switches)

    def __init__(self, problem: Problem, online: bool = False, floor: bool = False) -> None:
        self.switched: Switched = problem.system.switched
        super().__init__(problem, online, floor)
        self.legs = self._legs()
        self.reads_state = any(leg.needs_state for leg in self.legs)
        self.needs_state = self.reads_data = False

    def _legs(self) -> list[LegMethod]:
        return [LegMethod(each, self.floor) for each in leg_problems(self.problem, self.unread)]

    def whole(self) -> Self:
        if (method := super().whole()) is not self:
            method.legs = method._legs()
        return method

    def schedule(self, first: int, count: int) -> None:
        return None

    @property
    def joins(self) -> bool:
        return any(leg.joins for leg in self.legs)

    def _is_exact(self) -> bool:
        return all(leg._is_exact() for leg in self.legs)

    def link_assumptions(self) -> list[str]:
        return list(dict.fromkeys(text for leg in self.legs for text in leg.link_assumptions()))

    def _conditions(self) -> list[str]:
        return list(dict.fromkeys([*super()._conditions(), *(text for leg in self.legs for text in leg._conditions())]))

    def observer(self, start: Array) -> Observer:
        return ModalObserver(self.system, start)

    def _leg_move(self, index: int, k: int, bound: Array, second: Array | None, usable: Array | None) -> Move:
        leg = copy(self.legs[index])
        leg._is_typical, leg._arrivals_known = self._is_typical, self._arrivals_known
        if self.multipliers is not None:
            leg.multipliers = Multipliers(*(stack[:, index] for stack in self.multipliers))
        if second is not None:
            leg.plant = copy(leg.plant)
            leg.plant.second = second
        return leg.move(k, bound, usable, None)


class Modal(OnLegs):
    _is_settled = False

    def _structure(self) -> Structure:
        return Structure(np.tile(super()._structure().mask, (1, len(self.switched.modes))))

    @cached_property
    def modes(self) -> Modes:
        """The state is scaled by this law, which is the stationary one if that matters."""
        count = len(self.switched.legs)
        law = self.switched.stationary if self.system.clock.infinite else np.full(count, 1 / count)
        return Modes(law, self.switched.transition)

    @property
    def law(self) -> Array:  # type: ignore[override]
        return self.modes.law

    def _chances(self, k: int) -> Array:
        return self.law if self._is_settled else self.switched.law(k)

    def start(self) -> Array:
        return (self.switched.first / self.law)[:, None, None] * self.algebra.stacked(self._starting_bound())

    def _given_leg(self, state: Array, chances: Array) -> Array:
        return state * np.divide(self.law, chances, out=np.zeros(len(chances)), where=chances > 0)[:, None, None]

    def _next_seconds(self, k: int, seconds: Array, chances: Array) -> Array:
        given = zip(self.legs, chances, self._given_leg(seconds, chances), strict=True)
        shares = np.array([chance * leg.next_second(k, second) for leg, chance, second in given])
        return np.tensordot(self.switched.transition.T / self.law[:, None], shares, 1)

    def _settled_seconds(self) -> list[Array]:
        def over_period(seconds: Array) -> list[Array]:
            found = [seconds]
            for k in range(self.system.horizon):
                found.append(self._next_seconds(k, found[-1], self.law))
            return found

        carry = np.eye(self.algebra.size)
        for k in range(self.system.horizon):
            carry = np.tensordot(self.law, [leg.plant.own_algebra.transition(k) for leg in self.legs], 1) @ carry
        if (first := invariant(lambda X: (over_period(X)[-1], carry), 0 * self.start(), self.law)) is None:
            raise Unsettled(UNSTABLE)
        return over_period(first)[:-1]

    def _seconds(self, k: int, settled: bool) -> Array:
        """The true state's second moments, held as the error's are. They owe nothing to the gains."""
        kept, key = self.system.derived, ("seconds", settled, self.rounding)
        if key not in kept:
            first = (self.switched.first / self.law)[:, None, None] * self.legs[0].first_second()
            kept[key] = self._settled_seconds() if settled else [first]
        known = cast(list[Array], kept[key])
        for j in range(len(known) - 1, 0 if settled else k):
            known.append(self._next_seconds(j, known[j], self.switched.law(j)))
        return known[k % len(known)]

    def _seconds_given_leg(self, k: int) -> Any:
        if not self.reads_state:
            return [None] * len(self.legs)
        return self._given_leg(self._seconds(k, self._is_settled), self._chances(k))

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        chances = self._chances(k)
        given = enumerate(zip(self._given_leg(bound, chances), self._seconds_given_leg(k), strict=True))
        moves = [self._leg_move(index, k, own, second, usable) for index, (own, second) in given]
        return Move(LegSteps(moves, side_by_side(self.system), chances, self.modes))

    @property
    def time_invariant(self) -> bool:
        return False

    def settled(self) -> Self:
        method = copy(self)
        method._is_settled = True
        return method

    def transient(self) -> Self:
        method = copy(self)
        method._is_settled = False
        return method

    def unrounded(self) -> None:  # type: ignore[override]
        return None

    def state_excess(self, k: int) -> float:
        excess = float((self.switched.law(k) / self.law).max())
        return (
            max(excess, covering_factor(self._seconds(k, False), self._seconds(k, True)))
            if self.reads_state
            else excess
        )

    def own_loop(self) -> VarianceLoop:
        steps = range(self.system.horizon)
        seconds, loops = [self._seconds_given_leg(k) for k in steps], []
        for index, leg in enumerate(map(copy, self.legs)):
            leg.plant = plant = copy(leg.plant)

            def prepare(k: int, index: int = index, plant: Any = plant) -> None:
                plant.second = plant.second if seconds[k][index] is None else seconds[k][index]

            loops.append(built_loop(leg, prepare))
        laws = self.law if self.system.clock.infinite else np.array([self.switched.law(k) for k in steps])
        modes = Modes(laws, self.switched.transition)
        return in_modes(loops, side_by_side(self.system), modes, self.law[:, None, None] * self.start())

    def gains(self, gains: Array) -> Array:
        return by_mode(gains, len(self.switched.modes))

    def own_gains(self, gains: object) -> Array:
        """Gains with no axis for the modes serve in all of them."""
        modes, (rows, _) = len(self.switched.modes), self.structure.mask.shape
        each: Any = [gains] * modes
        try:
            dimensions = np.ndim(cast(Any, gains))
        except ValueError:
            dimensions = 0
        if dimensions == 4:
            each = np.swapaxes(cast(Any, gains), 0, 1)
        elif dimensions == 3 and len(cast(Any, gains)) == modes != self.system.horizon:
            each = gains
        if len(each) != modes:
            raise ProblemError(
                f"gains: expected the shape (steps, {modes} modes, states, outputs), found {len(each)} modes"
            )
        shape = (self.system.horizon, {self.system.states.total, rows}, self.system.outputs.total)
        wide = np.concatenate([checked_gains(own, *shape) for own in each], axis=-1)
        return np.pad(wide, ((0, 0), (0, rows - wide.shape[1]), (0, 0)))

    def given_arrivals(self) -> "AlongModes":  # type: ignore[override]
        return AlongModes(self.problem)


def by_mode(wide: Array, modes: int) -> Array:
    """[..., mode, state, output]."""
    return np.stack(np.split(wide, modes, axis=-1), axis=-3)


class AlongModes(OnLegs):
    """For an estimator that runs: the bound given the modes that it was told, and the gains of one mode."""

    forgets = False

    def __init__(self, problem: Problem, online: bool = False) -> None:
        super().__init__(problem, online)
        self._arrivals_known = True
        self._leg, self._seconds = 0, {0: self.legs[0].first_second()}

    @property
    def time_invariant(self) -> bool:
        return False

    def given_arrivals(self) -> Self:
        return copy(self)

    def known_schedule(self) -> Schedule | None:
        """Each mode's steps in turn: of the plant in A and Q, and of the sensors in H and V."""
        each = [None if self.reads_state else leg.given_arrivals().known_schedule() for leg in self.legs]
        if any(schedule is None for schedule in each):
            return None
        legs, modes = self.switched.legs, range(len(self.switched.modes))
        moving = {leg.moves: schedule for leg, schedule in zip(legs, each, strict=True)}
        # A mode that nothing leads to is never sampled in the filter form.
        sampled = moving | {leg.sampled: schedule for leg, schedule in zip(legs, each, strict=True)}
        parts = (moving, "A"), (moving, "Q"), (sampled, "H"), (sampled, "V")
        A, Q, H, V = (np.concatenate([getattr(own[mode], name) for mode in modes]) for own, name in parts)
        return Schedule(A, Q, H, V, self.system.form.predicts_first)

    def restarted(self) -> Self:
        if self.reads_state:
            raise ProblemError("reset: here the bound depends on all the modes so far, so it cannot be restarted")
        return self

    def tell(self, moves: int, sampled: int) -> None:
        self._leg = self.switched.leg(moves, sampled)

    def applied(self, gain: Array) -> Array:
        return gain[:, side_by_side(self.system)[self._leg]]

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        second = self._seconds[k] if self.reads_state else None
        if second is not None:
            self._seconds = {k: second, k + 1: self.legs[self._leg].next_second(k, second)}
        return self._leg_move(self._leg, k, bound, second, usable)
