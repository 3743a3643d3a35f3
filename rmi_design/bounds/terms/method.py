"""One step of the bound, for either way of storing a moment.

With e the error of the stacked state, every problem fits

    prediction error = A e + n + sum_j r_j          sample = H s + m + sum_i d_i + m'

where n, m and m' are white, and the r_j and d_i may be correlated with anything earlier.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...effects.base import KINDS
from ...effects.plant.nonlinearity import Remainder
from ...effects.terms import (
    Arrival,
    BoundedError,
    GainNoise,
    NetworkError,
    SignalGain,
    StateGain,
    UncertainGain,
    WhiteError,
    require_known,
)
from ...errors import ProblemError
from ...gains.joined import Joined
from ...gains.mixture import Mixture
from ...gains.quadratic import Step
from ...numerics.clock import at
from ...numerics.joining import entrywise, join, join_weights, side_by_side, weighted_sum
from ...numerics.linalg import Array, inner, times
from ...numerics.rounding import Rounding
from ...system.links import Links
from ...system.problem import Problem
from ..base import READS_DATA, Guarantee, Move, QuadraticMethod, Sample
from .algebra import Algebra, Outputs
from .clipping import Clipping, forecast
from .losses import Bursts, thinned
from .plant import KEPT_STEPS, Forcing, PlantBound
from .settled import OrbitPlant, SettledPlant
from .uncorrected import Uncorrected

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


class Metrics(NamedTuple):
    """For each step, the cost-to-go of the next bound, and that of the prediction's."""

    following: Array
    predicted: Array


class Multipliers(NamedTuple):
    """The factors 1 / tau that the optimiser chose, for the plant's join and for the correction's."""

    plant: Array
    correction: Array


class Alternative(ABC):
    """Another recursion for the same estimator, with a state of its own. Its bound holds too."""

    # Whether that state has the true state's moments, so that `PlantBound` is not asked for them.
    carries_plant: ClassVar[bool] = False

    @abstractmethod
    def start(self, bound: Array) -> Array:
        """Its state at k = 0, given the method's own bound there."""

    @abstractmethod
    def move(self, method: "TermMethod", k: int, state: Array, usable: Array | None) -> Move:
        """As `QuadraticMethod.move`, with no data."""

    @abstractmethod
    def bound_of(self, state: Array) -> Array:
        """The bound on the error, in the method's layout."""


