"""Sending only when the signal has changed enough."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import Period, at
from ...numerics.linalg import Array, trace
from ...values import series
from ...values.series import Matrix, Series
from ..base import Effect, Link, Tuning
from ..terms import ErrorTerm, Sector, Term


def _thresholds(triggers: list["EventTrigger"]) -> Sequence[float]:
    size = max(trigger.level(0) for trigger in triggers) or 1.0
    return [*(size * np.geomspace(100, 0.01, 33)).tolist(), 0.0]


@dataclass(frozen=True, eq=False)
class EventTrigger(Effect):
    """A link that sends when ``|y - last sent|^2 > threshold(k) + relative |y|^2``, and else holds its last value.

    The first sample is always sent. The hold error d has ``d d' <= (threshold + relative |y|^2) I``.

    With `theta` the trigger is dynamic. It saves what it has not used of its threshold, and so sends less often::

        send if |d|^2 > threshold + eta / theta,        eta <- memory eta + threshold - |d|^2

    eta starts at 0, and d is 0 in its update if the sample was sent. The bound takes the most that eta can reach.
    A relative part is not saved: it is taken off ``|d|^2`` in both places, down to 0.
    Under `Switching` a link has one eta and one held value, and a mode with no dynamic trigger leaves eta as it is.

    Parameters
    ----------
    threshold : float, str, callable or sequence
        A number from 0 up, an expression such as ``"0.5*exp(-0.1*k) + 0.1"``, a callable of k, or one value
        per step.
    memory : float, default 0
        The share of eta that one step keeps, from 0 to below 1.
    theta : float, optional
        A positive number. The larger it is, the nearer the trigger is to a static one.
    relative : float, default 0
        From 0 to below 1. With it the error grows with the signal, as a logarithmic quantizer's does.

    Examples
    --------
    >>> node = rmi.Node(A=0.8, C=1, Q=0.1, R=0.1, channel=[rmi.EventTrigger(0.2)])
    >>> run = rmi.simulate(rmi.synthesize(rmi.Problem(node, 30)))
    >>> run.bound_held, round(run.transmission_rate, 1)
    (True, 0.4)
    """

    threshold: Matrix
    memory: float = 0.0
    theta: float | None = None
    relative: float = 0.0

    order = 30
    kind = "event-trigger"
    uses_power = False
    _tuning = Tuning("threshold", lambda trigger, value: replace(trigger, threshold=value), _thresholds)

    def __post_init__(self) -> None:
        share = "a share from 0 to below 1"
        for name in ("memory", "relative"):
            vars(self)[name] = series.number(getattr(self, name), f"EventTrigger, {name}", share, lambda x: 0 <= x < 1)
        if self.theta is not None:
            vars(self)["theta"] = series.positive(self.theta, "EventTrigger, theta")
        elif self.memory:
            raise ProblemError("EventTrigger, memory: it belongs to a dynamic trigger, which needs theta too")
        vars(self).update(_levels=self._levels_over(2, "EventTrigger"), _whole=False, uses_power=self.relative > 0)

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
        if self.theta is not None:
            vars(trigger)["_savings"] = trigger._most_saved(count)
        return trigger

    def _most_saved(self, count: int) -> Array:
        """eta(k) when d is always zero. For a period, it is the limit that eta rises to."""
        saved = np.zeros(count + 1)
        for k in range(count):
            saved[k + 1] = self.memory * saved[k] + self.level(k)
        if isinstance(count, Period):
            saved += self.memory ** np.arange(count + 1) * saved[-1] / (1 - self.memory**count)
        return saved[:-1]

    def _inheriting(self) -> Self:
        """The trigger of one mode among several. It may spend what other modes have saved; see `_inherit`."""
        trigger = copy(self)
        vars(trigger)["_inherits"] = self.theta is not None
        return trigger

    def _inherit(self, savings: Array) -> None:
        """Take these for the most that eta can be at each step."""
        vars(self)["_savings"] = savings

    @property
    def _has_absolute_part(self) -> bool:
        return bool(vars(self)["_levels"].any() or vars(self).get("_inherits"))

    def _largest_error(self, k: int) -> float:
        """Of |d|^2 - relative |y|^2."""
        if self.theta is None:
            return self.level(k)
        savings = vars(self)["_savings"] if vars(self)["_whole"] else self._most_saved(k + 1)
        return self.level(k) + float(at(savings, k)) / self.theta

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
        saved, used = link.memory.get("eta", np.zeros(signal.shape[:-1])), np.zeros(())
        if "held" in link.memory:
            held = link.memory["held"]
            moved = ((signal - held) ** 2).sum(axis=-1)
            if self.relative:
                moved = np.maximum(moved - self.relative * (signal**2).sum(axis=-1), 0.0)
            link.sent = fired = moved > self.level(link.k) + saved / (self.theta or np.inf)
            signal = np.where(fired[..., None], signal, held)
            used = np.where(fired, 0.0, moved)
        eta = saved if self.theta is None else self.memory * saved + self.level(link.k) - used
        link.memory.update(held=signal, eta=eta)
        return signal

    def error(self, power: Array, k: int) -> ErrorTerm:
        scaling = self.relative * trace(power)[..., None, None] if self.relative else 0.0
        return ErrorTerm((self._largest_error(k) + scaling) * np.eye(power.shape[-1]))

    def decode(self, received: Array, previous: Array, k: int) -> tuple[Array, ErrorTerm] | None:
        # A value that differs from the held one was just sent. NaN compares false, which is the safe side.
        fired = (np.abs(received - previous) > 0).any(axis=-1)
        level = np.where(fired, 0.0, self._largest_error(k))
        if self.relative:
            missing = np.isnan(received)
            if (missing != missing[..., :1]).any():  # a missing entry may be of any size, and so may the others' error
                return None
            # The y with |held - y|^2 <= level + relative |y|^2 are a ball about c = held / (1 - relative):
            #     |y - c|^2 <= level / (1 - relative) + relative |c|^2
            share = np.where(fired, 0.0, self.relative)
            received = received / (1 - share[..., None])
            level = level / (1 - share) + share * np.nansum(received**2, axis=-1)
        return received, ErrorTerm(level[..., None, None] * np.eye(received.shape[-1]))

    def _sector(self) -> Sector | None:
        return None if self._has_absolute_part else Sector(self.relative**0.5, entrywise=False)

    def _term(self, outputs: int) -> Term | None:
        term = super()._term(outputs) if self._has_absolute_part or self.relative else None
        source = "dynamic trigger" if self.theta else "relative trigger" if self.relative else self.kind
        return term and replace(term, source=source)
