"""What an exported estimator needs to compute online gains, to gate samples, and to tell whether its variances hold."""

from dataclasses import dataclass

from ...bounds.innovations import Innovations
from ...gains.schedule import Schedule
from ...loop.loop import Outputs
from ...numerics.linalg import Array

# So many samples in a row may be left out. A spike is shorter, and after a real jump no more time is lost.
MOST_GATED = 3
# A variance counts as holding within this share. The start, missing samples and rounding may each add a part of it.
NEAR = 0.01
PART = 0.0033


@dataclass(frozen=True)
class Recovery:
    """The error's moment is at most 1 + excess times its bound with every sample there.

    At step k that bound fits `room[k]` times into the table. The excess is `start` at first, and at least halves in
    every `halving` steps with no sample missing; None if that is not known. A missing output j raises 1 + excess by the
    factor (1 + sum_j shares[k, j])^2. The start itself has passed after `settling` steps; None for never.
    """

    room: Array | None = None
    shares: Array | None = None
    start: float = 0.0
    halving: int | None = None
    settling: int | None = None


@dataclass(frozen=True)
class Running:
    """The table holds only for inputs within their `input_bounds`, where it has any."""

    recovery: Recovery = Recovery()
    innovations: Innovations | None = None
    input_bounds: Array | None = None


@dataclass(frozen=True)
class OnlineSteps:
    """What online gains need besides the Jacobians: a `schedule` of the linear part, and the bound at the `start`.

    The `outputs` may have quantizers' errors, which `typical` gains take for white noises.
    """

    schedule: Schedule
    start: Array
    outputs: Outputs | None = None
    typical: bool = False
