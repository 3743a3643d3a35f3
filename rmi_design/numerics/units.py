"""Units for the states in which a matrix loses the fewest digits, whichever ones the user chose."""

import numpy as np

from .linalg import Array, apply

# States whose sizes lie within this factor lose too few digits to need other units.
ALIKE = 1e4


def in_units(transition: Array, units: Array) -> Array:
    return transition * units / units[:, None]


def reached_sizes(transition: Array, sizes: Array) -> Array:
    """The sizes, raised to that of what moves a state where this is far larger. It takes a batch.

    A state that nothing moves gets the size at which it matters to what it moves, or else the largest of all.
    """
    moves = np.abs(transition)
    for _ in range(sizes.shape[-1]):
        moved = apply(moves, sizes)
        if not (raised := moved > ALIKE * sizes).any():
            if sizes.all():
                break
            effect = apply(moves.mT, np.divide(1.0, sizes, out=np.zeros(sizes.shape), where=sizes > 0))
            if not (raised := (sizes == 0) & (effect > 0)).any():
                break
            moved = np.divide(1.0, effect, out=np.zeros(sizes.shape), where=raised)
        # A long chain of weak links would otherwise leave the range of a double.
        sizes = np.where(raised, moved.clip(1e-75, 1e75), sizes)
    return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)


def balanced_units(transition: Array, start: Array) -> Array:
    """From `start`, units in which each state's row and column are alike in size.

    A state that acts only one way has no such unit, and stays near its start.
    """
    from scipy.linalg.lapack import dgebal

    return start * dgebal(in_units(transition, start), scale=1)[3]
