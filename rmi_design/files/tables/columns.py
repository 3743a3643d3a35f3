"""Matching a table's columns to a problem's outputs."""

from collections.abc import Sequence
from typing import Any

from ...errors import ProblemError


def folded(name: Any) -> str:
    return " ".join(str(name).split()).casefold()


def match_columns(columns: Sequence[Any], names: Sequence[str]) -> tuple[list[int], str | None]:
    """The column of each output: by name, or by order if no name matches. Also a note on what was done."""
    have = [folded(column) for column in columns]
    position = {name: index for index, name in enumerate(have)}
    absent = [name for name in names if folded(name) not in position]
    if len(absent) < len(names):
        if absent:
            raise ProblemError(
                f"no column for the output(s) {', '.join(absent[:10])}, though others match by name; the columns "
                f"are {', '.join(map(str, columns[:20]))}. Add an empty column for an output that was not measured"
            )
        if len(position) < len(have) and (twice := [name for name in names if have.count(folded(name)) > 1]):
            raise ProblemError(f"the column {twice[0]!r} appears more than once")
        if len(set(map(folded, names))) < len(names):
            raise ProblemError("two outputs have the same name; give each its own in output_names")
        unused = len(columns) - len(names)
        return [
            position[folded(name)] for name in names
        ], f"{unused} other column(s) were not used." if unused else None
    if len(columns) != len(names):
        raise ProblemError(
            f"expected {len(names)} measurement column(s), or columns named {', '.join(names[:10])}; "
            f"found {len(columns)}: {', '.join(map(str, columns[:20]))}"
        )
    return list(range(len(names))), "No column is named after an output, so they were taken in order."
