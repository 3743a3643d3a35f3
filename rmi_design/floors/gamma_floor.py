"""An H-infinity level that no gain beats."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from ..errors import ProblemError
from ..hinf.central import Central
from ..hinf.disturbances import BIAS, PROCESS, ErrorLoop
from ..hinf.recursion import ForwardRiccati, loop_quadratic
from ..model.requirements import HINF_LABEL
from ..numerics.edge import edge
from ..numerics.linalg import HUGE, Array, diagonal, divide, largest_eigenvalue, sandwich, symmetric, trace
from ..numerics.threads import scipy_on_one_thread
from ..pulse import beat
from ..system.problem import Problem
from ..system.requirements.constraints import culprits
from .proof import ANY_GAIN, Proof, least_bound

STEADY_STEPS = 150
PRECISION, STEADY_PRECISION = 1e-6, 1e-4


def _mean_of_nodes(problem: Problem) -> Problem:
    """The energy of N nodes' errors is at least N times that of their mean, which is one estimator's."""
    shared = problem.system.shared_target
    L = np.sqrt(len(shared.network.sensors)) * shared.central.kinds[0].L
    node = replace(shared.network._central().nodes[0], L=L if len(L) > 1 else L[0])
    return problem._central().replace(network=node, hinf=problem.hinf)


def _bracket(breaks: Callable[[float], object], low: float, high: float) -> tuple[float, float]:
    """From these two levels up, one that breaks and one that does not."""
    while 0 < high < 1e100 and breaks(high):
        low, high = high, 4 * high
    return low, high


class GammaFloor:
    """The H-infinity level that no gain beats. The random gains are left out, which can only lower it."""

    def __init__(self, problem: Problem) -> None:
        self._nodes = problem.system.members.states.nodes
        if problem.system.shared_target:
            with suppress(ProblemError):  # a weight that only fits the whole network
                problem = _mean_of_nodes(problem)
        self.problem, self.loop = problem, ErrorLoop(problem, nominal=True)
        self._exact = not self.loop.white and not (problem.system.nonlinear or problem.system.switched)
        # From zero initial error, the floor of any finite horizon is one for a horizon that does not end.
        self._infinite, period = problem.system.clock.infinite, problem.system.horizon
        self._steps = max(2 * period, STEADY_STEPS) if self._infinite else period

    @cached_property
    def central(self) -> Central | None:
        """With constant matrices and an infinite horizon, one Riccati equation decides."""
        return Central.of(self.loop.window(0).loop) if self._exact and self._infinite else None

    def _riccati_breaks(self, gamma: float) -> bool:
        assert self.central is not None
        with np.errstate(all="ignore"):
            return self.central.solve(self.loop.output(0) / gamma)[1]

    def _riccati_level(self) -> float:
        low, high = _bracket(self._riccati_breaks, 0.0, 1.0)
        while high - low > STEADY_PRECISION * high and high > 1e-100:
            middle = (low + high) / 2 if low else high / 4
            low, high = (middle, high) if self._riccati_breaks(middle) else (low, middle)
        return low * (1 - PRECISION)

    def central_gains(self, gamma: float) -> Array | None:
        """Those of the central H-infinity filter, for a level above the floor."""
        L = self.loop.output(0) / gamma
        X = None if self.central is None else self.central.solve(L)[0]
        return None if X is None or self.central is None else self.central.gain(X, L)[None]

    def _breaks(self, gamma: float) -> ForwardRiccati | None:
        """The centralised recursion at the step where it fails at this level, if it does."""
        energy = ForwardRiccati(self.loop, gamma)
        with np.errstate(all="ignore"):
            while energy.holds():
                if energy.k == self._steps:
                    return None
                last = energy.Y
                energy.accept(*least_bound(energy.step()))
                if self._infinite and self.loop.system.horizon == 1 and np.allclose(energy.Y, last, rtol=1e-7, atol=0):
                    return None
                if not energy.Y.max() < HUGE:
                    return None
        return energy

    def _log_det(self, gamma: float) -> float | None:
        """The same recursion with no care for rounding: the sum of log det(I - L Y L'), or None where it fails."""
        loop, size, lapack = self.loop, self.loop.size, scipy.linalg.lapack
        Y, total = loop.initial @ loop.initial.T / gamma**2, 0.0
        with np.errstate(all="ignore"):
            for k in range(self._steps + 1):
                beat()
                LY = (L := loop.output(k)) @ Y
                factor, solved, failed = lapack.dposv(np.eye(len(L)) - LY @ L.T, LY)
                total += 2 * np.log(diagonal(factor)).sum()
                if failed or not np.isfinite(total):
                    return None
                if k < self._steps:
                    window = loop.window(k).loop
                    rows = np.vstack([window.open[k % loop.stride], window.seen[k % loop.stride]])
                    joint = sandwich(rows[:, :size], Y + LY.T @ solved) + (noise := rows[:, size:] / gamma) @ noise.T
                    cross = joint[:size, size:]
                    Y = symmetric(joint[:size, :size] - divide(cross, joint[size:, size:]) @ cross.T)
        return total

    def _pulse_level(self, disturbances: Array, steps: int | None = None) -> float:
        """The gain from an initial error alone, or from these disturbances at one step with no error before it."""
        loop = self.loop
        moment = np.diag(np.concatenate([np.zeros(loop.size), disturbances]))
        ratios = [largest_eigenvalue(sandwich(loop.output(0) @ loop.initial, np.eye(loop.initial.shape[1])))]
        for k in range(steps or loop.system.horizon):
            ratios.append(
                largest_eigenvalue(sandwich(loop.output(k + 1), least_bound(loop_quadratic(loop, k, moment))[1]))
            )
        return float(np.sqrt(max(ratios)))

    @cached_property
    def _simple_level(self) -> float:
        """The best ratio for some particular inputs. A pulse with no error before it is exact for any f."""
        loop, size = self.loop, self.loop.size
        if self.problem.system.switched:  # a mode can be rare, so its own floor says nothing of the mean
            return 0.0
        if self.problem.system.h is not None:  # it may show a pulse better than its middle slope does
            return 0.0
        if self.problem.system.f is not None:
            return self._pulse_level(np.ones(len(loop.groups)))
        # Unit white noise everywhere, against the Kalman filter.
        moment, P = np.eye(size + len(loop.groups)), loop.initial @ loop.initial.T
        output = trace(sandwich(loop.output(0), P))
        for k in range(self._steps):
            moment[:size, :size] = P
            P = least_bound(loop_quadratic(loop, k, moment))[1]
            if not P.max() < HUGE:
                break
            output = output + trace(sandwich(loop.output(k + 1), P))
        spread = np.sqrt(output / (loop.initial.shape[1] + self._steps * len(loop.groups)))
        return max(float(spread), *(self._pulse_level(loop.groups == kind) for kind in (PROCESS, BIAS)))

    def _quick_level(self) -> float | None:
        """The quick recursion finds the level, and the careful one then has to fail just under it."""
        with suppress(np.linalg.LinAlgError), scipy_on_one_thread(self.loop.size):
            least = self._pulse_level(np.ones(len(self.loop.groups)), 1) or self._simple_level
            low, high = _bracket(lambda gamma: self._log_det(gamma) is None, least, 2 * least)
            found = (1 - PRECISION) * edge(self._log_det, low, high, PRECISION / 2)
            if found > least and self._breaks(found):
                return found
        return None

    @cached_property
    def level(self) -> float:
        """The floor, from below."""
        if self.central is not None:
            return self._riccati_level()
        if self._exact and not self._infinite and (found := self._quick_level()):
            return found
        low = self._simple_level
        if not self._exact or low == 0:
            return low
        low, high = _bracket(self._breaks, low, 2 * low)
        while high - low > (STEADY_PRECISION if self._infinite else PRECISION) * high:
            middle = (low + high) / 2
            if self._breaks(middle):
                low = middle
            else:
                high = middle
        return low

    def refutes(self, gamma: float) -> bool:
        # The recursion's own test is a strict inequality, so it is asked about a level just above.
        gamma *= 1 + 1e-7
        if self.central is not None:
            return self._riccati_breaks(gamma)
        return self._breaks(gamma) is not None if self._exact else gamma < self._simple_level

    def proof(self, gamma: float) -> Proof | None:
        if not self.refutes(gamma):
            return None
        reason = f"gamma {gamma:g} is below the floor of {self.level:.6g}, which no centralised gains beat"
        energy = self._breaks(gamma) if self._exact else None
        if energy is None:
            return Proof(HINF_LABEL, None, list(range(self._nodes)), reason, ANY_GAIN)
        nodes = culprits([energy.constraint(energy.k)], energy.Y, self.problem.system.members.states.owner)
        nodes = nodes if self._nodes == self.problem.system.count else list(range(self._nodes))
        return Proof(HINF_LABEL, None if self._infinite else energy.k, nodes, reason, ANY_GAIN)
