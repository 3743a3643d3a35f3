"""Time stamps, however they are spelt, and whatever this machine's zone."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from ....errors import ProblemError
from ....numerics.linalg import Array
from ..cells import Days, Row, Sheet, decimal_mark, is_number, plain_numbers, with_point
from .units import SECONDS, UNIT_OF_WORD, Unit

DAY = SECONDS["d"]
_ZERO, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
# The digits after the microseconds, and a date such as 20240131 or 20240131235959.
_FINER = re.compile(r":\d\d[.,]\d{6}(\d{1,3})")
_COMPACT = re.compile(r"(19|20)\d{6}(\d\d){0,3}(\.0)?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d)(.*)")
_CLOCK = re.compile(r"\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)?( ?[ap]m)?( ?[a-z]{0,5}([-+][\d:]+)?)?", re.IGNORECASE)
_DURATION = re.compile(r"(?:(-?\d+) days?,? ?\+?)?(?:(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?))?")
_MINUTES_FIRST = re.compile(r"(?<![a-z:])(mm?|min):(ss?|sec)(?![a-z])", re.IGNORECASE)
_QUANTITY = re.compile(rf"([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?) ?({'|'.join(UNIT_OF_WORD)})")
_DATE_LIKE = re.compile(r"\d:\d\d|(?<!\d)(19|20)\d\d(?!\d)|\dT\d|[a-z]{3}[-. ]+\d|\d[-. ]*[a-z]{3}", re.IGNORECASE)
# Hours ahead of UTC. Only the difference between a zone's winter and summer names matters.
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "AKST": -9, "AKDT": -8, "AST": -4, "ADT": -3}
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f")
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%Y%m%d")
_SPELLINGS = (*(date + gap + clock for date in _DATES for gap in " T" for clock in _CLOCKS), *_DATES, *_CLOCKS)


class Times(NamedTuple):
    """`offsets` count from the first row: in seconds, unless the stamps are `bare` numbers, whose unit is open.

    `first` and `last` spell the two end rows' stamps with every digit. `local` is the first one's seconds since 1970,
    for dates with no known zone, whose clocks may have changed for daylight saving. `unit` is one that the cells show.
    """

    offsets: Array
    first: str
    last: str
    bare: bool
    local: float | None = None
    unit: Unit | None = None


def _duration(text: str) -> float | None:
    if match := _QUANTITY.fullmatch(text):
        return float(match[1].replace(",", ".")) * SECONDS[UNIT_OF_WORD[match[2]]]
    match = _DURATION.fullmatch(text)
    if not (text and match):
        return None
    days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
    if match[2] is None and match[4] and match[4].isdecimal():  # 12:30 is hours and minutes, but 12:30.5 is not
        hours, minutes, seconds = minutes, seconds, 0.0
    return DAY * days + 3600 * hours + 60 * minutes + seconds


def _zone(name: str | None, offset: int | None) -> int | None:
    return offset or (3600 * _ZONES[name] if name in _ZONES else offset)


def _moment(text: str, day_first: bool) -> datetime | None:
    if match := _DAY_AND_MONTH.fullmatch(text):
        # Rewritten, because dateutil would swap day and month row by row to make each one fit.
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        century = "" if len(match[3]) == 4 else "19" if match[3] > "68" else "20"
        if int(month) > 12:
            return None
        text = f"{century}{match[3]}-{month:0>2}-{day:0>2} {match[4].lstrip(', T')}".strip()
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    from dateutil import parser

    # dateutil reads GMT+1 as POSIX does, an hour behind.
    text = re.sub(r"(GMT|UTC) ?(?=[-+]\d)| \([\w ]+\)$", " ", text)
    text, midnights = re.subn(r"(?<=[ T])24(?=:00)", "00", text)
    try:
        moment = parser.parse(text, default=datetime(2000, 1, 1), tzinfos=cast(Any, _zone))
        moment.utcoffset()  # raises for an impossible zone
    except (ValueError, OverflowError):
        return None
    return moment + timedelta(days=midnights)


def _nanoseconds(text: str, day_first: bool) -> int | None:
    """Since 1970, for a date. They are whole numbers, since a float would round a date by 200 ns."""
    if (duration := _duration(text)) is not None:
        return round(duration * 1e9) if np.isfinite(duration * 1e9) else None
    if (moment := _moment(text, day_first) if text and not is_number(text) else None) is None:
        return None
    finer = _FINER.search(text)
    since = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _ZERO
    return 1000 * (since // _MICROSECOND) + (int(finer[1].ljust(3, "0")) if finer else 0)


@lru_cache(maxsize=4096)
def is_date(text: str) -> bool:
    """Whether it is a date, a time of day or a duration. A range such as 4-20 is none."""
    if len(text) > 80 or is_number(text):
        return False
    plausible = len(re.findall(r"\d+", text)) >= 2 and (_DATE_LIKE.search(text) or _DAY_AND_MONTH.fullmatch(text))
    return _duration(text) is not None or (bool(plausible) and any(_moment(text, order) for order in (True, False)))


def is_dated_column(rows: Sequence[Row], j: int) -> bool:
    """A column that never changes says nothing of the time, unless it is the date of the next one's clock."""
    cells = [row.cells[j] for row in rows[:20] if row.cells[j:] and row.cells[j]]
    if not cells or not is_date(cells[0]):
        return False
    following = rows[0].cells[j + 1 : j + 2]
    last = rows[-1].cells[j : j + 1]
    return len(rows) == 1 or len({*cells, *last}) > 1 or j == 0 or any(map(_CLOCK.fullmatch, following))


