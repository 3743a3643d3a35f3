"""Lower bounds that no design can beat, and the proofs of infeasibility that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic
from ..linalg import (
    EPSILON,
    Array,
    conditioning,
    diagonal,
    divide,
    largest_eigenvalue,
    outer,
    positive_part,
    sandwich,
    trace,
)
from ..methods.base import Move
from ..methods.error_loop import ErrorLoop
from ..methods.hinf import LABEL, Energy, loop_quadratic
from ..methods.recursion import HUGE, march
from ..methods.tight import Tight
from ..model.limits import culprits
from ..model.problem import Problem
from ..model.series import at

# A proof needs more room than the rounding of a long recursion can account for.
PROVED = 1 + 1e-8

ANY_GAIN = "every estimator of this form with gains fixed in advance, of any structure"
THIS_STRUCTURE = "every estimator of this form with gains fixed in advance, of the given structure"
ANY_ESTIMATOR = "every estimator, linear or not, when the noises and the initial state are Gaussian"


@dataclass(frozen=True)
class Proof:
    """Why a requirement cannot be met, and which estimators the argument covers."""

    requirement: str
    step: int | None
    nodes: list[int]
    reason: str
    covers: str


def _room(step: Quadratic) -> float:
    """The conditioning of S, or 0 if S is singular only because rounding swallowed part of it.

    A combination of outputs that is truly redundant is correlated with nothing: no state, and no noise.
    """
    room, null = conditioning(step.S)
    reach = np.abs(null).max(axis=1, initial=0.0)
    noise = np.zeros(step.S.shape) if step.V is None else step.V
    for moment, size in ((step.P @ step.H.T, np.abs(step.P) @ np.abs(step.H.T)), (noise, np.abs(noise))):
        if (np.abs(moment @ null) > 1e-11 * (size @ reach)[:, None]).any():
            return 0.0
    return room


def least_bound(step: Quadratic) -> tuple[Array, Array]:
    """The best full gain, and a matrix below its bound despite the rounding in both.

    Any error in a gain raises its bound, so the bound as computed could prove too much. The recursion is
    monotone, so it may go on from anything lower, and from no information where S has lost some.
    """
    gain = divide(step.cross, step.S)
    bound = step.bound(gain)
    if not np.isfinite(bound).all():
        return gain, bound
    room = _room(step)
    if room == 0:
        return gain, 0 * bound if step.Q is None else step.Q
    sizes = np.sqrt(np.abs(diagonal(step.P)))
    spread = np.abs(gain) @ np.sqrt(np.abs(diagonal(step.S)))
    arithmetic = (np.abs(step.loop(gain)) @ sizes) ** 2 + np.abs(diagonal(bound))
    doubt = 4 * len(bound) * EPSILON * (arithmetic + 4 * len(step.S) * EPSILON * spread**2 / room)
    return gain, (1 - EPSILON / room) * positive_part(bound - np.diag(doubt), like=bound + np.diag(doubt))


class VarianceFloor:
    """`bounds[k]` lies below the error covariance of every estimator in the class `covers`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, system = problem, problem.system
        system.require_dense(2)
        self._steps: list[Quadratic] = []
        if not system.f and system.links.white:
            self.bounds, self.covers = self._centralised(), ANY_GAIN
        else:
            self.bounds, self.covers = self._better_informed(), ANY_ESTIMATOR

    def _centralised(self) -> Array:
        """The Riccati recursion with every gain entry free, and each noise at its least."""
        self._method = method = Tight(self.problem, floor=True)

        def pick(k: int, move: Move) -> tuple[Array, Array]:
            assert isinstance(move.step, Quadratic)
            self._steps.append(move.step)
            return least_bound(move.step)

        return np.asarray(march(method, pick).bounds)

    def _better_informed(self) -> Array:
        """The Kalman filter of someone who is told more than the link delivers.

        They see every output before it is quantized, held or encoded, and all past states if there are
        delays, a nonlinear f or multiplicative noise. They know each fading factor, which by the posterior
        Cramer-Rao bound is worth no more than a constant one with the same mean square. Where a random
        gain is not one factor, they see the output without noise.
        """
        system = self.problem.system
        told_state = bool(system.f or system.links.lags) or "multiplicative" in system.features
        strength, noisy = np.ones((2, system.outputs.total))
        for chain in system.links.chains:
            own, gains = np.isin(system.outputs.owner, chain.nodes), np.concatenate([chain.mean[None], chain.scatter])
            if chain.gains and system.sensor.source is not None:
                noisy[:] = 0.0
            elif not chain.lags and (gains == gains[:, :1, :1] * np.eye(chain.outputs)).all():
                strength[own] = np.linalg.norm(gains[:, 0, 0])
            else:
                noisy[own] = 0.0

        def measured(k: int, P: Array, A: Array | None = None, Q: Array | None = None) -> Array:
            H, V = strength[:, None] * at(system.C.dense, k), outer(noisy) * at(system.sensor.dense, k)
            return least_bound(Quadratic(P, H, V, A, Q))[1]

        # A trigger can still deliver y(0), which the filter form otherwise never reads.
        bounds = [measured(0, system.P0.dense[0]) if system.filter else system.P0.dense[0]]
        with np.errstate(all="ignore"):
            for k in range(system.horizon):
                A, Q = (not told_state) * at(system.transition, k), at(system.process.dense, k)
                P = measured(k + 1, sandwich(A, bounds[-1]) + Q) if system.filter else measured(k, bounds[-1], A, Q)
                if not P.max() < HUGE:
                    break
                bounds.append(P)
        return np.array(bounds)

    @cached_property
    def usage(self) -> Array:
        return self.problem.limits.usage(self.bounds, side=-1).clip(min=0.0)

    @property
    def mean_trace(self) -> float:
        return float(trace(self.bounds[1:]).mean()) if len(self.bounds) > self.problem.horizon else np.inf

    def proof(self, suspect: int | None = None) -> Proof | None:
        """The earliest proof. The structure's own argument is tried at the `suspect` step too."""
        broken = self.usage > PROVED
        first = int(np.argmax(broken)) if broken.any() else None
        if suspect and (first is None or suspect < first) and (proof := self._structured(suspect)):
            return proof
        if first is None:
            return None
        label, used, nodes = self.problem.limits.blame(first, self.bounds[first])
        name = "the centralised Kalman filter" if self.covers == ANY_GAIN else "a better-informed Kalman filter"
        return Proof(label, first, nodes, f"even {name} needs {used:.7g} times {label} at step {first}", self.covers)

    def _structured(self, k: int) -> Proof | None:
        """Weak duality for one step, taken from the floor's own covariance.

        If the best gain of the structure leaves a weighted mean of the usages above 1, no gain brings
        them all below 1. The weights are found by exponentiated gradient ascent.
        """
        if k > len(self._steps) or self._method.structure.mask.all():
            return None
        step, structure = self._steps[k - 1], self._method.structure
        if len(structure.free[0]) > 600 or _room(step) < 1e-6:
            return None
        constraints = [c for c in self._method.constraints(k) if c.M.any()]
        history = np.zeros(step.cross.shape[:1] * 2)
        bound = step.bound(step.best_gain(structure))
        for rate in 8 / np.sqrt(np.arange(1, 61)):
            history = history + rate * bound / max(float(c.usage(bound)) for c in constraints)
            weight = _softmax_weight(constraints, history)
            bound = step.bound(structure.solve_weighted(weight, step.cross, step.S))
            if (best := float(np.sum(weight * bound) - max(c.blur(bound) for c in constraints))) > 1 + 1e-6:
                worst = max(constraints, key=lambda c: float(c.usage(bound)))
                reason = f"no gain of this structure needs less than {best:.7g} times {worst.label} at step {k}"
                nodes = culprits(constraints, bound, self.problem.system.states.owner)
                return Proof(worst.label, k, nodes, reason, THIS_STRUCTURE)
        return None


