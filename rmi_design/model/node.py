"""One node, as the user describes it. `Problem` checks it, when its place in the network is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import warn_of
from ..values.series import Matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Bias:
    """b(k+1) = A b + B beta, with cov beta = Q. `into @ b` is added to the node's next state.

    `x0`, `P0` and `xhat0` are the bias's initial mean, covariance and estimate.
    """

    A: Matrix
    into: Matrix = None
    B: Matrix = None
    Q: Matrix = None
    x0: Matrix = None
    P0: Matrix = None
    xhat0: Matrix = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Node:
    """x(k+1) = A x + f(x, k) + coupling + u + B w + bias + sum_r xi_r M_r x,  y = C x + D v,  z = L x.

    cov w = Q and cov v = R. The true x(0) has mean `x0` and covariance `P0`; the estimator starts at
    `xhat0`, with the bound `bound0` if one is given. `multiplicative` lists the M_r, for white xi_r of
    variance 1. Without `C` the node has no sensor.

    `f` is a list of expressions in x1, x2, ... and k, or a callable f(x, k). Any of `lipschitz`,
    `sector_low` with `sector_high`, or `amplitude` bounds it globally. `remainder_left` and
    `remainder_right` bound its linearisation error instead. docs/model.md has the details.
    """

    A: Matrix = None
    B: Matrix = None
    Q: Matrix = None
    C: Matrix = None
    D: Matrix = None
    R: Matrix = None
    L: Matrix = None
    u: Matrix = None
    x0: Matrix = None
    P0: Matrix = None
    xhat0: Matrix = None
    bound0: Matrix = None
    channel: Any = ()
    bias: Bias | None = None
    multiplicative: Sequence[Matrix] = ()
    f: Any = None
    jacobian: Any = None
    lipschitz: float | None = None
    sector_low: Matrix = None
    sector_high: Matrix = None
    amplitude: Matrix = None
    remainder_left: Matrix = None
    remainder_right: Matrix = None
    name: str | None = None
    output_names: Sequence[str] | None = None

    @classmethod
    def from_system(cls, system: Any, **fields: Any) -> "Node":
        """A node from a discrete python-control or SciPy state-space system whose input is the noise w."""
        from ..values.adapters import state_space_fields

        if fields.get("u") is not None and "B" not in fields:
            warn_of(["from_system takes the system's B as the noise's matrix, so u bypasses it: pass B @ u as u."])
        return cls(**(state_space_fields(system) | fields))
