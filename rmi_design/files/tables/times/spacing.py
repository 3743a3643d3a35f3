"""The one check that times step evenly, for files and for pandas."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from .... import ceilings
from ....errors import ProblemError
from ....numerics.linalg import Array
from ..cells import is_number
from ..columns import is_counter_name
from .stamps import Times, time_unit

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
    resampled: bool = False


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


def _require_no_clock_change(times: Times) -> None:
    """Clocks change by an hour, early on a Sunday in spring or autumn."""
    gaps = np.diff(times.seconds)
    usual = np.median(gaps)
    for i in (
        np.flatnonzero(np.abs(np.abs(gaps - usual) - HOUR) <= 0.25 * abs(usual))
        if times.local and usual <= HOUR
        else ()
    ):
        before = datetime(1970, 1, 1) + timedelta(seconds=times.seconds[i])
        if before.weekday() == 6 and before.hour <= 3 and before.month in (3, 4, 9, 10, 11):
            raise Uneven(
                np.arange(len(gaps)) == i,
                "the clock seems to change for daylight saving between {last} and {this}; give the stamps in UTC or "
                "with their offsets, or use --time none if no sample is missing",
            )


def spacing_of(times: Times, fill_gaps: bool, step: float | None = None, uneven: bool = False) -> Spacing:
    """`step` is that of the record so far. Steps that may be `uneven`, and are, have none. Others raise Uneven."""
    gaps = np.diff(times.seconds)
    if not len(gaps):
        return Spacing(np.zeros(len(times.seconds)), step)
    _require_no_clock_change(times)
    if (gaps < 0).any():
        order = "newest first" if (gaps < 0).all() else "out of order"
        raise Uneven(
            gaps < 0, f"the time stamps are unsorted, {order}: {{this}} comes after {{last}}; sort the rows by time"
        )
    if (gaps == 0).any():
        raise Uneven(gaps == 0, "the time stamp {this} is repeated; use --resample, or --time none for a row per step")
    step = step or _fitted_step(gaps)
    counts = np.maximum(np.round(gaps / step), 1.0)
    loose = np.abs(gaps / step - counts) > LOOSE_GAP
    if loose.any() and _only_jitters(times.seconds):
        counts, loose = np.ones(len(gaps)), np.zeros(len(gaps), dtype=bool)
    places = np.concatenate([[0.0], np.cumsum(counts)])
    offset = float(np.abs(_offsets(times.seconds, places)).max())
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
    """For each step that is the nearest to some readings: a row, its place, and the last value of each column."""
    order = np.argsort(seconds, kind="stable")
    places, first, which = np.unique(np.round((seconds[order] - seconds.min()) / step), True, True)
    merged = np.full((len(places), values.shape[1]), np.nan)
    rows, columns = np.nonzero(~np.isnan(values[order]))
    merged[which[rows], columns] = values[order][rows, columns]
    return order[first], places, merged


def on_steps(
    times: Times, values: Array, heading: str, stamps: Any, options: Any, step: float | None = None
) -> tuple[Spacing, Array, Array, Array | None]:
    """By the `ReadOptions`: the spacing, the rows that are kept, their values, and each step's time, if it has one."""
    unit, rows, seconds = time_unit(heading) if is_number(stamps[0]) else 1.0, np.arange(len(stamps)), times.seconds
    if options.resample is None:
        spacing = spacing_of(times, options.fill_gaps, step, options.uneven)
    else:
        rows, places, values = resampled(seconds, values, step := options.resample / unit)
        spacing, seconds = Spacing(places, step, resampled=True), places * step
    each = unit * np.interp(np.arange(len(skipped_steps(spacing.places))), spacing.places, seconds)
    return spacing, rows, values, None if is_counter_name(heading) and is_number(stamps[0]) else each


def time_notes(label: str, spacing: Spacing, skipped: int) -> list[str]:
    step = "" if spacing.step is None else f", in steps of {spacing.step:.6g}"
    notes = [f"The time is {label}{step}."]
    notes += ["Each reading went to the nearest step, and the last one there counts."] * spacing.resampled
    if spacing.offset > 0.1:
        notes.append(f"The time stamps stray from even steps by up to {spacing.offset:.2f} of a step.")
    if skipped:
        notes.append(f"{skipped:,} skipped step(s) were taken as missing samples.")
    return notes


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
