"""A limit on the time that a search may take."""

import time
from dataclasses import replace

import numpy as np

from ..bounds.recursion import Progress
from ..design.options import DesignOptions
from ..values import series

TIMED_OUT = "The search ran out of time; a longer time_limit lets it finish."


class OutOfTime(Exception):
    """Whoever holds the best result so far catches this."""


class Deadline:
    """It is asked wherever progress is reported. Once it has been started, it raises when the time is up, once."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        seconds = np.inf if time_limit is None else series.positive(time_limit, "time_limit")
        self._progress, self._limit = progress, time.monotonic() + seconds
        self._end, self.passed = np.inf, False

    def watching(self, options: DesignOptions) -> DesignOptions:
        """The options of designs that report to this deadline."""
        return replace(options, progress=self.report, watch=self.watch)

    def start(self, patience: float = np.inf) -> None:
        """With no time limit, the search gets `patience` seconds from now."""
        self._end = self._limit if self._limit < np.inf else time.monotonic() + patience

    def stop(self) -> None:
        self._end = np.inf

    def watch(self, task: str = "", done: int = 0, total: int = 1) -> None:
        if not self.passed and time.monotonic() > self._end:
            self.passed = True
            raise OutOfTime

    def report(self, task: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(task, done, total)
        self.watch()
