"""What a loop is built for."""

from dataclasses import dataclass
from typing import Any

from ..numerics.linalg import Array
from ..numerics.rounding import Rounding

# The mean square of an error that is uniform within its limits, over that of the limits.
UNIFORM = 1 / 3


@dataclass(frozen=True)
class View:
    """By default it is the network's error under gains that are fixed in advance, and settled if time does not end."""

    # One small loop for each node, in which the neighbours' errors are bounded terms.
    by_node: bool = False
    # The gains are computed as the samples come.
    online: bool = False
    # It starts at k = 0, even if time does not end.
    transient: bool = False
    # It keeps the modes that no sensor and no requirement reads.
    whole: bool = False
    # It is known which samples arrive.
    arrivals_known: bool = False
    # What the encoders clip is a bounded term.
    clipping: bool = False
    # Every uncertain parameter is zero.
    nominal: bool = False
    # For a floor: the noises take their lower bounds, and the gain has no noise.
    floor: bool = False
    rounding: Rounding = Rounding.UP
    # No bound, but a model of the error to expect: each link's error is white, and uniform within its limits.
    # Of an f or h whose slopes are bounded everywhere, it has no remainder.
    typical: bool = False
    # The variance of a white noise on each output that is not really there.
    regularisation: tuple[float, ...] = ()


FIXED = View()
# That of an estimator which is running.
RUNNING: dict[str, Any] = {"transient": True, "whole": True, "arrivals_known": True}
FLOOR = View(nominal=True, floor=True, transient=True, rounding=Rounding.DOWN)


@dataclass(frozen=True)
class Sample:
    """What an online loop may read: x^(k), its prediction, this step's sample and the one before.

    It may also read the input `u` that acts in the step, and the one that is `shown` in the sample.
    """

    estimate: Array
    prediction: Array
    received: Array
    previous: Array
    u: Array | None = None
    shown: Array | None = None
