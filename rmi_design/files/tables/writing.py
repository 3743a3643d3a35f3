"""Tables as CSV that a spreadsheet can open safely."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from ..disk import FilePath, write_text
from .cells import is_number


def as_text(value: Any) -> Any:
    """A cell that no spreadsheet will take for a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") and not is_number(value):
        return "'" + value
    return "'" + value if isinstance(value, str) and value[:1] in ("\t", "\r") else value


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(as_text, header))
    writer.writerows(map(as_text, row) for row in rows)
    return out.getvalue()


def for_excel(text: str) -> str:
    """Excel reads UTF-8 only after a byte-order mark, which plain ASCII does not need."""
    return text if text.isascii() else "\ufeff" + text


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_text(path, for_excel(csv_text(header, rows)))
