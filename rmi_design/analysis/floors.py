"""What the floors share: a proof of infeasibility, and a step that rounding cannot push too high."""

from dataclasses import dataclass

import numpy as np

from ..gains.quadratic import Quadratic
from ..linalg import (
    EPSILON,
    Array,
    conditioning,
    diagonal,
    divide,
    positive_part,
)

# A proof needs more room than the rounding of a long recursion can account for.
PROVED = 1 + 1e-8

ANY_GAIN = "every estimator of this form with gains fixed in advance, of any structure"
THIS_STRUCTURE = "every estimator of this form with gains fixed in advance, of the given structure"
ANY_ESTIMATOR = "every estimator, linear or not, when the noises and the initial state are Gaussian"


@dataclass(frozen=True)
class Proof:
    """Why a requirement cannot be met, and which estimators the argument covers."""

    requirement: str
    step: int | None
    nodes: list[int]
    reason: str
    covers: str


def information_room(step: Quadratic) -> float:
    """The conditioning of S, or 0 if S is singular only because rounding swallowed part of it.

    A combination of outputs that is truly redundant is correlated with nothing: no state, and no noise.
    """
    room, null = conditioning(step.S)
    reach = np.abs(null).max(axis=1, initial=0.0)
    noise = np.zeros(step.S.shape) if step.V is None else step.V
    for moment, size in ((step.P @ step.H.T, np.abs(step.P) @ np.abs(step.H.T)), (noise, np.abs(noise))):
        if (np.abs(moment @ null) > 1e-11 * (size @ reach)[:, None]).any():
            return 0.0
    return room


def least_bound(step: Quadratic) -> tuple[Array, Array]:
    """The best full gain, and a matrix below its bound despite the rounding in both.

    Any error in a gain raises its bound, so the bound as computed could prove too much. The recursion is
    monotone, so it may go on from anything lower, and from no information where S has lost some.
    """
    gain = divide(step.cross, step.S)
    bound = step.bound(gain)
    if not np.isfinite(bound).all():
        return gain, bound
    room = information_room(step)
    if room == 0:
        return gain, 0 * bound if step.Q is None else step.Q
    sizes = np.sqrt(np.abs(diagonal(step.P)))
    spread = np.abs(gain) @ np.sqrt(np.abs(diagonal(step.S)))
    arithmetic = (np.abs(step.loop(gain)) @ sizes) ** 2 + np.abs(diagonal(bound))
    doubt = 4 * len(bound) * EPSILON * (arithmetic + 4 * len(step.S) * EPSILON * spread**2 / room)
    return gain, (1 - EPSILON / room) * positive_part(bound - np.diag(doubt), like=bound + np.diag(doubt))
