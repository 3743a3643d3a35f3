"""Bounds on the joint moment of the state and the error.

An uncertain matrix feeds the state into the error, and the two are far from fully correlated. Keeping their joint
moment saves the join that the plain bound pays at every step. The error is split in three:

    e = e_lin + e_rest + e_res

z = [s; e_lin; 1] is driven by the white terms alone, with each uncertain parameter at one value. e_rest is driven by
the terms of unknown correlation, and so is s_rest, by which the true state differs from the s of z. e_res is driven
by the quantizers' residuals, if the signals are Gaussian. Then

    E[e e'] <= join(E[e_lin e_lin'], E[e_rest e_rest']) + E[e_res e_res'].

The state is [part, cell, row, column]. Its parts are the moment of z, those of s_rest and e_rest along a diagonal,
and that of e_res. With no end to time, z has no last entry.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ...effects.terms import BoundedError
from ...gains.quadratic import Quadratic
from ...gains.structure import Structure
from ...loop.state_space import arrival_covariance
from ...loop.young import Joined
from ...lowering.algebra import Outputs
from ...lowering.network_algebra import NetworkAlgebra
from ...numerics.blocks import enlarge
from ...numerics.clock import at
from ...numerics.envelope import envelope
from ...numerics.joining import join
from ...numerics.linalg import Array, diagonal, diagonal_matrix, outer, sandwich
from ...numerics.rounding import rms
from ..base import CarriedStep, Move
from ..terms.method import Alternative, TermMethod
from .bussgang import Bussgang

LINEAR, REST, RESIDUAL = range(3)
MOST_JOINT_STATES = 60


@dataclass(frozen=True)
class Uncertain:
    """What the uncertain terms do over one step.

    Each cell adds `shift` to A. The moment of z is raised to `moment` before it moves, and `added` after.
    `terms` drive both s_rest and e_rest.
    """

    shift: Array
    moment: Array
    added: Array | float
    terms: list[Array]


def joint_obstacle(method: TermMethod) -> str | None:
    """What a joint moment cannot describe."""
    system = method.system
    obstacles = {
        f'method="{method.name}"': not method.dense,
        "a nonlinear f": system.f is not None,
        "correlated noises": system.correlation is not None,
        "Switching": system.switched is not None,
        "losses in bursts": method.law is not None,
        "a known input u and an infinite horizon": system.has_input and system.clock.infinite,
        f"more than {MOST_JOINT_STATES} states": system.stack.total > MOST_JOINT_STATES,
    }
    return next((name for name, present in obstacles.items() if present), None)


def gaussian_obstacle(method: TermMethod) -> str | None:
    """Why the quantizers' signals may not be Gaussian, or are not known well enough."""
    system, links = method.system, method.links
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


class Joint(Alternative):
    """`focus` weighs the directions in which the one bound over all the cells should be tight."""

    carries_plant = True
    cells = 1

    def __init__(self, method: TermMethod, gaussian: bool = False, focus: Array | None = None) -> None:
        self.system, self.algebra, self.focus = method.system, cast(NetworkAlgebra, method.algebra), focus
        self.n = n = self.system.stack.total
        self.size = 2 * n + (not self.system.clock.infinite)
        self.s, self.e = slice(n), slice(n, 2 * n)
        self.gaussian = gaussian

    @abstractmethod
    def uncertain(self, k: int, Z: Array, rest: Array, second: Array) -> Uncertain:
        """From the moment of z, and bounds on those of s_rest and of the true state."""

    def start(self, bound: Array) -> Array:
        system, e = self.system, self.e
        spread = self.algebra.stacked(self.algebra.initial_covariance())
        mean = np.concatenate([system.stacked(system.x0), system.stacked(system.x0 - system.xhat0), [1.0]])
        Z = outer(mean[: self.size]) + enlarge(np.tile(spread, (2, 2)), self.size)
        # What bound0 adds to the true initial error counts as independent of the state.
        Z[e, e] = bound
        state = np.zeros((2 + self.gaussian, self.cells, self.size, self.size))
        state[LINEAR] = Z
        return state

    def cell_bounds(self, state: Array) -> Array:
        e = self.e
        bounds = join([state[LINEAR][:, e, e], state[REST][:, e, e]])
        return bounds + state[RESIDUAL][:, e, e] if self.gaussian else bounds

    def bound_of(self, state: Array) -> Array:
        return envelope(self.cell_bounds(state), self.focus)

    def move(self, method: TermMethod, k: int, state: Array, usable: Array | None) -> Move:
        return Move(JointStep(self, method, k, state, usable))


