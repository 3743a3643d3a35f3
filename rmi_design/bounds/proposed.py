"""A user's own method: its gains, under the tight bound."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ..errors import ProblemError, quoted
from ..numerics.linalg import Array
from ..system.problem import Problem
from .method import Method
from .terms.tight import Tight

# With no end to time, a recursion gets so many steps to repeat itself this closely.
MOST_STEPS, REPEATING = 5000, 1e-9


def _checked(value: Any, shapes: set[tuple[int, int]], where: str) -> Array:
    try:
        matrix = np.atleast_2d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise ProblemError(f"{where}: expected numbers, found {quoted(value)}") from None
    if not np.isfinite(matrix).all():
        raise ProblemError(f"{where}: expected finite numbers, found None, NaN or infinity")
    if matrix.shape not in shapes:
        raise ProblemError(f"{where}: expected shape {min(shapes)}, found {matrix.shape}")
    return matrix


class Proposed(Tight):
    keeps_own_gains = True

    def __init__(self, problem: Problem, own: Method) -> None:
        super().__init__(problem)
        self._own, self.name = own, own.name or type(own).__name__
        if problem.form not in own.forms:
            raise ProblemError(f"{self.name} is written for the {' or '.join(own.forms)} form, not the {problem.form}")
        if problem.system.clock.infinite and not own.steady:
            raise ProblemError(f"{self.name} is written for a finite horizon")

    @property
    def bound_name(self) -> str:
        return Tight.name

    def _steps(self) -> Iterator[tuple[Array, Array]]:
        """A stand-in gain with the first bound, then each gain with the bound that it leads to."""
        states, (rows, outputs) = self.system.states.total, self.structure.mask.shape
        squares = {(states, states), (rows, rows)}
        bound = _checked(self._own.start(), squares, f"{self.name}.start")
        yield np.zeros((states, outputs)), bound
        for k in itertools.count():
            found = self._own.step(k, bound.copy())
            if not (isinstance(found, tuple | list) and len(found) == 2):
                raise ProblemError(f"{self.name}.step at k = {k}: expected a gain and a bound, found {quoted(found)}")
            bound = _checked(found[1], squares, f"{self.name}.step at k = {k}, bound")
            yield _checked(found[0], {(states, outputs), (rows, outputs)}, f"{self.name}.step at k = {k}, gain"), bound

    @cached_property
    def proposal(self) -> tuple[Array, Array]:
        """The gains, and the bounds that are claimed for them."""
        period, steps = self.system.horizon, self._steps()
        taken = list(islice(steps, period + 1))
        for _ in range(MOST_STEPS // period if self.system.clock.infinite else 0):
            last = np.array([gain for gain, _ in taken[1:]])
            taken = [taken[-1], *islice(steps, period)]
            change = np.abs(np.array([gain for gain, _ in taken[1:]]) - last).max(initial=0.0)
            if last.any() and change <= REPEATING * np.abs(last).max():
                break
        gains, bounds = zip(*taken, strict=True)
        return self.own_gains(np.array(gains[1:])), np.array([self.current(bound) for bound in bounds])
