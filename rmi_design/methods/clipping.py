"""How much the encoders will clip, and whether that matters to a bound.

The mean and the spread of every signal follow from the model. Their tails are taken to be Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.gaussian import overload
from ..numerics.linalg import Array, apply, diagonal, join
from ..system.chain import Chain
from ..system.system import System

# Clipping is left out of a bound while it raises no variance by more than this share.
TOLERATED = 0.015
# Below this share of the link's white noise, no loop that forgets in a million steps can make it matter.
HARMLESS = 1e-12

# From k to the mean of the stacked state [node, state] and a bound on its covariance [node, state, state].
StateMoments = Callable[[int], tuple[Array, Array]]


@dataclass(frozen=True)
class Clipping:
    """The clipped part d of each sample. Arrays are [step, node, output], for the sample that gains[step] reads.

    By Bussgang's theorem, d = mean - share (y - E y) + residual, and the residual is uncorrelated with every
    Gaussian variable. `size`, `linear` and `residual` are the root mean squares of d and of those two parts.
    """

    share: float
    size: Array
    linear: Array
    residual: Array
    harmless: bool
    enough: float  # a range that clips next to nothing

    @property
    def percent(self) -> str:
        if self.share < 1e-9:
            return "none"
        return f"{100 * self.share:.2g}%" if self.share < 0.1 else f"{100 * self.share:.0f}%"

    def advice(self) -> str:
        return (
            f"The encoder's range is too narrow: {self.percent} of the samples are predicted to be clipped, and the "
            f"bound includes that error. A range of {self.enough:g} would avoid it."
        )

    def assumption(self, covered: bool) -> str:
        if covered:
            return f"Encoded signals have Gaussian tails. {self.advice()}"
        return f"Encoded signals have Gaussian tails. Then {self.percent} of the samples clip, too few to matter."


def _rounded_up(value: float) -> float:
    """To three digits."""
    if not 0 < value < np.inf:
        return value
    digit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(f"{np.ceil(value / digit) * digit:.3g}")


def _signal(system: System, chain: Chain, times: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """The mean and the spread of what reaches the encoder, as [outcome of the random gains, step, node, output]."""
    links, outputs = system.links, chain.outputs
    reader = links.reader(chain, links.of(chain, system.C.blocks(times)))
    mean = apply(reader, means[:, chain.nodes])
    covariance = reader @ covariances[:, chain.nodes] @ reader.mT
    noise = links.of(chain, system.sensor.moment.blocks(times))[..., :outputs, :outputs]
    centres, spreads = [], []
    for _, gain in chain.outcomes:
        centres.append(apply(gain, mean))
        scatter = gain @ covariance @ gain.T + noise
        earlier = chain.error_before_encoder(times, scatter + centres[-1][..., None] * centres[-1][..., None, :])
        spreads.append(np.sqrt(np.abs(diagonal(scatter))) + earlier)
    return np.array(centres), np.array(spreads)


def forecast(system: System, moments: StateMoments) -> Clipping:
    times = np.arange(system.horizon) + system.filter
    share, square, linear = np.zeros((3, system.horizon, system.count, system.outputs.width))
    harmless, enough, encoded = True, 0.0, 0
    stride = max(1, 1_000_000 // (system.count * system.links.stack.width**2))
    for first in range(0, system.horizon, stride):
        steps = slice(first, first + stride)
        means, covariances = map(np.array, zip(*map(moments, times[steps].tolist()), strict=True))
        for chain in system.links.chains:
            if chain.encoder is None:
                continue
            centres, spreads = _signal(system, chain, times[steps], means, covariances)
            clipped = overload(centres, spreads, -chain.encoder.range, chain.encoder.range)
            law = np.array([probability for probability, _ in chain.outcomes])
            own = (steps, chain.nodes, slice(chain.outputs))
            share[own] = np.tensordot(law, clipped.share, 1)
            square[own] = np.tensordot(law, clipped.square, 1)
            linear[own] = np.tensordot(law, clipped.mean**2 + (clipped.share * spreads) ** 2, 1)
            harmless &= bool(clipped.square.max() <= HARMLESS * chain.encoder.rounding_variance)
            # The finer the encoder, the farther out a clipped sample still outweighs its rounding.
            deviations = np.sqrt(2 * np.log(2) * (chain.encoder.bits + 8))
            enough = max(enough, float(np.nan_to_num(np.abs(centres) + deviations * spreads, nan=np.inf).max()))
            encoded += centres[0].size
    residual = np.sqrt(np.maximum(square - linear, 0.0))
    mean_share = float(np.nan_to_num(share, nan=1.0).sum()) / encoded
    return Clipping(mean_share, np.sqrt(square), np.sqrt(linear), residual, harmless, _rounded_up(enough))


def matters(parts: Callable[[int], Array], loops: Callable[[int], tuple[Array, Array]], variances: Array) -> bool:
    """Whether clipping raises a variance by more than TOLERATED, under some gains.

    `parts(k)` bounds the moments of the linear part and of the residual, stacked. `loops(k)` gives the error's
    transition and the gain. Each part drives an error of its own, D(k+1) = join(loop D loop', K M K'). The first
    may line up with the error e that the bound covers, and the second adds to it:

        variance = (rms(e) + rms(linear))^2 + rms(residual)^2.
    """
    driven = None
    for k, bound in enumerate(variances[1:]):
        loop, gain = loops(k)
        terms = [gain @ parts(k) @ gain.mT]
        if driven is not None:
            terms.append(loop @ driven @ loop.mT)
        driven = join(terms)
        linear, residual = diagonal(driven)[..., : bound.shape[-1]]
        if not (2 * np.sqrt(np.abs(bound * linear)) + linear + residual <= TOLERATED * bound).all():
            return True
    return False
