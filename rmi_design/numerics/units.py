"""Units for the states in which a matrix loses the fewest digits, whichever ones the user chose."""

import numpy as np

from .linalg import Array, apply

# States whose sizes lie within this factor lose too few digits to need other units.
ALIKE = 1e4


def in_units(transition: Array, units: Array) -> Array:
    return transition * units / units[:, None]


def _first_sizes(moves: Array, sizes: Array) -> Array:
    """For some states that have no size, and that nothing moves: the size at which each matters to what it moves.

    Where none moves a state that has one, the first of them takes the largest size, and the others will follow it.
    """
    missing = sizes == 0
    effect = missing * apply(moves.mT, np.divide(1.0, sizes, out=np.zeros(sizes.shape), where=~missing))
    if effect.any():
        return np.divide(1.0, effect, out=np.zeros(sizes.shape), where=effect > 0)
    return (sizes.max() or 1.0) * (missing & (missing.cumsum(axis=-1) == 1))


def reached_sizes(transition: Array, sizes: Array) -> Array:
    """Positive sizes, raised to that of what moves a state where this is far larger. It takes a batch."""
    moves = np.abs(transition)
    # Each round sizes a state at least, unless a cycle multiplies by more than ALIKE a step.
    for _ in range(2 * sizes.shape[-1]):
        moved = apply(moves, sizes)
        if not (found := moved * (moved > ALIKE * sizes)).any():
            if sizes.all():
                break
            found = _first_sizes(moves, sizes)
        # A long chain of weak links would otherwise leave the range of a double.
        sizes = np.where(found > 0, found.clip(1e-75, 1e75), sizes)
    return np.where(sizes > 0, sizes, 1.0)


def balanced_units(transition: Array, start: Array) -> Array:
    """From `start`, units in which each state's row and column are alike in size.

    A state that acts only one way has no such unit, and stays near its start.
    """
    from scipy.linalg.lapack import dgebal

    return start * dgebal(in_units(transition, start), scale=1)[3]
