"""Bounds on the joint moment of the state and the error.

An uncertain matrix feeds the state into the error, and the two are far from fully correlated. Keeping their joint
moment saves the join that the plain bound pays at every step. The error is split in three:

    e = e_lin + e_rest + e_res

z = [e_lin; s; 1] is driven by the white terms alone, and by the uncertain matrices; see `Joint`. e_rest is driven by
the terms of unknown correlation, and so is s_rest, by which the true state differs from the s of z. e_res is driven
by the quantizers' residuals, if the signals are Gaussian. Then

    E[e e'] <= join(E[e_lin e_lin'], E[e_rest e_rest']) + E[e_res e_res'].

The state is [part, cell, row, column]. Its parts are the moment of z, those of e_rest and s_rest along a diagonal,
and that of e_res. With no end to time, z has no last entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...effects.terms import BoundedError
from ...gains.quadratic import Quadratic, Step
from ...loop.bounded import Bounded, petersen
from ...loop.loop import GREEDY, Outputs, Prediction
from ...loop.variance import VarianceLoop, independent_loop, variance_loop
from ...lowering.lower import lower
from ...lowering.network import Lowering
from ...lowering.terms import uncertain
from ...lowering.view import Sample, View
from ...numerics.blocks import enlarge
from ...numerics.envelope import envelope
from ...numerics.joining import join
from ...numerics.linalg import Array, diagonal_matrix, outer
from ...system.problem import Problem
from ..base import QuadraticMethod
from ..terms.rule import Move, Rule
from .bussgang import split_outputs
from .cells import Cut, within_cells

LINEAR, REST, RESIDUAL = range(3)
MOST_JOINT_STATES = 60


def joint_obstacle(method: QuadraticMethod) -> str | None:
    """What a joint moment cannot describe."""
    system = method.system
    obstacles = {
        f'method="{method.name}"': not method.dense,
        "a nonlinear f": system.f is not None,
        "a curved sensor": system.h is not None,
        "correlated noises": system.correlation is not None,
        "Switching": system.switched is not None,
        "losses in bursts": method.distribution is not None,
        "a known input u and an infinite horizon": system.has_input and system.clock.infinite,
        f"more than {MOST_JOINT_STATES} states": system.stack.total > MOST_JOINT_STATES,
    }
    return next((name for name, present in obstacles.items() if present), None)


def gaussian_obstacle(method: QuadraticMethod) -> str | None:
    """Why the quantizers' signals may not be Gaussian, or are not known well enough."""
    system, links = method.system, method.system.links
    errors = [chain.errors for chain in links.chains if chain.errors]
    quantizers = [own for own in errors if isinstance(own[0], BoundedError) and own[0].staircase and len(own) == 1]
    obstacles = {
        "no quantizer that is alone on its link": not quantizers,
        "other errors on the links": len(quantizers) < len(errors) or links.network_error is not None,
        "random gains": links.scatters or links.loses or bool(system.state_gains or system.gain_noise),
        "an uncertain C": bool(links.uncertain),
        "a run-time input": system.inputs.count > 0,
        "an infinite horizon": system.clock.infinite,
    }
    return joint_obstacle(method) or next((name for name, present in obstacles.items() if present), None)


def _moving(lowering: Lowering, k: Any) -> Array:
    """The transition of s. Over a finite horizon s ends with a 1, by which the known input enters."""
    system, A = lowering.system, lowering.plant.own_algebra.transition(k)
    if system.clock.infinite:
        return A
    moving = np.zeros((*np.shape(k), A.shape[-1] + 1, A.shape[-1] + 1))
    moving[..., :-1, :-1], moving[..., : system.states.total, -1], moving[..., -1, -1] = A, system.input(k), 1.0
    return moving


def _first_moment(lowering: Lowering) -> Array:
    """Of z."""
    system, n = lowering.system, lowering.algebra.size
    mean = np.concatenate([system.stacked(system.x0 - system.xhat0), system.stacked(system.x0), [1.0]])
    mean = mean[: 2 * n + (not system.clock.infinite)]
    Z = outer(mean) + enlarge(np.tile(lowering.algebra.initial_covariance(), (2, 2)), len(mean))
    # What bound0 adds to the true initial error counts as independent of the state.
    Z[:n, :n] = lowering.start()
    return Z


