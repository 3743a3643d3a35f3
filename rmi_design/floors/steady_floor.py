"""A floor on a settled error, from the Riccati equation.

Let F be one period of the best gains' recursion. Any gains' own map G is affine and lies above it. So X <= F(X) gives
X <= G(X), and X lies below the moment that stable gains settle to. How X was found does not matter.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..numerics.fixed_point import MARGINS, fixed_point, is_definite, with_margin
from ..numerics.linalg import Array, diagonal
from ..pulse import beat


class Stepped(NamedTuple):
    """The recursion's next state, the floor that it gives, and the transition of the mean error."""

    state: Array
    bound: Array
    carry: Array


def raised(
    advance: Callable[[int, Array], Stepped], steps: range, state: Array, distribution: Array | None = None
) -> Array:
    """An X just under the fixed point of these steps, with X <= F(X) checked. If none is found, `state` as it is."""
    live = np.flatnonzero(np.atleast_2d(diagonal(state)).max(axis=0) > 0)

    def period(X: Array) -> tuple[Array, Array]:
        carry = np.eye(X.shape[-1])
        for k in steps:
            beat()
            X, _, moved = advance(k, X)
            carry = moved @ carry
        return X, carry

    def on_live(X: Array) -> Array:
        return X[..., live[:, None], live]

    def embedded(X: Array) -> Array:
        whole = np.zeros(state.shape)
        whole[..., live[:, None], live] = X
        return whole

    for margin in MARGINS if len(live) else ():

        def lowered(X: Array, margin: float = margin) -> tuple[Array, Array]:
            image, carry = period(embedded(X))
            return with_margin(on_live(image), -margin), on_live(carry)

        with suppress(np.linalg.LinAlgError):
            X, _ = fixed_point(lowered, on_live(state), margin / (2 * len(live)), 60, distribution)
            image = period(embedded(X))[0]
            rest = np.abs(diagonal(image - embedded(on_live(image)))).max()
            # No noise reaches the other states, so they stay at zero but for rounding.
            if is_definite(on_live(image) - X) and rest <= 1e-20 * diagonal(X).min():
                return embedded(X)
    return state
