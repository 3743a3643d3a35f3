"""The loop of an estimator's error e, which every bound reads:

    prediction error    p      = A e + n + sum_j r_j
    innovation          i      = g o (H e + sum_j c_j + m + sum_j d_j + m'),        with p for e in the filter form
    next error          e(k+1) = p - K i

The noises n, m and m' are white. The r_j, c_j and d_j are bounded terms, which may be correlated with all that stands
before them. The c_j are what H leaves of a curved sensor. An entry of g is 1 if that sample arrives, and else 0.

A loop is one step, or a window of steps. In a window each matrix is a stack over k, and a constant is stored once.
Further axes are a batch: of modes, of runs, of nodes or of cells.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..gains.quadratic import Quadratic, Step
from ..gains.schedule import Schedule
from ..numerics.clock import at, over
from ..numerics.linalg import Array, diagonal, joined_columns, joint_moment, outer, sandwich, times
from ..numerics.rounding import Rounding, rounded_sandwich
from .bounded import Bounded, Mapped, young
from .modes import ModalStep, Modes
from .young import Joined


class Joins(NamedTuple):
    """How Young's inequality weighs its terms, in the prediction and in the correction.

    Either the factors 1 / tau are given; or they minimise the cost-to-go of the `predicted` and the `following` error.
    With neither they look no further than the step.
    """

    prediction: Array | None = None
    correction: Array | None = None
    predicted: Array | None = None
    following: Array | None = None

    def at(self, k: int) -> "Joins":
        return Joins(*(None if stack is None else at(stack, k) for stack in self))


GREEDY = Joins()


class Prediction(NamedTuple):
    """p = A e + n + the `bounded` terms, where n has the moment Q."""

    A: Array
    Q: Array
    bounded: tuple[Bounded, ...] = ()

    def moment(self, P: Array, joins: Joins, rounding: Rounding) -> Array:
        """join(A P A', the r_j) + Q."""
        moved = rounded_sandwich(self.A, P, rounding)
        if not self.bounded:
            return moved + self.Q
        # Each term is sized by its trace now and one step on: the plain trace undervalues what grows.
        metric = np.eye(P.shape[-1]) + times(self.A.mT, self.A) if joins.predicted is None else joins.predicted
        return young([Bounded(moved), *(term.sized(P) for term in self.bounded)], metric, joins.prediction) + self.Q

    def with_state(self, A: Array, terms: Bounded | None = None, shift: Array | None = None) -> "Prediction":
        """That of [e; s], where the state s moves by this A. The noise drives both, and so does `shift` s.

        So do the `terms`, which read s. They take the place of the bounded terms.
        """
        size = self.A.shape[-1]
        errors, state = np.split(np.eye(size + A.shape[-1]), [size])
        both, reading = errors.T + state[:size].T, state[:size]
        moved = errors.T @ self.A @ errors + state.T @ A @ state + (0.0 if shift is None else both @ shift @ reading)
        bounded = () if terms is None else (replace(terms, into=both @ terms.into, reads=terms.reads @ reading),)
        return Prediction(moved, sandwich(both, self.Q), bounded)


def _thinned(terms: Bounded, together: Array) -> Bounded:
    """Each term is on one link, whose outputs arrive together unless it is known which do."""
    if terms.into is None:
        return terms.mapped(lambda size: together * size)
    return replace(terms, into=diagonal(together)[..., None] ** 0.5 * terms.into)


class Outputs(NamedTuple):
    """The moments of m and m' are `inside` and `apart`, `errors` are the d_j, and `curved` the c_j, which read e.

    `cross` is E[n m']. In the filter form the last block of e holds that n.
    """

    H: Array
    inside: Array
    apart: Array | None = None
    errors: Bounded | None = None
    cross: Array | None = None
    curved: Bounded | None = None

    @property
    def white(self) -> Array:
        return self.inside if self.apart is None else self.inside + self.apart

    @property
    def error_moment(self) -> Array | None:
        """Each d_j's, along the diagonal."""
        return None if self.errors is None else self.errors.size

    @property
    def counts(self) -> list[int]:
        """Of the d_j, and of the c_j."""
        return [0 if terms is None else terms.count for terms in (self.errors, self.curved)]

    def scaled(self, mean: Array, together: Array) -> "Outputs":
        """Times a g that is independent of it all, with E g = mean and E[g g'] = together, but for H's scatter."""
        apart = None if self.apart is None else together * self.apart
        errors, curved = (terms and _thinned(terms, together) for terms in (self.errors, self.curved))
        cross = None if self.cross is None else self.cross * mean[..., None, :]
        return Outputs(mean[..., None] * self.H, together * self.inside, apart, errors, cross, curved)

    def sized(self, P: Array) -> "Outputs":
        """With the c_j among the errors, given the bound on what they read. They owe nothing to this sample's noise."""
        if self.curved is None:
            return self
        terms, linear = self.curved.sized(P), self._replace(curved=None)
        if self.errors is not None:
            return linear._replace(errors=self.errors.followed_by(terms))
        if self.cross is not None:
            return linear._replace(errors=terms)
        return linear._replace(inside=np.zeros(self.inside.shape[-2:]), apart=self.white, errors=terms)

    def masked(self, usable: Array | None) -> "Outputs":
        return self if usable is None else self.scaled(usable, usable[..., :, None] * usable[..., None, :])


class Arrivals(NamedTuple):
    """`chances` is E g. Outputs of the `same_link` share their g. If links are `exclusive`, at most one g is 1."""

    chances: Array
    same_link: Array
    exclusive: bool = False

    def covariance(self) -> Array:
        """cov g. Between two links it is zero, unless they exclude each other: then E[g g'] is."""
        within = self.same_link * (self.chances * (1 - self.chances))[..., None]
        return within - ~self.same_link * outer(self.chances) if self.exclusive else within

    def thinned(self, outputs: Outputs, P: Array) -> Outputs:
        """The outputs as a fixed gain meets them. With a = E g,

        E[(T - K g H) P (T - K g H)'] = (T - K a H) P (T - K a H)' + K (cov g o H P H') K'.
        """
        covariance = self.covariance()
        mean = outputs.scaled(self.chances, covariance + outer(self.chances))
        return mean._replace(inside=mean.inside + covariance * sandwich(outputs.H, P))


def _with_noises(step: Quadratic, outputs: Outputs) -> tuple[Quadratic, Outputs]:
    """Correlated noises become part of e: m does, and so does n if it is still to come."""
    assert outputs.cross is not None
    P, T, H, cross, inside = step.P, step.T, outputs.H, outputs.cross, outputs.inside
    size, count = cross.shape[-2:]
    if T is None or step.Q is None:
        P, T = joint_moment(P, cross, inside), np.eye(size, size + count)
    else:
        P = joint_moment(P, np.zeros((size, size + count)), joint_moment(step.Q, cross, inside))
        T, H = joined_columns([T, np.eye(size, size + count)]), joined_columns([H, np.zeros((count, size))])
    H = joined_columns([H, np.eye(count)])
    return Quadratic(P, H, T=T), outputs._replace(H=H, inside=np.zeros((count, count)), cross=None)


@dataclass(frozen=True, slots=True)
class Loop:
    """With `gain_noise`, each entry of K is applied times 1 + gain_noise xi. Bounds err towards their `rounding`."""

    plant: Prediction
    outputs: Outputs
    filter: bool
    arrivals: Arrivals | None = None
    gain_noise: float = 0.0
    modes: Modes | None = None
    rounding: Rounding = Rounding.UP

    def mapped(self, function: Mapped) -> "Loop":
        """With the function applied to each matrix of the plant and of the outputs."""
        (A, Q, bounded), (H, inside, apart, errors, cross, curved) = self.plant, self.outputs
        plant = Prediction(function(A), function(Q), tuple(term.mapped(function) for term in bounded))
        apart, cross = (None if moment is None else function(moment) for moment in (apart, cross))
        errors, curved = (terms and terms.mapped(function) for terms in (errors, curved))
        outputs = Outputs(function(H), function(inside), apart, errors, cross, curved)
        return replace(self, plant=plant, outputs=outputs)

    def at(self, j: int) -> "Loop":
        """Step j of a window."""
        arrivals = self.arrivals and self.arrivals._replace(chances=at(self.arrivals.chances, j))
        modes = self.modes and self.modes._replace(chances=at(self.modes.chances, j))
        loop = self.mapped(lambda stack: at(stack, j))
        return replace(loop, arrivals=arrivals, modes=modes) if arrivals or modes else loop

    def stacked(self) -> "Loop":
        """One step as a window."""
        arrivals = self.arrivals and self.arrivals._replace(chances=self.arrivals.chances[None])
        modes = self.modes and self.modes._replace(chances=self.modes.chances[None])
        return replace(self.mapped(lambda matrix: matrix[None]), arrivals=arrivals, modes=modes)

    def masked(self, usable: Array | None) -> "Loop":
        """Without the outputs that are not usable."""
        return self if usable is None else replace(self, outputs=self.outputs.masked(usable))

    def at_sample(self, P: Array, joins: Joins = GREEDY) -> Array:
        """A bound on the error that the sample reads, from one on e(k)."""
        P = P if self.modes is None else self.modes.given(P)
        return self.plant.moment(P, joins, self.rounding) if self.filter else P

    def in_gain(self, P: Array, joins: Joins = GREEDY) -> Step:
        """The next bound as a function of the gain, from the bound `at_sample`. With F = T - K H, it is

        join(F P F' + K m K', the K d_j K' and K c_j K', join(the r_j)) + K m' K' + Q.

        In the filter form T is I, and P already holds the r_j and Q. In the predictor form T is A.
        """
        plant, outputs, drift = self.plant, self.outputs.sized(P), None
        main = Quadratic(P, outputs.H) if self.filter else Quadratic(P, outputs.H, None, plant.A, plant.Q)
        if plant.bounded and not self.filter:
            drift = young([term.sized(P) for term in plant.bounded], joins.following, joins.prediction)
        if outputs.cross is not None:
            main, outputs = _with_noises(main, outputs)
        if self.arrivals is not None:
            outputs = self.arrivals.thinned(outputs, main.P)
        step: Quadratic | Joined
        if outputs.errors is None and drift is None:
            step = Quadratic(main.P, outputs.H, outputs.white, main.T, main.Q, self.rounding)
        else:
            none = np.zeros(outputs.inside.shape[-2:])
            inside, apart = (None, outputs.white) if outputs.errors is None else (outputs.inside, outputs.apart)
            carried = Quadratic(main.P, outputs.H, inside, main.T, rounding=self.rounding)
            errors, apart = outputs.errors or Bounded(none, none[:, :0]), none if apart is None else apart
            step = Joined(carried, errors, apart, drift, main.Q, joins.following, joins.correction)
        if self.gain_noise:
            step = replace(step, gain_variance=self.gain_noise**2 * step.innovation())
        return step if self.modes is None else ModalStep(step, self.modes)

    def mean_output(self) -> Array:
        """E g H."""
        return self.outputs.H if self.arrivals is None else self.arrivals.chances[..., None] * self.outputs.H

    def carry(self, gain: Array) -> Array:
        """The transition of the mean error. Modes are averaged as if they were independent."""
        A, corrected = self.plant.A, times(gain if self.modes is None else self.modes.own(gain), self.mean_output())
        carry = A - (times(corrected, A) if self.filter else corrected)
        return carry if self.modes is None else np.tensordot(self.modes.chances, carry, 1)

    def schedule(self, count: int) -> Schedule | None:
        """The steps of a window that has white noises alone. None if a link's error has joined them."""
        plant, outputs = self.plant, self.outputs
        if outputs.errors is not None:
            return None
        A, Q, H, V = (over(stack, 0, count) for stack in (plant.A, plant.Q, outputs.H, outputs.white))
        return Schedule(A, Q, H, V, self.filter)
