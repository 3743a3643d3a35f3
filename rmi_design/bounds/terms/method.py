"""method="tight": one bound on the whole network's error, by a rule on the problem's loop."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

from ...effects.plant.remainder import Remainder
from ...effects.terms import (
    Arrival,
    BoundedError,
    GainNoise,
    NetworkError,
    SignalGain,
    StateGain,
    Switches,
    Term,
    UncertainGain,
    WhiteError,
    require_known,
)
from ...errors import ProblemError
from ...gains.schedule import Schedule
from ...lowering.view import FIXED, RUNNING, Sample, View
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..base import Guarantee, QuadraticMethod
from .promise import promise, require_offline_bound
from .rule import PLAIN, Move, Rule

COVERED = (SignalGain, WhiteError, BoundedError, Arrival, StateGain, UncertainGain, Remainder, NetworkError, GainNoise)


class LoopMethod(QuadraticMethod):
    """With a `proposal`, the gains are those of a user's own method of this `name`."""

    name = bound_name = "tight"
    on_loop = True
    covered: ClassVar[tuple[type[Term], ...]] = COVERED

    def __init__(self, problem: Problem, view: View = FIXED, rule: Rule = PLAIN) -> None:
        super().__init__(problem, view if self.dense else replace(view, by_node=True))
        system = self.system
        if system.switched and Switches not in self.covered:
            raise ProblemError('this method does not cover Switching; only the built-in method="tight" does')
        require_known(system.terms, self.covered, f'method="{self.name}"')
        self.rule, lowering = rule, self.lowering
        traits, self.unobservable = lowering.traits, lowering.unobservable
        self.joins, self.reads_data = traits.joins and self.dense, traits.reads_data
        self.is_white = self.dense and not (traits.joins or lowering.has_modes)
        self.time_invariant = traits.time_invariant or (traits.repeats and rule.carries_plant)
        self.uses_input_bound = system.inputs.count > 0 and traits.needs_state and not traits.reads_data
        if not (self.reads_data or view.floor):
            require_offline_bound(lowering)

    @cached_property
    def distribution(self) -> Array | None:  # type: ignore[override]
        return None if self.lowering.modes is None else self.lowering.modes.distribution

    def under(self, rule: Rule, **changes: Any) -> "LoopMethod":
        method = type(self)(self.problem, replace(self.view, **changes), rule)
        method.name, method.proposal, method.keeps_own_gains = self.name, self.proposal, self.keeps_own_gains
        return method

    def in_view(self, **changes: Any) -> "LoopMethod":
        return self if replace(self.view, **changes) == self.view else self.under(self.rule, **changes)

    def running(self) -> "LoopMethod":
        # Factors that were given suit the mean over the losses.
        rule = replace(self.rule, joins=self.rule.without_factors()) if self.system.links.loses else self.rule
        return self.under(rule, **RUNNING)

    def restarted(self) -> "LoopMethod":
        return self.under(self.rule.restarted())

    def start(self) -> Array:
        return self.rule.start(self.lowering)

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        return self.rule.move(self.lowering, k, bound, usable, sample)

    def bound_of(self, state: Array) -> Array:
        return self.rule.bound_of(self.lowering, super().bound_of(state))

    def schedule(self, first: int, count: int) -> Schedule | None:
        lowering = self.lowering
        return (
            lowering.window(first, count).schedule(count)
            if lowering.traits.scheduled and not self.rule.carries_more
            else None
        )

    def state_excess(self, k: int) -> float:
        return self.lowering.state_excess(k, state_counts=not self.rule.carries_plant)

    def promise(self) -> tuple[Guarantee, list[str]]:
        return promise(self)

    def cautions(self) -> list[str]:
        clipping = self.lowering.clipping if self.view.clipping else None
        return super().cautions() if clipping is None else [clipping.advice(), *super().cautions()]
