"""Which column is which: the outputs by name, and the time."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from typing import Any, cast

from ...errors import ProblemError, unknown

_UNIT = re.compile(r"\s*([\[({].*[\])}]|/\s*\S+|,\s*\S+|\sin\s\S+)$")
_TIME_WORDS = (
    r"t|ts|time|times|time ?stamp|date|date ?time|elapsed|uptime|epoch|unix ?time|utc|millis|micros|milliseconds"
    r"|ms|sec|secs|seconds?|minutes?|hours?|days?|x_value|zeit|zeitstempel|datum|uhrzeit|temps|tiempo|fecha"
    r"|tout|stamp|nanos|nanoseconds|microseconds|[mun]secs?"
)
# A unit may follow the word at once, as in TimeUS, and ROS writes %time.
_TIME_NAME = re.compile(
    rf"%?({_TIME_WORDS})([ _(\[/,].*)?|(time|timestamp)([mun]s(ec)?|sec|millis|micros|nanos)"
    rf"|[\w.]+[ _.](time|timestamp|stamp)([ _]?[(\[].*|[ _]([mun]?s(ec)?))?"
)
_COUNTER_NAME = re.compile(r"(k|n|step|index|sample)([ _(\[].*)?")
MOST_COMPARED = 100_000  # pairs of a heading and a name
DATE_PARTS = (
    ("year", "yyyy", "yr", "yy"),
    ("month", "mm", "mo", "mon"),
    ("day", "dd", "dy"),
    ("hour", "hh", "hr"),
    ("minute", "min", "mn", "mi"),
    ("second", "sec", "ss"),
)


def folded(name: Any) -> str:
    return " ".join(str(name).split()).casefold()


def is_counter_name(heading: str) -> bool:
    """As "sample" is, and "sample time" is not."""
    return bool(_COUNTER_NAME.fullmatch(folded(heading))) and not _TIME_NAME.fullmatch(folded(heading))


def is_time_name(heading: str) -> bool:
    return bool(_TIME_NAME.fullmatch(folded(heading))) or is_counter_name(heading)


@lru_cache(maxsize=4096)
def spellings(heading: str) -> set[str]:
    """In lower case, with its unit and without."""
    return {folded(heading), folded(_UNIT.sub("", heading))}


def likeness(heading: str, name: str) -> int:
    """From 4 down: the same, the same but for a unit, but for the case, and but for both. 0 is no match."""
    bare = _UNIT.sub("", heading)
    matches = [heading == name, bare == name, folded(heading) == folded(name), folded(bare) == folded(name)]
    return 4 - matches.index(True) if any(matches) else 0


def words_of(text: str) -> str:
    """Its runs of letters and of digits, each between spaces."""
    return "".join(f" {word} " for word in re.findall(r"[^\W\d_]+|\d+", text.casefold()))


def resembles(heading: str, name: str) -> bool:
    """Whether the heading holds the name's words, as room8_temp_degC does of room8.temp, or is how the name begins."""
    bare, wanted = words_of(_UNIT.sub("", heading)), words_of(name)
    return bool(wanted) and (wanted in words_of(heading) or (bare[1:2].isalpha() and wanted.startswith(bare)))


def listed_names(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:12]) + (f" and {len(quoted) - 12:,} more" if len(quoted) > 12 else "")


@dataclass
class Columns:
    """The column of each output, those that make up the time, a note on each choice, and the columns nobody named."""

    outputs: list[int]
    time: list[int]
    notes: list[str]
    guessed: list[int]


