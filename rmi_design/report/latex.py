"""Tables for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .summary import printable, shown

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "^": r"\textasciicircum{}",
}


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in printable(text))


def _is_figure(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if not _is_figure(value):
        return "--" if value is None else latex_text(shown(value))
    if not np.isfinite(value):
        return "--" if np.isnan(value) else r"$\infty$"
    digits, _, power = (f"{value:.4g}" if isinstance(value, float) else str(value)).partition("e")
    return rf"${float(digits):.3g} \times 10^{{{int(power)}}}$" if power else f"${digits}$"


def latex_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Figures are set to the right. A column that is empty in every row is left out."""
    keys = [key for key in (rows[0] if rows else ()) if any(row[key] is not None for row in rows)]
    columns = "".join("r" if any(_is_figure(row[key]) for row in rows) else "l" for key in keys)
    cells = [[latex_text(key.replace("_", " ")) for key in keys], *([_cell(row[key]) for key in keys] for row in rows)]
    # The braces keep a cell that starts with [ or * from being read as a part of the last row's end.
    header, *body = ("{}" * line.startswith(("[", "*")) + line + r" \\" for line in map(" & ".join, cells))
    lines = [rf"\begin{{tabular}}{{{columns or 'l'}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])
