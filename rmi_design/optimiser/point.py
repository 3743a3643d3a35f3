"""One value of all the unknowns, and the slope of a cost there.

The unknowns are the gains' free entries and the bounded terms' multipliers. Each term has one in the bound on the
variances at every step, which a score sets, and one in gamma, which moves by its logarithm.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..loop.inflation import Inflated, inflated_moments
from ..loop.inputs import Innovations, InputMoments, driven, in_windows, innovations, times_signals, white
from ..loop.state_space import ALL, ClosedLoop, StateSpace
from ..loop.sweeps import costs_to_go, moments
from ..loop.variance import VarianceLoop
from ..numerics.linalg import TINY, Array, diagonal, product
from .own import OwnDemands

# All the past states together weigh this share of the error. With none, a row that is hardly read gets huge gains.
PAST = 1e-3


def over_modes(stack: Array) -> Array:
    """The sum over the modes of a stack [k, mode, row, column]; any other stack as it is."""
    return stack.sum(axis=1) if stack.ndim == 4 else stack


def in_modes(loop: StateSpace, stack: Array) -> Array:
    """A stack over k that is the same in every mode."""
    return stack if loop.modes is None else stack[:, None]


@dataclass(eq=False)
class Point:
    """`mask` marks the free entries of a gain. Everything that follows from the unknowns is worked out once.

    With `own` demands, the gains keep their constraints, and `penalty` is at least theirs.
    """

    variance: VarianceLoop
    mask: Array
    gains: Array
    scores: Array
    multipliers: Array
    own: OwnDemands | None = None
    penalty: float = 0.0
    # The moments of a point nearby, from which those under Petersen's rule are found sooner.
    near: Array | None = None
    # Whether it is a step from another point, and has yet to be left.
    is_trial: bool = field(default=False, init=False)
    # What each requirement has worked out here.
    known: dict[Any, Any] = field(default_factory=dict, init=False)
    # Whether its trace has them, as a sum of absolute values does.
    has_kinks = False

    def moved(self, step: Array, added_penalty: float = 0.0) -> "Point":
        gains, count = self.gains.copy(), len(self.gains) * int(self.mask.sum())
        gains[:, self.mask] += step[:count].reshape(len(gains), -1)
        scores, logarithms = np.split(step[count:], [self.scores.size])
        scores, multipliers = self.scores + scores.reshape(self.scores.shape), self.multipliers * np.exp(logarithms)
        near = None if self.variance.independent is None else self.moments
        penalty = self.penalty + added_penalty
        trial = replace(self, gains=gains, scores=scores, multipliers=multipliers, penalty=penalty, near=near)
        trial.is_trial = True
        return trial

    def step_from(self, other: "Point") -> Array:
        parts = (
            (self.gains - other.gains)[:, self.mask],
            self.scores - other.scores,
            np.log(self.multipliers / other.multipliers),
        )
        return np.concatenate([np.ravel(part) for part in parts])

    @cached_property
    def shares(self) -> Array:
        return self.variance.shares(self.scores)

    @cached_property
    def closed(self) -> ClosedLoop:
        return self.variance.joined(self.shares).closed(self.gains)

    @cached_property
    def moments(self) -> Array | None:
        """Of eta, for k = 0..N. None if they have no bound."""
        start, terms = self.variance.start, self.variance.independent
        if terms is not None:
            return inflated_moments(self.closed, terms, self.shares, start, self.near)
        return moments(self.closed.restricted(), driven(self.closed, white(self.closed.loop)), start)

    @cached_property
    def inflated(self) -> Inflated | None:
        """Under Petersen's rule, the steps about these moments."""
        terms = self.variance.independent
        return (
            None
            if terms is None or self.moments is None
            else Inflated(self.closed, terms, self.shares, self.moments[:-1])
        )

    @cached_property
    def bounds(self) -> Array:
        """On the error, for k = 1..N."""
        assert self.moments is not None
        size = self.variance.states
        return over_modes(self.moments[1:])[:, :size, :size]

    @cached_property
    def weights(self) -> Array:
        """Of each entry of eta in the mean trace. Where gains are free, the past states count a little too."""
        states, size = self.variance.states, self.variance.loop.size
        past = PAST * states / max(len(self.mask) - states, 1) if self.mask.any() else 0.0
        return np.where(np.arange(size) < states, 1.0, past * (np.arange(size) < len(self.mask)))

    @cached_property
    def mean_trace(self) -> float:
        if self.moments is None:
            return np.inf
        return max(float((diagonal(over_modes(self.moments[1:])) @ self.weights).mean()), TINY)

    def add_trace(self, slope: "Slope", weight: float) -> None:
        """Add the slope of `weight` times the sum of the traces."""
        slope.costs += weight * np.diag(self.weights)

    @property
    def unit(self) -> float:
        """The change of the mean trace that moves the objective by 1."""
        return self.own.unit if self.own is not None and self.own.penalised else self.mean_trace

    @property
    def objective(self) -> float:
        """The logarithm of the mean trace. A penalty can be negative, so with one it is their sum, in a fixed unit."""
        if self.own is not None and self.own.penalised:
            return (self.mean_trace + self.penalty) / self.own.unit
        return float(np.log(self.mean_trace))

    @property
    def inputs(self) -> InputMoments:
        """The moments of nu, for k = 0..N-1."""
        assert self.moments is not None
        return white(self.closed.loop, self.moments[:-1]) if self.inflated is None else self.inflated.inputs()

    @cached_property
    def steps(self) -> Innovations:
        return innovations(self.closed.loop, self.inputs)

    def forget(self) -> None:
        """Drop what was worked out for every step. A descent needs that of one point at a time."""
        self.known.clear()
        self.is_trial = False
        for name in ("closed", "moments", "inflated", "bounds", "steps"):
            vars(self).pop(name, None)

    def cost_to_go(self, costs: Array) -> Array:
        """For the sum over k of tr(costs[k] moments[k]), on eta's first entries. Raises LinAlgError if unbounded."""
        size, states = self.closed.loop.size, costs.shape[-1]
        on_eta = np.zeros((len(self.gains), size, size))
        on_eta[:, :states, :states] = costs
        if (
            weights := costs_to_go(self.inflated or self.closed.restricted(), in_modes(self.closed.loop, on_eta))
        ) is None:
            raise np.linalg.LinAlgError
        return weights


