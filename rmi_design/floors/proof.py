"""What the floors share: a proof of infeasibility, and a step that rounding cannot push too high."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import warn_of
from ..gains.quadratic import Quadratic
from ..numerics.clock import Form
from ..numerics.linalg import Array, conditioning, diagonal, divide
from ..numerics.rounding import Rounding, reach, rms, shift_diagonal, unit
from ..system.system import System

# A proof needs more room than the rounding of a long recursion can account for.
PROVED = 1 + 1e-8
# A relative correlation under this counts as none.
UNCORRELATED = 1e-11
# What such a correlation can take from a variance: ten times the most that exact arithmetic has shown.
HIDDEN = 2e-12

ANY_GAIN = "every estimator of this form with gains fixed in advance, of any structure"
THIS_STRUCTURE = "every estimator of this form with gains fixed in advance, of the given structure"
GAUSSIAN = "if the noises and the initial state are Gaussian"
# These hold beyond the problem's form, but not for an estimator that reads more samples. `in_form` completes them.
ANY_LINEAR = "every {linear} that is fixed in advance, of any order and structure"
ANY_ESTIMATOR = f"every {{estimator}}, linear or not, {GAUSSIAN}"
UNCLIPPED = "while no encoder clips"


@dataclass(frozen=True)
class Proof:
    """Why a requirement cannot be met, and which estimators the argument covers."""

    requirement: str
    step: int | None
    nodes: list[int]
    reason: str
    covers: str


def in_form(covers: str, form: Form) -> str:
    """With the samples that the form reads."""
    estimator = form.measured("predictor of x(k) from y(0) to y(k-1)", "estimator of x(k) from y(1) to y(k)")
    return covers.format(estimator=estimator, linear=form.measured("linear ", "causal linear ") + estimator)


def unless_beaten(floor: float | None, certified: float, what: str, notes: list[str]) -> float | None:
    """The floor, unless it lies above a value that some gains are certified for. It is then dropped, with a note."""
    if floor is None or floor <= PROVED * certified:
        return floor
    notes.append(f"A floor on {what}, {floor:.6g}, lies above the certified {certified:.6g}, so it was dropped.")
    warn_of(notes[-1:])
    return None


def _room_and_null(step: Quadratic) -> tuple[float, Array]:
    """The conditioning of S, or 0 if S is singular only because rounding swallowed part of it; and its null space.

    A combination of outputs that is truly redundant is correlated with nothing: no state, and no noise.
    """
    # An output that is withheld is null exactly. Among the others, its eigenvector would be so only up to rounding.
    live, each = step.S.any(axis=0), np.eye(len(step.S))
    room, null = conditioning(step.S[np.ix_(live, live)] if live.any() else step.S)
    null = np.hstack([each[:, live] @ null, each[:, ~live]]) if live.any() else null
    weights = np.abs(null).max(axis=1, initial=0.0)
    noise = np.zeros(step.S.shape) if step.V is None else step.V
    for moment, size in ((step.P @ step.H.T, np.abs(step.P) @ np.abs(step.H.T)), (noise, np.abs(noise))):
        if (np.abs(moment @ null) > UNCORRELATED * (size @ weights)[:, None]).any():
            return 0.0, null
    return room, null


def information_room(step: Quadratic) -> float:
    return _room_and_null(step)[0]


def least_bound(step: Quadratic) -> tuple[Array, Array]:
    """The best full gain, and a matrix below its bound despite the rounding in both.

    The step is monotone in P, so a recursion may go on from any lower matrix. That holds for an indefinite
    one too, as long as S stays positive, and clipping its eigenvalues at zero would raise it. Where S has
    lost its digits, the recursion starts again from Q.
    """
    step = replace(step, rounding=Rounding.DOWN)
    gain = divide(step.cross, step.S)
    bound = step.bound(gain)
    if not np.isfinite(bound).all():
        return gain, bound
    # A computed gain misses K S = cross by about eps * gross * seen', and so adds miss S^-1 miss' to the bound.
    noise = np.zeros(len(step.S)) if step.V is None else rms(step.V)
    seen = reach(step.H, rms(step.P)) + noise
    gross = step.uncancelled(gain) + reach(gain, noise)
    variances, (room, null) = diagonal(step.S), _room_and_null(step)
    cancellation = np.divide(seen**2, variances, out=np.zeros(len(seen)), where=variances > 0).sum()
    if not unit(len(bound)) * cancellation < 0.1 * room:
        restart = np.zeros(bound.shape) if step.Q is None else step.Q.copy()
        return gain, shift_diagonal(restart, unit(len(bound)) * np.abs(diagonal(restart)), Rounding.DOWN)
    excess = len(bound) * (unit(len(bound)) * gross) ** 2 * cancellation / room
    # A combination of outputs that is taken for redundant may still tell a little.
    if null[variances > 0].any():
        excess = excess + HIDDEN * gross**2
    return gain, shift_diagonal(bound, excess, Rounding.DOWN)


def when(system: System, k: int) -> str:
    """The time of a bound, in words."""
    if not system.clock.infinite:
        return f"at step {k}"
    return "once settled" if system.horizon == 1 else f"at step {k} of the settled period"
