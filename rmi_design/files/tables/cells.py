"""Rows of text cells, and those cells as numbers."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...errors import ProblemError
from ...numerics.linalg import Array

MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "<na>", "null", "none", "-", "--", "unavailable"}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_SHEET_ERROR = re.compile(r"#[\w/]+[!?]|#n/?[av]|#{3,}", re.IGNORECASE)
_POINT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?)([eE][-+]?\d+)?", re.ASCII)
_COMMA = re.compile(r"[-+]?(\d+,?\d*|,\d+|[1-9]\d{0,2}([. ']\d{3})+(,\d*)?)([eE][-+]?\d+)?", re.ASCII)
_FROM_POINT = str.maketrans({" ": None, "'": None, ",": None})
_FROM_COMMA = str.maketrans({" ": None, "'": None, ".": None, ",": "."})
_UNIT = r"(°|deg) ?[CFK]?|[%℃℉KCF]|[pnuµμmcdhkMG]?([VAgmsNJlLΩ]|Wh?|Pa|bar|Hz|Nm|lx)|pp[mb]|rpm|dB\w?|rad|psi"
_WITH_UNIT = re.compile(rf"(.*\d)\s*((?:{_UNIT})[²³23]?(?:\s?/\s?[^\W\d]\S*| ?RH)?)")
_PLAIN = re.compile(r"[-+\d.eE]*", re.ASCII)


class Typed(str):
    """A cell that its file stores as a number. No decimal mark applies to it."""

    __slots__ = ()


class Days(Typed):
    """A workbook's number that may be a duration in days."""

    __slots__ = ()


@dataclass(slots=True)
class Row:
    """A blank line has no cells."""

    line: int
    cells: list[str]


# A cell's text, and its row.
Cell = tuple[Row, str]


@dataclass
class Sheet:
    """A file's first rows, and an iterator over any `more`. `delimiter` is None unless the file is text.

    `notes` collects each choice that a reader makes. `mark` is the decimal mark, once that is given or known.
    """

    name: str
    rows: list[Row]
    delimiter: str | None
    guessed_encoding: bool = False
    more: Iterator[Row] = field(default_factory=lambda: iter(()))
    lines: int = 0
    ends_in_newline: bool = True
    notes: list[str] = field(default_factory=list)
    mark: str | None = None
    # By column, the unit that its cells have.
    units: dict[int, str] = field(default_factory=dict)
    # Doubts that a reader of the summary must not miss.
    warnings: list[str] = field(default_factory=list)
    # How to settle an unclear decimal mark.
    advice: str = "write the numbers without thousands separators, and with decimal points"

    @property
    def line_word(self) -> str:
        return "row" if self.delimiter is None else "line"

    def place(self, row: Row) -> str:
        return f"{self.line_word} {row.line}"

    def fail(self, row: Row, message: str) -> ProblemError:
        return ProblemError(f"{self.name}, {self.place(row)}: {message}")

    def note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) < 50:
            self.notes.append(text)

    def whole(self) -> "Sheet":
        self.rows += self.more
        return self


def tidied(text: str) -> str:
    return (text if text.isascii() else text.translate(_TIDY)).strip()


def is_number(cell: str) -> bool:
    return bool(_POINT.fullmatch(cell) or _COMMA.fullmatch(cell))


def is_reading(cell: str) -> bool:
    """Whether it is a number, with or without a unit."""
    return is_number(match[1] if (match := _WITH_UNIT.fullmatch(cell)) else cell)


def _without_units(sheet: Sheet, row: Row, columns: Sequence[int]) -> Row:
    """A column keeps one unit, since nothing here converts them."""
    cells = row.cells.copy()
    for j in columns:
        if (match := _WITH_UNIT.fullmatch(cells[j])) and is_number(match[1]):
            cells[j], unit = match.group(1, 2)
            if sheet.units.setdefault(j, unit) != unit:
                raise sheet.fail(row, f"column {j + 1}: the unit changes from {sheet.units[j]} to {unit}")
            sheet.note(f"The cells of column {j + 1} are in {unit}.")
    return Row(row.line, cells)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! or #N/A is a cell, and must not make its row disappear."""
    return bool(row.cells) and row.cells[0].startswith(("#", "%")) and not _SHEET_ERROR.fullmatch(row.cells[0])