def term_sizes(point: Point, weights: Array) -> Array:
    """What each joined term adds to the cost that has this cost-to-go."""
    closed, nu = point.closed, point.inputs

    def by_signal(k: slice) -> Array:
        return diagonal(times_signals(closed.loop, k, nu, closed.on_signals(k, weights[k])))

    return in_windows(closed.loop, by_signal) @ point.variance.members.T


class Curvature(NamedTuple):
    """The cost's second derivative in one step's gain is about 2 tr(rows dK columns dK'). Both are stacks."""

    rows: Array
    columns: Array


class Slope:
    """Gathers a cost's gradient, and an estimate of its curvature within each step.

    `costs` are weights on the moments of eta. They share one backward pass, which `finish` takes.
    """

    def __init__(self, point: Point) -> None:
        self.point = point
        self.costs = np.zeros((len(point.gains), point.variance.loop.size, point.variance.loop.size))
        self.gradient, self.entrywise = np.zeros((2, *point.gains.shape))
        self.curvatures: list[Curvature] = []
        # The first and the second derivative in each score, and in each multiplier's logarithm.
        self.scores, self.multipliers = np.zeros((2, *point.scores.shape)), np.zeros((2, len(point.multipliers)))

    def add_steps(self, closed: ClosedLoop, steps: Innovations, weights: Array) -> None:
        """Add the sum over k of tr(weights[k] steps[k](K)), whose gradient is 2 W (K S - cross)."""
        self.curvatures.append(self.of_steps(closed, steps, weights, weights, ALL))

    def of_steps(self, closed: ClosedLoop, steps: Innovations, weights: Array, stiffness: Array, k: slice) -> Curvature:
        """The same for the steps k. Their curvature has `stiffness` for the weights, and is left to the caller."""
        errors = slice(len(self.point.mask))
        gradient = 2 * weights @ (product(closed.K, steps.S) - steps.cross)
        if steps.gain_variance is not None:
            entrywise = 2 * diagonal(weights)[..., None] * steps.gain_variance[..., None, :]
            gradient = gradient + entrywise * closed.K
            self.entrywise[k] += over_modes(entrywise)[:, errors]
        self.gradient[k] += over_modes(gradient)[:, errors]
        rows = stiffness[..., errors, errors]
        if closed.loop.modes is None:
            return Curvature(np.ascontiguousarray(rows), steps.S)
        return Curvature((closed.loop.modes.chances[..., None, None] * rows).sum(axis=1), steps.S.sum(axis=1))

    def _add_scores(self, weights: Array) -> None:
        """Term j adds s_j = M_j / share_j to the cost. Raising its score takes that off, and adds to the others."""
        point = self.point
        if point.inflated is None:
            # The shares of a join sum to 1, so with S = sum s the others gain tau_j S.
            sizes = np.abs(term_sizes(point, weights))
            added = bend = point.shares * point.variance.totals(sizes)
        else:
            added, sizes = np.abs(point.inflated.costs(ALL, point.closed.backward(ALL, weights)))
            bend = added * (1 + 2 * point.inflated.pressure())
        self.scores += [added - sizes, bend + sizes]

    def finish(self) -> Array:
        """The gradient in all the unknowns."""
        point = self.point
        if self.costs.any():
            weights = point.cost_to_go(self.costs)
            self.add_steps(point.closed, point.steps, weights)
            if point.scores.size:
                self._add_scores(weights)
        return np.concatenate([self.gradient[:, point.mask].ravel(), self.scores[0].ravel(), self.multipliers[0]])
