"""Noticed losses in an offline bound.

An independent loss is a random factor g of 1 or 0 on the innovation. With a = E g and S = cov g,

    E[(T - K g H) P (T - K g H)'] = (T - K a H) P (T - K a H)' + K (S o H P H') K',

and every moment of the sample is multiplied by E[g g'], entry by entry. Losses in bursts are not independent of
the error. There the bound is kept for each joint state of the links' chains.
"""

from dataclasses import dataclass

import numpy as np

from .. import ceilings
from ..errors import ProblemError
from ..loop.modes import Modes
from ..loop.state_space import arrival_covariance
from ..numerics.linalg import Array, outer, sandwich
from ..system.links import Links
from .algebra import Outputs


@dataclass(frozen=True)
class Bursts:
    """The joint chain of all the links that lose in bursts. `arrives[m]` marks the outputs that arrive in state m."""

    arrives: Array
    modes: Modes

    @classmethod
    def of(cls, links: Links) -> "Bursts | None":
        bursty = [
            (chain.loss, own)
            for chain in links.chains
            if chain.loss is not None and chain.loss.bursts
            for own in links.positions(chain)
        ]
        if not bursty:
            return None
        if len(bursty) > ceilings.BURSTY_LINKS:
            raise ProblemError(
                f"the bound under bursts keeps a matrix for each joint state of the links, so it takes at most "
                f"{ceilings.BURSTY_LINKS} such links, and here are {len(bursty)}; online gains take any number"
            )
        size, outputs = links.stack.total, links.outputs.total
        ceilings.require_memory(
            f"the bound on {size:,} states under {len(bursty)} links that lose in bursts",
            # The chain's states share their tables, which halves what each needs.
            ceilings.dense_numbers(0, size, outputs, 2 ** len(bursty) // 2, outputs),
            "use fewer such links, or online gains",
        )
        arrives, law, transition = np.ones((1, links.outputs.total), dtype=bool), np.ones(1), np.ones((1, 1))
        for loss, own in bursty:
            lost = arrives.copy()
            lost[:, own] = False
            arrives = np.concatenate([arrives, lost])
            law = np.kron([1 - loss.probability[0], loss.probability[0]], law)
            losing = np.array([loss.after_arrival, loss.after_loss], dtype=float)
            transition = np.kron(np.column_stack([1 - losing, losing]), transition)
        return cls(arrives, Modes(law, transition))


def thinned(outputs: Outputs, P: Array, arrival: Array, same_link: Array, exclusive: bool) -> Outputs:
    """The outputs as a fixed gain meets them, if each arrives with the chance `arrival`."""
    covariance = arrival_covariance(arrival, same_link, exclusive)
    together = covariance + outer(arrival)
    errors, apart = (None if moment is None else together * moment for moment in (outputs.errors, outputs.apart))
    inside = together * outputs.inside + covariance * sandwich(outputs.H, P)
    return Outputs(arrival[..., None] * outputs.H, inside, errors, apart, outputs.owners)
