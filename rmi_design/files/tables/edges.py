"""The outer coupling from a list of edges."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...errors import ProblemError
from ..disk import open_text, readable
from ..matrices import body
from .cells import Row, Sheet, is_comment, is_number, numbers
from .columns import folded, spellings
from .layout import counts_from
from .sheets import is_workbook, read_sheet, sheet_of

STARTS = ("i", "from", "source", "src", "u", "start", "node1", "from_node", "from node", "from_bus", "fbus", "tail")
ENDS = ("j", "to", "target", "dst", "dest", "v", "end", "node2", "to_node", "to node", "to_bus", "tbus", "head")
WEIGHTS = ("weight", "w", "gain", "coupling", "strength", "value")
LABELS = ("", "id", "index", "key", "edge", "edge_id", "no", "nr", "number", "label", "name", "type")
_WITH_DATA = re.compile(r"\s*\{.*\}\s*$")


def _networkx_line(line: str) -> str:
    """`write_edgelist` ends each line with a dict of the edge's data."""
    if not (data := _WITH_DATA.search(line)):
        return line
    weight = re.search(r"'weight': (?:np\.\w+\()?([^,})]+)", data[0])
    ends = line[: data.start()]
    mark = ends[-1] if ends[-1:] in (",", ";") else " "
    return f"{ends.rstrip(',;')}{mark}{weight[1] if weight else 1}\n"


def _edge_sheet(path: Path) -> tuple[Sheet, str]:
    """The rows, and the banner of a Matrix Market file."""
    if is_workbook(path):
        return read_sheet(path), ""
    text = open_text(readable(path), None)
    lines = list(map(_networkx_line, text.lines))
    banner = lines[0].lower() if lines and lines[0].lower().startswith("%%matrixmarket") else ""
    if banner:
        if "coordinate" not in banner:
            raise ProblemError(f"{path}: expected a Matrix Market file in the coordinate format")
        lines = ["\n" if line.startswith("%") else line for line in lines]
        lines[next((i for i, line in enumerate(lines) if line.strip()), 0)] = "\n"  # the sizes
    return sheet_of(replace(text, lines=iter(lines))).whole(), banner


def _weight_column(sheet: Sheet, header: Row, rows: list[Row], ends: list[int]) -> list[int]:
    """The one that is named like a weight; else the only other column of numbers that is no label."""
    headings = [min(spellings(cell), key=len) for cell in header.cells]
    if named := [j for j, heading in enumerate(headings) if heading in WEIGHTS]:
        return named[:1]
    others = [j for j, heading in enumerate(headings) if j not in ends and heading not in LABELS]
    numeric = [j for j in others if any(is_number(cell) for row in rows for cell in row.cells[j : j + 1])]
    for j in numeric.copy():
        cells = [cell for row in rows for cell in row.cells[j : j + 1]]
        if cells[0].isdecimal() and counts_from(cells, int(cells[0])) and (len(cells) > 1 or int(cells[0]) < 2):
            numeric.remove(j)
            sheet.note(f"The column {header.cells[j]!r} counts the rows, so it was not taken as a weight.")
    if len(numeric) == 1:
        sheet.note(f"The column {header.cells[numeric[0]]!r} was taken as the weight.")
        return numeric
    if numeric:
        sheet.note('No column is named "weight", so every edge has the weight 1.')
    return []


def _by_header(sheet: Sheet) -> bool:
    """If a header names the two ends, keep those columns and the weight, in that order."""
    for top, header in enumerate(sheet.rows[:20]):
        cells = [folded(cell).lstrip("#% ") for cell in header.cells]
        if sheet.delimiter == " " and cells[:1] == [""]:
            cells = cells[1:]
        start, end = ([j for j, cell in enumerate(cells) if cell in names] for names in (STARTS, ENDS))
        if start and end:
            rows = [row for row in sheet.rows[top + 1 :] if any(row.cells) and not is_comment(row)]
            ends = [min(start, key=lambda j: STARTS.index(cells[j])), min(end, key=lambda j: ENDS.index(cells[j]))]
            columns = ends + _weight_column(sheet, Row(header.line, cells), rows, ends)
            sheet.rows = [Row(row.line, [(row.cells[j : j + 1] or [""])[0] or "NA" for j in columns]) for row in rows]
            return True
    return False


def read_edges(
    source: Path | list[Any], count: int, names: Mapping[str, int], first: int, directed: bool
) -> tuple[Any, list[str]]:
    """Rows of (i, j) or (i, j, weight) as a sparse W, and notes. A directed edge i, j lets node i drive node j."""
    if isinstance(source, Path):
        sheet, banner = _edge_sheet(source)
        first, directed = (1, directed and "general" in banner) if banner else (first, directed)
    elif all(isinstance(edge, list) for edge in source):
        sheet = Sheet("edges", [Row(i + 1, list(map(str, edge))) for i, edge in enumerate(source)], None)
    else:
        raise ProblemError("edges: expected a file name, or a list of [i, j] or [i, j, weight]")

    def is_edge(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        return len(filled) > 1 and any(cell.casefold() in names or is_number(cell) for cell in filled)

    headed = _by_header(sheet)
    rows = body(sheet, lambda row: headed or not isinstance(source, Path) or is_edge(row))
    for row in takewhile(lambda row: row.line < rows[0].line, sheet.rows):
        if sum(map(bool, row.cells)) > 1 and not is_comment(row):
            sheet.note(
                f"{sheet.place(row).capitalize()} ({', '.join(row.cells)}) names no node, and was skipped as a header."
            )
    if len(rows[0].cells) not in (2, 3):
        raise sheet.fail(rows[0], f"expected the columns i, j and perhaps a weight, found {len(rows[0].cells)} columns")
    weights = numbers(sheet, rows, [2])[:, 0] if len(rows[0].cells) == 3 else np.ones(len(rows))
    if np.isnan(weights).any():
        raise sheet.fail(rows[int(np.argmax(np.isnan(weights)))], "the edge has no weight")
    by_name = all(cell.casefold() in names for row in rows for cell in row.cells[:2])

    def node(row: Row, cell: str) -> int:
        if by_name:
            return names[cell.casefold()]
        whole = cell.removesuffix(".0")
        if whole.isdecimal() and 0 <= int(whole) - first < count:
            return int(whole) - first
        if not is_number(cell):
            cell = next((c for r in rows for c in r.cells[:2] if c.casefold() not in names), cell)
            raise sheet.fail(next(r for r in rows if cell in r.cells[:2]), f"no node is named {cell!r}")
        hint = "; if the file counts from 1, set first = 1" if first == 0 and whole == str(count) else ""
        raise sheet.fail(row, f"expected a node number from {first} to {first + count - 1}, found {cell}{hint}")

    edges: dict[tuple[int, int], float] = {}
    for row, weight in zip(rows, weights, strict=True):
        i, j = node(row, row.cells[0]), node(row, row.cells[1])
        for key in [(j, i)] if directed else [(j, i), (i, j)]:
            if edges.setdefault(key, weight) != weight:
                raise sheet.fail(row, f"the edge {row.cells[0]}, {row.cells[1]} is listed again with another weight")
    outer = scipy.sparse.csr_array((list(edges.values()), tuple(np.array(list(edges)).T)), shape=(count, count))
    return outer, [f"{Path(sheet.name).name}: {note}" for note in sheet.notes]
