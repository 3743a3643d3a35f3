"""A user's own method: its gains, under the tight bound."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import count, islice
from typing import Any

import numpy as np

from ..errors import ProblemError, quoted
from ..numerics.linalg import Array
from ..pulse import beat
from ..system.problem import Problem
from .base import Proposal, QuadraticMethod
from .method import Method
from .recursion import gains_repeat
from .terms.method import LoopMethod

# With no end to time, a recursion gets so many steps to repeat itself.
MOST_STEPS = 5000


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


def _steps(own: Method, method: QuadraticMethod) -> Iterator[tuple[Array, Array]]:
    """A stand-in gain with the first bound, then each gain with the bound that it leads to."""
    states, (rows, outputs), name = method.system.states.total, method.structure.mask.shape, method.name
    squares = {(states, states), (rows, rows)}
    bound = _checked(own.start(), squares, f"{name}.start")
    yield np.zeros((states, outputs)), bound
    for k in count():
        beat()
        found = own.step(k, bound.copy())
        if not (isinstance(found, tuple | list) and len(found) == 2):
            raise ProblemError(f"{name}.step at k = {k}: expected a gain and a bound, found {quoted(found)}")
        bound = _checked(found[1], squares, f"{name}.step at k = {k}, bound")
        yield _checked(found[0], {(states, outputs), (rows, outputs)}, f"{name}.step at k = {k}, gain"), bound


def _proposal(own: Method, method: QuadraticMethod) -> Proposal:
    period, steps = method.system.horizon, _steps(own, method)
    taken = list(islice(steps, period + 1))
    for _ in range(MOST_STEPS // period if method.system.clock.infinite else 0):
        last = np.array([gain for gain, _ in taken[1:]])
        taken = [taken[-1], *islice(steps, period)]
        if last.any() and gains_repeat(np.array([gain for gain, _ in taken[1:]]), last):
            break
    gains, bounds = zip(*taken, strict=True)
    return Proposal(method.own_gains(np.array(gains[1:])), np.array([method.current(bound) for bound in bounds]))


def proposed(problem: Problem, own: Method) -> LoopMethod:
    method = LoopMethod(problem)
    method.name, method.keeps_own_gains = own.name or type(own).__name__, True
    if problem.form not in own.forms:
        raise ProblemError(f"{method.name} is written for the {' or '.join(own.forms)} form, not the {problem.form}")
    if problem.system.clock.infinite and not own.steady:
        raise ProblemError(f"{method.name} is written for a finite horizon")
    method.proposal = cache(partial(_proposal, own, method))
    return method
