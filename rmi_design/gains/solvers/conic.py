"""A conic program as plain data, which every back end reads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from ...errors import ProblemError, quoted
from ...numerics.linalg import Array


@dataclass(frozen=True)
class SolverSettings:
    """Limits on each SDP solve, for Clarabel and SCS. No setting can make a certificate false.

    Parameters
    ----------
    max_iterations : int, optional
        A solve that needs more gives no gain. The default is 200 for Clarabel and 100,000 for SCS.
    tolerance : float, optional
        The solver's own tolerance, 1e-9 by default.

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 3)
    >>> rmi.synthesize(problem, solver="clarabel", settings=rmi.SolverSettings(tolerance=1e-7)).sdp_steps
    3
    """

    max_iterations: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        count, tolerance = self.max_iterations, self.tolerance
        if count is not None and not (isinstance(count, Integral) and count >= 1):
            raise ProblemError(f"max_iterations: expected a whole number from 1 up, found {quoted(count)}")
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise ProblemError(f"tolerance: expected a number between 0 and 1, found {quoted(tolerance)}")


@dataclass(frozen=True)
class Cone:
    """The vector `constant + A x` lies in a cone; A is given by `rows`, `columns` and `values`.

    For "psd" the vector is the lower triangle of the matrix, row by row and unscaled. For "soc" its
    first entry bounds the norm of the rest. For "linear" no entry is negative.
    """

    kind: Literal["psd", "soc", "linear"]
    side: int
    constant: Array
    rows: Array
    columns: Array
    values: Array


@dataclass(frozen=True)
class Program:
    """Minimise x' curvature x / 2 + linear' x over the cones, to about `tolerance`. A vector is a diagonal."""

    curvature: Array
    linear: Array
    cones: list[Cone]
    tolerance: float = 1e-9


@dataclass(frozen=True)
class Solution:
    """What a solver said. `x` is a proposal, and is there only when the outcome is "solved"."""

    outcome: Literal["solved", "infeasible", "stopped", "crashed"]
    status: str
    x: Array | None = None


# From a CVXPY variable for x to more constraints, and an addition to the cost.
Addition = Callable[[Any], tuple[list[Any], Any]]


@cache
def triangle(side: int) -> tuple[Array, Array]:
    rows, columns = np.tril_indices(side)
    return rows, columns


def position(row: Array, column: Array) -> Array:
    """Where the entry (row, column), with row >= column, lies in a "psd" cone's vector."""
    return row * (row + 1) // 2 + column
