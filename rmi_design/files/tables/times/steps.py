"""A log's rows as steps. A piece that is placed after the `Seam` of the last gives what the whole log gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ....errors import ProblemError
from ....numerics.linalg import Array
from ..options import ReadOptions
from .spacing import Spacing, Uneven, resampled, skipped_steps, spacing_of, spread_over
from .stamps import Times, seconds_between, stamps_between
from .units import Unit, unit_of, unit_warnings

# A piece's spacing is judged together with so many steps before it: enough to tell jitter from a gap.
RECENT = 64


@dataclass(frozen=True)
class TimeColumn:
    """`stamps` are as the file spells them, and `lines` their places in it, each of which is called a `line_word`.

    `heading` includes any row of units. A column that `counts` numbers the steps, and says nothing of their length.
    """

    times: Times
    stamps: list[str]
    lines: Sequence[int]
    line_word: str
    name: str
    label: str
    heading: str
    counts: bool


@dataclass(frozen=True)
class Rows:
    """What a reader found: `values[row, name]`, with NaN where a sample is missing."""

    source: str
    names: list[str]
    values: Array
    time: TimeColumn | None
    options: ReadOptions
    notes: list[str]
    warnings: list[str]


class Seam(NamedTuple):
    """The end of a log so far: its last stamp, and its last steps' times in seconds from that stamp."""

    stamp: str
    bare: bool
    unit: Unit | None
    recent: list[float]
    skipped: int
    stray: float


@dataclass
class Steps:
    """`values[step, name]`. `skipped` marks the steps that have no row.

    `gaps[i]` is the time in seconds from the step before, or NaN if there is none. `step` is the length of even steps.
    """

    values: Array
    skipped: Array
    stamps: list[str] | None = None
    gaps: Array | None = None
    step: float | None = None
    seam: Seam | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _usual_gap(times: Array) -> float | None:
    gaps = np.diff(np.sort(times))
    return float(np.median(gaps[gaps > 0])) if gaps.any() else None


def _unit(time: TimeColumn, options: ReadOptions, dt: float | None, before: Seam | None) -> Unit | None:
    times = time.times
    if not times.bare or time.counts:
        return None
    known, offsets = times.unit, times.offsets
    if before is not None and before.bare:
        known = known or before.unit
        offsets = np.append(offsets, float(Decimal(before.stamp) - Decimal(times.first)))
    start, step = float(times.first) + offsets.min(), _usual_gap(offsets)
    return unit_of(options.time_unit, time.heading, known, start, step, dt, bool(options.resample))


def _size(unit: Unit | None) -> float:
    return 1.0 if unit is None else unit.seconds


def _pause(before: Seam, times: Times, unit: Unit | None) -> float | None:
    """The seconds from the last stamp of one piece to the first of the next. None if the two do not compare."""
    if before.bare != times.bare:
        return None
    if not times.bare:
        return seconds_between(before.stamp, times.first)
    ends = ((times.first, unit), (before.stamp, before.unit or unit))
    later, earlier = (Decimal(stamp) * Decimal(repr(_size(own))) for stamp, own in ends)
    return float(later - earlier)


def _every_stamp(stamps: Sequence[str], offsets: Array, places: Array) -> list[str]:
    """With those of the skipped steps."""
    whole: list[str] = spread_over(places, np.array(stamps, dtype=object), "").tolist()
    for i in np.flatnonzero(np.diff(places) > 1).tolist():
        first, last = int(places[i]), int(places[i + 1])
        whole[first + 1 : last] = stamps_between(stamps[i], stamps[i + 1], last - first, offsets[i + 1] - offsets[i])
    return whole


def _checked_spacing(rows: Rows, time: TimeColumn, seconds: Array, before: Seam | None, uneven: bool) -> Spacing:
    """Of the recent steps and the rows together."""
    recent = [] if before is None else before.recent
    local = None if time.times.local is None else time.times.local - seconds[0]
    try:
        return spacing_of(np.concatenate([recent, seconds]), local, rows.options.fill_gaps, uneven)
    except Uneven as fault:
        earlier = [] if before is None else [*["an earlier stamp"] * (len(recent) - 1), before.stamp]
        place = f"{time.line_word} {time.lines[max(fault.index - len(recent), 0)]}"
        raise ProblemError(f"{rows.source}, {place}: in {time.label}, {fault.about(earlier + time.stamps)}") from None


