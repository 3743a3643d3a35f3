"""How a result describes itself, and the one renderer of that description as text."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


def shown(value: Any) -> str:
    """One value, as every table shows it."""
    if value is None:
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        more = f" and {len(value) - 12:,} more" if len(value) > 12 else ""
        return ", ".join(map(shown, value[:12])) + more or "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def percent(share: float, digits: int = 2) -> str:
    """With so many significant digits, but no exponent from 1% to a million."""
    value = 100 * share
    return f"{value:.0f}%" if 10**digits - 1 <= abs(value) < 1e6 else f"{value:.{digits}g}%"


@dataclass(frozen=True)
class Summary:
    """Labelled facts, then rows with the same keys, then remarks of a sentence each."""

    title: str
    facts: Sequence[tuple[str, Any]] = ()
    rows: Sequence[Mapping[str, Any]] = ()
    remarks: Sequence[str] = ()

    def fact_cells(self) -> list[list[str]]:
        return [[label, shown(value)] for label, value in self.facts]

    def table_cells(self) -> list[list[str]]:
        """The headings, then the rows. A column that is empty in every row is left out."""
        if not self.rows:
            return []
        used = [key for key in self.rows[0] if any(row[key] is not None for row in self.rows)]
        return [used, *([shown(row[key]) for key in used] for row in self.rows)]

    def lines(self) -> list[str]:
        """No cell is ever cut, and no control character reaches a terminal."""
        facts, table = aligned(self.fact_cells()), aligned(self.table_cells())
        gap = [""] if facts and table else []
        return [printable(line) for line in (*facts, *gap, *table, *(f"* {remark}" for remark in self.remarks))]


def aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def assumed(assumptions: Iterable[str]) -> list[str]:
    return [f"Assumes: {text}" for text in assumptions]
