"""Modes that never decay, and that no sensor and no requirement reads, such as a position where only speed counts.

They span a subspace that the plant maps into itself, so nothing outside it depends on them. A steady bound is for the
plant that forgets them at each step, A(k) kept(k). It has the true error in every direction that is orthogonal to
them. Any state that takes part in them has an infinite variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...numerics.clock import at
from ...numerics.linalg import Array
from ...numerics.modes import ZERO, is_truly_unseen, span, unseen_subspace
from ..system import System
from .constraints import Constraints

# An eigendecomposition of this size takes seconds.
MOST_STATES = 2000


@dataclass(frozen=True)
class Unread:
    """`kept` is a stack of projectors on s, and `states` marks those of x with no bound."""

    kept: Array
    states: Array

    def marked(self, bounds: Array) -> Array:
        """The bounds with an infinite variance for those states."""
        bounds, states = bounds.copy(), np.flatnonzero(self.states)
        bounds[..., states, states] = np.inf
        return bounds


def _unseen(system: System, readings: Callable[[int], list[Array]]) -> list[Array] | None:
    """For each step of the period, orthonormal columns that span what neither decays nor is ever read."""
    from scipy.linalg import matrix_balance

    size = system.stack.total
    if not system.clock.infinite or system.f is not None or size > MOST_STATES:
        return None
    transition, seen = np.eye(size), [np.zeros((0, size))]
    with np.errstate(all="ignore"):
        for k in range(system.horizon):
            seen += [rows @ transition[: rows.shape[1]] for rows in readings(k)]
            transition = system.stacked_transition(k) @ transition
    if not np.isfinite(transition).all():
        return None
    transition, (units, _) = matrix_balance(transition, permute=False, separate=True)
    basis = unseen_subspace(transition, read := np.vstack(seen) * units)
    if not (basis.size and is_truly_unseen(basis, transition, read)):
        return None
    basis = units[:, None] * basis * (np.abs(basis).max(axis=1, keepdims=True) > ZERO)
    bases = []
    for k in range(system.horizon):
        bases.append(span(basis / np.linalg.norm(basis, axis=0)) * basis.any(axis=1, keepdims=True))
        basis = system.stacked_transition(k) @ bases[-1]
    return bases


def _projectors(bases: list[Array]) -> Array:
    return np.array([np.eye(len(basis)) - basis @ basis.T for basis in bases])


def _sensors(system: System, k: int) -> Array:
    """On s(k). A delay lets a sensor read past states too."""
    return np.kron(np.eye(system.depth), at(system.C.dense, k))


def unread_modes(system: System, limits: Constraints, with_gamma: bool) -> Unread | None:
    """Those of the error; None if there are none. With no requirement at all, every state counts as read."""

    def readings(k: int) -> list[Array]:
        return [_sensors(system, k), *(limit.M for limit in limits.at(k)), *([at(system.L.dense, k)] * with_gamma)]

    if not (limits or with_gamma) or (bases := _unseen(system, readings)) is None:
        return None
    return Unread(_projectors(bases), np.abs(np.hstack(bases))[: system.states.total].sum(axis=1) > 0)


def state_projectors(system: System) -> Array | None:
    """`kept` for the true state, which drives the error only through what the random and uncertain terms read."""

    def readings(k: int) -> list[Array]:
        rows = [E for term in system.uncertain_gains for _, E in term.factors(k)]
        for _, node, M in (factor for term in system.state_gains for factor in term.factors(k)):
            rows.append(M @ np.eye(system.states.total)[system.states.index[node, : M.shape[-1]]])
        return [*rows, _sensors(system, k)] if system.links.uses_power or system.links.encodes else rows

    if "kept" not in system.derived:
        bases = _unseen(system, readings)
        system.derived["kept"] = None if bases is None else _projectors(bases)
    return cast(Array | None, system.derived["kept"])
