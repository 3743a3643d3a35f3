"""A floor for a sparse structure, where a node learns of far outputs only steps later.

An output reaches an estimate through a free entry of the gain, and then spreads along the coupling, one edge a step.
So each estimate is a function of a known part of the samples, and the Kalman filter on that part is a floor on its
variance. Each state has its own filter, so this says nothing of covariances.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..gains.constraint import Constraint
from ..numerics.linalg import Array, diagonal
from ..pulse import beat
from ..system.problem import Problem
from .steady_floor import Stepped, raised

# How many steps back the samples are withheld, and for how many different states' filters.
DEPTH = 24
MOST_FILTERS = 40

# From k, a state and the outputs that count, to the next state.
Advance = Callable[[int, Array, Array], Stepped]


def reached(problem: Problem, depth: int) -> Array:
    """[age, state, output]: whether a sample that was read so many steps ago can have moved the state's estimate."""
    system = problem.system
    mask, reads = problem.pattern.mask.astype(float), system.C.dense.any(axis=0)
    moves = system.transition.any(axis=0) | np.eye(len(mask), dtype=bool)
    for matrix in system.delayed.values():
        moves = moves | matrix.dense.any(axis=0)
    step = (np.eye(len(mask)) + mask @ reads) @ moves
    found = [mask > 0]
    for _ in range(depth - 1):
        found.append(step @ found[-1] > 0)
    return np.array(found)


def _knowing(advance: Advance, known: Array, k: int, state: Array) -> Stepped:
    return advance(k, state, known)


def delayed_variances(problem: Problem, k: int, states: Sequence[Array], advance: Advance) -> Array | None:
    """A floor on each variance at step k. `states[j]` is the state of the filter with every sample, at step j."""
    depth, system = min(k, DEPTH), problem.system
    knows = reached(problem, depth)
    patterns, which = np.unique(knows.transpose(1, 0, 2), axis=0, return_inverse=True)
    which = which.ravel()  # NumPy 2.0.0 keeps the other axes
    if len(patterns) > MOST_FILTERS or knows.all():
        return None
    floors, ever = np.zeros(len(which)), reached(problem, len(which) + 1)[-1]
    for index, pattern in enumerate(patterns):
        # What never reaches the state is withheld from the start.
        never = not pattern[-1].all() and (ever[which == index] == pattern[-1]).all() and k <= 2000
        first = 0 if never else k - depth
        state = states[first]
        for j in range(first, k):
            beat()
            if never and system.clock.infinite and j == k - depth:
                state = raised(partial(_knowing, advance, pattern[-1]), range(j, j + system.horizon), state)
            state = advance(j, state, pattern[min(k - 1 - j, depth - 1)]).state
        floors[which == index] = diagonal(state)[: len(which)][which == index]
    return floors


def diagonal_usage(constraint: Constraint, floors: Array) -> float:
    """A floor on a limit's usage, from the rows of it that read one state each."""
    single = (constraint.M != 0).sum(axis=1) == 1
    shares = (constraint.M[single] ** 2) @ floors
    return float(shares.sum() if constraint.kind == "trace" else shares.max(initial=0.0))
