"""Units for the states in which a matrix loses the fewest digits, whichever ones the user chose."""

import numpy as np

from .linalg import Array


def in_units(transition: Array, units: Array) -> Array:
    return transition * units / units[:, None]


def reached_sizes(transition: Array, sizes: Array) -> Array:
    """The sizes, with a positive one for each state that has none.

    It is that of what moves the state. Failing that, it is the size at which the state matters to what it moves.
    """
    moves = np.abs(transition)
    for _ in sizes:
        known = sizes > 0
        if not (found := ~known * (moves @ sizes)).any():
            effect = ~known * (moves[known].T @ (1 / sizes[known]))
            found = np.divide(1.0, effect, out=np.zeros(len(sizes)), where=effect > 0)
        if not found.any():
            break
        sizes = sizes + found
    # A long chain of weak links would otherwise leave the range of a double.
    return np.where(sizes > 0, sizes, sizes.max() or 1.0).clip(1e-75, 1e75)


def balanced_units(transition: Array, start: Array) -> Array:
    """From `start`, units in which each state's row and column are alike in size.

    A state that acts only one way has no such unit, and stays near its start.
    """
    from scipy.linalg.lapack import dgebal

    return start * dgebal(in_units(transition, start), scale=1)[3]
