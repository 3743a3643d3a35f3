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

from ...effects.base import KINDS, Effect
from ...gains.quadratic import Step
from ...loop.modes import Mixture
from ...loop.variance import VarianceLoop
from ...loop.young import Joined
from ...lowering.algebra import Outputs
from ...lowering.losses import thinned
from ...lowering.plant import Forcing
from ...lowering.settled import SettledPlant
from ...numerics.clock import at
from ...numerics.joining import entrywise, join, join_weights, side_by_side, weighted_sum
from ...numerics.linalg import Array, inner, times
from ..base import Move, Sample
from .scope import TermScope
from .uncorrected import Uncorrected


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


class TermMethod(TermScope):
    metrics: Metrics | None = None
    multipliers: Multipliers | None = None
    alternative: Alternative | None = None
    _is_typical = False
    # The variance of a white noise on each output that is not really there.
    softness: Array | None = None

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

    def typical(self) -> Self:
        """No bound, but a model of the error to expect: each link's error is white, and uniform within its limits."""
        method = self.varied()
        method._is_typical = True
        return method

    def own_loop(self) -> VarianceLoop | None:
        """Its steps as one loop, if they are not those of its system's tables."""
        return None

    def restarted(self) -> Self:
        return self.varied(self.metrics, multipliers=self.multipliers)

    def bound_of(self, state: Array) -> Array:
        return super().bound_of(state) if self.alternative is None else self.alternative.bound_of(state)

    @property
    def _plant_is_carried(self) -> bool:
        return self.alternative is not None and self.alternative.carries_plant

    @abstractmethod
    def _starting_bound(self) -> Array:
        """On the current state."""

    @property
    def time_invariant(self) -> bool:
        effects = (effect for chain in self.links.chains for effect in chain.effects)
        own_errors_vary = any(isinstance(each, Effect) and each.varies and each.kind not in KINDS for each in effects)
        return self.system.clock.infinite and not own_errors_vary and (self._plant_is_carried or not self.needs_state)

    def given_arrivals(self) -> Self:
        method = copy(self.whole())
        method._arrivals_known, method.bursts = True, None
        # They were chosen for the mean over the losses.
        method.multipliers = None if self.links.loses else self.multipliers
        return method

    def state_excess(self, k: int) -> float:
        if self.clipping is not None and (k < len(self.clipping.early) or self.clipping.outlasted):
            return np.inf
        if self._plant_is_carried or not self.needs_state:
            return 1.0
        return self._settled_plant().excess(k, self.plant.state(k))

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
        if self._is_typical and outputs.errors is not None:
            apart = outputs.errors / 3 + (0.0 if outputs.apart is None else outputs.apart)
            outputs = replace(outputs, errors=None, apart=apart)
        step = replace(parts, outputs=self.with_losses(k, parts.P, outputs)).step(self.rounding)
        if isinstance(step, Joined) and (self.metrics is not None or weights is not None):
            step = replace(step, metric=None if self.metrics is None else at(self.metrics.following, k), given=weights)
        # A floor leaves gain noise out: it only adds error, and no one gain is then the best in every direction.
        size = 0.0 if self.floor else self.system.gain_noise
        return replace(step, gain_variance=size**2 * step.innovation()) if size else step

    def with_losses(self, k: int, P: Array, outputs: Outputs) -> Outputs:
        if not self.averages_losses:
            return outputs
        # Padding is lost with the chance 1, which changes nothing.
        arrival = self.algebra.by_output(self.links.arrival(self.system.form.sampled(k)))
        return thinned(outputs, P, arrival, self.algebra.same_link, self.links.exclusive)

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
        if self.softness is not None:
            moments.add_white(np.diag(self.softness)[None])
        return self.algebra.outputs(time, moments), moments.centre

    def _clipped(self, k: int) -> Array | None:
        """The root mean square of what the encoders clip from the sample of gains[k], if the bound covers that."""
        clipping = self.clipping
        if clipping is not None and k < len(clipping.early) and not isinstance(self.plant, SettledPlant):
            return clipping.early[k]
        return at(clipping.size, k) if clipping is not None and self.covers_clipping else None
