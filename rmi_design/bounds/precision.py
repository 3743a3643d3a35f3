"""Whether the allowance for rounding has become a visible part of a bound."""

import numpy as np

from ..numerics.blocks import variances
from ..numerics.fixed_point import fixed_point
from ..numerics.linalg import diagonal
from ..numerics.rounding import Rounding
from .recursion import Trajectory, follow
from .steady import period_map

VISIBLE = 1e-6
# A variance this far below the step's own sizes is zero for every purpose.
VANISHED = 1e-12


def _settled_margin_shows(path: Trajectory) -> bool:
    """A settled bound lies a margin above its image. A loop that forgets slowly adds that margin up many times."""
    method, state = path.method, path.first_state
    with np.errstate(all="ignore"):
        least, _ = fixed_point(period_map(method, path.own_gains), state, 0.0, 1, method.distribution)
    sizes = diagonal(state)
    return bool((np.abs(sizes - diagonal(least)) > VISIBLE * sizes + VANISHED * sizes.max() + 1e-90).any())


def rounding_shows_at(path: Trajectory) -> int | None:
    """The first step at which a variance differs from what the same gains give with no allowance."""
    if path.method.system.clock.infinite:
        return 0 if path.stopped is None and _settled_margin_shows(path) else None
    method = path.method.in_view(rounding=Rounding.NEAREST)
    if not (path.guarded and path.steps and method.on_loop) or method.system.switched:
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


def rounding_note(step: int, settled: bool = False) -> str:
    if settled:
        return "The error decays so slowly that the proof's margin for rounding shows in the bound, which is not exact."
    return (
        f"From step {step} the bound holds an allowance for rounding, because double precision cannot resolve the "
        "error there. A smaller P0, or some noise on every sensor (R > 0), avoids that."
    )
