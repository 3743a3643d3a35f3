"""Liu, Wang, Liu, Alsaadi and Alsaadi: "Recursive state estimation for stochastic complex networks under
round-robin communication protocol: handling packet disorders". Equations (5), (14) and (15)."""

from typing import ClassVar

import numpy as np

from ..bounds.base import Theorem, masked
from ..bounds.observer import Observer
from ..bounds.terms.rule import Move
from ..effects.link.round_robin import RoundRobin
from ..errors import ProblemError
from ..gains.quadratic import Quadratic
from ..gains.structure import Structure
from ..lowering.view import FIXED, Sample, View
from ..numerics.clock import at
from ..numerics.linalg import HUGE, Array, apply, outer, sandwich
from ..system.problem import Problem
from ..system.system import System
from .paper import Paper, largest_norm, petersen, theorem_constants


def delay_laws(system: System) -> Array:
    """Each node's probability of each delay."""
    laws = np.zeros((system.count, system.lags + 1))
    for chain in system.links.chains:
        laws[chain.nodes, : chain.lags + 1] = chain.delay_law[0]
    return laws


class History:
    """The recent values of something, by step. Steps before 0 read step 0."""

    def __init__(self, system: System) -> None:
        self.values: dict[int, Array] = {}
        self.depth = system.count + system.lags + 1

    def keep(self, k: int, value: Array) -> None:
        self.values[k] = value
        self.values.pop(k - self.depth, None)

    def __getitem__(self, k: int) -> Array:
        return self.values[max(k, 0)]


class HeldOutputs:
    """(5b): a node's expected output is that of its last turn, delayed by the rounded mean delay."""

    def __init__(self, system: System) -> None:
        self.system, self.laws, self.predictions = system, delay_laws(system), History(system)
        self.delays = np.floor(self.laws @ np.arange(self.laws.shape[1]) + 0.5 + 1e-12).astype(int)

    def turns(self, k: int) -> list[tuple[int, int]]:
        """Each node that has a sensor, with the time of its last turn."""
        senders, protocol = self.system.links.senders.tolist(), self.system.links.protocol
        ages = protocol.age(k, len(senders)).tolist() if isinstance(protocol, RoundRobin) else [0] * len(senders)
        return [(i, max(k - age, 0)) for i, age in zip(senders, ages, strict=True)]

    def expected(self, k: int, prediction: Array) -> Array:
        system = self.system
        self.predictions.keep(k, system.states.split(prediction))
        out = np.zeros((*prediction.shape[:-1], system.count, system.outputs.width))
        for i, turn in self.turns(k):
            out[..., i, :] = apply(system.C.each(turn)[i], self.predictions[turn - self.delays[i]][..., i, :])
        return out


class HoldingObserver(Observer):
    def __init__(self, system: System, start: Array) -> None:
        self.system, self.k, self.estimate = system, 0, start
        self._held = HeldOutputs(system)
        self._held.predictions.keep(0, system.states.split(start))

    def predict(self, u: Array | None = None) -> Array:
        return self.system.advance(self.k, self.system.stacked(self.estimate), u)[..., : self.system.states.total]

    def fresh(self) -> None:
        return None

    def expected(self, prediction: Array) -> Array:
        return self.system.outputs.flatten(self._held.expected(self.k + 1, prediction))


