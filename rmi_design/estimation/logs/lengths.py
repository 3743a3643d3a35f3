"""Each step's length, from the gaps between a log's stamps.

A length depends on the stamps up to its own alone. That is why a log in pieces gives what the whole log gives.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.linalg import Array

# As shares of the model's step. A stamp is at its place within the first, which covers an epoch held as a float.
# Stamps whose last digit is coarser than the second cannot tell a rounded step from another step.
BLUR, COARSEST = 1e-3, 1 / 3
# Gaps agree to so many digits if they differ by rounding alone. Equal steps then share one sampled model.
DIGITS = 10
# The usual step is the median of so many, which a few pauses do not move.
USUAL_OF = 25


class Pace(NamedTuple):
    """`late` is how far the last stamp is behind its place on the model's steps, or None once a stamp has left them.

    `digit` is the last digit that the stamps have shown, in seconds, and `recent` the last steps' lengths.
    """

    late: float | None = 0.0
    digit: float | None = None
    recent: tuple[float, ...] = ()

    def usual(self, dt: float) -> float:
        return float(np.median(self.recent)) if self.recent else dt


def _last_digits(gaps: Array, dt: float, so_far: float | None) -> Array:
    """For each gap, the largest power of ten that divides it and all before it; 0 if that is under the blur."""
    found = np.zeros(len(gaps))
    for digit in 10.0 ** np.arange(np.floor(np.log10(BLUR * dt)), np.floor(np.log10(COARSEST * dt) + 1e-9) + 1):
        found[np.abs(gaps / digit - np.round(gaps / digit)) < BLUR] = digit
    return np.minimum.accumulate(np.minimum(found, np.inf if so_far is None else so_far))


def lengths_of(gaps: Array, dt: float, before: Pace) -> tuple[Array, Pace]:
    """Stamps that are the model's steps but for rounding give those. From the first that is not, each is followed."""
    if not len(gaps):
        return gaps, before
    lengths, late, digit = gaps.copy(), before.late, before.digit
    if late is not None:
        digits, elapsed = _last_digits(gaps, dt, digit), late + np.cumsum(gaps)
        places = np.round(elapsed / dt)
        counts, strays = np.diff(places, prepend=0), elapsed - places * dt
        fits = (counts > 0) & (np.abs(strays) < np.maximum((1 - BLUR) * digits, BLUR * dt))
        leaves = len(gaps) if fits.all() else int(np.argmin(fits))
        lengths[:leaves] = counts[:leaves] * dt
        # The first step that is followed starts from the place of the stamp before it.
        lengths[leaves : leaves + 1] += strays[leaves - 1] if leaves else late
        lengths = np.where(lengths > 0, lengths, gaps)
        late, digit = float(strays[-1]) if fits.all() else None, float(digits[-1])
    scale = 10.0 ** (DIGITS - np.floor(np.log10(lengths)))
    lengths = np.where(np.abs(lengths / dt - 1) < 10.0**-DIGITS, dt, np.round(lengths * scale) / scale)
    return lengths, Pace(late, digit, (*before.recent, *lengths[-USUAL_OF:].tolist())[-USUAL_OF:])
