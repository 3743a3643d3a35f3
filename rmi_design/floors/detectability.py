"""Proofs that no estimator has a steady bound: a growing mode that no sensor sees, or sees too seldom."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..numerics.blocks import enlarge
from ..numerics.clock import at, over
from ..numerics.linalg import Array
from ..numerics.stability.modes import (
    NEGLIGIBLE,
    ZERO,
    cancels,
    cleaned,
    growing_modes,
    growth_within,
    is_truly_unseen,
    span,
    unseen,
)
from ..numerics.units import in_units
from ..system.requirements.unobservable import Readings, Unobservable, balancing_units, lifted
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


def _hidden_modes(transition: Array, seen: Array, sure: Array) -> Iterator[Array]:
    """Growing modes that seem to be hidden from all the readings, or from the `sure` ones, each as real columns."""
    for _, modes in growing_modes(transition):
        for negligible, rows in product(NEGLIGIBLE, (seen, seen[sure])):
            yield from (cleaned(span(mode[:, None]), negligible) for mode in unseen(modes, rows, negligible).T)


def no_steady_bound(system: System, needed: Readings | None, unobservable: Unobservable | None) -> Proof | None:
    """For a linear plant. Uncertain parameters are taken at zero, and random gains on the state only add error.

    `needed` is what the requirements read, and a mode counts only if that is clearly not zero on it.
    """
    if system.nonlinear:
        return None
    links = system.links
    transition, seen = lifted(system, lambda k: [links.sending(k)[links.link_of, None] * at(links.H.dense, k)])
    read = np.eye(len(transition)) if needed is None else lifted(system, needed)[1]
    if unobservable is not None:
        transition = transition @ unobservable.kept[0]
    outages, link_of = _outages(system), np.tile(links.link_of, system.horizon)
    for units in balancing_units(system, transition):
        scaled, rows = in_units(transition, units), seen * units
        # The links that never fail must show the mode, or else the lossy ones often enough.
        for mode in _hidden_modes(scaled, rows, outages[link_of] == 0):
            showing = np.unique(link_of[~cancels(rows, mode)])
            outage, growth = float(outages[showing].prod()), growth_within(mode, scaled)
            counts = not cancels(read * units, cleaned(mode, NEGLIGIBLE[0]), NEGLIGIBLE[0]).all()
            if counts and outage * growth**2 >= 1 - ZERO and is_truly_unseen(mode, scaled, rows[:0]):
                shares = np.linalg.norm(mode, axis=1)[: system.states.total]
                return _proof(system, shares, max(growth, 1.0), outage if len(showing) else None)
    return None


def undriven_states(system: System) -> str | None:
    """The states of a mode on the unit circle that no noise drives. A Kalman filter comes to ignore such a mode."""
    if system.nonlinear or system.state_gains or system.stack.total > MOST_STATES or system.holds_noise:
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