def stamp_of(row: Sequence[str], columns: Sequence[int]) -> str:
    """One stamp, from a date that may be split over a row's columns."""
    if len(columns) == 1:
        return row[columns[0]]
    cells = [re.sub(r"[T ]00:00:00$", "", row[j]) for j in columns]
    cells = [cell.removesuffix(".0") if is_number(cell) else cell for cell in cells]
    if len(cells) >= 3 and all(cell.isdecimal() for cell in cells[:3]):
        cells[:3] = [f"{'20' if len(cells[0]) == 2 else ''}{cells[0]}-{cells[1]:0>2}-{cells[2]:0>2}"]
    if cells[1:] and all(map(is_number, cells[1:])):
        cells[1:] = [":".join(f"{cell:0>2}" for cell in [*cells[1:], "00"][: max(len(cells) - 1, 2)])]
    return " ".join(cells).strip()


def is_date_and_clock(first: str, second: str) -> bool:
    return (bool(_CLOCK.fullmatch(second)) or is_number(second)) and not _CLOCK.fullmatch(first)


def number_times(stamps: Sequence[str]) -> Times:
    """Of numbers as Python spells them. Each is subtracted with all its digits, which an epoch in ns needs."""
    first = Decimal(stamps[0])
    offsets = np.array([float(Decimal(stamp) - first) for stamp in stamps])
    # pandas stores a duration as days, and shows it with no decimals. Seconds would be round numbers.
    in_days = any(isinstance(stamp, Days) and round(float(stamp), 6) != float(stamp) for stamp in stamps)
    unit = Unit.named("d", "as a workbook stores durations") if in_days else None
    return Times(offsets, str(stamps[0]), str(stamps[-1]), bare=True, unit=unit)


def _unreadable(sheet: Sheet, line: int, stamp: str) -> ProblemError:
    return sheet.fail(Row(line, []), f"cannot read the time stamp {stamp[:40]!r} like the others")


def _bare_times(sheet: Sheet, lines: Sequence[int], stamps: Sequence[str]) -> Times:
    if sheet.mark != "," and all(stamps) and plain_numbers(stamps) is not None:
        return number_times(stamps)
    mark = decimal_mark(sheet, ((Row(line, []), stamp) for line, stamp in zip(lines, stamps, strict=True)))
    spelt = [with_point(stamp, mark) or "nan" for stamp in stamps]
    if not (finite := np.isfinite(np.array(spelt, dtype=float))).all():
        raise _unreadable(sheet, lines[int(np.argmin(finite))], stamps[int(np.argmin(finite))])
    return number_times(spelt)


def _oddness(times: Times) -> tuple[int, float, bool, float]:
    """Of two readings, the right one has the fewest odd gaps, then the fewest steps, then dates and the least span."""
    gaps = np.diff(times.offsets)
    usual = np.median(gaps) if len(gaps) else 0.0
    odd, span = np.abs(gaps - usual) > 0.25 * abs(usual), float(np.ptp(times.offsets))
    return int(odd.sum()), np.round(span / gaps[gaps > 0].min(initial=np.inf)), times.bare, span


