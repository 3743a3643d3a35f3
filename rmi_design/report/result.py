"""What every result can do besides hold numbers: summarise, plot and report itself.

These conveniences are the only imports that point up the layers, and they happen on use.
"""

from os import PathLike
from typing import Any

import numpy as np

from ..numerics.blocks import BlockDiagonal

FilePath = str | PathLike[str]


def plain(value: Any) -> Any:
    """The value as JSON can hold it. Infinity and NaN become None; per-node matrices stay blocks."""
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, BlockDiagonal):
        value = value.blocks
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            return np.where(np.isfinite(value), value.astype(object), np.asarray(None)).tolist()
        return value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def shown(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        more = f" and {len(value) - 12:,} more" if len(value) > 12 else ""
        return ", ".join(map(shown, value[:12])) + more or "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Result:
    _title = "Result"
    _keys: tuple[str, ...] = ()

    def _facts(self) -> list[tuple[str, Any]]:
        """The summary, as labels and values."""
        return []

    def _table(self) -> list[dict[str, Any]]:
        """Rows with the same keys, for a result that is a table."""
        return []

    def _remarks(self) -> list[str]:
        """Assumptions and notes, a sentence each."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """What the command line prints with --json."""
        return {key: plain(getattr(self, key)) for key in self._keys}

    def __repr__(self) -> str:
        width = max((len(label) for label, _ in self._facts()), default=0)
        lines = [f"{label:<{width}}  {shown(value)}" for label, value in self._facts()]
        if rows := self._table():
            cells = [list(rows[0]), *([shown(value) for value in row.values()] for row in rows)]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n  ".join([self._title, *lines, *(f"* {remark}" for remark in self._remarks())])

    def _repr_html_(self) -> str:
        from ..report.html import fragment

        return fragment(self)

    def plot(self, *kinds: str) -> Any:
        """A Matplotlib figure with the named panels, or the usual ones."""
        from ..report.plots import figure

        return figure(self, kinds)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page."""
        from ..report.html import write_report

        write_report(self, path)
