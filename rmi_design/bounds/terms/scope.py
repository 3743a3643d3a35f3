"""What a bound on typed terms takes in, and what it guarantees. `TermMethod` adds its step."""

from copy import copy
from typing import ClassVar, Self

from ...effects.plant.nonlinearity import Remainder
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
from ...lowering.algebra import Algebra
from ...lowering.clipping import Clipping, forecast
from ...lowering.losses import Bursts
from ...lowering.plant import KEPT_STEPS, PlantBound
from ...lowering.settled import OrbitPlant, SettledPlant
from ...numerics.linalg import Array
from ...numerics.rounding import Rounding
from ...system.links import Links
from ...system.problem import Problem
from ..base import READS_DATA, Guarantee, QuadraticMethod

COVERED = (SignalGain, WhiteError, BoundedError, Arrival, StateGain, UncertainGain, Remainder, NetworkError, GainNoise)


PROMISES = {
    "constant": "The uncertain parameters that are marked constant do not change over time.",
    "gaussian": "The noises and the initial state are Gaussian.",
}


PROBED = (
    "These repeat with the period {period} for ever, which was checked only at some steps: {names}. A stack of one "
    "period needs no such condition, nor does an effect with varies = False."
)
FEEDBACK = (
    "The input_bound holds given the past losses too: either no input ever exceeds it, or the inputs do not depend "
    "on the losses. A controller that acts on the estimate does depend on them."
)


def promises_of(problem: Problem) -> list[str]:
    """Those that the user has made."""
    constant = any(any(term.constants()) for term in problem.system.uncertain_gains)
    return [name for name, made in zip(PROMISES, (constant, problem.noise == "gaussian"), strict=True) if made]


