"""An error covariance that no estimator beats."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ..effects.plant.nonlinearity import Remainder
from ..effects.terms import (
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
from ..gains.constraint import Constraint
from ..gains.mixture import Mixture
from ..gains.quadratic import Quadratic, unbatched
from ..methods.base import Unsettled
from ..methods.terms.tight import Tight
from ..numerics.clock import at
from ..numerics.linalg import HUGE, Array, diagonal, outer, trace
from ..numerics.rounding import Rounding, rounded_sandwich
from ..system.constraints import culprits
from ..system.problem import Problem
from .proof import ANY_ESTIMATOR, ANY_GAIN, PROVED, THIS_STRUCTURE, Proof, information_room, least_bound, when

ENDLESS_STEPS = 2000
# Where a variance falls below this share of an earlier one, rounding may have eaten into the floor. The
# recursion is monotone, so a smaller start also gives a floor, and loses fewer digits.
DIFFUSE = 1e-7
SHARES = (1e-3, 1e-6, 1e-9)
COVERED = (SignalGain, WhiteError, BoundedError, Arrival, StateGain, UncertainGain, Remainder, NetworkError, GainNoise)


class VarianceFloor:
    """`bounds[k]` lies below the error covariance of every estimator in the class `covers`."""

    def __init__(self, problem: Problem, until_broken: bool = False) -> None:
        """With `until_broken`, it may stop once a limit is refuted."""
        self._until_broken = until_broken
        self.problem, system = problem, problem.system
        require_known(system.terms, COVERED, "the variance floor")
        system.require_dense(2)
        self._steps: list[Quadratic] = []
        # Under an unknown input, or with no steady state, what scales with the state has no floor but zero.
        linear = system.f is None and system.links.white and not (system.inputs.count and system.state_drives_error)
        self.covers = ANY_GAIN if linear else ANY_ESTIMATOR
        recursion = self._centralised if linear else self._better_informed
        try:
            self.bounds = recursion(1.0)
        except Unsettled:
            self.covers, recursion = ANY_ESTIMATOR, self._better_informed
            self.bounds = recursion(1.0)
        variances = diagonal(self.bounds)
        if not system.clock.endless and (variances < DIFFUSE * np.maximum.accumulate(variances)).any():
            for share in SHARES:
                self._keep_higher(recursion(share))

    def _keep_higher(self, other: Array) -> None:
        count, limits = min(len(other), len(self.bounds)), self.problem.constraints
        both = (other[:count], self.bounds[:count])
        theirs, ours = (limits.usage(bounds, Rounding.DOWN) if limits else trace(bounds) for bounds in both)
        self.bounds[:count][theirs > ours] = other[:count][theirs > ours]

    def _refutes(self, k: int, bound: Array) -> bool:
        return any(limit.usage(bound, Rounding.DOWN) > PROVED for limit in self.problem.constraints.at(k))

    def _run(self, start: Array, advance: Callable[[int, Array], tuple[Array, Array]]) -> Array:
        """The floors from `start`, where `advance(k, state)` gives the next state and its floor.

        With no end to time the recursion rises from zero, so any period of it is a floor on the settled one.
        """
        system = self.problem.system
        period, endless = system.horizon, system.clock.endless
        state = 0 * start if endless else start
        size = system.states.total
        bounds = [(state if state.ndim == 2 else state[0])[:size, :size]]
        with np.errstate(all="ignore"):
            for k in range(period * max(2, ENDLESS_STEPS // period) if endless else period):
                state, bound = advance(k, state)
                if not np.abs(bound).max() < HUGE:
                    break
                bounds.append(bound[:size, :size])
                if self._until_broken and k % 8 == 0 and not endless and self._refutes(k + 1, bounds[-1]):
                    break
                settling = endless and len(bounds) % period == 1 % period and len(bounds) > 2 * period
                if settling and np.allclose(diagonal(bounds[-1]), diagonal(bounds[-1 - period]), rtol=1e-11, atol=0):
                    break
        if not endless:
            return np.array(bounds)
        last = (len(bounds) - 1) // period * period
        self._steps = self._steps[max(last - period, 0) : last]
        return np.array(bounds[max(last - period, 0) : last + 1])

    def _centralised(self, share: float) -> Array:
        """The Riccati recursion with every gain entry free, each noise at its least, and this share of the start.

        Under bursts, the gain may also depend on which links are down.
        """
        self._method = method = Tight(self.problem, floor=True)
        links, form = method.system.links, method.system.form

        def advance(k: int, state: Array) -> tuple[Array, Array]:
            step = method.move(k, state, links.scheduled(form.sampled(k)), None).step
            if isinstance(step, Mixture):
                each = np.array([least_bound(mode)[1] for mode in unbatched(cast(Quadratic, step.modes))])
                return step.carried(each), np.tensordot(step.law, each, 1)
            assert isinstance(step, Quadratic)
            if share == 1:
                self._steps.append(step)
            _, bound = least_bound(step)
            return bound, bound

        return self._run(share * method.start(), advance)

    def _better_informed(self, share: float) -> Array:
        """The Kalman filter of someone who is told more than the link delivers.

        They see every output before it is quantized, held or encoded, and all past states if there are
        delays, a nonlinear f or multiplicative noise. They know each fading factor, which by the posterior
        Cramer-Rao bound is worth no more than a constant one with the same mean square. Where a random
        gain is not one factor, they see the output without noise. They are told a sensor noise that is correlated
        with the process noise.
        """
        system = self.problem.system
        told_state = system.f is not None or system.lags > 0 or any(not term.uncertain for term in system.state_gains)
        strength = np.ones((system.clock.samples, system.outputs.total))
        noisy = np.ones(system.outputs.total)
        if system.correlation is not None:
            noisy[:] = 0.0
        for chain in system.links.chains:
            own = system.links.positions(chain).ravel()
            if chain.gains and system.sensor.source is not None:
                noisy[:] = 0.0
            elif chain.factor_rms is None:
                noisy[own] = 0.0
            else:
                strength[:, own] = chain.factor_rms[:, None]

        def measured(k: int, P: Array, A: Array | None = None, Q: Array | None = None) -> Array:
            H = at(strength, k)[:, None] * at(system.C.dense, k)
            V = outer(noisy) * at(system.sensor.dense, k)
            return least_bound(Quadratic(P, H, V, A, Q))[1]

        def advance(k: int, P: Array) -> tuple[Array, Array]:
            A = np.zeros(system.square.shape) if told_state else at(system.transition, k)
            Q = at(system.process.dense, k)
            if system.correlation is not None:
                rest = at(system.correlation.rest.dense, k)
                Q = rest @ rest.T
            if system.form.predicts_first:
                P = measured(k + 1, rounded_sandwich(A, P, Rounding.DOWN) + Q)
            else:
                P = measured(k, P, A, Q)
            return P, P

        # A trigger can still deliver y(0), which the filter form otherwise never reads.
        start = share * system.P0.dense[0]
        return self._run(measured(0, start) if system.form.predicts_first else start, advance)

    @cached_property
    def usage(self) -> Array:
        return self.problem.constraints.usage(self.bounds, Rounding.DOWN).clip(min=0.0)

    @property
    def trace(self) -> Array:
        """A floor that rounding has pushed below zero says no more than zero does."""
        return np.maximum(diagonal(self.bounds), 0.0).sum(axis=-1)

    @property
    def mean_trace(self) -> float:
        return float(self.trace[1:].mean()) if len(self.bounds) > self.problem.system.horizon else np.inf

    def proof(self, suspect: int | None = None) -> Proof | None:
        """The earliest proof. The structure's own argument is tried at the `suspect` step too."""
        broken = self.usage > PROVED
        first = int(np.argmax(broken)) if broken.any() else None
        if suspect and (first is None or suspect < first) and (proof := self._structured(suspect)):
            return proof
        if first is None:
            return None
        label, used, nodes = self.problem.constraints.blame(first, self.bounds[first])
        name = "the centralised Kalman filter" if self.covers == ANY_GAIN else "a better-informed Kalman filter"
        return Proof(
            label,
            first,
            nodes,
            f"even {name} needs {used:.7g} times {label} {when(self.problem.system, first)}",
            self.covers,
        )

    def _structured(self, k: int) -> Proof | None:
        """Weak duality for one step, taken from the floor's own covariance.

        If the best gain of the structure leaves a weighted mean of the usages above 1, no gain brings
        them all below 1. The weights are found by exponentiated gradient ascent.
        """
        if k > len(self._steps) or self.covers != ANY_GAIN or self._method.structure.mask.all():
            return None
        step, structure = self._steps[k - 1], self._method.structure
        if len(structure.free[0]) > 600 or information_room(step) < 1e-6:
            return None
        constraints = [c for c in self._method.constraints(k) if c.M.any()]
        history = np.zeros(step.cross.shape[:1] * 2)
        bound = step.bound(step.best_gain(structure))
        for rate in 8 / np.sqrt(np.arange(1, 61)):
            largest = max(float(c.usage(bound)) for c in constraints)
            if not largest > 0:
                return None
            history = history + rate * bound / largest
            weight = _softmax_weight(constraints, history)
            bound = step.bound(structure.solve_weighted(weight, step.cross, step.S))
            if (best := float(np.sum(weight * bound) - max(c.usage_allowance(bound) for c in constraints))) > 1 + 1e-6:
                worst = max(constraints, key=lambda c: float(c.usage(bound)))
                time = when(self.problem.system, k)
                reason = f"no gain of this structure needs less than {best:.7g} times {worst.label} {time}"
                nodes = culprits(constraints, bound, self.problem.system.states.owner)
                return Proof(worst.label, k, nodes, reason, THIS_STRUCTURE)
        return None


def _softmax_weight(constraints: list[Constraint], history: Array) -> Array:
    """W with tr(W P) a convex combination of usages, heaviest on those that `history` uses most."""
    parts = [constraint.parts(history) for constraint in constraints]
    top = max(usages.max() for usages, _ in parts)
    shares = [np.exp(usages - top) for usages, _ in parts]
    weight = sum(np.einsum("j,jra,jrb->ab", share, rows, rows) for share, (_, rows) in zip(shares, parts, strict=True))
    return np.asarray(weight) / sum(share.sum() for share in shares)
