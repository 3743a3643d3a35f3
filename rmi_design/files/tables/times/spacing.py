"""The one check that times step evenly, for files and for pandas."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from .... import ceilings
from ....errors import ProblemError
from ....numerics.linalg import Array

HOUR = 3600.0
# As shares of a step: how far a gap may be from a whole number of steps; or else, a stamp from its place.
LOOSE_GAP, JITTER = 0.25, 0.3


class Uneven(Exception):
    """The gap before the stamp `index` is wrong. The message has places for that stamp and the last."""

    def __init__(self, bad: Array, message: str) -> None:
        super().__init__(message + (f" ({bad.sum():,} such places)" if bad.sum() > 1 else ""))
        self.index = int(np.argmax(bad)) + 1

    def about(self, stamps: Any) -> str:
        return str(self).format(this=repr(str(stamps[self.index])), last=repr(str(stamps[self.index - 1])))


class Spacing(NamedTuple):
    """Each row's step counted from the first, the step's length, and the farthest that a stamp is from its place."""

    places: Array
    step: float | None
    offset: float = 0.0


def _offsets(times: Array, places: Array) -> Array:
    """From the best straight line, in steps."""
    times, places = times - times.mean(), places - places.mean()
    return times * (places @ places) / (places @ times) - places


def _fitted_step(gaps: Array) -> float:
    """The mean of the single steps, in which the stamps' rounding cancels."""
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    single = gaps[np.abs(gaps / usual - 1) < 0.5]
    return float(single.mean() if len(gaps) >= 4 else usual)


def _only_jitters(times: Array) -> bool:
    """Whether a long record has no gap, although single stamps stray far. A gap would shift all later ones."""
    if len(times) < 50:
        return False
    offsets = _offsets(times, np.arange(len(times), dtype=float))
    return bool(np.abs(offsets).max() < 0.8 and np.abs(np.convolve(offsets, np.ones(9) / 9, "valid")).max() < 0.25)


def _require_no_clock_change(seconds: Array, local: float) -> None:
    """Clocks change by an hour, early on a Sunday in spring or autumn."""
    gaps = np.diff(seconds)
    usual = np.median(gaps)
    for i in np.flatnonzero(np.abs(np.abs(gaps - usual) - HOUR) <= 0.25 * abs(usual)) if usual <= HOUR else ():
        before = datetime(1970, 1, 1) + timedelta(seconds=local + seconds[i])
        if before.weekday() == 6 and before.hour <= 3 and before.month in (3, 4, 9, 10, 11):
            raise Uneven(
                np.arange(len(gaps)) == i,
                "the clock seems to change for daylight saving between {last} and {this}; give the stamps in UTC or "
                "with their offsets, or use --time none if no sample is missing",
            )


def spacing_of(seconds: Array, local: float | None, fill_gaps: bool, uneven: bool) -> Spacing:
    """Steps that may be `uneven`, and are, have no length. Others raise Uneven. A local clock read `local` at 0 s."""
    gaps = np.diff(seconds)
    if not len(gaps):
        return Spacing(np.zeros(len(seconds)), None)
    if local is not None:
        _require_no_clock_change(seconds, local)
    if (gaps < 0).any():
        order = "newest first" if (gaps < 0).all() else "out of order"
        raise Uneven(
            gaps < 0, f"the time stamps are unsorted, {order}: {{this}} comes after {{last}}; sort the rows by time"
        )
    if (gaps == 0).any():
        raise Uneven(gaps == 0, "the time stamp {this} is repeated; use --resample, or --time none for a row per step")
    step = _fitted_step(gaps)
    counts = np.maximum(np.round(gaps / step), 1.0)
    loose = np.abs(gaps / step - counts) > LOOSE_GAP
    if loose.any() and _only_jitters(seconds):
        counts, loose = np.ones(len(gaps)), np.zeros(len(gaps), dtype=bool)
    places = np.concatenate([[0.0], np.cumsum(counts)])
    offset = float(np.abs(_offsets(seconds, places)).max())
    irregular = loose.any() and not (len(gaps) >= 4 and offset <= JITTER and (gaps > 0.5 * step).all())
    if uneven and (irregular or ((counts > 1).any() and not fill_gaps)):
        return Spacing(np.arange(len(places), dtype=float), None)
    if irregular:
        raise Uneven(
            loose,
            "the time stamps are unevenly spaced or skip steps between {last} and {this}; put them on even steps with "
            "--resample STEP, describe the model in continuous time, or use --time none if it was built for these",
        )
    if (counts > 1).any() and not fill_gaps:
        raise Uneven(
            counts > 1,
            "time stamps are skipped between {last} and {this}; --fill-gaps takes them as missing samples, and "
            "--time none takes each row as one step",
        )
    return Spacing(places, step, offset)


def resampled(seconds: Array, values: Array, step: float) -> tuple[Array, Array, Array]:
    """For each step from 0 s on that is nearest to some readings: a row, its place, and each column's last value."""
    # A reading halfway between two steps goes to the later, however its stamp was rounded.
    nearest = np.floor(seconds / step + 0.5 + 1e-6)
    order = np.argsort(seconds, kind="stable")
    order = order[nearest[order] >= 0]
    places, first, which = np.unique(nearest[order], True, True)
    merged = np.full((len(places), values.shape[1]), np.nan)
    rows, columns = np.nonzero(~np.isnan(values[order]))
    merged[which[rows], columns] = values[order][rows, columns]
    return order[first], places, merged


def spread_over(places: Array, values: Array, fill: Any) -> Array:
    """The values at their places, with `fill` at the skipped steps."""
    if places[-1] - len(values) >= ceilings.HORIZON:
        raise ProblemError(f"the record spans {places[-1] + 1:,.0f} steps, over the limit of {ceilings.HORIZON:,}")
    record = np.full((int(places[-1]) + 1, *values.shape[1:]), fill, dtype=values.dtype)
    record[places.astype(int)] = values
    return record


def skipped_steps(places: Array) -> Array:
    """For each step, whether no row has its place."""
    return spread_over(places, np.zeros(len(places), dtype=bool), True)
