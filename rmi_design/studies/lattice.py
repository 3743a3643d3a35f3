"""The least total of whole numbers, one per link, at which the requirements are met.

A cheap score guides the way: how much of its requirements the closed form uses. A greedy ascent and a pruning give
a first answer. Then every choice with one less is tried, for as long as those are few enough.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import cast

import numpy as np

from ..bounds.recursion import closed_form, follow
from ..design.analysis import Analysis
from ..design.design import Design
from ..design.options import DesignOptions
from ..design.synthesize import designed
from ..errors import DesignError
from ..floors.floors import Floors
from ..gains.constraint import MET
from ..system.problem import Problem
from .deadline import Deadline, OutOfTime
from .searches import gamma_of, usage_of

Levels = tuple[int, ...]

# How many choices of one total are tried, and how many of them get a full design where the closed form fails.
MOST_CHOICES = 1000
MOST_DESIGNS = 40


def _with_total(total: int, low: Sequence[int], high: Sequence[int]) -> Iterator[Levels]:
    if not low:
        yield ()
        return
    for first in range(max(low[0], total - sum(high[1:])), min(high[0], total - sum(low[1:])) + 1):
        yield from ((first, *rest) for rest in _with_total(total - first, low[1:], high[1:]))


def _changed(levels: Levels, index: int, value: int) -> Levels:
    return (*levels[:index], value, *levels[index + 1 :])


@dataclass(frozen=True)
class Found:
    """`exhaustive`: no choice with a smaller total could be certified. `proved`: a floor rules them all out."""

    levels: Levels
    design: Design
    exhaustive: bool
    proved: bool
    tried: list[tuple[float, str]]
    timed_out: bool


class Lattice:
    """`pose(levels)` is the problem for one choice. It is `monotone` if a higher level can never do harm."""

    def __init__(
        self,
        pose: Callable[[Levels], Problem],
        low: Levels,
        high: Levels,
        monotone: bool,
        options: DesignOptions,
        deadline: Deadline,
    ) -> None:
        self.pose, self.low, self.high, self.monotone = cache(pose), low, high, monotone
        self.options, self.deadline = deadline.watching(options).quiet(), deadline
        self.score = cache(self._score)
        self.refuted = cache(self._refuted)
        self.design = cache(self._design)
        self.tried: list[tuple[float, str]] = []
        # The least choice so far for which the closed form will do.
        self._easiest = high

    def _score(self, levels: Levels) -> tuple[float, float]:
        """The closed form's largest share of a requirement; and its error, which breaks ties."""
        self.deadline.report("trying choices", self.score.cache_info().currsize % MOST_CHOICES, MOST_CHOICES)
        problem = self.pose(levels)
        method = self.options.method_for(problem)
        with np.errstate(all="ignore"):
            path = follow(method, method.proposal().gains) if method.proposal else closed_form(method)
        if path.stopped is not None:
            return np.inf, np.inf
        analysis = Analysis(path)
        share = usage_of(analysis)
        if problem.hinf is not None and not analysis.hinf_met:
            share = max(share, gamma_of(analysis) / problem.hinf.gamma)
        return share, analysis._cost

    def _refuted(self, levels: Levels) -> bool:
        method = self.options.method_for(self.pose(levels))
        return Floors(method.problem, method.dense, until_broken=True).proof() is not None

    def _design(self, levels: Levels) -> Design | None:
        try:
            design, _ = designed(self.pose(levels), self.options)
        except DesignError as error:
            self.tried.append((sum(levels), error.verdict.status))
            return None
        self.tried.append((sum(levels), design.status))
        return design if design.status == "feasible" else None

    def _easy(self, levels: Levels) -> bool:
        if easy := self.score(levels)[0] <= MET:
            self._easiest = min(self._easiest, levels, key=sum)
        return easy

    def _greedy(self) -> Levels:
        """Raise whichever level helps most until the closed form will do, then lower all that can be."""
        if not self._easy(self.high):
            return self.high
        levels = self._needed()
        while not self._easy(levels):
            raised = [_changed(levels, j, level + 1) for j, level in enumerate(levels) if level < self.high[j]]
            levels = min(raised, key=lambda each: (round(self.score(each)[0], 2), self.score(each)[1]))
        while True:
            lowered = [_changed(levels, j, level - 1) for j, level in enumerate(levels) if level > self.low[j]]
            if not (easy := list(filter(self._easy, lowered))):
                return levels
            levels = min(easy, key=self.score)

    def _needed(self) -> Levels:
        """For each link, the least level at which the closed form will do while all others are at their highest."""

        def least(j: int) -> int:
            levels = range(self.low[j], self.high[j])
            return self.low[j] + bisect_left(levels, True, key=lambda level: self._easy(_changed(self.high, j, level)))

        return tuple(map(least, range(len(self.low))))

    def _not_refuted(self, choices: Sequence[Levels]) -> Iterator[Levels]:
        for done, levels in enumerate(choices, start=1):
            if not self.refuted(levels):
                yield levels
            self.deadline.report(f"ruling out a total of {sum(levels)}", done, len(choices))

    def _better(self, total: int) -> tuple[Levels | None, bool, bool]:
        """A choice with this total that works; else whether all were tried in full, and whether all are refuted."""
        choices = list(islice(_with_total(total, self.low, self.high), MOST_CHOICES + 1))
        complete = len(choices) <= MOST_CHOICES
        if not complete:
            choices = list(islice(_with_total(total, self._needed(), self.high), MOST_CHOICES))
        for done, levels in enumerate(choices, start=1):
            if self._easy(levels) and self.design(levels) is not None:
                return levels, False, False
            self.deadline.report(f"trying a total of {total}", done, len(choices))
        open_choices = self._not_refuted(sorted(choices, key=self.score))
        # A full design costs about a step's SDP for each step, so long horizons get fewer.
        allowed = max(1, MOST_DESIGNS * 20 // max(self.pose(self.high).system.horizon, 20))
        doubtful = list(islice(open_choices, allowed + 1))
        for levels in doubtful[:allowed]:
            if self.design(levels) is not None:
                return levels, False, False
        return None, complete and len(doubtful) <= allowed, complete and not doubtful

    def run(self) -> Found:
        self.deadline.start()
        try:
            with self.deadline.armed():
                best = self._greedy()
        except OutOfTime:
            best = self._easiest
        self.deadline.stop()
        if self.design(best) is None:
            best = self.high
        design = self.design(best) or designed(self.pose(best), self.options)[0]  # raises with the reason
        exhaustive = proved = True
        self.deadline.start()
        with suppress(OutOfTime), self.deadline.armed():
            for total in () if self.deadline.passed else range(sum(best) - 1, sum(self.low) - 1, -1):
                better, tried_all, refuted_all = self._better(total)
                if better is not None:
                    best, design, exhaustive, proved = better, cast(Design, self.design(better)), True, True
                    continue
                exhaustive, proved = exhaustive and tried_all, proved and refuted_all
                if self.monotone or not exhaustive:
                    break
        exhaustive &= not self.deadline.passed
        return Found(best, design, exhaustive, proved and exhaustive, self.tried, self.deadline.passed)
