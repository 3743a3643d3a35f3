"""Where a table's header is, and where its data begin and end."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise, takewhile

from ...errors import ProblemError
from .cells import Row, Sheet, is_comment, is_missing, is_number, is_reading
from .columns import folded, is_time_name, listed_names, spellings
from .times.stamps import is_date

# What a spreadsheet's last rows are called if they sum up the others.
SUMMARIES = {"total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean", "mittelwert", "min", "max"}


@dataclass
class Headed:
    """The headings, empty if there is no header, and the first rows under them. `model` set the width.

    `units` are the rows of words between the header and the data.
    """

    sheet: Sheet
    headings: list[str]
    rows: list[Row]
    model: Row
    has_header: bool
    units: Sequence[Row] = ()

    def with_unit(self, j: int) -> str:
        """A column's heading, with what the rows of units say of it."""
        return " ".join([self.headings[j], *(cell for row in self.units for cell in row.cells[j : j + 1])]).strip()


def _filled(row: Row) -> int:
    return len([cell for cell in row.cells if cell])


def _extent(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row.cells) if cell), default=0)


def _is_value(cell: str) -> bool:
    return is_reading(cell) or is_date(cell)


def _without_settings(sheet: Sheet, last: Row) -> None:
    """An instrument writes its settings in columns that its `last` row of data leaves empty, before or after those."""
    first, extent = next(j for j, cell in enumerate(last.cells) if cell), _extent(last)
    for above, row in pairwise([Row(0, []), *sheet.rows]):
        inside, label = row.cells[first:extent], "".join(row.cells[:1])
        if first >= 2 and label and not _is_value(label) and inside and all(map(is_number, inside)):
            row.cells[:first] = [""] * first
            sheet.note(f"The first {first} columns hold settings, which were skipped. The data beside them were read.")
        elif any(map(is_number, row.cells[extent:])) and _extent(above) >= _extent(row):
            words = not any(_is_value(cell) or is_missing(cell) for cell in above.cells[:extent] + row.cells[:extent])
            settings = zip(above.cells[extent:], filter(None, row.cells[extent:]), strict=False)
            if words:
                sheet.note(f"{sheet.place(row).capitalize()} has units, and {', '.join(map(' = '.join, settings))}.")
                above.cells, row.cells = above.cells[:extent], []


def _is_data(row: Row, width: int, with_units: bool) -> bool:
    filled = [cell for cell in row.cells if cell]
    if not filled or (width > 1 and len(row.cells) == 1):
        return False
    first = filled[0]
    plain = (is_reading if with_units else is_number)(first) or is_missing(first)
    return plain or (is_date(first) and (len(filled) > 1 or len(row.cells) == width))


def _uncommented(sheet: Sheet, row: Row) -> Row:
    """A header may be written as a comment."""
    if not is_comment(row):
        return row
    first = row.cells[0].lstrip("#% ")
    return Row(row.line, [first, *row.cells[1:]] if first or sheet.delimiter != " " else row.cells[1:])


def _header_by_name(rows: list[Row], first: int, names: Sequence[str]) -> int | None:
    """The row that names the most outputs. It may be the first that looks like data, if the names are numbers."""
    wanted = {folded(name) for name in names}
    matches = [len(wanted & {key for cell in row.cells for key in spellings(cell)}) for row in rows]
    if first < len(rows) and matches[first] == len(wanted) > max(matches[:first], default=0):
        return (
            first
            if (len(rows[first].cells) > 2 and not _has_value(rows[first], wanted)) or all(map(is_number, names))
            else None
        )
    # A row of measurements in the long format names an output too.
    above = [
        i
        for i in range(min(first, len(rows)))
        if matches[i] and (matches[i] > 1 or i < 1 or not _has_value(rows[i], wanted))
    ]
    return max(above, key=lambda i: (matches[i], _filled(rows[i]), i), default=None)


def _has_value(row: Row, wanted: Collection[str]) -> bool:
    return any(_is_value(cell) and folded(cell) not in wanted for cell in row.cells)


def _header_by_width(sheet: Sheet, above: list[Row], data: Row, width: int) -> Row | None:
    """The last row above the data, if it has about as many cells."""
    needed = max(_filled(data) - 1, min(width, 2))
    filled = [row for row in above if any(row.cells)]
    if not filled or _filled(filled[-1]) < needed:
        return None
    header = filled[-1]
    # Under a header that names the time, the last row holds units.
    timed = [
        row for row in filled[-3:] if _filled(row) >= needed and is_time_name(row.cells[0]) and len(row.cells) >= width
    ]
    if timed:
        return timed[0]
    if header.cells[0] and any(map(is_number, header.cells[: _extent(data)])):
        raise sheet.fail(
            header, f"this is neither a header nor a row of numbers: it starts with {header.cells[0][:40]!r}"
        )
    return header


def counts_from(cells: Sequence[str], first: int) -> bool:
    return list(cells) == list(map(str, range(first, first + len(cells))))


