"""Tables for a paper."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..numerics.linalg import Array
from .summary import printable, shown

# A solve with nearly dependent outputs leaves about this share of a gain in entries that should be zero.
ROUNDING = 1e-9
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


def _digits(value: Any) -> int:
    """How many significant ones it takes, up to four."""
    if not (isinstance(value, float) and np.isfinite(value)):
        return 1
    return next(count for count in range(1, 5) if float(f"{value:.{count}g}") == float(f"{value:.4g}"))


def _cell(value: Any, digits: int) -> str:
    if not _is_figure(value):
        return "--" if value is None else latex_text(shown(value))
    if not np.isfinite(value):
        return "--" if np.isnan(value) else r"$\infty$"
    if not isinstance(value, float):
        return f"${value}$"
    if "e" in (text := f"{value:.4g}"):
        mantissa, _, power = f"{value:.2e}".partition("e")
        return rf"${mantissa} \times 10^{{{int(power)}}}$"
    padded = f"{value:#.{digits}g}".rstrip(".")
    return f"${text if 'e' in padded or not value else padded}$"


def latex_table(rows: Sequence[Mapping[str, Any]], footnote: str = "") -> str:
    """Figures are set to the right, with as many digits as any in their column has. An empty column is left out."""
    keys = [key for key in (rows[0] if rows else ()) if any(row[key] not in (None, "") for row in rows)]
    columns = "".join("r" if any(_is_figure(row[key]) for row in rows) else "l" for key in keys) or "l"
    digits = {key: max(_digits(row[key]) for row in rows) for key in keys}
    cells = [[latex_text(key.replace("_", " ")) for key in keys]]
    cells += [[_cell(row[key], digits[key]) for key in keys] for row in rows]
    # The braces keep a cell that starts with [ or * from being read as a part of the last row's end.
    guarded = ("{}" + line if line.startswith(("[", "*")) else line for line in map(" & ".join, cells))
    header, *body = (line + r" \\" for line in guarded)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    if footnote:
        lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {latex_text(footnote)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def gain_table(gains: Mapping[str, Array], states: Sequence[str], outputs: Sequence[str], shown: Iterable[int]) -> str:
    """A column for each gain, and a row for each entry in the `shown` rows. An axis for the modes may lead."""
    sizes = np.abs(list(gains.values())).max(axis=0)
    # Units can make a whole row or column small, but rounding is small beside both its row and its column.
    beside = np.minimum(sizes.max(axis=-1, keepdims=True, initial=0.0), sizes.max(axis=-2, keepdims=True))
    used = (sizes > ROUNDING * beside) & np.isin(np.arange(sizes.shape[-2]), list(shown))[:, None]
    return latex_table(
        [
            {"mode": place[0] if len(place) == 3 else None, "state": states[place[-2]], "output": outputs[place[-1]]}
            | {heading: float(gain[*place]) for heading, gain in gains.items()}
            for place in np.argwhere(used).tolist()
        ]
    )
