"""Sending only when the signal has changed enough."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...numerics.clock import at
from ...numerics.linalg import Array
from ...values.series import Matrix, Series
from ..base import Effect, Link, Tuning
from ..terms import ErrorTerm, Term


def _thresholds(triggers: list["EventTrigger"]) -> Sequence[float]:
    size = max(trigger.level(0) for trigger in triggers) or 1.0
    return [*(size * np.geomspace(100, 0.01, 33)).tolist(), 0.0]


@dataclass(frozen=True, eq=False)
class EventTrigger(Effect):
    """A link that sends when ``|y - last sent|^2 > threshold(k)``, and otherwise holds its last value.

    The first sample is always sent. The hold error d has ``d d' <= threshold I``.

    Parameters
    ----------
    threshold : float, str, callable or sequence
        A number from 0 up, an expression such as ``"0.5*exp(-0.1*k) + 0.1"``, a callable of k, or one value
        per step.

    Examples
    --------
    >>> node = rmi.Node(A=0.8, C=1, Q=0.1, R=0.1, channel=[rmi.EventTrigger(0.2)])
    >>> run = rmi.simulate(rmi.synthesize(rmi.Problem(node, 30)))
    >>> run.bound_held, round(run.transmission_rate, 1)
    (True, 0.4)
    """

    threshold: Matrix

    order = 30
    kind = "event-trigger"
    uses_power = False
    _tuning = Tuning("threshold", lambda _, value: EventTrigger(value), _thresholds)

    def __post_init__(self) -> None:
        vars(self).update(_levels=self._levels_over(2, "EventTrigger"), _whole=False)

    def _levels_over(self, count: int, where: str) -> Array:
        threshold = Series(self.threshold, f"{where}, threshold", count)
        levels = threshold.vector(1)[:, 0]
        if (levels < 0).any():
            raise threshold.fail(levels < 0, f"expected a number from 0 up, found {levels.min():g}")
        return levels

    def check(self, steps: int, where: str) -> None:
        if 1 < len(vars(self)["_levels"]) < steps:
            vars(self)["_levels"] = self._levels_over(steps, where)

    def _tabulated(self, count: int, where: str) -> Self:
        trigger = copy(self)
        vars(trigger).update(_levels=self._levels_over(count, where), _whole=True)
        return trigger

    def level(self, k: int) -> float:
        """The threshold at one step.

        Parameters
        ----------
        k : int
            The time of the sample.

        Returns
        -------
        float
        """
        if not vars(self)["_whole"]:
            self.check(k + 1, "EventTrigger")
        return float(at(vars(self)["_levels"], k))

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
        level = np.where(fired, 0.0, self.level(k))
        return received, ErrorTerm(level[..., None, None] * np.eye(received.shape[-1]))

    def _term(self, outputs: int) -> Term | None:
        return super()._term(outputs) if vars(self)["_levels"].any() else None