class JointStep(CarriedStep):
    """All that owes nothing to the gain is worked out first."""

    def __init__(self, joint: Joint, method: TermMethod, k: int, state: Array, usable: Array | None) -> None:
        self.joint, self.method, self.k, self.state = joint, method, k, state
        self.filter = method.system.form.predicts_first
        self._last: tuple[Array, Array] | None = None
        self._predict()
        self._measure(usable)

    def _predict(self) -> None:
        """z(k+1) = [[A + shift, 0, u], [shift, A, 0], [0, 0, 1]] z + [n; n; 0]."""
        joint, k, system = self.joint, self.k, self.method.system
        algebra, s, e = cast(NetworkAlgebra, self.method.algebra), joint.s, joint.e
        Z, state_rest = self.state[LINEAR], self.state[REST][:, s, s]
        second = join([Z[:, s, s], state_rest])
        uncertain = joint.uncertain(k, Z, state_rest, second)
        self.A, shift, self.Z = algebra.transition(k), uncertain.shift, uncertain.moment
        own = self.method.plant.own_algebra.transition(k) + shift
        self.T = np.zeros(Z.shape)
        self.T[:, s, s], self.T[:, e, s], self.T[:, e, e] = own, shift, self.A
        if not system.clock.infinite:
            self.T[:, : system.states.total, -1], self.T[:, -1, -1] = system.input(k), 1.0
        white = [term.moment(k, algebra.current_blocks(second)) for term in system.state_gains]
        noise = algebra.white(k, sum(white[1:], white[0]) if white else None)
        self.Q = enlarge(np.tile(noise, (2, 2)), joint.size) + uncertain.added
        moved = [algebra.moved(own, state_rest), *uncertain.terms]
        if system.inputs.count:
            moved.append(algebra.correlated(system.inputs.node_moments(k)))
        self.state_rest = join(moved, np.eye(joint.n) + self.A.T @ self.A)
        self.forcing = [algebra.moved(shift, state_rest), *uncertain.terms]

    def _metric(self, predicted: bool = False) -> Array | None:
        metrics = self.method.metrics
        return None if metrics is None else at(metrics.predicted if predicted else metrics.following, self.k)

    def _measure(self, usable: Array | None) -> None:
        """The moments at the sample's time, and the sample's terms."""
        joint, method, s, e = self.joint, self.method, self.joint.s, self.joint.e
        self.rest, state_rest = self.state[REST][:, e, e], self.state[REST][:, s, s]
        self.residual = self.state[RESIDUAL][:, e, e] if joint.gaussian else np.zeros(self.rest.shape)
        Z = self.state[LINEAR]
        if self.filter:
            Z = self.Z = joint.algebra.moved(self.T, self.Z) + self.Q
            self.rest = join([joint.algebra.moved(self.A, self.rest), *self.forcing], self._metric(predicted=True))
            self.residual, state_rest = joint.algebra.moved(self.A, self.residual), self.state_rest
        second = joint.algebra.stack_blocks(join([Z[:, s, s], state_rest]))
        outputs, _ = method.outputs_at(self.k, second)
        white = outputs.inside if outputs.apart is None else outputs.inside + outputs.apart
        errors = np.zeros(white.shape[-2:]) if outputs.errors is None else outputs.errors
        self.error = join([Z[:, e, e], self.rest]) + self.residual
        # The innovation's moment, on each link's own block.
        self.spread = join([sandwich(outputs.H, self.error) + white, errors])
        outputs = Outputs(outputs.H, white, errors, None, outputs.owners)
        self.slope = self.residuals = np.zeros(len(outputs.H))
        if joint.gaussian:
            outputs = self._split(outputs, Z, state_rest)
        keep = np.ones(len(outputs.H)) if usable is None else usable.astype(float)
        self.outputs = outputs.masked(keep)
        self.slope, self.residuals, self.spread = keep * self.slope, keep * self.residuals, outer(keep) * self.spread
        arrival = np.ones(len(keep))
        if method.averages_losses:
            arrival = method.links.arrival(method.system.form.sampled(self.k))
            self.outputs = self._thinned(arrival)
        size = method.system.gain_noise
        self.gain_variance = size**2 * arrival * diagonal(self.spread) if size else None

    def _thinned(self, arrival: Array) -> Outputs:
        """A loss is its mean times the innovation, plus a white term that scales with the innovation."""
        mean = self.outputs.masked(arrival)
        covariance = arrival_covariance(arrival, self.joint.algebra.same_link, self.method.links.exclusive)
        return replace(mean, inside=mean.inside + covariance * self.spread)

    def _split(self, outputs: Outputs, Z: Array, state_rest: Array) -> Outputs:
        """Bussgang's split of each quantizer's error. It owes nothing to the gains, so the system keeps it."""
        links, s, H = self.method.links, self.joint.s, outputs.H
        kept = self.method.system.derived.setdefault("bussgang", {})
        if self.k not in kept:
            assert outputs.errors is not None
            mean = Z[:, s, -1] @ H.T
            spread = np.sqrt(np.maximum(diagonal(sandwich(H, Z[:, s, s]) + outputs.inside) - mean**2, 0.0))
            # The spread is a difference, which loses digits beside a large mean.
            miss = rms(sandwich(H, state_rest)) + 1e-6 * np.abs(mean)
            plain = np.broadcast_to(rms(outputs.errors), mean.shape)
            noise = np.broadcast_to(rms(outputs.inside), mean.shape)
            parts = np.zeros((3, *mean.shape))
            for chain in (chain for chain in links.chains if chain.errors):
                if chain not in kept:
                    kept[chain] = Bussgang(cast(BoundedError, chain.errors[0]))
                for j in links.positions(chain).ravel():
                    with np.errstate(all="ignore"):
                        parts[..., j] = kept[chain].split(*(each[:, j] for each in (mean, spread, miss, noise, plain)))
            kept[self.k] = parts
        self.slope, gaussian, self.residuals = kept[self.k]
        return Outputs(H, outer(1 + self.slope) * outputs.inside, diagonal_matrix(gaussian**2), None, np.eye(len(H)))

    def _padded(self, gain: Array) -> Array:
        padded_gain = np.zeros((self.joint.size, gain.shape[1]))
        padded_gain[self.joint.e] = gain
        return padded_gain

    @cached_property
    def _linear(self) -> Quadratic:
        """The innovation is H e + slope H s + (1 + slope) v."""
        joint, outputs = self.joint, self.outputs
        H = np.zeros((joint.cells, len(outputs.H), joint.size))
        H[..., joint.s], H[..., joint.e] = self.slope[..., None] * outputs.H, outputs.H
        T, Q = (None, None) if self.filter else (self.T, self.Q)
        return Quadratic(self.Z, H, outputs.inside, T, Q, gain_variance=self.gain_variance)

    def _joined(self, moment: Array, errors: Array, owners: Array, drift: Array | None = None) -> Joined:
        main = Quadratic(moment, self.outputs.H, None, None if self.filter else self.A)
        return Joined(main, errors, owners, np.zeros(errors.shape[-2:]), drift, metric=self._metric())

    def following(self, gain: Array) -> Array:
        if self._last is not None and self._last[0] is gain:
            return self._last[1]
        s, e, outputs = self.joint.s, self.joint.e, self.outputs
        state = np.zeros(self.state.shape)
        state[LINEAR] = self._linear.bound(self._padded(gain))
        drift = None if self.filter else join(self.forcing, self._metric())
        state[REST][:, s, s] = self.state_rest
        state[REST][:, e, e] = self._joined(self.rest, cast(Array, outputs.errors), outputs.owners, drift).bound(gain)
        if self.joint.gaussian:
            residuals = diagonal_matrix(self.residuals**2)
            state[RESIDUAL][:, e, e] = self._joined(self.residual, residuals, outputs.owners).bound(gain)
        self._last = gain, state
        return state

    def bound(self, gain: Array) -> Array:
        return self.joint.bound_of(self.following(gain))

    def carry(self, gain: Array) -> Array:
        s, e = self.joint.s, self.joint.e
        carry = np.zeros(self.state.shape)
        loop = self._linear.loop(self._padded(gain))
        carry[LINEAR] = loop @ self.T if self.filter else loop
        carry[REST][:, s, s] = self.T[:, s, s]
        carry[REST][:, e, e] = carry[LINEAR][:, e, e]
        return carry

    def best_gain(self, structure: Structure) -> Array:
        raise NotImplementedError("a joint moment certifies given gains, and has no closed form")

    def innovation(self) -> Array:
        return diagonal(self.spread).max(axis=0)
