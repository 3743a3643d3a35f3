"""The one rule for the unit of a time stamp that is a bare number. Dates and durations state their own."""

import re
from typing import NamedTuple

from ....errors import unknown

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    "us": "us µs μs usec usecs µsec μsec micros microsec microsecs microsecond microseconds",
    "ms": "ms msec msecs millis millisec millisecs millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
UNIT_OF_WORD = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# The years 2000 to 2100, in seconds since 1970. A wider range would take more counts since boot for dates.
EPOCHS = (9.46e8, 4.11e9)
# Dates step by a leap year at most. Nanoseconds since boot have an epoch's size for a moment, but step by far more.
LONGEST_STEP = 366 * SECONDS["d"]
# A step within this factor of the model's speaks for a unit. Any two units are over its square apart, so one fits.
NEAR = 3.0
# No one runs a model so far from its own step on purpose, and a wrong unit is nearly always farther.
FAR = 30.0


class Unit(NamedTuple):
    """`reason` ends the sentence "Its numbers are in ms, ...", and is empty for the default."""

    seconds: float
    name: str
    reason: str = ""
    guessed: bool = False

    @classmethod
    def named(cls, name: str, reason: str = "", guessed: bool = False) -> "Unit":
        return cls(SECONDS[name], name, reason, guessed)


def checked_unit(given: object) -> str:
    """The short name of the user's `time_unit`."""
    if not isinstance(given, str) or given.strip().lower() not in UNIT_OF_WORD:
        raise unknown("unit", given, SECONDS, "time_unit")
    return UNIT_OF_WORD[given.strip().lower()]


def unit_in(heading: str) -> Unit | None:
    """As in "t [ms]", "time_usec", "TimeUS" or "time (10 ms)". A unit in brackets goes first, and then the last."""
    # A capital begins a word, but for the S of mS.
    text = re.sub(r"(?<![^\W\d_])([mnuµμ])S(?![a-z])", r"\1s", heading)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    for count, word in re.findall(r"[(\[{]\s*(?:x\s*)?(\d*\.?\d+(?:e-?\d+)?)?\s*([^\W\d_]+)\s*[)\]}]", text):
        if word in UNIT_OF_WORD and float(count or 1):
            name = UNIT_OF_WORD[word]
            return Unit(float(count or 1) * SECONDS[name], f"{count} {name}".strip(), "as its heading says")
    # The day in "time of day" or "time since day start" is no unit.
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<![a-z])(of|since|from)[ _](the[ _])?[a-z]+", " ", text))
    stated = next((UNIT_OF_WORD[word] for word in reversed(words) if word in UNIT_OF_WORD), None)
    return None if stated is None else Unit.named(stated, "as its heading says")


def _of_epoch(stamp: float, step: float) -> Unit | None:
    for name in ("s", "ms", "us", "ns"):
        if EPOCHS[0] <= stamp * SECONDS[name] <= EPOCHS[1] and step * SECONDS[name] <= LONGEST_STEP:
            return Unit.named(name, "as their size since 1970 shows")
    return None


def is_epoch(stamp: float) -> bool:
    return _of_epoch(stamp, 0.0) is not None


def _by_the_model(step: float, dt: float, resampled: bool) -> Unit:
    name = next((name for name, size in SECONDS.items() if dt / NEAR <= step * size <= dt * NEAR), "s")
    if name == "s":
        return Unit.named("s")
    # A log that is faster than the model is what resampling is for, so that speaks for no longer unit.
    if resampled and SECONDS[name] > 1:
        return Unit.named("s", f"although in {name} they would step near dt = {dt:g} s", guessed=True)
    return Unit.named(name, f"since they then step near dt = {dt:g} s", guessed=True)


def unit_of(
    given: str | None,
    heading: str,
    known: Unit | None,
    stamp: float,
    step: float | None,
    dt: float | None,
    resampled: bool,
) -> Unit | None:
    """The unit of numbers that begin at `stamp` and usually step by `step`, for a model with the step `dt`.

    `given` is the user's, and `known` that of the record so far or of the file's cells. None means that one row
    cannot tell.
    """
    if given is not None:
        return Unit.named(given, "as was asked")
    if stated := unit_in(heading) or known:
        return stated
    if step is None:
        return None
    return _of_epoch(stamp, step) or (Unit.named("s") if dt is None else _by_the_model(step, dt, resampled))


def unit_warnings(label: str, unit: Unit | None, step: float | None, dt: float | None) -> list[str]:
    """`step` is the usual one in seconds. Dates and durations have no `unit`."""
    if unit is not None and unit.guessed:
        return [f"No unit is stated for {label}. It was taken as {unit.name}, {unit.reason}; --time-unit states it."]
    if step is None or dt is None or dt / FAR <= step <= dt * FAR:
        return []
    factor = f"{step / dt:.3g} times" if step > dt else f"1/{dt / step:.3g} of"
    found = f"The times step by {step:.6g} s, which is {factor} the model's dt = {dt:g} s."
    if unit is None:
        return [f"{found} They are dates or durations, which --time-unit does not rescale, so check dt."]
    return [f"{found} If {label} is not in {unit.name}, give its unit with --time-unit."]