class TermMethod(QuadraticMethod):
    """With `floor`, uncertain parameters are zero, noises take their lower bounds, and rounding errs downwards."""

    algebra_type: ClassVar[type[Algebra]]
    metrics: Metrics | None = None
    multipliers: Multipliers | None = None
    alternative: Alternative | None = None

    def __init__(self, problem: Problem, online: bool = False, floor: bool = False) -> None:
        super().__init__(problem, online)
        system = self.system
        require_known(system.terms, COVERED, f'method="{self.name}"')
        self.links, self.floor = system.links, floor
        self.covers_clipping = self._arrivals_known = False
        self.unread = problem._unread if self.dense and not online else None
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
        self.algebra.kept = None if self.unread is None else self.unread.kept
        keep_history = self.dense and self.system.horizon <= KEPT_STEPS and not self.system.clock.infinite
        self.plant = plant_type(self.algebra, self.floor, keep_history)

    @property
    def law(self) -> Array | None:  # type: ignore[override]
        return None if self.bursts is None else self.bursts.modes.law

    def start(self) -> Array:
        bound = self.algebra.stacked(self._starting_bound())
        if self.alternative is not None:
            return self.alternative.start(bound)
        return bound if self.law is None else np.tile(bound, (len(self.law), 1, 1))

    def varied(
        self,
        metrics: Metrics | None = None,
        alternative: Alternative | None = None,
        multipliers: Multipliers | None = None,
    ) -> Self:
        """The method with joins that look ahead, with another recursion, or with given multipliers."""
        method = copy(self)
        method.metrics, method.alternative, method.multipliers = metrics, alternative, multipliers
        return method

    def restarted(self) -> Self:
        return self.varied(self.metrics, multipliers=self.multipliers)

    def bound_of(self, state: Array) -> Array:
        return super().bound_of(state) if self.alternative is None else self.alternative.bound_of(state)

    @property
    def joins(self) -> bool:
        """Whether some term has an unknown correlation with the error."""
        return not (self.plant.white and self.links.white) or self.covers_clipping

    @property
    def _plant_is_carried(self) -> bool:
        return self.alternative is not None and self.alternative.carries_plant

    @abstractmethod
    def _starting_bound(self) -> Array:
        """On the current state."""

    @property
    def time_invariant(self) -> bool:
        own_errors_vary = any(
            error.varies for chain in self.links.chains for error in chain.errors if error.source not in KINDS
        )
        return self.system.clock.infinite and not own_errors_vary and (self._plant_is_carried or not self.needs_state)

    def given_arrivals(self) -> Self:
        method = copy(self.whole())
        method._arrivals_known, method.bursts = True, None
        # They were chosen for the mean over the losses.
        method.multipliers = None if self.links.loses else self.multipliers
        return method

    def whole(self) -> Self:
        if self.unread is None:
            return self
        method = copy(self)
        method.unread = None
        method._use(self.rounding, PlantBound)
        return method

    def _settled_plant(self) -> SettledPlant:
        key = ("settled", self.bound_name, self.rounding)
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

    def state_excess(self, k: int) -> float:
        if self.clipping is not None and (k < len(self.clipping.early) or self.clipping.outlasted):
            return np.inf
        if self._plant_is_carried or not self.needs_state:
            return 1.0
        return self._settled_plant().excess(k, self.plant.state(k))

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

    def _second(self, k: int, estimate: Array | None, bound: Array) -> Array:
        """A bound on E[s s']: offline from the state's own recursion, online from s = estimate + error."""
        return self.plant.state(k).second if estimate is None else join([self.algebra.outer(estimate), bound])

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        plant = self.plant
        if self.links.encodes and isinstance(plant, SettledPlant):
            plant.state(k)  # raises if the encoded signal has no steady bound
        if self.alternative is not None:
            return self.alternative.move(self, k, bound, usable)
        given = self._given(k, usable)
        if self.bursts is not None:
            usable = self.bursts.arrives if usable is None else self.bursts.arrives & usable
        if sample is None:
            forcing, point = plant.offline_forcing(k), self.offline_point(k)
        else:
            forcing = plant.forcing(k, self._second(k, sample.estimate, bound) if plant.reads_state else None)
            point = sample.estimate
        A, errors = plant.transition(k, bound, point, online=sample is not None, apart=given is not None)
        forcing = Forcing(forcing.noise, errors + forcing.errors)
        prepared = self._after_prediction if self.system.form.predicts_first else self._before_prediction
        parts, centre = prepared(k, bound, A, forcing, sample, None if given is None else given.plant)
        step = self._corrected(k, parts, usable, None if given is None else given.correction)
        if self.bursts is not None:
            step = Mixture(step, self.bursts.modes.law, self.bursts.modes.earlier)
        return Move(step, centre, A if self.system.form.predicts_first else None)

    def offline_point(self, k: int) -> Array:
        """Where f is linearised when there are no data."""
        return self.plant.state(k).nominal if self._needs_trajectory else np.zeros(self.system.states.total)

    def _given(self, k: int, usable: Array | None) -> Multipliers | None:
        """The multipliers of step k. They suit no step that misses a sample."""
        if self.multipliers is None:
            return None
        fresh = self.links.scheduled(self.system.form.sampled(k))
        if usable is not None and not (usable.all() if fresh is None else np.array_equal(usable, fresh)):
            return None
        return Multipliers(*(at(stack, k) for stack in self.multipliers))

    def _after_prediction(
        self, k: int, bound: Array, A: Array, forcing: Forcing, sample: Sample | None, weights: Array | None
    ) -> tuple[Uncorrected, Array | None]:
        """P- = join(A P A', r_j) + n,   then   P(k+1) = join((I - K H) P- (I - K H)' + K m K', K d_i K') + K m' K'."""
        predicted = self.algebra.moved(A, bound)
        if forcing.errors:
            parts = [predicted, *forcing.errors]
            if weights is None:
                # Each term is sized by its trace now and one step on: the plain trace undervalues what grows.
                ahead = np.eye(A.shape[-1]) + times(A.mT, A) if self.metrics is None else at(self.metrics.predicted, k)
                weights = join_weights(side_by_side(inner(ahead, part) for part in parts))
            predicted = weighted_sum(weights, parts)
        predicted = predicted + forcing.noise
        outputs, centre = self.outputs(k, predicted, sample)
        return Uncorrected(predicted, outputs), centre

    def _before_prediction(
        self, k: int, bound: Array, A: Array, forcing: Forcing, sample: Sample | None, weights: Array | None
    ) -> tuple[Uncorrected, Array | None]:
        """P(k+1) = join((A - K H) P (A - K H)' + K m K', K d_i K', join(r_j)) + K m' K' + n."""
        outputs, centre = self.outputs(k, bound, sample)
        drift = None
        if forcing.errors:
            metric = None if self.metrics is None else at(self.metrics.following, k)
            drift = join(forcing.errors, metric) if weights is None else weighted_sum(weights, forcing.errors)
        return Uncorrected(bound, outputs, A, drift, forcing.noise), centre

    def _corrected(self, k: int, parts: Uncorrected, usable: Array | None, weights: Array | None) -> Step:
        """The step as a function of the gain, on the outputs that count and arrive."""
        if self.system.correlation is not None:
            parts = parts.with_correlated_noise(self.algebra.cross(self.system.form.sampled(k)))
        outputs = parts.outputs.masked(None if usable is None else self.algebra.by_output(usable))
        step = replace(parts, outputs=self.with_losses(k, parts.P, outputs)).step(self.rounding)
        if isinstance(step, Joined) and (self.metrics is not None or weights is not None):
            step = replace(step, metric=None if self.metrics is None else at(self.metrics.following, k), given=weights)
        # A floor leaves gain noise out: it only adds error, and no one gain is then the best in every direction.
        size = 0.0 if self.floor else self.system.gain_noise
        return replace(step, gain_variance=size**2 * step.innovation()) if size else step

    @property
    def averages_losses(self) -> bool:
        return self.links.loses and not (self.online or self._arrivals_known)

    def with_losses(self, k: int, P: Array, outputs: Outputs) -> Outputs:
        if not self.averages_losses:
            return outputs
        # Padding is lost with the chance 1, which changes nothing.
        arrival = self.algebra.by_output(self.links.arrival(self.system.form.sampled(k)))
        return thinned(outputs, P, arrival, self.algebra.same_link)

    def outputs(self, k: int, bound: Array, sample: Sample | None) -> tuple[Outputs, Array | None]:
        """The sample that gains[k] reads, and its decoded value. `bound` is on the error at the sample's time."""
        form = self.system.form
        time = form.sampled(k)
        estimate = arrived = second = None
        if sample is not None:
            estimate = form.measured(sample.estimate, sample.prediction)
            arrived = (sample.received, sample.previous)
        if self.needs_power:
            second = self.algebra.stack_blocks(self._second(time, estimate, bound))
        return self.outputs_at(k, second, arrived)

    def outputs_at(
        self, k: int, second: Array | None, arrived: tuple[Array, Array] | None = None
    ) -> tuple[Outputs, Array | None]:
        """The same, from each node's second moment of s at the sample's time."""
        time = self.system.form.sampled(k)
        moments = self.links.moments(time, second, arrived, least=self.floor)
        if (clipped := self._clipped(k)) is not None:
            moments.add_error(entrywise(clipped))
        return self.algebra.outputs(time, moments), moments.centre

    def _clipped(self, k: int) -> Array | None:
        """The root mean square of what the encoders clip from the sample of gains[k], if the bound covers that."""
        clipping = self.clipping
        if clipping is not None and k < len(clipping.early) and not isinstance(self.plant, SettledPlant):
            return clipping.early[k]
        return at(clipping.size, k) if clipping is not None and self.covers_clipping else None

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
