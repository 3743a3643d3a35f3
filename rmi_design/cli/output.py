"""What the commands print, and the progress bar."""

import errno
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..pulse import Progress
from ..report.plots import write_plot
from ..report.result import Result
from ..report.summary import printable


def show(text: str, to_stderr: bool = False, end: str = "\n") -> bool:
    """Print, and return whether anyone is still reading. A reader that has left is no error, but a full disk is."""
    stream = sys.stderr if to_stderr else sys.stdout
    if stream is None or stream.closed:
        return False
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write((text + end).encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # What is left in the buffer would fail again as Python exits.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        # Windows reports a closed pipe as EINVAL.
        if not (to_stderr or error.errno in (errno.EPIPE, errno.EBADF, errno.EINVAL)):
            raise OSError(error.errno, error.strerror, "standard output") from None
        return False
    return True


def show_data(text: str) -> None:
    """Print a file's text. An escape would change a name, so a code page that cannot spell it gives way to UTF-8."""
    stream = sys.stdout
    try:
        text.encode(getattr(stream, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8")
    show(text, end="")


def say(message: str) -> None:
    show("\n".join(map(printable, message.split("\n"))), to_stderr=True)


def deliver(
    result: Result,
    as_json: bool,
    report: Path | None = None,
    plot: Path | None = None,
    to_stderr: bool = False,
    states: list[str] | None = None,
) -> None:
    """The result is printed first, and the files are written even if that fails, so that neither loses the other."""
    try:
        if as_json:
            show(json.dumps(result.to_dict(), allow_nan=False))
        else:
            show("\n".join(result._printed().lines()), to_stderr)
    finally:
        if report:
            result.report(report)
        if plot:
            write_plot(result._presentation().panels, plot, states or None)


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("working", total=None)
        yield lambda label, done, total: bar.update(task, description=label, completed=done, total=total)