def joint_model(problem: Problem, vertex: Array | None = None) -> VarianceLoop:
    """The loop of z, for the optimiser: under Petersen's lemma, or else with each Delta at this `vertex`, a number.

    It is no bound where a link's error is not white, or a noise scales with the state: it takes the first for white,
    and sizes the second by the nominal plant.
    """
    lowering, system = lower(problem, View(nominal=True)), problem.system
    steps, size = np.arange(system.horizon), system.stack.total
    loop, terms = lowering.window(0, len(steps)), uncertain(system, system.uncertain_gains, steps)
    shift = None if vertex is None else (terms.into * (terms.owners @ vertex)) @ terms.reads
    plant = loop.plant.with_state(_moving(lowering, steps), terms if vertex is None else None, shift)
    outputs = Outputs(loop.outputs.H @ np.eye(size, plant.A.shape[-1]), loop.outputs.white, loop.outputs.error_moment)
    build = independent_loop if vertex is None else variance_loop
    return build(
        replace(loop, plant=plant, outputs=outputs),
        len(steps),
        _first_moment(lowering),
        system.states.total,
        lowering.settled,
    )


@dataclass(frozen=True, eq=False)
class Joint(Rule):
    """With a `cut`, each cell has its parameters at its centre in z, and the distance from there drives the rest.

    `focus` then weighs the directions in which the one bound over all the cells should be tight. With no cut,
    Petersen's lemma takes the uncertain matrices through z. `shares` and `totals` are stacks for `petersen`.
    """

    cut: Cut | None = None
    gaussian: bool = False
    focus: Array | None = None
    totals: Sequence[float] = ()
    shares: Sequence[Array | float] = (1.0,)
    carries_more = carries_plant = True

    def start(self, lowering: Lowering) -> Array:
        Z = _first_moment(lowering)
        state = np.zeros((2 + self.gaussian, 1 if self.cut is None else len(self.cut.centres), *Z.shape))
        state[LINEAR] = Z
        return state

    def bound_of(self, lowering: Lowering, state: Array) -> Array:
        errors = state[..., : lowering.algebra.size, : lowering.algebra.size]
        return envelope(join([errors[LINEAR], errors[REST]]) + errors[RESIDUAL:].sum(axis=0), self.focus)

    def move(self, lowering: Lowering, k: int, state: Array, usable: Array | None, sample: Sample | None) -> Move:
        step = JointStep(self, lowering, k, state, usable)
        return Move(step, None, step.carry)


