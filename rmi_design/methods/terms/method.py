"""One step of the bound, for either way of storing a moment.

With e the error of the stacked state, every problem fits

    prediction error = A e + n + sum_j r_j          sample = H s + m + sum_i d_i + m'

where n, m and m' are white, and the r_j and d_i may be correlated with anything earlier.
"""

from copy import copy
from typing import ClassVar, Self

import numpy as np

from ...effects.plant.nonlinearity import Remainder
from ...effects.terms import BoundedError, SignalGain, StateGain, UncertainGain, WhiteError, require_known
from ...gains.joined import Joined
from ...gains.quadratic import Quadratic, Step
from ...numerics.clock import at
from ...numerics.joining import entrywise, join, join_weights, side_by_side, weighted_sum
from ...numerics.linalg import Array, inner, times
from ...numerics.rounding import Rounding
from ...system.problem import Problem
from ..base import READS_DATA, Guarantee, Method, Move, Sample
from .algebra import Algebra, Outputs
from .clipping import Clipping, forecast
from .plant import KEPT_STEPS, Forcing, PlantBound

COVERED = (SignalGain, WhiteError, BoundedError, StateGain, UncertainGain, Remainder)


class TermMethod(Method):
    """With `floor`, uncertain parameters are zero, noises take their lower bounds, and rounding errs downwards."""

    algebra_type: ClassVar[type[Algebra]]

    def __init__(self, problem: Problem, online: bool = False, floor: bool = False) -> None:
        super().__init__(problem, online)
        system = self.system
        require_known(system.terms, COVERED, f'method="{self.name}"')
        self.links, self.floor = system.links, floor
        self._use(Rounding.DOWN if floor else Rounding.UP)
        data_helps = not self.links.white or bool(self.plant.uncertain_gains)
        self.reads_data = online and (data_helps or (system.f is not None and system.f.reads_point))
        self.needs_power = self.links.needs_power(decoding=self.reads_data)
        self.covers_clipping = False

    def _use(self, rounding: Rounding) -> None:
        self.rounding = rounding
        self.algebra = self.algebra_type(self.system, rounding)
        keep_history = self.dense and self.system.horizon <= KEPT_STEPS
        self.plant = PlantBound(self.algebra, self.floor, keep_history)

    def unrounded(self) -> Self:
        method = copy(self)
        method._use(Rounding.NEAREST)
        return method

    @property
    def clipping(self) -> Clipping | None:
        """What the encoders are expected to clip. It owes nothing to the gains, so the system keeps it."""
        if self.floor or not self.links.encodes:
            return None
        key = ("clipping", self.name)
        if key not in self.system.derived:
            self.system.derived[key] = forecast(self.plant)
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
        if sample is None:
            forcing = plant.offline_forcing(k)
            point = None if self.system.f is None else plant.state(k).nominal
        else:
            forcing = plant.forcing(k, self._second(k, sample.estimate, bound) if plant.reads_state else None)
            point = sample.estimate
        A, errors = plant.transition(k, bound, point, online=sample is not None)
        forcing = Forcing(forcing.noise, errors + forcing.errors)
        if self.system.form.predicts_first:
            return self._filter_move(k, bound, A, forcing, usable, sample)
        return self._predictor_move(k, bound, A, forcing, usable, sample)

    def _filter_move(
        self, k: int, bound: Array, A: Array, forcing: Forcing, usable: Array | None, sample: Sample | None
    ) -> Move:
        """P- = join(A P A', r_j) + n,   then   P(k+1) = join((I - K H) P- (I - K H)' + K m K', K d_i K') + K m' K'."""
        predicted = self.algebra.moved(A, bound)
        carry = A
        if forcing.errors:
            # Each term is sized by its trace now and one step on: the plain trace undervalues what grows.
            ahead = np.eye(A.shape[-1]) + times(A.mT, A)
            parts = [predicted, *forcing.errors]
            weights = join_weights(side_by_side(inner(ahead, part) for part in parts))
            predicted = weighted_sum(weights, parts)
            if weights.ndim == 1:
                carry = np.sqrt(weights[0]) * A
        predicted = predicted + forcing.noise
        outputs, centre = self._outputs(k, predicted, usable, sample)
        return Move(self._step(predicted, outputs), centre, carry)

    def _predictor_move(
        self, k: int, bound: Array, A: Array, forcing: Forcing, usable: Array | None, sample: Sample | None
    ) -> Move:
        """P(k+1) = join((A - K H) P (A - K H)' + K m K', K d_i K', r_j) + K m' K' + n."""
        outputs, centre = self._outputs(k, bound, usable, sample)
        drift = join(forcing.errors) if forcing.errors else None
        return Move(self._step(bound, outputs, A, drift, forcing.noise), centre)

    def _outputs(
        self, k: int, bound: Array, usable: Array | None, sample: Sample | None
    ) -> tuple[Outputs, Array | None]:
        """The sample that gains[k] reads, and its decoded value. `bound` is on the error at the sample's time."""
        form = self.system.form
        time = form.sampled(k)
        estimate = arrived = second = None
        if sample is not None:
            estimate = form.measured(sample.estimate, sample.prediction)
            arrived = (sample.received, sample.previous)
        if self.needs_power:
            second = self.algebra.stack_blocks(self._second(time, estimate, bound))
        moments = self.links.moments(time, second, arrived, least=self.floor)
        if self.covers_clipping:
            assert self.clipping is not None
            moments.add_error(entrywise(at(self.clipping.size, k)))
        counted = None if usable is None else self.algebra.by_output(usable)
        return self.algebra.outputs(time, moments).masked(counted), moments.centre

    def _step(
        self, P: Array, outputs: Outputs, T: Array | None = None, drift: Array | None = None, Q: Array | None = None
    ) -> Step:
        none = np.zeros(outputs.inside.shape[-2:])
        if outputs.errors is not None:
            main = Quadratic(P, outputs.H, outputs.inside, T, rounding=self.rounding)
            apart = none if outputs.apart is None else outputs.apart
            return Joined(main, outputs.errors, outputs.owners, V=apart, drift=drift, Q=Q)
        white = outputs.inside if outputs.apart is None else outputs.inside + outputs.apart
        if drift is not None:
            main = Quadratic(P, outputs.H, None, T, rounding=self.rounding)
            return Joined(main, none, outputs.owners[:, :0], V=white, drift=drift, Q=Q)
        return Quadratic(P, outputs.H, white, T, Q, self.rounding)

    def _is_exact(self) -> bool:
        certain = self.plant.white and not any(term.uncertain for term in self.plant.state_gains)
        return certain and self.links.exact and not self.system.has_bound0

    def link_assumptions(self) -> list[str]:
        texts = self.links.assumptions(self.covers_clipping)
        return texts if self.clipping is None else [*texts, self.clipping.assumption(self.covers_clipping)]

    def cautions(self) -> list[str]:
        if self.covers_clipping and self.clipping is not None:
            return [self.clipping.advice(), *super().cautions()]
        return super().cautions()

    def promise(self) -> tuple[Guarantee, list[str]]:
        f = self.system.f
        about_f, covered = ([], True) if f is None else f.assumptions(self.reads_data)
        assumptions = [*self.link_assumptions(), *about_f]
        if self.reads_data:
            return "conditional", [READS_DATA, *assumptions]
        if not covered:
            return "conditional", [*assumptions, "The estimate stays near the noise-free trajectory."]
        if self.covers_clipping:
            return "conditional", assumptions
        return "exact" if self._is_exact() else "guaranteed", assumptions
