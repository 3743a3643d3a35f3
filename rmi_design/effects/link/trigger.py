from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.linalg import Array
from ...values.series import Series, at
from ..base import Effect, ErrorTerm, Link


@dataclass(frozen=True, eq=False)
class EventTrigger(Effect):
    """A node sends when |y - last sent|^2 > threshold(k); otherwise the last value is held.

    The threshold is a number, an expression such as "0.5*exp(-0.1*k) + 0.1", a callable of k, or one
    value per step. The first sample is always sent.
    """

    threshold: Any

    order = 30
    kind = "event-trigger"
    uses_power = False

    def __post_init__(self) -> None:
        vars(self)["_levels"] = self._tabulate(2, "EventTrigger")

    def _tabulate(self, steps: int, where: str) -> Array:
        threshold = Series(self.threshold, f"{where}, threshold", steps)
        levels = threshold.vector(1)[:, 0]
        if (levels < 0).any():
            raise threshold.fail(levels < 0, f"expected a number from 0 up, found {levels.min():g}")
        return levels

    def check(self, steps: int, where: str) -> None:
        if 1 < len(vars(self)["_levels"]) < steps:
            vars(self)["_levels"] = self._tabulate(steps, where)

    def level(self, k: int) -> float:
        self.check(k + 1, "EventTrigger")
        return float(at(vars(self)["_levels"], k))

    @property
    def idle(self) -> bool:
        return not vars(self)["_levels"].any()

    def sample(self, signal: Array, link: Link) -> Array:
        if "held" in link.memory:
            held = link.memory["held"]
            fired = ((signal - held) ** 2).sum(axis=-1) > self.level(link.k)
            link.sent = fired
            signal = np.where(fired[..., None], signal, held)
        link.memory["held"] = signal
        return signal

    def error(self, power: Array, k: int) -> ErrorTerm:
        return ErrorTerm(self.level(k) * np.eye(power.shape[-1]))

    def decode(self, received: Array, previous: Array, k: int) -> tuple[Array, ErrorTerm]:
        # A value that differs from the held one was just sent. NaN compares false, which is the safe side.
        fired = (np.abs(received - previous) > 0).any(axis=-1)
        return received, ErrorTerm(~fired[..., None, None] * self.level(k) * np.eye(received.shape[-1]))
