"""Modes that never decay, and that no sensor and no requirement reads, such as a position where only speed counts.

They span a subspace that the plant maps into itself, so nothing outside it depends on them. A steady bound is for the
plant that forgets them at each step, A(k) kept(k). It has the true error in every direction that is orthogonal to
them. Any state that takes part in them has an infinite variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.linalg import Array
from ...numerics.rounding import rms
from ...numerics.stability.modes import (
    CANCELLED,
    NEGLIGIBLE,
    ZERO,
    cleaned,
    is_truly_unseen,
    span,
    unseen_in_every_mode,
    unseen_subspace,
)
from ...numerics.units import ALIKE, balanced_units, in_units, reached_sizes
from ..system import System
from .constraints import Constraints

# An eigendecomposition of this size takes seconds.
MOST_STATES = 2000

# The rows that are read at step k, on s or on its first entries.
Readings = Callable[[int], list[Array]]


@dataclass(frozen=True, eq=False)
class Unobservable:
    """`kept` is a stack of projectors on s, and `states` marks those of x with no bound.

    If some outputs do show these modes, `usable` is a projector on the outputs that takes them out. The bound then
    holds for gains K = K usable. Two that forget the same are equal, so that one can be the key to what rests on it.
    """

    kept: Array
    states: Array
    usable: Array | None

    def _key(self) -> bytes:
        return self.kept.tobytes() + (b"" if self.usable is None else self.usable.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unobservable) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def blind(self, gains: Array) -> Array:
        """The gains that the bound takes these for."""
        return gains if self.usable is None else gains @ self.usable

    def require_blind(self, gains: Array) -> None:
        sizes = np.abs(gains) if self.usable is None else np.abs(gains) + np.abs(gains) @ np.abs(self.usable)
        if (np.abs(gains - self.blind(gains)) > CANCELLED * sizes).any():
            raise ProblemError("gains: they use a part of a message whose error has no bound, so theirs has none")

    def marked(self, bounds: Array) -> Array:
        """The bounds with an infinite variance for those states."""
        bounds, states = bounds.copy(), np.flatnonzero(self.states)
        bounds[..., states, states] = np.inf
        return bounds


class Subspace(NamedTuple):
    """Orthonormal columns for each step of the period, with the entries of s measured in `units`."""

    bases: list[Array]
    units: Array

    @property
    def takes_part(self) -> Array:
        return np.count_nonzero(np.hstack(self.bases), axis=1) > 0

    def projectors(self) -> Array:
        """Along the subspace. They are orthogonal in the user's units, as far as those are alike."""
        units, found = self.units, []
        weights = self.takes_part * np.maximum(units / units[self.takes_part].max(), 1 / ALIKE) ** 2
        for basis in self.bases:
            across = np.linalg.qr(weights[:, None] * basis)[0].T * self.takes_part
            kept = np.eye(len(units)) - basis @ np.linalg.solve(across @ basis, across)
            found.append(kept * (np.abs(kept) > ZERO))
        return units[:, None] * np.array(found) / units


def lifted(system: System, readings: Readings) -> tuple[Array, Array]:
    """The transition over one period, and all its readings as rows on s(0)."""
    transition = np.eye(system.stack.total)
    seen = [transition[:0]]
    for k in range(system.horizon):
        seen += [rows @ transition[: rows.shape[1]] for rows in readings(k)]
        transition = system.stacked_transition(k) @ transition
    return transition, np.vstack(seen)


def balancing_units(system: System, transition: Array) -> Iterator[Array]:
    """Units for s that balance the transition.

    Balancing cannot size a state that acts only one way. So where the noises differ widely, their sizes are tried too.
    """
    noise = sum(rms(mode.process.dense).max(axis=0) for mode in system.each_mode)
    sizes = reached_sizes(transition, np.tile(np.where(noise, noise, rms(system.P0.dense[0])), system.depth))
    for start in [np.ones(len(sizes)), sizes][: 2 if sizes.max() > ALIKE * sizes.min() else 1]:
        yield balanced_units(transition, start)