class ColumnFinder:
    """`headings` has an entry for each column that holds anything. `is_dated(j)` looks at a column's values."""

    def __init__(self, headings: Mapping[int, str], names: Sequence[str], is_dated: Callable[[int], bool]) -> None:
        self.headings, self.names, self.is_dated = headings, names, is_dated
        self._spelt: dict[str, set[int]] = {}
        for j, heading in headings.items():
            for key in spellings(heading):
                self._spelt.setdefault(key, set()).add(j)

    def label(self, j: int) -> str:
        return self.headings[j] or f"column {j + 1}"

    def _like(self, name: str, among: Collection[int]) -> list[int]:
        """The columns that are most like the name."""
        scores = {j: likeness(self.headings[j], name) for j in self._spelt.get(folded(name), ()) if j in among}
        return sorted(j for j, score in scores.items() if score == max(scores.values()))

    def asked(self, heading: str | int, option: str) -> int:
        """The column that the user names, by its heading or by its number from 1."""
        found = self._like(str(heading).strip(), self.headings)
        if not found and str(heading).strip().isdecimal() and int(heading) - 1 in self.headings:
            return int(heading) - 1
        if len(found) > 1:
            raise ProblemError(f"{option}: the column {heading!r} appears more than once; give its number")
        if not found:
            raise unknown("column", heading, map(self.label, self.headings), option)
        return found[0]

    def _by_name(self, given: Mapping[str, str | int], free: set[int]) -> dict[int, int]:
        """From an output's place to its column."""
        found = {}
        for output, heading in given.items():
            places = [i for i, name in enumerate(self.names) if name == output]
            places = places or [i for i, name in enumerate(self.names) if folded(name) == folded(output)]
            if not places:
                raise unknown("output", output, self.names, "--column")
            found[places[0]] = self.asked(heading, "--column")
        free = free - set(found.values())
        timelike = [j for j in self.headings if is_time_name(self.headings[j]) or self.is_dated(j)]
        for i, name in enumerate(self.names):
            like = [] if i in found else self._like(name, free)
            if len(like) > 1:
                raise ProblemError(f"the column {name!r} appears more than once; choose one with --column")
            # The only time-like heading, such as t, is not the output T if there is a column to spare.
            if like and not (
                timelike == like and likeness(self.headings[like[0]], name) < 3 and len(free) > len(self.names)
            ):
                found[i] = like[0]
        if len(set(found.values())) < len(found) and not given:
            raise ProblemError("two outputs match the same column; give each its own name in output_names")
        return found

    def _by_resemblance(self, others: list[int]) -> dict[int, int]:
        """From an output's place to the one column that resembles it and no other output."""
        if len(others) * len(self.names) > MOST_COMPARED:
            return {}
        pairs = [(i, j) for i, name in enumerate(self.names) for j in others if resembles(self.headings[j], name)]
        outputs, columns = Counter(i for i, _ in pairs), Counter(j for _, j in pairs)
        return {i: j for i, j in pairs if outputs[i] == columns[j] == 1}

    def _in_order(self, others: list[int], alike: Mapping[int, int]) -> dict[int, int]:
        if len(others) != len(self.names):
            raise ProblemError(
                f"expected {len(self.names)} measurement column(s), or columns named {', '.join(self.names[:10])}; "
                f"found {len(others)}: {listed_names(map(self.label, others))}. "
                "Name them with --column OUTPUT=HEADING"
            )
        for i, j in alike.items():
            # Nodes with no name are counted from 0 here, and from 1 by many people.
            if others[i] != j and not re.fullmatch(r"node\d+(\..*)?", self.names[i]):
                raise ProblemError(
                    f"in order, {self.names[i]} would be read from {self.label(others[i])!r}, but {self.label(j)!r} "
                    "looks like its column. Name the columns with --column OUTPUT=HEADING"
                )
        return dict(enumerate(others))

    def _time(self, others: list[int], by_order: bool) -> list[int]:
        named = {folded(self.headings[j]): j for j in others}
        if "mm" in named and "mo" in named:
            named["mn"] = named.pop("mm")
        parts = (next((named[word] for word in words if word in named), None) for words in DATE_PARTS)
        date = cast(list[int], list(takewhile(lambda j: j is not None, parts)))
        dated = [j for j in others if self.is_dated(j)]
        if len(date) >= 3:
            return date + dated[:1] if len(date) == 3 else date
        if dated:
            # A date is often followed by its time of day, or by its hour.
            hour = [named[word] for word in DATE_PARTS[3] if word in named and named[word] not in dated]
            return (dated + hour)[:2]
        for pattern in (_TIME_NAME, _COUNTER_NAME):
            if found := [j for j in others if pattern.fullmatch(folded(self.headings[j]))]:
                return found[:1]
        # Else a leading column that no output needs: one too many where none is named, or one with no heading.
        first = min(self.headings, default=0)
        spare = len(others) == len(self.names) + 1 if by_order else not self.headings[first]
        return [first] if spare and first in others else []

    def find(self, time: str | int | None, given: Mapping[str, str | int]) -> Columns:
        """`time` is a heading, several with commas between them, "none", or None to look for one."""
        untimed = time is not None and folded(time) == "none" and "none" not in self._spelt
        asked = [] if time is None or untimed else [time] if folded(time) in self._spelt else str(time).split(",")
        timed = [self.asked(heading, "--time") for heading in asked]
        found = self._by_name(given, set(self.headings) - set(timed))
        others = [j for j in self.headings if j not in {*found.values(), *timed}]
        guessed = self._time(others, by_order=not found)
        timed = guessed if time is None else timed
        others = [j for j in others if j not in timed]
        notes, named = [], bool(found)
        alike = {} if found else self._by_resemblance(others)
        if len(alike) == len(self.names):
            found = alike
        if not found:
            # Counters and a time that is not used are no measurements.
            if len(others) > len(self.names):
                others = [j for j in others if j not in guessed and not is_time_name(self.headings[j])]
            if len(others) > len(self.names) and timed and not self.headings[others[0]] and others[0] < timed[0]:
                others = others[1:]
            found = self._in_order(others, alike)
            notes.append("No column is named after an output, so they were taken in order.")
        if absent := [name for i, name in enumerate(self.names) if i not in found]:
            raise ProblemError(
                f"no column for {', '.join(absent[:10])}, though others match by name; the columns are "
                f"{listed_names(map(self.label, self.headings))}. Name it with --column OUTPUT=HEADING, or add an "
                "empty column for an output that was not measured"
            )
        outputs = [found[i] for i in range(len(self.names))]
        pairs = [
            f"{name} from {self.label(j)!r}"
            for name, j in zip(self.names, outputs, strict=True)
            if self.label(j) != name
        ]
        if pairs:
            notes.append(f"Read {', '.join(pairs[:12])}{', and so on' if len(pairs) > 12 else ''}.")
        if unused := sorted(self.headings.keys() - {*outputs, *timed}):
            notes.append(f"{len(unused)} other column(s) were not used: {listed_names(map(self.label, unused))}.")
        return Columns(outputs, timed, notes, [] if named else outputs)