class JointStep(Step):
    """Each part of the error goes through a loop of its own, which has only the terms that drive it."""

    def __init__(self, joint: Joint, lowering: Lowering, k: int, state: Array, usable: Array | None) -> None:
        self.joint, self.lowering, self.shape = joint, lowering, state.shape
        n, joins, rounding = lowering.algebra.size, joint.joins.at(k), lowering.view.rounding
        self.e, self.s = e, s = slice(n), slice(n, 2 * n)
        Z, state_rest = state[LINEAR], state[REST][:, s, s]
        Z, linear, rest, self._state = self._predictions(k, Z, state_rest)
        plants, moments = [linear, rest, rest._replace(bounded=())], [Z, *state[REST:, :, e, e]]
        self._state_rest = self._state.moment(state_rest, GREEDY, rounding)
        Z = state[LINEAR]
        if lowering.system.form.predicts_first:
            moments = [plant.moment(P, joins, rounding) for plant, P in zip(plants, moments, strict=False)]
            Z, state_rest = moments[LINEAR], self._state_rest
        outputs = self._outputs(k, Z, state_rest)
        self._loops = [lowering.loop(k, *each).masked(usable) for each in zip(plants, outputs, strict=False)]
        self._steps = [loop.in_gain(P, joins) for loop, P in zip(self._loops, moments, strict=True)]
        self._last: tuple[Array | None, Array] = None, state

    def _predictions(self, k: int, Z: Array, state_rest: Array) -> tuple[Array, Prediction, Prediction, Prediction]:
        """The moment that z starts the step with, and how z, e_rest and s_rest move."""
        joint, lowering, s = self.joint, self.lowering, self.s
        system, algebra = lowering.system, lowering.algebra
        second, none = join([Z[:, s, s], state_rest]), np.zeros((algebra.size,) * 2)
        linear, moving = Prediction(algebra.transition(k), lowering.plant.noise(k, second)), _moving(lowering, k)
        if joint.cut is None:
            terms = uncertain(system, system.uncertain_gains, np.array([k])).mapped(lambda stack: stack[0])
            A, Q, (terms,) = linear.with_state(moving, terms)
            Z, added = petersen(terms, Z, joint.shares[k % len(joint.shares)], joint.totals[k % len(joint.totals)])
            # A run-time input drives s_rest, which the lemma does not see.
            shift, left = none, algebra.uncertain(k, system.uncertain_gains, state_rest) if system.inputs.count else []
            joined = Prediction(A, Q + added)
        else:
            shift, left = within_cells(algebra, k, joint.cut, second)
            joined = linear.with_state(moving, shift=shift)
        inputs = [algebra.correlated(system.inputs.node_moments(k))] if system.inputs.count else []
        rest = Prediction(linear.A, none, tuple(map(Bounded, [algebra.moved(shift, state_rest), *left])))
        return Z, joined, rest, Prediction(moving[self.e, self.e] + shift, none, tuple(map(Bounded, left + inputs)))

    def _outputs(self, k: int, Z: Array, state_rest: Array) -> list[Outputs]:
        """Each part's, at the sample's time. Bussgang's split gives z H e + slope H s + (1 + slope) v."""
        s, sample = self.s, self.lowering.outputs(k, join([Z[:, self.s, self.s], state_rest]))[0]
        H, identity = sample.H, np.eye(self.shape[-1])
        none = np.zeros((len(H), len(H)))
        if not self.joint.gaussian:
            return [Outputs(H @ identity[self.e], sample.white), Outputs(H, none, None, sample.errors)]
        # The split owes nothing to the gains.
        split = partial(split_outputs, system := self.lowering.system, sample, Z[:, s, -1], Z[:, s, s], state_rest)
        slope, *sizes = system.kept(("split", k), split)
        linear = Outputs(H @ identity[self.e] + slope[..., None] * (H @ identity[s]), outer(1 + slope) * sample.white)
        return [linear, *(Outputs(H, none, None, Bounded(diagonal_matrix(size**2), np.eye(len(H)))) for size in sizes)]

    def _of_parts(self, gain: Array, parts: Sequence[Callable[[Array], Array]], of_state: Array) -> Array:
        whole = np.zeros(self.shape)
        whole[LINEAR] = parts[LINEAR](np.eye(self.shape[-1], len(gain)) @ gain)
        for j, part in enumerate(parts[REST:], start=REST):
            whole[j][:, self.e, self.e] = part(gain)
        whole[REST][:, self.s, self.s] = of_state
        return whole

    def quadratic(self, gain: Array | None) -> Quadratic:
        """That of e_rest, which is only a guide."""
        return self._steps[REST].quadratic(gain)

    def following(self, gain: Array, bound: Array | None = None) -> Array:
        if self._last[0] is not gain:
            self._last = gain, self._of_parts(gain, [step.bound for step in self._steps], self._state_rest)
        return self._last[1]

    def bound(self, gain: Array) -> Array:
        return self.joint.bound_of(self.lowering, self.following(gain))

    def carry(self, gain: Array) -> Array:
        return self._of_parts(gain, [loop.carry for loop in self._loops], self._state.A)

    def innovation(self) -> Array:
        linear, rest, *residual = (np.abs(step.innovation()) for step in self._steps)
        return ((np.sqrt(linear) + np.sqrt(rest)) ** 2 + sum(residual)).max(axis=0)
