"""The spectral radius of a linear map T that keeps matrices semidefinite, such as one step of a second moment.

An X > 0 with T(X) < r X proves that the radius is under r, and X = T(X) / r + I is one wherever that is true. So the
radius is the edge of the r at which this equation has a definite solution. An eigenvalue solver proves nothing here:
T has many eigenvalues of nearly the largest size, and may return any of them.
"""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from .edge import edge
from .fixed_point import is_definite, spectral_radius
from .linalg import Array, covering_factor, sandwich, symmetric, trace
from .threads import scipy_on_one_thread

# With up to so many unknowns, writing T as a matrix is quicker than iterating.
MOST_UNKNOWNS = 300
# Near the edge X grows as 1 / PRECISION, and must still show the I in it.
PRECISION = 1e-7
# A smaller rate is as good as none, and a search would never reach zero.
LEAST = 1e-12

Operator = Callable[[Array], Array]


def _mean_solver(carry: Array, law: Array | None) -> Operator:
    """From S to the X of X = carry X carry' + S, roughly. Modes are taken as independent. An unstable carry gives S."""
    powers = [carry]
    while 1e-3 < np.abs(powers[-1]).max() < 1e30 and len(powers) < 50:
        powers.append(powers[-1] @ powers[-1])

    def solve(source: Array) -> Array:
        later = sandwich(carry, source if law is None else source.sum(axis=0))
        for power in powers[:-1]:
            later = later + sandwich(power, later)
        return source + (later if law is None else law[:, None, None] * later)

    return solve if np.abs(powers[-1]).max() <= 1e-3 else np.copy


def _log_slack(operator: Operator, identity: Array, carry: Array, law: Array | None, rate: float) -> float | None:
    """-log tr X for a solution that proves this rate; None if none is found."""
    from scipy.sparse.linalg import LinearOperator, gmres

    rough = _mean_solver(carry / np.sqrt(rate), law)

    def solution(flat: Array) -> Array:
        return symmetric(rough(flat.reshape(identity.shape)))

    def source(X: Array) -> Array:
        return X - operator(X) / rate

    linear = LinearOperator((identity.size,) * 2, lambda flat: source(solution(flat)).ravel(), dtype=float)
    # A residual under 1 leaves the source definite. A hundredth of that gives the search two digits of tr X.
    X = solution(gmres(linear, identity.ravel(), rtol=0, atol=0.01, restart=60, maxiter=4)[0])
    return -float(np.log(trace(X).sum())) if is_definite(X) and is_definite(source(X)) else None


def perron_root(operator: Operator, carry: Array, law: Array | None = None) -> float:
    """From above. The operator takes a batch, and carry X carry' is its main part.

    With a `law`, it acts on one matrix for each mode of a Markov chain.
    """
    identity = np.eye(len(carry)) if law is None else np.tile(np.eye(len(carry)), (len(law), 1, 1))
    if (size := prod(identity.shape)) <= MOST_UNKNOWNS:
        return spectral_radius(operator(np.eye(size).reshape(size, *identity.shape)).reshape(size, size))
    log_slack = partial(_log_slack, operator, identity, carry, law)
    with np.errstate(all="ignore"), scipy_on_one_thread(len(carry)):
        # By Jensen's inequality the mean's own rate is a floor, unless modes depend on each other.
        low = max(spectral_radius(carry) ** 2 if law is None else 0.0, LEAST)
        high = max(covering_factor(operator(identity), identity), low)
        if low < 1 < high and log_slack(1.0) is not None:
            high = 1.0
        return edge(log_slack, low, high, PRECISION)
