"""A limit on the time that a search may take."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..design.options import DesignOptions
from ..pulse import Progress, listening
from ..values import series

TIMED_OUT = "The search ran out of time; a longer time_limit lets it finish."
# The seconds past its limit that a search may take to finish.
OVERTIME = 0.5
# A remedy and the limit that the closed form meets take about so many times as long as a first design.
HINTS = 5.0

Value = TypeVar("Value")


class OutOfTime(Exception):
    """Whoever holds the best result so far catches this."""


class Deadline:
    """Once it has been started, it raises when the time is up, once. It is asked wherever progress is reported."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        seconds = np.inf if time_limit is None else series.positive(time_limit, "time_limit")
        self._progress, self._limit = progress, time.monotonic() + seconds
        self._end, self._reserved, self._armed = np.inf, 0.0, False
        self._raised = self.passed = False
        self._begun = time.monotonic()
        self._last_moment: float | None = None

    def watching(self, options: DesignOptions) -> DesignOptions:
        """The options of designs that report to this deadline."""
        return replace(options, progress=self.report, watch=self.watch)

    def start(self, patience: float = np.inf) -> None:
        """With no time limit, the search gets `patience` seconds from now."""
        self._end = self._limit if self._limit < np.inf else time.monotonic() + patience

    def stop(self) -> None:
        """Until it is started again, after which it may raise once more."""
        self._end, self._raised = np.inf, False

    def reserve(self, seconds: float) -> None:
        """The result will take about so long to certify, and must still come in time."""
        self._reserved = max(self._reserved, seconds - OVERTIME) if self._limit < np.inf else 0.0

    def watch(self, task: str = "", done: int = 0, total: int = 1) -> None:
        if not self._raised and time.monotonic() + self._reserved > self._end:
            self._raised = self.passed = True
            raise OutOfTime

    def report(self, task: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(task, done, total)
        self.watch()

    def _on_beat(self) -> None:
        if self._armed:
            self.watch()

    @contextmanager
    def armed(self, armed: bool = True) -> Iterator[None]:
        """Within this, it is asked in every long loop too; or else not there, while a result is being finished."""
        before, self._armed = self._armed, armed
        try:
            with listening(self._on_beat):
                yield
        finally:
            self._armed = before

    def if_time(self, job: Callable[[], Value]) -> Value | None:
        """Something that an answer can do without. It is given up a little after the limit.

        A limit that had passed before the first such job asks for a quick answer, whose hints take a share of its time.
        """
        if self._last_moment is None:
            now = time.monotonic()
            self._last_moment = OVERTIME + (self._limit if now < self._limit else now + HINTS * (now - self._begun))
        last_moment = self._last_moment

        def watch() -> None:
            if time.monotonic() > last_moment:
                raise OutOfTime

        with self.armed(False), suppress(OutOfTime), listening(watch):
            return job()
        self.passed = True
        return None