def _softmax_weight(constraints: list[Constraint], history: Array) -> Array:
    """W with tr(W P) a convex combination of usages, heaviest on those that `history` strains most."""
    parts = [constraint.parts(history) for constraint in constraints]
    top = max(usages.max() for usages, _ in parts)
    shares = [np.exp(usages - top) for usages, _ in parts]
    weight = sum(np.einsum("j,jra,jrb->ab", share, rows, rows) for share, (_, rows) in zip(shares, parts, strict=True))
    return np.asarray(weight) / sum(share.sum() for share in shares)


class GammaFloor:
    """The H-infinity level that no gain beats. The random gains are left out, which can only lower it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.loop = problem, ErrorLoop(problem, nominal=True)
        self._exact = not (self.loop.white or problem.system.f)

    def _breaks(self, gamma: float) -> Energy | None:
        """The centralised recursion at the step where it fails at this level, if it does."""
        energy = Energy(self.loop, gamma)
        with np.errstate(all="ignore"):
            while energy.holds():
                if energy.k == self.problem.horizon:
                    return None
                energy.accept(*least_bound(energy.step()))
                if not energy.Y.max() < HUGE:
                    return None
        return energy

    def _pulse_level(self, disturbances: Array) -> float:
        """The gain from an initial error alone, or from these disturbances at one step with no error before it."""
        loop = self.loop
        moment = np.diag(np.concatenate([np.zeros(loop.size), disturbances]))
        ratios = [largest_eigenvalue(sandwich(loop.output(0) @ loop.initial, np.eye(loop.initial.shape[1])))]
        for k in range(self.problem.horizon):
            ratios.append(
                largest_eigenvalue(sandwich(loop.output(k + 1), least_bound(loop_quadratic(loop, k, moment))[1]))
            )
        return float(np.sqrt(max(ratios)))

    @cached_property
    def _simple_level(self) -> float:
        """The best ratio for some particular inputs. A pulse with no error before it is exact for any f."""
        loop, size = self.loop, self.loop.size
        if self.problem.system.f:
            return self._pulse_level(np.ones(len(loop.groups)))
        # Unit white noise everywhere, against the Kalman filter.
        moment, P = np.eye(loop.width), loop.initial @ loop.initial.T
        output = trace(sandwich(loop.output(0), P))
        for k in range(self.problem.horizon):
            moment[:size, :size] = P
            P = least_bound(loop_quadratic(loop, k, moment))[1]
            if not P.max() < HUGE:
                break
            output = output + trace(sandwich(loop.output(k + 1), P))
        spread = np.sqrt(output / (loop.initial.shape[1] + self.problem.horizon * len(loop.groups)))
        return max(float(spread), *(self._pulse_level(loop.groups == kind) for kind in {0, loop.groups.min()}))

    @cached_property
    def level(self) -> float:
        """The floor, from below."""
        low = self._simple_level
        if not self._exact or low == 0:
            return low
        high = 2 * low
        while high < 1e100 and self._breaks(high):
            low, high = high, 4 * high
        while high - low > 1e-6 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if self._breaks(middle) else (low, middle)
        return low

    def refutes(self, gamma: float) -> bool:
        # The recursion's own test is strict by a hair, so it is asked about a level just above.
        gamma *= 1 + 1e-7
        return self._breaks(gamma) is not None if self._exact else gamma < self._simple_level

    def proof(self, gamma: float) -> Proof | None:
        if not self.refutes(gamma):
            return None
        reason = f"gamma {gamma:g} is below the floor of {self.level:.6g}, which no centralised estimator beats"
        energy = self._breaks(gamma) if self._exact else None
        if energy is None:
            return Proof(LABEL, None, list(range(self.problem.system.count)), reason, ANY_GAIN)
        nodes = culprits([energy.constraint(energy.k)], energy.Y, self.problem.system.states.owner)
        return Proof(LABEL, energy.k, nodes, reason, ANY_GAIN)
