"""Whether a simulated mean square is above its bound by more than sampling error explains.

Each quantity is tested against its own standard error. A squared error has a heavy right tail, and a rare
large sample raises the standard error as much as the mean, so such tails make the test cautious, not wrong.
"""

import numpy as np

from ..numerics.linalg import Array

# The chance of calling a true bound broken, over all the tests of one simulation.
FALSE_ALARM = 1e-3


def lower_limit(squares: Array, fourths: Array, runs: int, tests: int) -> Array:
    """A lower confidence limit on a mean square, from the sums of the squares and of the fourth powers.

    It is Student's limit at the level FALSE_ALARM / tests, less the share of small values that so many
    runs could have missed.
    """
    from scipy.special import stdtrit

    level = FALSE_ALARM / tests
    mean = squares / runs
    with np.errstate(all="ignore"):
        standard_error = np.sqrt(np.maximum(fourths / runs - mean**2, 0.0) / max(runs - 1, 1))
        missed = np.log(1 / level) / runs
        return np.nan_to_num(mean * (1 - missed) + stdtrit(max(runs - 1, 1), level) * standard_error, nan=0.0)


def sampling_ratio(size: int, runs: int) -> float:
    """How far sampling alone usually lifts the largest eigenvalue of a whitened Gaussian sample covariance."""
    return float((1 + np.sqrt(2 / runs) * (np.sqrt(2 * size) + 3) / 2) ** 2)
