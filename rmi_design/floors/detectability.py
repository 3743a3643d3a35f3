"""Proofs that no estimator has a steady bound: a growing mode that no sensor sees, or sees too seldom."""

import numpy as np

from ..numerics.blocks import enlarge
from ..numerics.clock import at, over
from ..numerics.linalg import Array
from ..numerics.modes import growing_modes, is_truly_unseen, span, unseen
from ..system.problem import Problem
from ..system.system import System
from .proof import Proof

STEADY = "a steady bound"
ANY_STEADY = "every estimator of this form, of any structure, that is stable in mean square"
MOST_STATES = 200


def _outages(system: System) -> Array:
    """For each link, the chance that an outage goes on for one more period."""
    links, steps = system.links, np.arange(system.horizon)
    sending = np.array([links.sending(k) for k in steps.tolist()])
    chances = np.zeros(links.count)
    for chain in links.chains:
        own = links.link_of[links.positions(chain)[:, 0]]
        if chain.loss is not None and chain.loss.after_loss is not None:
            chances[own] = chain.loss.after_loss**system.horizon
        elif chain.loss is not None:
            chances[own] = np.where(sending[:, own], over(chain.loss.probability, 0, len(steps))[:, None], 1.0).prod(
                axis=0
            )
    return chances


def no_steady_bound(problem: Problem) -> Proof | None:
    """For a linear plant. Uncertain parameters are taken at zero, and random gains on the state only add error."""
    from scipy.linalg import matrix_balance

    system, unread = problem.system, problem._unread
    if system.f is not None:
        return None
    links, transition, readings = system.links, np.eye(system.stack.total), []
    for k in range(system.horizon):
        readings.append(links.sending(k)[links.link_of, None] * at(links.H.dense, k) @ transition)
        transition = system.stacked_transition(k) @ transition
    if unread is not None:
        transition = transition @ unread.kept[0]
    transition, (units, _) = matrix_balance(transition, permute=False, separate=True)
    seen, link_of = np.vstack(readings) * units, np.tile(links.link_of, system.horizon)
    outages = _outages(system)
    for growth, modes in growing_modes(transition):
        # The links that never fail must show the mode, or else the lossy ones often enough.
        hidden = np.hstack([unseen(modes, seen), unseen(modes, seen[outages[link_of] == 0])])
        if not hidden.size:
            continue
        mode = hidden[:, 0]
        showing = np.unique(link_of[np.abs(seen @ mode) > 1e-13 * np.linalg.norm(seen, axis=1)])
        outage = float(outages[showing].prod())
        if outage * growth**2 >= 1 and is_truly_unseen(
            span(mode[:, None]), transition, seen[~np.isin(link_of, showing)]
        ):
            return _proof(system, np.abs(mode * units)[: system.states.total], growth, outage if len(showing) else None)
    return None


def undriven_states(system: System) -> str | None:
    """The states of a mode on the unit circle that no noise drives. A Kalman filter comes to ignore such a mode."""
    if system.f is not None or system.state_gains or system.stack.total > MOST_STATES or system.holds_noise:
        return None
    transition, noise = np.eye(system.stack.total), np.zeros((system.stack.total,) * 2)
    for k in range(system.horizon):
        A = system.stacked_transition(k)
        transition, noise = A @ transition, A @ noise @ A.T + enlarge(at(system.process.dense, k), len(A))
    if not (np.isfinite(transition).all() and np.isfinite(noise).all()):
        return None
    for growth, modes in growing_modes(transition.T):
        if growth < 1 + 1e-9 and modes.size:
            # Each combination's noise, as a share of what it would get if nothing cancelled.
            driven, directions = np.linalg.eigh(modes.conj().T @ noise @ modes)
            mode = np.abs(modes @ directions[:, 0])
            if driven[0] <= 1e-12 * (mode @ np.abs(noise) @ mode) + 1e-24 * np.abs(noise).max():
                return _leading(system, mode[: system.states.total])[1]
    return None


def _leading(system: System, shares: Array) -> tuple[Array, str]:
    """The states with the largest shares in a mode, and their names."""
    leading = np.flatnonzero(shares >= 0.25 * shares.max())
    return leading, ", ".join(system.names.states[j] for j in leading[:6]) + (", ..." if len(leading) > 6 else "")


def _proof(system: System, shares: Array, growth: float, outage: float | None) -> Proof:
    leading, names = _leading(system, shares)
    unit = "step" if system.horizon == 1 else "period"
    mode = f"a mode of {names} that is multiplied by {growth:.6g} each {unit}"
    if outage is None:
        reason = f"no sensor sees {mode}, so its error does not decay"
    else:
        reason = (
            f"the loss rate is too high for {mode}: once the links that see it are down, they stay down for another "
            f"{unit} with probability {outage:.6g}, and a steady bound needs less than {1 / growth**2:.6g}"
        )
    return Proof(STEADY, None, np.unique(system.members.states.owner[leading]).tolist(), reason, ANY_STEADY)
