"""What the commands print, and the progress bar."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..methods.recursion import Progress
from ..report.result import Result, shown


def _text(value: Any, style: str = "") -> Text:
    """Never markup, and never a terminal's control codes."""
    return Text("".join(char if char.isprintable() else " " for char in shown(value)), style)


def say(message: str) -> None:
    print("".join(char if char.isprintable() or char == "\n" else " " for char in message), file=sys.stderr)


def show(result: Result, as_json: bool, to_stderr: bool = False) -> None:
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
        return
    stream = sys.stderr if to_stderr else sys.stdout
    console = Console(file=stream, highlight=False, width=None if stream.isatty() else 1000)
    width = max((len(label) for label, _ in result._facts()), default=0)
    for label, value in result._facts():
        console.print(_text(f"{label:<{width}}", "bold"), _text(value), sep="  ", soft_wrap=True)
    if rows := result._table():
        table = Table(box=None, pad_edge=False)
        for heading in rows[0]:
            table.add_column(_text(heading))
        for row in rows:
            table.add_row(*map(_text, row.values()))
        console.print(*[""] * bool(width), table, sep="\n")
    for remark in result._remarks():
        console.print(_text(f"* {remark}"), soft_wrap=True)


def deliver(
    result: Result,
    as_json: bool,
    report: Path | None = None,
    plot: Path | None = None,
    to_stderr: bool = False,
) -> None:
    """The result is printed first, so that a file that cannot be written does not lose it."""
    show(result, as_json, to_stderr)
    if report:
        result.report(report)
    if plot:
        from ..report.plots import write_plot

        write_plot(result, plot)


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("working", total=None)
        yield lambda label, done, total: bar.update(task, description=label, completed=done, total=total)