class TermScope(QuadraticMethod):
    """With `floor`, uncertain parameters are zero, noises take their lower bounds, and rounding errs downwards."""

    algebra_type: ClassVar[type[Algebra]]
    covered: ClassVar[tuple[type[Term], ...]] = COVERED
    # Whether its offline bound leaves out the unread modes.
    forgets: ClassVar[bool] = True

    def __init__(self, problem: Problem, online: bool = False, floor: bool = False) -> None:
        super().__init__(problem, online)
        system = self.system
        if system.switched and Switches not in self.covered:
            raise ProblemError('this method does not cover Switching; only the built-in method="tight" does')
        require_known(system.terms, self.covered, f'method="{self.name}"')
        self.links, self.floor = system.links, floor
        self.covers_clipping = self._arrivals_known = False
        self.unread = problem._unread if self.dense and self.forgets and not online else None
        self._use(
            Rounding.DOWN if floor else Rounding.UP, OrbitPlant if floor and system.clock.infinite else PlantBound
        )
        f = system.f
        # An f with no global bound is linearised along the state's trajectory.
        self._needs_trajectory = f is not None and not all(each.bounded for each, _ in f.groups)
        self.needs_state = self.plant.reads_state or self.links.uses_power or self.links.encodes
        self._state_unknown = system.inputs.count > 0 and (self._needs_trajectory or not system.inputs.bounded)
        data_helps = not self.links.white or bool(self.plant.uncertain_gains) or (f is not None and f.reads_point)
        self.reads_data = online and (data_helps or (self._state_unknown and self.needs_state))
        self.needs_power = self.links.needs_power(decoding=self.reads_data)
        self.bursts = None if online else self._bursts_of(self.links)
        if not (self.reads_data or floor):
            self._require_offline_bound()

    def _bursts_of(self, links: Links) -> Bursts | None:
        return Bursts.of(links)

    def _require_offline_bound(self) -> None:
        system = self.system
        if self._needs_trajectory and (system.clock.infinite or system.inputs.count):
            raise ProblemError(
                "f has no global bound, so fixed gains are designed along the plant's trajectory, which is not "
                "known with an infinite horizon or a run-time input; give lipschitz, a sector or amplitude, or use "
                "online gains"
            )
        if self.links.aperiodic is not None and not self.online:
            raise self.links.aperiodic
        if self.needs_state and self._state_unknown:
            raise ProblemError(
                "the error scales with the state here, so its bound depends on the run-time input; give each node "
                "with a Bu its input_bound, or use online gains"
            )

    def _use(self, rounding: Rounding, plant_type: type[PlantBound]) -> None:
        self.rounding = rounding
        self.algebra = self.algebra_type(self.system, rounding)
        if self.unread is not None:
            self.algebra.kept, self.algebra.usable = self.unread.kept, self.unread.usable
        keep_history = self.dense and self.system.horizon <= KEPT_STEPS and not self.system.clock.infinite
        self.plant = plant_type(self.algebra, self.floor, keep_history)

    @property
    def law(self) -> Array | None:  # type: ignore[override]
        return None if self.bursts is None else self.bursts.modes.law

    @property
    def joins(self) -> bool:
        """Whether some term has an unknown correlation with the error."""
        return not (self.plant.white and self.links.white) or self.covers_clipping

    def whole(self) -> Self:
        if self.unread is None:
            return self
        method = copy(self)
        method.unread = None
        method._use(self.rounding, PlantBound)
        return method

    def _settled_plant(self) -> SettledPlant:
        key = ("settled", self.bound_name, self.rounding, self.unread)
        if key not in self.system.derived:
            self.system.derived[key] = SettledPlant(self.algebra, nominal=False, keep_history=True)
        return self.system.derived[key]

    def settled(self) -> Self:
        method = copy(self)
        method.plant = self._settled_plant()
        return method

    def transient(self) -> Self:
        method = copy(self)
        method._use(self.rounding, PlantBound)
        return method

    def unrounded(self) -> Self:
        method = copy(self)
        method._use(Rounding.NEAREST, PlantBound)
        return method

    @property
    def clipping(self) -> Clipping | None:
        """What the encoders are expected to clip. It owes nothing to the gains, so the system keeps it."""
        if self.floor or not self.links.encodes or self._state_unknown:
            return None
        key = ("clipping", self.bound_name)
        if key not in self.system.derived:
            plant = (
                PlantBound(self.algebra, nominal=False, keep_history=False)
                if self.system.clock.infinite
                else self.plant
            )
            self.system.derived[key] = forecast(plant, self._settled_plant() if self.system.clock.infinite else None)
        return self.system.derived[key]

    def covering_clipping(self, gains: Array, bounds: Array) -> Self | None:
        clipping = self.clipping
        if clipping is None or self.covers_clipping or not clipping.matters(self.algebra, gains, bounds):
            return None
        method = copy(self)
        method.covers_clipping = True
        return method

    @property
    def averages_losses(self) -> bool:
        return self.links.loses and not (self.online or self._arrivals_known)

    def _is_exact(self) -> bool:
        certain = self.plant.white and not any(term.uncertain for term in self.plant.state_gains)
        certain &= self.plant.centred or not self.needs_state
        # A settled bound has forgotten its start.
        return certain and self.links.exact and (self.system.clock.infinite or not self.system.has_bound0)

    def link_assumptions(self) -> list[str]:
        texts = self.links.assumptions(self.covers_clipping)
        return texts if self.clipping is None else [*texts, self.clipping.assumption(self.covers_clipping)]

    def cautions(self) -> list[str]:
        if self.covers_clipping and self.clipping is not None:
            return [self.clipping.advice(), *super().cautions()]
        return super().cautions()

    @property
    def uses_input_bound(self) -> bool:
        return self.system.inputs.count > 0 and self.needs_state and not self.reads_data

    def _conditions(self) -> list[str]:
        """What the bound needs, and the toolbox cannot check."""
        problem, system, found = self.problem, self.system, []
        probed = system.clock.probed | problem.constraints.clock.probed | problem.weights.clock.probed
        if not self.online:
            probed |= set(self.links.own_errors)
        if system.clock.infinite and system.f is not None and self.needs_state and not self.reads_data:
            probed |= {f.where for f, _ in system.f.groups if f.seems_to_repeat and not f.repeats_provably}
        if probed:
            found.append(PROBED.format(names="; ".join(sorted(probed)[:4]), period=system.horizon))
        # A bound that is conditional on past losses needs the input's size given those losses.
        given_losses = self.law is not None or (self.links.loses and not self.averages_losses)
        if self.uses_input_bound and given_losses:
            found.append(FEEDBACK)
        if self.clipping is not None and self.clipping.outlasted:
            found.append(f"The encoders clip no more after step {len(self.clipping.early):,}, where the forecast ends.")
        return found

    def promise(self) -> tuple[Guarantee, list[str]]:
        f = self.system.f
        about_f, covered = ([], True) if f is None else f.assumptions(self.reads_data)
        assumptions = [*self.link_assumptions(), *about_f]
        if not self.online:
            assumptions += [PROMISES[name] for name in promises_of(self.problem)]
        if self.uses_input_bound:
            assumptions.append("At every step, the root mean square of each run-time input is within its input_bound.")
        conditions = self._conditions()
        assumptions += conditions
        if self.reads_data:
            return "conditional", [READS_DATA, *assumptions]
        if not covered:
            return "conditional", [*assumptions, "The estimate stays near the noise-free trajectory."]
        if self.covers_clipping or conditions:
            return "conditional", assumptions
        return "exact" if self._is_exact() else "guaranteed", assumptions