def _dated_times(stamps: Sequence[str]) -> Times | int:
    """Of dates or durations, under the likeliest reading that fits them all; or else the first that fits none."""
    orders = (True, False) if any(map(_DAY_AND_MONTH.fullmatch, stamps)) else (True,)
    readings: list[list[Any]] = [[_nanoseconds(stamp, order) for stamp in stamps] for order in orders]
    moment = None if _duration(stamps[0]) is not None else _moment(stamps[0], True) or _moment(stamps[0], False)
    found = []
    for reading in (own for own in readings if None not in own):
        offsets = np.array([(each - reading[0]) / 1e9 for each in reading])
        if all(map(_CLOCK.fullmatch, stamps)):
            offsets += DAY * np.cumsum(np.diff(offsets, prepend=0) <= -DAY / 2)
        local = reading[0] / 1e9 if moment is not None and moment.tzinfo is None else None
        found.append(Times(offsets, stamps[0], stamps[-1], bare=False, local=local))
    return min(found, key=_oddness) if found else max(reading.index(None) for reading in readings)


def read_times(sheet: Sheet, lines: Sequence[int], stamps: Sequence[str], heading: str = "") -> Times:
    """12:30 is hours and minutes, unless the `heading` says mm:ss."""
    if not is_number(next(filter(None, stamps), "")):
        hours = "0:" if _MINUTES_FIRST.search(heading) else ""
        if isinstance(dated := _dated_times([hours + own if own.count(":") == 1 else own for own in stamps]), int):
            raise _unreadable(sheet, lines[dated], stamps[dated])
        return dated
    bare = _bare_times(sheet, lines, stamps)
    if not all(map(_COMPACT.fullmatch, stamps)):
        return bare
    dated = _dated_times([f"{stamp[:8]}T{stamp[8:].removesuffix('.0') or '00'}" for stamp in stamps])
    return bare if isinstance(dated, int) else min(dated, bare, key=_oddness)


def seconds_between(earlier: str, later: str) -> float | None:
    """Of two dates or two durations. They are read together, since either alone may leave day and month open."""
    both = _dated_times([earlier, later])
    alike = (_duration(earlier) is None) == (_duration(later) is None)
    return float(both.offsets[1]) if alike and not isinstance(both, int) else None


def _numbers_between(last: str, following: str, steps: int, seconds: float) -> list[str] | None:
    ends = [re.fullmatch(r"[-+]?\d+(?:([.,])(\d*))?", stamp) for stamp in (last, following)]
    if not (ends[0] and ends[1]):
        return None
    start, end = (Decimal(stamp.replace(",", ".")) for stamp in (last, following))
    if abs(float(end - start) / seconds - 1) > 1e-3:
        return None
    # A step finer than the stamps' own digits, as from 1 to 2 in halves, needs more.
    digits = max(len(ends[0][2] or ""), len(ends[1][2] or ""))
    digits = next((more for more in range(digits, digits + 4) if (end - start).scaleb(more) % steps == 0), digits)
    mark = ends[0][1] or ends[1][1] or "."
    return [f"{start + (end - start) * j / steps:.{digits}f}".replace(".", mark) for j in range(1, steps)]


def _dates_between(last: str, following: str, steps: int, seconds: float) -> list[str] | None:
    zone = match[0] if (match := re.search(r"(?<=:\d\d) ?(Z|[A-Z]{3,4}|[-+]\d\d:?\d\d)$|(?<=\d)Z$", last)) else ""
    last = last.removesuffix(zone)
    for spelling in _SPELLINGS:
        with suppress(ValueError, OverflowError):
            start = datetime.strptime(last, spelling)
            moments = [start + timedelta(seconds=seconds * j / steps) for j in range(steps + 1)]
            width = len(last) if spelling.endswith("%f") else None
            # Half of the last digit is added, so that cutting the others off rounds.
            half = timedelta(microseconds=0 if width is None else 10 ** (len(start.strftime(spelling)) - width) // 2)
            spelt = [(moment + half).strftime(spelling)[:width] + zone for moment in moments]
            # Day and month may be read either way, and only the right one ends at the next stamp.
            if spelt[-1] == following and len(set(spelt)) == len(spelt):
                return spelt[1:-1]
    return None


def stamps_between(last: str, following: str, steps: int, seconds: float) -> list[str]:
    """Those that were skipped between two stamps, so many steps apart, and spelt alike. Empty where that is unclear."""
    ends = (last, following, steps, seconds)
    return _numbers_between(*ends) or _dates_between(*ends) or [""] * (steps - 1)