def _unseen(system: System, readings: Readings) -> Subspace | None:
    """What neither decays nor is ever read."""
    size, steps = system.stack.total, range(system.horizon)
    if not system.clock.infinite or system.nonlinear or size > MOST_STATES:
        return None
    if system.switched:
        transitions = np.array([[mode.stacked_transition(k) for mode in system.each_mode] for k in steps])
        seen = np.vstack([np.zeros((0, size)), *(M @ np.eye(M.shape[1], size) for k in steps for M in readings(k))])
    else:
        with np.errstate(all="ignore"):
            transition, seen = lifted(system, readings)
        transitions = transition[None, None]
    if not np.isfinite(transitions).all():
        return None
    found = []
    for units in balancing_units(system, np.abs(transitions).max(axis=(0, 1))):
        scaled, read = in_units(transitions, units), seen * units
        for negligible in NEGLIGIBLE:
            if system.switched:
                basis = unseen_in_every_mode(scaled, system.switched.given.transitions, read, negligible)
            else:
                basis = unseen_subspace(scaled[0, 0], read, negligible)
            if not (basis := cleaned(basis, negligible)).size:
                break
            if all(is_truly_unseen(basis, A, read) for A in np.concatenate(scaled)):
                found.append((basis, units))
                break
    if not found:
        return None
    basis, units = max(found, key=lambda each: each[0].shape[1])
    bases = [basis]
    for k in steps[:-1]:
        moved = basis if system.switched else in_units(system.stacked_transition(k), units) @ bases[-1]
        bases.append(cleaned(span(moved / np.linalg.norm(moved, axis=0)), ZERO))
    return Subspace(bases, units)


def _sensors(system: System, k: int, outputs: Array | slice = slice(None)) -> list[Array]:
    """On s(k). A delay lets a sensor read past states too."""
    return [np.kron(np.eye(system.depth), at(mode.C.dense, k)[outputs]) for mode in system.each_mode]


def required(system: System, limits: Constraints, with_gamma: bool) -> Readings | None:
    """What the requirements read. None if there are none: every state then counts as read."""

    def readings(k: int) -> list[Array]:
        outputs = [at(mode.L.dense, k) for mode in system.each_mode if with_gamma]
        return [*(limit.M for limit in limits.at(k)), *outputs]

    return readings if limits or with_gamma else None


def _usable_outputs(system: System) -> Array | None:
    """In a sensor network, a projector on the outputs; None if it is the identity.

    It takes out of each message the modes that the sender cannot estimate, where the hearer can estimate more.
    """
    shared, size = system.shared_target, system.shared_target.central.states.total
    patterns, which = np.unique(np.isfinite(shared.hops()[:, shared.owners]), axis=0, return_inverse=True)
    blind = [_unseen(shared.central, partial(_sensors, shared.central, outputs=own)) for own in patterns]
    by_node = [blind[j] for j in which.ravel()]
    counts = [0 if each is None else each.bases[0].shape[1] for each in by_node]
    worse = [(edge, by_node[j]) for edge, (i, j) in enumerate(shared.network.edges) if counts[j] > counts[i]]
    if not worse:
        return None
    usable = np.eye(system.outputs.total)
    for edge, sender in worse:
        bases, units = cast(Subspace, sender)
        own = slice(system.measured + edge * size, system.measured + (edge + 1) * size)
        usable[own, own] = Subspace([cleaned(span(np.hstack(bases)[:size]), ZERO)], units[:size]).projectors()[0]
    return usable


def unobservable_modes(system: System, needed: Readings | None) -> Unobservable | None:
    """Those of the error, given what the requirements read; None if there are none."""
    if needed is None or not system.clock.infinite:
        return None
    usable = _usable_outputs(system) if system.shared_target else None

    def readings(k: int) -> list[Array]:
        return [*(rows if usable is None else usable @ rows for rows in _sensors(system, k)), *needed(k)]

    found = _unseen(system, readings)
    return found and Unobservable(found.projectors(), found.takes_part[: system.states.total], usable)


def state_projectors(system: System) -> Array | None:
    """`kept` for the true state, which drives the error only through what the random and uncertain terms read."""

    def readings(k: int) -> list[Array]:
        rows = [E for term in system.uncertain_gains for _, E in term.factors(k)]
        for term in (term for mode in system.each_mode for term in mode.state_gains):
            for _, node, M in term.factors(k):
                rows.append(M @ np.eye(system.states.total)[system.states.index[node, : M.shape[-1]]])
        scales = any(mode.links.uses_power or mode.links.encodes for mode in system.each_mode)
        return [*rows, *_sensors(system, k)] if scales else rows

    def projectors() -> Array | None:
        found = _unseen(system, readings)
        return None if found is None else found.projectors()

    return system.kept("kept", projectors)
