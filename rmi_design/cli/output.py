"""What the commands print, and the progress bar."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..methods.recursion import Progress
from ..report.plots import write_plot
from ..report.result import Result
from ..report.summary import printable


def say(message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def deliver(
    result: Result, as_json: bool, report: Path | None = None, plot: Path | None = None, to_stderr: bool = False
) -> None:
    """The result is printed first, so that a file that cannot be written does not lose it."""
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
    else:
        print("\n".join(result._presentation().summary.lines()), file=sys.stderr if to_stderr else sys.stdout)
    if report:
        result.report(report)
    if plot:
        write_plot(result._presentation().panels, plot)


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("working", total=None)
        yield lambda label, done, total: bar.update(task, description=label, completed=done, total=total)