def _split(sheet: Sheet, names: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows under it."""
    rows = sheet.rows
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise ProblemError(f"{sheet.name}: the file holds no data")
    width = max(len(row.cells) for row in filled[-3:])
    _without_settings(sheet, max(filled[-3:][::-1], key=lambda row: sum(map(is_number, row.cells))))
    with_units = not is_number(next(filter(None, filled[-1].cells), ""))
    first = next((i for i, row in enumerate(rows) if _is_data(row, width, with_units)), len(rows))
    top = [_uncommented(sheet, row) for row in rows[:first]] + rows[first : first + 1]
    if (named := _header_by_name(top, first, names)) is not None:
        return top[named], rows[named + 1 :]
    if first == len(top):
        # Each row may start with a label, under a header.
        for upper, row in pairwise(filled):
            wide = _filled(upper) >= _filled(row) - 1 and len(row.cells) >= width
            if wide and any(map(_is_value, row.cells)) and not any(map(_is_value, upper.cells)):
                return upper, rows[rows.index(upper) + 1 :]
        raise ProblemError(f"{sheet.name}: found no rows of numbers")
    if (header := _header_by_width(sheet, top[:first], rows[first], width)) is not None:
        return header, rows[top.index(header) + 1 :]
    labels = [cell for cell in rows[first].cells if cell]
    if len(labels) > 1 and counts_from(labels, 0):  # as pandas labels columns that have no names
        if rows[first].cells[0] == "":
            return rows[first], rows[first + 1 :]
        if any("." in "".join(row.cells) for row in filled[1:2]):
            raise sheet.fail(rows[first], "0, 1, ... may be column numbers or data; put the outputs' names in a header")
    while first and len(rows[first - 1].cells) == width > 1 and not any(rows[first - 1].cells):
        first -= 1  # with no header, empty cells above the first numbers are missing samples too
    return None, rows[first:]


def _without_units(sheet: Sheet, rows: list[Row], width: int) -> list[Row]:
    """Up to three rows under the header may hold words alone."""
    for _ in range(3):
        index = next((i for i, row in enumerate(rows) if any(row.cells) and not is_comment(row)), None)
        cells = [] if index is None else rows[index].cells[:width]
        if index is None or all(map(is_missing, cells)) or any(map(_is_value, cells)):
            break
        if any(cell[:1].isdigit() and not cell.startswith("1/") for cell in cells):
            break
        sheet.note(f"The units in {sheet.place(rows[index])} were skipped.")
        rows = rows[index + 1 :]
    return rows


def _fitted(sheet: Sheet, headings: list[str], data: list[Row]) -> list[str]:
    """The headings, for rows that are all narrower or all wider than the header."""
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    if width < len(headings) and not any(len(row.cells) < width for row in data):
        if not any(any(map(is_number, row.cells[width:])) for row in data[1:]):
            sheet.note(f"The rows have no cells under {listed_names(headings[width:])}.")
            return headings[:width]
    elif all(_extent(row) <= len(headings) + 1 == len(row.cells) for row in data) and any(
        row.cells[-1] for row in data
    ):
        firsts, lasts = [row.cells[0] for row in data], [row.cells[-1] for row in data]
        if not any(map(is_number, lasts)):
            return [*headings, ""]
        if counts_from(firsts, 1) or not any(is_number(cell) or is_date(cell) for cell in firsts):
            sheet.note("Each row has one cell more than the header, which was taken for the row's name.")
            return ["row name", *headings]
    return headings


def table_of(sheet: Sheet, names: Sequence[str]) -> Headed:
    header, rows = _split(sheet, names)
    data = [row for row in rows if any(row.cells) and not is_comment(row)] or [row for row in rows if any(row.cells)]
    if not data:
        raise ProblemError(f"{sheet.name}: there are no rows under the header")
    top = (header or data[0]).line
    if above := sum(any(row.cells) for row in takewhile(lambda row: row.line < top, sheet.rows)):
        sheet.note(f"{above} line(s) above the table were skipped.")
    if header is None:
        return Headed(sheet, [""] * len(data[0].cells), rows, data[0], has_header=False)
    under, rows = rows, _without_units(sheet, rows, min(len(data[-1].cells), _extent(header) + 1))
    units = [row for row in under[: len(under) - len(rows)] if not is_comment(row)]
    if not (data := [row for row in data if rows and row.line >= rows[0].line]):
        raise ProblemError(f"{sheet.name}: there are no rows of numbers under the header")
    return Headed(sheet, _fitted(sheet, header.cells[: _extent(header)], data), rows, header, True, units)


def without_summaries(sheet: Sheet, rows: Iterable[Row]) -> Iterator[Row]:
    """Leaves out last rows that begin with a label such as Total, unless rows of data have had that label too."""
    labels: set[str] = set()
    held: dict[str, list[Row]] = {}
    for row in rows:
        label = next(filter(None, row.cells), "").lower().rstrip(":")
        if label in SUMMARIES and label not in labels and label not in held:
            held[label] = [row]
        elif held and not label:
            next(reversed(held.values())).append(row)
        else:
            labels.update(held)
            yield from chain(*held.values(), [row])
            held = {}
    for row, *_ in held.values():
        sheet.note(f"The summary in {sheet.place(row)} was skipped.")