def _notes(time: TimeColumn, options: ReadOptions, step: float | None, seam: Seam) -> list[str]:
    unit = seam.unit
    steps = "" if step is None else f", in steps of {step / _size(unit):.6g}"
    notes = [f"The time is {time.label}{steps}."]
    if unit is not None and unit.name != "s" and not unit.guessed:
        notes.append(f"Its numbers are in {unit.name}, {unit.reason}.")
    if options.time_unit is not None and not seam.bare:
        notes.append("It holds dates or durations, so --time-unit does not apply.")
    if options.resample:
        notes.append("Each reading went to the nearest step, and the last one there counts.")
    if seam.stray > 0.1:
        notes.append(f"The time stamps stray from even steps by up to {seam.stray:.2f} of a step.")
    if seam.skipped:
        notes.append(f"{seam.skipped:,} skipped step(s) were taken as missing samples.")
    return notes


def on_steps(rows: Rows, dt: float | None = None, uneven: bool = False, before: Seam | None = None) -> Steps:
    """`dt` is the model's step, and `uneven` says whether the model can take each row at its own time."""
    time, options = rows.time, rows.options
    dt = dt or options.resample
    if time is None:
        return Steps(rows.values, np.zeros(len(rows.values), dtype=bool))
    times, unit = time.times, _unit(time, options, dt, before)
    pause = 0.0 if before is None else _pause(before, times, unit)
    if before is not None and (pause is None or (pause < 0 if options.resample else pause <= 0)):
        steps = on_steps(rows, dt, uneven)
        if not time.counts:
            steps.warnings.append(
                f"This piece begins at {time.stamps[0]!r}, which is not after {before.stamp!r}, where the last one "
                "ended. Its clock was taken to have started again, one step later."
            )
        return steps

    # From here on, times are in seconds from the last piece's last stamp, or else from the first stamp.
    seconds, recent = (pause or 0.0) + _size(unit) * times.offsets, [] if before is None else before.recent
    if options.resample:
        start = recent[-1] + options.resample if recent else seconds.min()
        kept, places, values = resampled(seconds - start, rows.values, options.resample)
        spacing, placed = Spacing(places, options.resample), start + options.resample * places
    else:
        spacing = _checked_spacing(rows, time, seconds, before, uneven)
        first = spacing.places[len(recent) - 1] + 1 if recent else 0
        kept, places, values, placed = (
            np.arange(len(seconds)),
            spacing.places[len(recent) :] - first,
            rows.values,
            seconds,
        )
    if not len(kept):
        raise ProblemError(f"{rows.source}: all its readings belong to a step that is taken already; use longer pieces")

    # The step before this piece has the place -1, so that a pause is filled like any other gap.
    stamps, offsets, tied = [time.stamps[i] for i in kept], times.offsets[kept], places
    if before is not None:
        stamps, offsets = [before.stamp, *stamps], np.append(-seconds[0] / _size(unit), offsets)
        tied, placed = np.append(-1, places), np.append(recent[-1], placed)
    skipped = skipped_steps(places)
    each = np.interp(np.arange(len(skipped)), tied, placed)
    history = np.concatenate([recent, each])
    seam = Seam(
        times.last,
        times.bare,
        unit,
        (history[-RECENT:] - seconds[-1]).tolist(),
        int(skipped.sum()) + (before.skipped if before else 0),
        max(spacing.offset, before.stray if before else 0.0),
    )
    usual = _usual_gap(history)
    if options.resample and unit is not None and not unit.reason:
        # Resampling would hide a wrong unit behind steps that are nearly all empty.
        usual = max(options.resample, _usual_gap(seconds) or 0.0)
    warnings = [] if time.counts else unit_warnings(time.label, unit, usual, dt)
    if options.resample and (late := int((seconds < start - options.resample / 2).sum())):
        warnings.append(f"{late:,} reading(s) belong to the last piece's last step, and came too late for it.")
    return Steps(
        spread_over(places, values, np.nan),
        skipped,
        _every_stamp(stamps, offsets, tied - min(tied[0], 0))[-len(skipped) :],
        None if time.counts else np.diff(each, prepend=recent[-1] if recent else np.nan),
        spacing.step,
        seam,
        _notes(time, options, spacing.step, seam),
        warnings,
    )
