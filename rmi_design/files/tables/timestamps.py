"""Checking that a time column steps evenly, however its dates are spelt."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from ...errors import ProblemError
from ...numerics.linalg import Array
from .cells import Row, Sheet, is_number, numbers

_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d)(.*)")
_CLOCK = re.compile(r"\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_DAY = 86400.0


def _seconds(text: str, day_first: bool) -> float | None:
    if match := _DAY_AND_MONTH.fullmatch(text):
        # Rewritten, because dateutil would swap day and month row by row to make each one fit.
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        century = "" if len(match[3]) == 4 else "19" if match[3] > "68" else "20"
        if int(month) > 12:
            return None
        text = f"{century}{match[3]}-{month:0>2}-{day:0>2} {match[4].lstrip(', T')}".strip()
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an unknown zone name does not change the spacing
                moment = parser.parse(text, default=datetime(2000, 1, 1))
        except (ValueError, OverflowError):
            return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def is_date(text: str) -> bool:
    plausible = len(text) <= 60 and not is_number(text) and len(re.findall(r"\d+", text)) >= 2
    return plausible and any(_seconds(text, day_first) is not None for day_first in (True, False))


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def _readings(sheet: Sheet, rows: Sequence[Row], stamps: Sequence[str], decimal: str | None) -> list[Array]:
    """The times in seconds, under each reading of the dates that fits every row."""
    if all(map(is_number, stamps)):
        if all(re.fullmatch(r"(19|20)\d{6}(\d\d){0,3}", stamp) for stamp in stamps):
            compact = [_seconds(f"{stamp[:8]}T{stamp[8:] or '00'}", True) for stamp in stamps]
            if None not in compact:
                return [np.array(compact), np.array(stamps, dtype=float)]
        return [numbers(sheet, [Row(row.line, [s]) for row, s in zip(rows, stamps, strict=True)], [0], decimal)[:, 0]]
    orders = (True, False) if any(map(_DAY_AND_MONTH.fullmatch, stamps)) else (True,)
    readings = [[None if is_number(s) or not s else _seconds(s, order) for s in stamps] for order in orders]
    whole = [np.array(reading) for reading in readings if None not in reading]
    if not whole:
        index = max(reading.index(None) for reading in readings)
        raise sheet.fail(rows[index], f"cannot read the time stamp {stamps[index][:40]!r} like the others")
    if all(map(is_clock, stamps)):
        whole = [whole[0] + _DAY * np.cumsum(np.diff(whole[0], prepend=whole[0][0]) < -_DAY / 2)]
    return whole


def _positions(sheet: Sheet, rows: Sequence[Row], stamps: Sequence[str], times: Array, fill_gaps: bool) -> Array:
    gaps = np.diff(times)

    def fail(bad: Array, text: str) -> ProblemError:
        i = int(np.argmax(bad))
        more = f" ({bad.sum():,} such places)" if bad.sum() > 1 else ""
        return sheet.fail(rows[i + 1], text.format(this=repr(stamps[i + 1]), last=repr(stamps[i])) + more)

    if (gaps < 0).any():
        raise fail(gaps < 0, "the time stamps are unsorted: {this} comes after {last}; sort the rows by time")
    if (gaps == 0).any():
        raise fail(gaps == 0, "the time stamp {this} is repeated; keep one row per step")
    steps = gaps / np.sort(gaps)[(len(gaps) - 1) // 2]
    if (uneven := (np.abs(steps - np.round(steps)) > 0.25) | (steps < 0.5)).any():
        raise fail(
            uneven,
            "the time stamps are unevenly spaced or skip steps between {last} and {this}; resample the record",
        )
    if (steps > 1.5).any() and not fill_gaps:
        raise fail(
            steps > 1.5,
            "time stamps are skipped between {last} and {this}; --fill-gaps takes them as missing samples",
        )
    return np.concatenate([[0], np.cumsum(np.round(steps))])


def positions(sheet: Sheet, rows: Sequence[Row], stamps: Sequence[str], fill_gaps: bool, decimal: str | None) -> Array:
    """Each row's step, counted from the first. Raises ProblemError for unsorted, repeated or skipped stamps."""
    readings = _readings(sheet, rows, stamps, decimal)
    if len(rows) < 2:
        return np.zeros(len(rows))
    # Of two readings, the right one is that with the fewest odd gaps.
    odd = [
        np.count_nonzero(np.abs(np.diff(t) - np.median(np.diff(t))) > 0.25 * abs(np.median(np.diff(t))))
        for t in readings
    ]
    best = min(range(len(readings)), key=lambda j: (odd[j], np.ptp(readings[j])))
    return _positions(sheet, rows, stamps, readings[best], fill_gaps)
