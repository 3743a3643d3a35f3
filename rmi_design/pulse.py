"""A sign of life from within the long loops, so that a job can report, or run out of time, wherever it is."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

Progress = Callable[[str, int, int], None]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# After so many seconds of silence the last report is repeated. The longest step between two beats comes on top.
SILENCE = 0.5

_listeners: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("listeners", default=())


def beat() -> None:
    """Call this only where an exception leaves nothing half updated: a listener may raise one."""
    for listener in _listeners.get():
        listener()


@contextmanager
def listening(listener: Callable[[], None]) -> Iterator[None]:
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


class _Repeater:
    def __init__(self, progress: Progress) -> None:
        self._progress, self._last, self._when = progress, ("starting", 0, 1), time.monotonic()

    def report(self, task: str, done: int, total: int) -> None:
        self._last, self._when = (task, done, total), time.monotonic()
        self._progress(task, done, total)

    def repeat(self) -> None:
        if time.monotonic() - self._when > SILENCE:
            self.report(*self._last)


def never_silent(job: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function with the keyword `progress`, which then hears from it in the middle of a long task too."""

    @wraps(job)
    def reporting(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not callable(progress := keywords.get("progress")):
            return job(*arguments, **keywords)
        repeater = _Repeater(progress)
        keywords["progress"] = repeater.report
        with listening(repeater.repeat):
            return job(*arguments, **keywords)

    return reporting
