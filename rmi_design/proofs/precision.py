"""Whether the allowance for rounding has become a visible part of a bound."""

import numpy as np

from ..methods.recursion import Trajectory, follow
from ..numerics.blocks import variances

VISIBLE = 1e-6
# A variance this far below the step's own sizes is zero for every purpose.
VANISHED = 1e-12


def rounding_shows_at(path: Trajectory) -> int | None:
    """The first step at which a variance differs from what the same gains give with no allowance."""
    method = path.method.unrounded() if path.guarded and not path.method.system.clock.endless else None
    if method is None or not path.steps:
        return None
    gains = np.zeros(path.own_gains.shape)
    gains[: path.steps] = path.own_gains[: path.steps]
    plain = follow(method, gains)
    steps = min(plain.steps, path.steps)
    with_allowance, without = (variances(each.bounds[: steps + 1]) for each in (path, plain))
    process = method.system.process.moment
    noise = np.array([method.system.states.flatten(np.einsum("nii->ni", process.each(k))) for k in range(steps)])
    sizes = with_allowance[:-1] + noise.reshape(with_allowance[1:].shape)
    visible = np.abs(with_allowance - without)[1:] > VISIBLE * with_allowance[1:] + VANISHED * sizes
    if visible.any():
        return int(np.argmax(visible.any(axis=1))) + 1
    return steps + 1 if steps < path.steps else None


def rounding_note(step: int) -> str:
    return (
        f"From step {step} the bound holds an allowance for rounding, because double precision cannot resolve the "
        "error there. A smaller P0, or some noise on every sensor (R > 0), avoids that."
    )
