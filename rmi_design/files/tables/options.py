"""What a user may say about a table of measurements."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import ProblemError, quoted
from ...values import series
from .cells import is_number
from .times.units import checked_unit

_IN_PYTHON = {
    "--resample STEP": "resample=",
    "--resample": "resample=",
    "--fill-gaps": "fill_gaps=True",
    "--time none": 'time="none"',
    "--time-unit": "time_unit=",
    "--time": "time=",
    "--column OUTPUT=HEADING": "columns={output: heading}",
    "--column": "columns=",
    "--missing=": "missing=",
    "--sheet NAME": "sheet=",
    "--sheet": "sheet=",
    "--decimal": "decimal=",
    "--encoding": "encoding=",
}


def in_python(text: str) -> str:
    """A message, with the command line's options spelt as arguments."""
    return re.sub("|".join(_IN_PYTHON), lambda match: _IN_PYTHON[match[0]], text)


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_measurements`."""

    time: str | int | None = None
    columns: Mapping[str, str | int] | None = None
    missing: Any = ()
    skip_rows: int = 0
    fill_gaps: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    resample: Any = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ProblemError(f'decimal: expected "." or ",", found {quoted(self.decimal)}')
        if not isinstance(self.columns, Mapping | None):
            raise ProblemError(f"columns: expected a dict from outputs to headings, found {quoted(self.columns)}")
        series.whole(self.skip_rows, "skip_rows", 0, 10**9)
        vars(self)["resample"] = None if self.resample is None else series.positive(self.resample, "resample")
        vars(self)["time_unit"] = None if self.time_unit is None else checked_unit(self.time_unit)

    def headings(self, names: list[str]) -> list[str]:
        """Those that a table with these outputs may have."""
        return [*names, *map(str, (self.columns or {}).values())]

    @property
    def _marks(self) -> list[str]:
        return [
            str(mark).strip()
            for mark in (self.missing if isinstance(self.missing, list | tuple | set) else [self.missing])
        ]

    @property
    def missing_words(self) -> set[str]:
        return {mark.casefold() for mark in self._marks if not is_number(mark)}

    @property
    def missing_numbers(self) -> list[float]:
        return [float(mark.replace(",", ".")) for mark in self._marks if is_number(mark)]