class Liu2021(Paper):
    key = "liu2021"
    cite = "Liu et al. 2021"
    certifies_gamma = False
    standard_estimator = False
    covers = frozenset({"random-delay", "round-robin", "nonlinear", "shared noise"})
    defaults: ClassVar[dict[str, float | None]] = {
        "alpha": 0.5,
        **{f"epsilon{j}": value for j, value in enumerate([0.5, 0.25, 0.05, 0.25, 0.05, *[5.0] * 6])},
    }

    def __init__(self, problem: Problem, view: View = FIXED) -> None:
        super().__init__(problem, view)
        if problem.hinf is not None:
            raise ProblemError(
                f'{self.cite} feeds back held samples, for which no gamma is certified; use method="tight"'
            )
        if any(len(chain.delay_law) > 1 for chain in self.system.links.chains):
            raise ProblemError(f'{self.cite} covers a delay whose law is constant; use method="tight"')
        e = [self.scalars[f"epsilon{j}"] for j in range(11)]
        self.weights = (
            1 + e[1] + e[2] + e[3] + e[4],
            1 + 1 / e[1] + e[5] + e[6] + e[7],
            1 + 1 / e[2] + 1 / e[5] + e[8],
            1 + 1 / e[3] + 1 / e[6] + e[9],
            1 + 1 / e[4] + 1 / e[7] + 1 / e[8] + 1 / e[9],
        )
        self._held, self._seconds = HeldOutputs(self.system), History(self.system)

    def _structure(self) -> Structure:
        self.system.require_dense()
        return self.problem.pattern

    def observer(self, start: Array) -> Observer:
        return HoldingObserver(self.system, start)

    def theorem(self) -> Theorem:
        system = self.system
        c = theorem_constants(system) | {"coupling": largest_norm(system.coupling.dense()), "f": 0.0, "remainder": 0.0}
        x = system.x0
        for k in range(system.horizon):
            slopes, left, right = self.linearization(k, x)
            c["f"] = max(c["f"], largest_norm(np.nan_to_num(slopes, nan=HUGE, posinf=HUGE, neginf=HUGE)))
            c["remainder"] = max(c["remainder"], np.sqrt(largest_norm(left)) * largest_norm(right))
            with np.errstate(all="ignore"):
                x = system.advance(k, x)[: len(x)]
        c["phi"] = c["a"] + c["coupling"] + c["f"] + c["remainder"]
        conditions = {
            f"phi = {c['phi']:.4g} is not below 1": c["phi"] < 1,
            "C C' is singular at some node": c["c_low"] > 1e-8 * c["c_high"],
        }
        return Theorem(f"Theorem 3 of {self.cite}", c, conditions)

    def _predict(self, k: int, bound: Array, estimate: Array) -> Array:
        """(14): the linear and the nonlinear part, joined by epsilon0."""
        system, eps = self.system, self.scalars["epsilon0"]
        slopes, left, right = map(system.square.dense, self.linearization(k, estimate))
        if left.any():
            alpha = self.admissible("alpha", k, sandwich(right, bound))
            nonlinear = sandwich(slopes, petersen(bound, right, alpha)) + left / alpha
        else:
            nonlinear = sandwich(slopes, bound)
        linear = sandwich(at(system.transition, k), bound)
        return (1 + eps) * linear + (1 + 1 / eps) * nonlinear + at(system.process.dense, k)

    def _keep_second(self, k: int, bound: Array, estimate: Array) -> None:
        self._seconds.keep(k, self.system.square.blocks(self.state_moment("epsilon10", bound, estimate)))

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        assert sample is not None
        system, held = self.system, self._held
        w1, w2, w3, w4, w5 = self.weights
        if k == 0:
            held.predictions.keep(0, system.states.split(sample.estimate))
            self._keep_second(0, bound, sample.estimate)
        predicted = self._predict(k, bound, sample.estimate)
        self._keep_second(k + 1, predicted, sample.prediction)
        # (15): the expected output, the prediction error, the delayed states and the sensor noise, for M senders.
        M = len(system.links.senders)
        V = w5 * M**2 * outer(held.expected(k + 1, sample.prediction))
        V = V + w2 * M * sandwich(system.C.blocks(k + 1), system.square.blocks(predicted))
        for i, turn in held.turns(k + 1):
            by_delay = (p * self._seconds[turn - s][..., i, :, :] for s, p in enumerate(held.laws[i]))
            second = sum(by_delay, np.zeros(()))
            V[..., i, :, :] += w3 * M**2 * sandwich(system.C.each(turn)[i], second)
            V[..., i, :, :] += w4 * M * system.sensor.moment.each(turn)[i]
        H, V = masked(at(system.C.dense, k + 1), usable, system.links.square.dense(V))
        return Move(Quadratic(w1 * predicted, H, V))
