"""Modes that never decay, and that no sensor and no requirement reads, such as a position where only speed counts.

They span a subspace that the plant maps into itself, so nothing outside it depends on them. A steady bound is for the
plant that forgets them at each step, A(k) kept(k). It has the true error in every direction that is orthogonal to
them. Any state that takes part in them has an infinite variance.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...numerics.clock import at
from ...numerics.linalg import Array
from ...numerics.modes import ZERO, span, unseen_subspace
from ..system import System
from .constraints import Constraints

# An eigendecomposition of this size takes seconds.
MOST_STATES = 2000


@dataclass(frozen=True)
class Unread:
    """`kept` is a stack of projectors on s, and `states` marks those of x with no bound.

    `harmless` says that no random or uncertain term reads them either, so that they may be forgotten.
    """

    kept: Array
    states: Array
    harmless: bool
    # As `System.derived`, for the plant that forgets.
    derived: dict[Any, Any] = field(default_factory=dict)

    def marked(self, bounds: Array) -> Array:
        """The bounds with an infinite variance for those states."""
        bounds, states = bounds.copy(), np.flatnonzero(self.states)
        bounds[..., states, states] = np.inf
        return bounds


def _readings(system: System, limits: Constraints, with_gamma: bool, k: int) -> Array:
    """On s(k). A delay lets a sensor read past states too."""
    size = system.stack.total
    rows = [np.kron(np.eye(system.depth), at(system.C.dense, k)), *(limit.M for limit in limits.at(k, size))]
    if with_gamma:
        rows.append(at(system.L.dense, k) @ np.eye(system.states.total, size))
    return np.vstack(rows)


def _terms_read(system: System, k: int, basis: Array) -> bool:
    current = basis[: system.states.total]
    reads = [E @ current for term in system.uncertain_gains for _, E in term.factors(k)]
    for _, node, M in (factor for term in system.state_gains for factor in term.factors(k)):
        reads.append(M @ current[system.states.index[node, : M.shape[-1]]])
    return any(each.any() for each in reads)


def unread_modes(system: System, limits: Constraints, with_gamma: bool) -> Unread | None:
    """None if there are none. With no requirement at all, every state counts as read."""
    from scipy.linalg import matrix_balance

    if not (limits or with_gamma) or system.f is not None or system.stack.total > MOST_STATES:
        return None
    transition, readings = np.eye(system.stack.total), []
    with np.errstate(all="ignore"):
        for k in range(system.horizon):
            readings.append(_readings(system, limits, with_gamma, k) @ transition)
            transition = system.stacked_transition(k) @ transition
    if not np.isfinite(transition).all():
        return None
    transition, (units, _) = matrix_balance(transition, permute=False, separate=True)
    basis = unseen_subspace(transition, np.vstack(readings) * units)
    if not basis.size:
        return None
    basis = units[:, None] * basis * (np.abs(basis).max(axis=1, keepdims=True) > ZERO)
    bases = []
    for k in range(system.horizon):
        bases.append(span(basis / np.linalg.norm(basis, axis=0)) * basis.any(axis=1, keepdims=True))
        basis = system.stacked_transition(k) @ bases[-1]
    kept = np.array([np.eye(len(each)) - each @ each.T for each in bases])
    states = np.abs(np.hstack(bases))[: system.states.total].sum(axis=1) > 0
    return Unread(kept, states, not any(_terms_read(system, k, each) for k, each in enumerate(bases)))
