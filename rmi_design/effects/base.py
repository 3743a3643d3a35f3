"""The two kinds of channel effect, and what they hand to the methods."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..numerics.linalg import Array, entrywise


@dataclass
class Link:
    """What a sampler may use and report: the step, the random numbers, and a memory of its own.

    A sampler adds the samples it clipped to `saturated`, and clears `sent[run, node]` where it kept a
    sample off the link.
    """

    rng: np.random.Generator
    k: int = 0
    memory: dict[str, Any] = field(default_factory=dict)
    saturated: int = 0
    sent: Array | bool = True


@dataclass(frozen=True)
class ErrorTerm:
    """A bound `moment` (..., outputs, outputs) on E[d d'], where d is what an effect adds to the signal.

    `white` promises that d has zero mean given everything before it, other nodes' errors included; else
    it may be correlated with anything. `least` is a lower bound on a white term's moment.
    """

    moment: Array
    white: bool = False
    least: Array | None = None

    @classmethod
    def entrywise(cls, sizes: Array) -> "ErrorTerm":
        """An error of unknown correlation, from a bound on the root mean square of each entry."""
        return cls(entrywise(np.asarray(sizes, dtype=float)))


class ChannelEffect(ABC):
    """What the two kinds share. Effects act in rising `order`, however they are listed."""

    order: ClassVar[int]
    kind: ClassVar[str] = "custom effect"

    @abstractmethod
    def sample(self, signal: Array, link: Link) -> Array:
        """The effect itself, on `signal[run, node, output]`."""


class RandomGain(ChannelEffect):
    """A random matrix on C x, drawn afresh for each node and step."""

    @property
    def lags(self) -> int:
        """How many past states the effect reads."""
        return 0

    @abstractmethod
    def moments(self, outputs: int) -> tuple[Array, Array]:
        """(mean, N): the matrix is mean + sum_r xi_r N[r], for uncorrelated xi_r of variance 1."""

    @abstractmethod
    def outcomes(self, outputs: int) -> list[tuple[float, Array]]:
        """(probability, matrix) for each outcome, as one output sees it. A continuous law is cut into cells."""


class Effect(ChannelEffect):
    """An effect on the noisy output: received = signal + error. Subclass it to add your own."""

    order = 25
    uses_power: ClassVar[bool] = True
    varies: ClassVar[bool] = True

    @abstractmethod
    def error(self, power: Array, k: int) -> ErrorTerm:
        """A bound on the error at step k, given a bound `power` on E[signal signal']."""

    def decode(self, received: Array, previous: Array, k: int) -> tuple[Array, ErrorTerm] | None:
        """Online: the best value for the signal and the error about it, given what arrived.

        `previous` is what arrived one step earlier; NaN marks a missing entry in either.
        Only the last effect of a channel is asked.
        """
        return None

    @property
    def idle(self) -> bool:
        """Whether the effect's error is identically zero."""
        return False

    def disturbances(self) -> int:
        """How many error signals the effect adds to the H-infinity disturbance."""
        return 1

    def assumption(self) -> str | None:
        """In words, what the bound takes for granted about the signal."""
        return None

    def check(self, steps: int, where: str) -> None:
        """Raise ProblemError if the effect is not defined for k = 0..steps-1."""
        return None
