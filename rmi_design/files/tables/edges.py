"""The outer coupling from a list of edges."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import ProblemError
from ..matrices import body
from .cells import Row, Sheet, is_comment, is_number, numbers, read_sheet

HEADINGS = (("i", "from", "source"), ("j", "to", "target"), ("weight", "w"))


def _select_columns(sheet: Sheet) -> None:
    """If a header names the two ends, keep those columns and the weight, in that order."""
    for top, row in enumerate(sheet.rows[:20]):
        cells = [cell.casefold() for cell in row.cells]
        start, end, weight = ([j for j, cell in enumerate(cells) if cell in names] for names in HEADINGS)
        # With three columns the third is the weight, whatever it is called.
        if len(start) == len(end) == 1 and (weight or sum(map(bool, cells)) != 3):
            columns = start + end + weight[:1]
            sheet.rows = [
                Row(row.line, [(row.cells[j : j + 1] or [""])[0] or "NA" for j in columns])
                for row in sheet.rows[top + 1 :]
                if any(row.cells) and not is_comment(row)
            ]
            return


def read_edges(source: Path | list[Any], count: int, names: Mapping[str, int], first: int, directed: bool) -> Any:
    """Rows of (i, j) or (i, j, weight) as a sparse W. A directed edge i, j lets node i drive node j."""
    if isinstance(source, Path):
        sheet = read_sheet(source)
    elif all(isinstance(edge, list) for edge in source):
        sheet = Sheet("edges", [Row(i + 1, list(map(str, edge))) for i, edge in enumerate(source)], None)
    else:
        raise ProblemError("edges: expected a file name, or a list of [i, j] or [i, j, weight]")

    def known(cell: str) -> bool:
        return cell.casefold() in names or is_number(cell)

    _select_columns(sheet)
    rows = body(sheet, lambda row: sum(map(bool, row.cells)) > 1 and any(map(known, row.cells)))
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
                raise sheet.fail(
                    row,
                    f"the edge {row.cells[0]}, {row.cells[1]} is listed again with another weight",
                )
    return sparse.csr_array((list(edges.values()), tuple(np.array(list(edges)).T)), shape=(count, count))
