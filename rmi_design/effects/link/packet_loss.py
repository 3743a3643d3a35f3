"""A loss that the receiver notices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.linalg import Array
from ...values import series
from ...values.series import Matrix, chances_over
from ..base import LOSS_RATES, ChannelEffect, Link, Tuning
from ..terms import Arrival


@dataclass(frozen=True, eq=False)
class PacketLoss(ChannelEffect):
    """Each packet of a link is lost with some chance, and the receiver knows which.

    A lost sample arrives as NaN. A design has one gain per step, which is applied when the packet arrives, and
    its bound is the error's second moment over the losses too. Online gains use the arrivals.

    Parameters
    ----------
    probability : float, str, callable or sequence
        The share of packets that are lost, from 0 to 1. Without bursts it may depend on k.
    burst : float, optional
        The mean length of a run of losses, in steps. Losses then follow a Gilbert-Elliott chain, which starts in
        its steady state. By default they are independent.

    Examples
    --------
    >>> node = rmi.Node(A=1.2, C=1, Q=1, R=1, channel=[rmi.PacketLoss(0.2)])
    >>> round(rmi.synthesize(rmi.Problem(node, "infinite")).mean_trace, 4)
    1.0897
    """

    probability: Matrix
    burst: float | None = None

    order = 50
    kind = "packet-loss"
    _tuning = Tuning("loss_rate", lambda loss, rate: replace(loss, probability=rate), lambda losses: _rates(losses))

    def __post_init__(self) -> None:
        vars(self).update(self._tables(2, "PacketLoss"))
        chances = vars(self)["_chances"]
        if self.burst is None:
            return
        if len(chances) > 1:
            raise ProblemError("PacketLoss, probability: with bursts it cannot depend on k")
        burst = series.number(self.burst, "PacketLoss, burst", "a mean length of 1 step or more", lambda b: b >= 1)
        vars(self)["burst"] = burst
        if chances[0] > burst / (1 + burst) + 1e-15:
            raise ProblemError(
                f"PacketLoss, burst: bursts of {burst:g} steps, each followed by a packet that arrives, lose at most "
                f"{burst / (1 + burst):.4g} of the packets, and the probability is {chances[0]:g}"
            )

    def _tables(self, count: int, where: str) -> dict[str, Any]:
        return {"_chances": chances_over(self.probability, f"{where}, probability", count)}

    def _term(self, outputs: int) -> Arrival | None:
        chances = vars(self)["_chances"]
        if not chances.any():
            return None
        if self.burst is None:
            return Arrival(self.kind, chances)
        # A burst ends with the chance 1 / burst, and as many bursts begin as end.
        begins = float(chances[0] / (1 - chances[0]) / self.burst)
        return Arrival(self.kind, chances, after_loss=1 - 1 / self.burst, after_arrival=min(begins, 1.0))

    def sample(self, signal: Array, link: Link) -> Array:
        chance = at(vars(self)["_chances"], link.k)
        if self.burst is not None and "lost" in link.memory:
            chance = np.where(link.memory["lost"], 1 - 1 / self.burst, chance / (1 - chance) / self.burst)
        link.memory["lost"] = lost = link.rng.random(signal.shape[:-1]) < chance
        return np.where(lost[..., None], np.nan, signal)


def _rates(losses: list[PacketLoss]) -> Sequence[float]:
    """Those that the bursts' lengths allow."""
    most = min((loss.burst / (1 + loss.burst) for loss in losses if loss.burst is not None), default=1.0)
    return [rate for rate in LOSS_RATES if rate <= most]
