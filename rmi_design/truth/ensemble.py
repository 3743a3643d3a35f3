"""The error to expect, from a seeded ensemble of runs through the real channels. It is no bound.

The same ensemble gives the gains with the least expected error: at each step, the regression of the prediction's
error on the innovation. The noises are Gaussian, and each uncertain parameter is at its actual value or uniform.
"""

from contextlib import suppress

import numpy as np

from ..bounds.base import QuadraticMethod
from ..effects.plant.base import Draws
from ..numerics.blocks import BlockDiagonal
from ..numerics.clock import at
from ..numerics.linalg import Array, apply, diagonal, diagonal_matrix
from ..pulse import beat
from .origin import MovingOrigin
from .plant import Plant
from .settled import settled_start
from .switching import plant_of
from .white_noise import WhiteNoise

MOST_RUNS = 2000
# An ensemble draws about so many states in all.
BUDGET = 5_000_000
# With fewer runs than this, learnt gains would be mostly noise.
FEWEST_TO_LEARN = 200
# A steady ensemble starts near the settled error, and takes the mean over the second half of so many steps.
SETTLING_STEPS = 300
# Some hundreds of roundings: a real innovation is far larger, as the origin moves with the state.
ROUNDING = 1e-13


def misapplied(method: QuadraticMethod, gain: Array, innovation: Array, plant: Plant) -> Array:
    """What noise on each entry of the gain adds to the estimates."""
    draws = plant.draws
    shape = (draws.runs, *gain.shape[-2 if method.dense else -3 :])
    error = method.gains(method.system.gain_noise * gain * draws.noise(shape))
    used = np.nan_to_num(innovation)
    if method.system.switched and np.ndim(error) > 3:
        error = np.asarray(error)[np.arange(draws.runs), plant.modes[1]]
    return error.times(used) if isinstance(error, BlockDiagonal) else apply(error, used)


class Ensemble:
    """All gains are judged on the same runs, and learnt on others."""

    def __init__(self, method: QuadraticMethod) -> None:
        self.method, self.system = method, method.system
        self.steps = period = self.system.horizon
        if self.system.clock.infinite:
            self.steps = 2 * period * -(-SETTLING_STEPS // (2 * period))
        self.runs = int(np.clip(BUDGET // (self.steps * self.system.stack.total), 2, MOST_RUNS))

    @property
    def is_quick(self) -> bool:
        return self.runs >= FEWEST_TO_LEARN and self.steps <= 4000

    def _regression(self, error: Array, innovation: Array) -> Array:
        if not self.method.dense:
            error, innovation = self.system.stack.split(error), self.system.outputs.split(innovation)
        error, innovation = np.moveaxis(error, 0, -1), np.moveaxis(innovation, 0, -1)
        S = innovation @ innovation.mT
        S = S + self.system.gain_noise**2 * diagonal_matrix(diagonal(S))
        return self.method.structure.solve(error @ innovation.mT, S)

    def _run(self, gains: Array | None) -> tuple[Array, Array]:
        """The mean-square error for k = 0..steps, and the gains, which are learnt if none are given."""
        method, system = self.method, self.system
        for_noise, for_the_rest = np.random.default_rng(int(gains is None)).spawn(2)
        draws = Draws(for_the_rest, WhiteNoise(for_noise, "gaussian"), self.runs)
        plant, observer = plant_of(system, draws), method.observer(np.tile(system.xhat0, (self.runs, 1)))
        if (start := settled_start(method, gains)) is not None:
            start.impose(plant, observer)
        origin = MovingOrigin(plant, observer, allowed=method.standard_estimator)
        squares, learnt = [((plant.state - observer.state) ** 2).sum()], []
        for k in range(self.steps):
            beat()
            origin.follow()
            _, received = plant.next_sample()
            observer.modes = plant.modes
            prediction, usable = observer.predict(), observer.usable(received)
            if gains is None:
                innovation = np.where(True if usable is None else usable, received - observer.expected(prediction), 0.0)
                # An output that cancels to rounding tells nothing. With random signs, the states show its gross size.
                signs = np.random.default_rng(k).choice([-1, 1], plant.state.shape)
                gross = system.C.apply(system.form.sampled(k), plant.state * signs)
                innovation *= np.abs(innovation).max(axis=0) > ROUNDING * np.abs(gross).max(axis=0)
                learnt.append(self._regression(plant.stack - prediction, innovation))
            gain = learnt[-1] if gains is None else at(gains, k)
            innovation = observer.correct(prediction, method.gains(gain), received, usable)
            if system.gain_noise:
                observer.estimate += misapplied(method, gain, innovation, plant)
            squares.append(((plant.state - observer.state) ** 2).sum())
        return np.nan_to_num(np.array(squares) / self.runs, nan=np.inf, posinf=np.inf), np.array(learnt)

    def _settled(self, values: Array) -> Array:
        """The mean over the second half, for each step of the period."""
        return values[len(values) // 2 :].reshape(-1, self.system.horizon, *values.shape[1:]).mean(axis=0)

    def error(self, gains: Array) -> Array:
        """The mean-square error for k = 0..N."""
        with np.errstate(all="ignore"):
            errors, _ = self._run(gains)
        if not self.system.clock.infinite:
            return errors
        settled = self._settled(errors[1:])
        return np.concatenate([settled[-1:], settled])

    def learnt_gains(self) -> Array | None:
        """None if the runs are too few, or overflow. They owe nothing to the requirements, so the system keeps them."""
        key = ("learnt", self.method.dense, self.method.structure.mask.tobytes(), self.steps)
        return self.system.kept(key, self._learnt)

    def _learnt(self) -> Array | None:
        if self.runs < FEWEST_TO_LEARN or self.system.switched:
            return None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if np.isfinite(gains := self._run(None)[1]).all():
                return self._settled(gains) if self.system.clock.infinite else gains
        return None
