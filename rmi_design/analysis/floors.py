"""Lower bounds that no design can beat, and the proofs of infeasibility that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic
from ..gains.riccati import Schedule, riccati
from ..gains.structure import Structure
from ..linalg import Array, divide, largest_eigenvalue, sandwich, trace
from ..methods.base import Move
from ..methods.error_loop import ErrorLoop
from ..methods.hinf import LABEL, Energy, loop_quadratic
from ..methods.recursion import HUGE, march
from ..methods.tight import Tight
from ..model.limits import culprits
from ..model.problem import Problem
from ..model.series import over

# A proof needs more room than the rounding of a long recursion can account for.
PROVED = 1 + 1e-8

ANY_GAIN = "every estimator of this form with gains fixed in advance, of any structure"
THIS_STRUCTURE = "every estimator of this form with gains fixed in advance, of the given structure"
ANY_ESTIMATOR = "every estimator, linear or not, when the noises are Gaussian"


@dataclass(frozen=True)
class Proof:
    """Why a requirement cannot be met, and which estimators the argument covers."""

    requirement: str
    step: int | None
    nodes: list[int]
    reason: str
    covers: str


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
            gain = divide(move.step.cross, move.step.S)
            return gain, move.step.bound(gain)

        return np.asarray(march(method, pick).bounds)

    def _better_informed(self) -> Array:
        """The Kalman filter of someone who is told more than the link delivers.

        They see every output before it is quantized, held or encoded; without sensor noise if it fades
        or is delayed; and all past states if there are delays, a nonlinear f or multiplicative noise.
        """
        system, horizon = self.problem.system, self.problem.horizon
        told_state = bool(system.f or system.links.lags) or "multiplicative" in system.features
        V = system.sensor.dense.copy()
        for chain in system.links.chains:
            if chain.gains:
                clean = np.isin(system.outputs.owner, chain.nodes) | (system.sensor.source is not None)
                V[:, clean], V[:, :, clean] = 0.0, 0.0
        A = over(0 * system.transition if told_state else system.transition, 0, horizon)
        H, V = (over(stack, system.filter, horizon) for stack in (system.C.dense, V))
        schedule = Schedule(A, over(system.process.dense, 0, horizon), H, V, system.filter)
        start = system.P0.dense[0]
        if system.filter:
            # A trigger can still deliver y(0), which the filter form otherwise never reads.
            first = Quadratic(start, system.C.dense[0])
            start = first.bound(divide(first.cross, first.S))
        with np.errstate(all="ignore"):
            bounds = riccati(schedule, start, Structure(np.ones(H.shape[:0:-1])))[1]
            fits = bounds.max(axis=(1, 2)) < HUGE
        return bounds if fits.all() else bounds[: np.argmin(fits)]

    @cached_property
    def usage(self) -> Array:
        return self.problem.limits.usage(self.bounds)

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
        if len(structure.free[0]) > 600:
            return None
        constraints = [c for c in self._method.constraints(k) if c.M.any()]
        history = np.zeros(step.cross.shape[:1] * 2)
        bound = step.bound(step.best_gain(structure))
        for rate in 8 / np.sqrt(np.arange(1, 61)):
            history = history + rate * bound / max(float(c.usage(bound)) for c in constraints)
            weight = _softmax_weight(constraints, history)
            bound = step.bound(structure.solve_weighted(weight, step.cross, step.S))
            if (best := float(np.sum(weight * bound))) > 1 + 1e-6:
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

    def _breaks(self, gamma: float) -> Energy | None:
        """The centralised recursion at the step where it fails at this level, if it does."""
        energy = Energy(self.loop, gamma)
        with np.errstate(all="ignore"):
            while energy.holds():
                if energy.k == self.problem.horizon:
                    return None
                step = energy.step()
                energy.accept(divide(step.cross, step.S))
                if not energy.Y.max() < HUGE:
                    return None
        return energy

    @cached_property
    def _white_level(self) -> float:
        """The best ratio for some particular white inputs: an initial error alone, a pulse of process
        noise that a predictor cannot have seen, and unit noise everywhere against the Kalman filter."""
        loop, size = self.loop, self.loop.size
        moment, P = np.eye(loop.width), loop.initial @ loop.initial.T
        ratios = [largest_eigenvalue(sandwich(loop.output(0), P))]
        output = trace(sandwich(loop.output(0), P))
        for k in range(self.problem.horizon):
            moment[:size, :size] = P
            step = loop_quadratic(loop, k, moment)
            if not self.problem.system.filter:
                pulse = loop.output(k + 1) @ np.asarray(step.T)[:, size:]
                ratios.append(largest_eigenvalue(pulse @ pulse.T))
            P = step.bound(divide(step.cross, step.S))
            if not P.max() < HUGE:
                break
            output = output + trace(sandwich(loop.output(k + 1), P))
        ratios.append(output / (loop.initial.shape[1] + self.problem.horizon * len(loop.groups)))
        return float(np.sqrt(max(ratios)))

    @cached_property
    def level(self) -> float:
        """The floor, from below."""
        low = self._white_level
        if self.loop.white or low == 0:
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
        return gamma < self._white_level if self.loop.white else self._breaks(gamma) is not None

    def proof(self, gamma: float) -> Proof | None:
        if not self.refutes(gamma):
            return None
        reason = f"gamma {gamma:g} is below the floor of {self.level:.6g}, the level of the best centralised estimator"
        energy = None if self.loop.white else self._breaks(gamma)
        if energy is None:
            return Proof(LABEL, None, list(range(self.problem.system.count)), reason, ANY_GAIN)
        nodes = culprits([energy.constraint(energy.k)], energy.Y, self.problem.system.states.owner)
        return Proof(LABEL, energy.k, nodes, reason, ANY_GAIN)
