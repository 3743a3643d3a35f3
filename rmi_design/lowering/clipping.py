"""How much the encoders will clip.

The mean and the spread of every signal follow from the model. Their tails are taken to be Gaussian.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..effects.terms import Span
from ..numerics.clock import at, over
from ..numerics.fixed_point import Unsettled
from ..numerics.gaussian import overload
from ..numerics.linalg import Array, apply, diagonal, outer
from ..system.chain import Chain
from ..system.system import System
from .plant import PlantBound
from .settled import SettledPlant

# Below this share of the link's white noise, no loop that forgets in a million steps can make it matter.
HARMLESS = 1e-12
# With no end to time, the start is followed for at most so many steps, as it is for `settles_at`.
MOST_STEPS = 100_000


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
    enough: str  # a range that clips next to nothing
    # With no end to time, the rest is for the settled state. These are the sizes until then, if they matter.
    early: Array = field(default_factory=lambda: np.zeros(0))
    part: str = "encoder"  # or the sensor, if it is that which saturates
    outlasted: bool = False  # whether the state had not settled by the end of `early`

    @property
    def percent(self) -> str:
        if self.share < 1e-9:
            return "none"
        return f"{100 * self.share:.2g}%" if self.share < 0.1 else f"{100 * self.share:.0f}%"

    def sizes(self, k: int | Array, settled: bool, covered: bool) -> Array | None:
        """The root mean square of what is clipped from the sample of gains[k]; 0 or None where it is left out."""
        early = np.asarray(k) < (0 if settled else len(self.early))
        if not early.any():
            return at(self.size, k) if covered else None
        return np.where(early[..., None, None], at(self.early, k), covered * at(self.size, k))

    def advice(self) -> str:
        return (
            f"The {self.part}'s range is too narrow: {self.percent} of the samples are predicted to be clipped, "
            f"and the bound includes that error. A range of {self.enough} would avoid it."
        )

    def assumption(self, covered: bool) -> str:
        tails = f"{'Encoded' if self.part == 'encoder' else 'Measured'} signals have Gaussian tails."
        if covered:
            return f"{tails} {self.advice()}"
        return f"{tails} Then {self.percent} of the samples clip, too few to matter."


def _rounded_up(value: float) -> float:
    """To three digits."""
    if not 0 < value < np.inf:
        return value
    digit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(f"{np.ceil(value / digit) * digit:.3g}")


def _range(lowest: float, highest: float, spans: Sequence[Span]) -> str:
    """In the way that the encoders' own are written."""
    if all(span.low == -span.high for span in spans):
        return f"{_rounded_up(max(highest, -lowest)):g}"
    half = _rounded_up((highest - lowest) / 2)
    middle = (highest + lowest) / 2
    return f"{middle - half:.6g} to {middle + half:.6g}"


def _signal(system: System, chain: Chain, times: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """The mean and the spread of what reaches the encoder, as [outcome of the random gains, step, link, output]."""
    links = system.links
    reader = links.reader(chain, links.of(chain, system.C.blocks(times)))
    mean = apply(reader, means[:, chain.nodes])
    covariance = reader @ covariances[:, chain.nodes] @ reader.mT
    noise = links.of(chain, system.sensor.moment.blocks(times))[..., chain.slots, chain.slots]
    unknown = np.zeros(())
    if links.uncertain:
        moment = links.of(chain, links.uncertain_moment(times, covariances + outer(means)))
        unknown = np.sqrt(diagonal(moment))[..., chain.slots]
    centres, spreads = [], []
    for _, gain in chain.outcomes:
        centre = apply(gain, mean)
        scatter = gain @ covariance @ gain.T + noise
        centres.append(centre)
        earlier = unknown + chain.error_before_encoder(times, scatter + outer(centre))
        spreads.append(np.sqrt(np.abs(diagonal(scatter))) + earlier)
    return np.array(centres), np.array(spreads)


@np.errstate(all="ignore")
def _forecast(plant: PlantBound, count: int, start: int = 0) -> Clipping:
    system = plant.system
    times = system.form.sampled(start + np.arange(count))
    share, square, linear = np.zeros((3, count, system.count, system.outputs.width))
    harmless, lowest, highest, encoded = True, np.inf, -np.inf, 0
    spans = [chain.encoder.span for chain in system.links.chains if chain.encoder and chain.encoder.span]
    stride = max(1, 1_000_000 // (system.count * system.stack.width**2))
    for first in range(0, count, stride):
        steps = slice(first, first + stride)
        states = map(plant.state, times[steps].tolist())
        pairs = [(system.stack.split(state.nominal), plant.algebra.stack_blocks(state.deviation)) for state in states]
        means, covariances = map(np.array, zip(*pairs, strict=True))
        for chain in system.links.chains:
            if chain.encoder is None or (span := chain.encoder.span) is None:
                continue
            centres, spreads = _signal(system, chain, times[steps], means, covariances)
            clipped = overload(centres, spreads, span.low, span.high)
            law = np.array([over(p, times[first], centres.shape[1]) for p, _ in chain.outcomes])[..., None, None]
            own = (steps, chain.nodes, chain.slots)
            share[own] = (law * clipped.share).sum(axis=0)
            square[own] = (law * clipped.square).sum(axis=0)
            linear[own] = (law * (clipped.mean**2 + (clipped.share * spreads) ** 2)).sum(axis=0)
            harmless &= bool(clipped.square.max() <= HARMLESS * span.spacing**2 / 4)
            # The finer the encoder, the farther out a clipped sample still outweighs its rounding.
            reach = spreads * np.sqrt(2 * np.log(256 * (span.high - span.low) / span.spacing))
            lowest = min(lowest, float(np.nan_to_num(centres - reach, nan=-np.inf).min()))
            highest = max(highest, float(np.nan_to_num(centres + reach, nan=np.inf).max()))
            encoded += centres[0].size
    return Clipping(
        share=float(np.nan_to_num(share, nan=1.0).sum()) / encoded,
        size=np.sqrt(square),
        linear=np.sqrt(linear),
        residual=np.sqrt(np.maximum(square - linear, 0.0)),
        harmless=harmless,
        enough=_range(lowest, highest, spans),
        part="sensor" if "saturation" in system.features and "binary-encoding" not in system.features else "encoder",
    )


def forecast(plant: PlantBound, settled: SettledPlant | None) -> Clipping | None:
    """`settled` is for a horizon that does not end. None if the state has no steady bound, and so no design has."""
    period = plant.system.horizon
    if settled is None:
        return _forecast(plant, period)
    try:
        with np.errstate(all="ignore"):
            steady = _forecast(settled, period)
            return _with_start(steady, plant, settled)
    except Unsettled:
        return None


def _with_start(steady: Clipping, plant: PlantBound, settled: SettledPlant) -> Clipping:
    """Follow the state from x(0) until it is under the settled one, and keep the steps that clip more than that."""
    sizes, k, worse_until, period = [steady.size[:0]], 0, 0, plant.system.horizon
    while not (done := settled.excess(k, plant.state(k)) < 1.001) and k < MOST_STEPS:
        # Whole periods, since the settled moment may be singular within one.
        count = period * -(-min(max(k // 4, 16), 1024) // period)
        stretch = _forecast(plant, count, k)
        sizes.append(stretch.size)
        k += count
        if not (stretch.harmless or (stretch.size.max(axis=0) <= 1.01 * steady.size.max(axis=0)).all()):
            worse_until = k
    return replace(steady, early=np.concatenate(sizes)[: worse_until if done else k], outlasted=not done)