def _marked(cells: Iterable[Cell]) -> tuple[Cell | None, Cell | None, Cell | None]:
    """A cell with a decimal point, one with a decimal comma, and one such as "1,234" that could have either."""
    point = comma = unclear = None
    for row, cell in cells:
        if ("," not in cell and "." not in cell) or isinstance(cell, Typed):
            continue
        as_point, as_comma = _POINT.fullmatch(cell), _COMMA.fullmatch(cell)
        if as_point and as_comma:
            unclear = (row, cell) if "," in cell or unclear is None else unclear
        elif as_point:
            point = point or (row, cell)
        elif as_comma:
            comma = comma or (row, cell)
    return point, comma, unclear


def _in_doubt(sheet: Sheet, unclear: Cell, mark: str) -> ProblemError:
    return sheet.fail(unclear[0], f"the {mark} in {unclear[1]!r} may mark decimals or thousands; {sheet.advice}")


def _mark_in(sheet: Sheet, cells: Iterable[Cell]) -> str | None:
    """One mark for all the cells, or None if none has one. An unclear one is decided by the rest."""
    point, comma, unclear = _marked(cells)
    if point and comma:
        raise sheet.fail(comma[0], f"{comma[1]!r} has a decimal comma, but {sheet.place(point[0])} has {point[1]!r}")
    if unclear and "," in unclear[1] and not comma and (sheet.delimiter == ";") == bool(point):
        raise _in_doubt(sheet, unclear, "comma")
    if unclear and comma and "." in unclear[1]:
        raise _in_doubt(sheet, unclear, "point")
    if comma or (unclear and "," in unclear[1] and not point):
        return ","
    return "." if point or unclear else None


def require_clear_points(sheet: Sheet, rows: Sequence[Row], *groups: Sequence[int]) -> None:
    """Groups of columns may differ in their marks. But beside decimal commas, 1.234 alone proves no decimal point."""
    if sheet.mark or not any("," in row.cells[j] for group in groups for j in group for row in rows):
        return
    found = [_marked((row, row.cells[j]) for row in rows for j in group) for group in groups]
    has_commas = any(comma or (unclear and "," in unclear[1] and not point) for point, comma, unclear in found)
    for point, _, unclear in found:
        if has_commas and unclear and "." in unclear[1] and not point:
            raise _in_doubt(sheet, unclear, "point")


def plain_numbers(cells: Sequence[str]) -> Array | None:
    """The quick way, for cells that hold only what Python itself reads."""
    if _PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):
            values = np.array([float(cell) if cell else np.nan for cell in cells])
            return None if np.isinf(values).any() else values
    return None


def with_point(cell: str, mark: str | None) -> str | None:
    """The number as Python spells it, if it is one under this decimal mark."""
    if isinstance(cell, Typed):
        return cell
    pattern, plain = (_COMMA, _FROM_COMMA) if mark == "," else (_POINT, _FROM_POINT)
    return cell.translate(plain) if pattern.fullmatch(cell) else None


def decimal_mark(sheet: Sheet, cells: Iterable[Cell]) -> str | None:
    """The one that was given, or else the one that these cells have."""
    mark = sheet.mark or _mark_in(sheet, cells)
    if mark == "," and sheet.mark is None:
        sheet.note("Commas were read as decimal marks.")
    return mark


def numbers(sheet: Sheet, rows: Sequence[Row], columns: Sequence[int], missing: Collection[str] = ()) -> Array:
    """The columns as floats, with NaN for a missing cell. `missing` lists further words for that."""
    if sheet.mark != "," and not missing:
        cells = [row.cells[j] for row in rows for j in columns]
        if (values := plain_numbers(cells)) is not None:
            return values.reshape(len(rows), len(columns))
    rows = [_without_units(sheet, row, columns) for row in rows]
    mark = decimal_mark(sheet, ((row, row.cells[j]) for row in rows for j in columns))
    out = np.full((len(rows), len(columns)), np.nan)
    for i, row in enumerate(rows):
        for slot, j in enumerate(columns):
            cell = row.cells[j]
            if cell.casefold() in missing or is_missing(cell):
                continue
            out[i, slot] = float(with_point(cell, mark) or "nan")
            if not np.isfinite(out[i, slot]):
                raise sheet.fail(row, f"column {j + 1}: expected a finite number, or nothing, found {cell[:40]!r}")
    return out
