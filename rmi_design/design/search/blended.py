"""The fast path of a weighted pass: white terms alone, and no limit active at any step.

Each gain then has a closed form. This is `Picker.pick` on the two goals of `Greedy`, with no allowance for rounding.
It only proposes gains. Their bounds are worked out again, with the allowance.
"""

import numpy as np

from ...bounds.base import QuadraticMethod
from ...bounds.recursion import Progress, Trajectory, follow, stretch_of
from ...gains.constraint import first_broken
from ...gains.picker import blended_gain
from ...gains.quadratic import Quadratic
from ...hinf.loop import ErrorLoop
from ...hinf.recursion import Energy
from ...numerics.linalg import Array, diagonal, sandwich
from ...numerics.rounding import Rounding
from ...numerics.threads import scipy_on_one_thread


def _proposal(
    method: QuadraticMethod, energy: Energy, weight: float, progress: Progress | None
) -> tuple[Array, Array] | None:
    """The gains, and the variances that they were chosen for."""
    system = method.system
    horizon, at_once = system.horizon, stretch_of(system.stack.total)
    gains, variances = np.empty((horizon, *method.structure.mask.shape)), np.empty((horizon, system.states.total))
    P = method.start()
    for first in range(0, horizon, at_once):
        if (schedule := method.schedule(first, min(at_once, horizon - first))) is None:
            return None
        for k, (A, Q, H, V) in enumerate(zip(schedule.A, schedule.Q, schedule.H, schedule.V, strict=True), first):
            if not energy.holds():
                return None
            if schedule.filter:
                step = Quadratic(sandwich(A, P) + Q, H, V, rounding=Rounding.NEAREST)
            else:
                step = Quadratic(P, H, V, A, Q, Rounding.NEAREST)
            gains[k] = blended_gain([step, energy.step()], [1.0, weight], method.structure)
            P = step.bound(gains[k])
            variances[k] = diagonal(method.current(P))
            energy.accept(gains[k])
        if progress:
            progress("designing", energy.k, horizon)
    return (gains, variances) if energy.holds() else None


def blended_path(
    method: QuadraticMethod, loop: ErrorLoop, gamma: float, weight: float, progress: Progress | None
) -> Trajectory | None:
    """None if the steps are not known in advance, if one of them needs an SDP, or if rounding matters."""
    try:
        with scipy_on_one_thread(loop.size):
            proposal = _proposal(method, Energy(loop, gamma, Rounding.NEAREST), weight, progress)
    except np.linalg.LinAlgError:
        return None
    if proposal is None:
        return None
    gains, variances = proposal
    path = follow(method, gains)
    if path.stopped or not np.allclose(variances, diagonal(path.own_bounds[1:]), rtol=1e-9, atol=0):
        return None
    return path if first_broken(method.problem.constraints.usage(path.bounds)) is None else None
