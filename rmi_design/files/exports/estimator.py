"""An estimator's linear part as plain tables. With no f and no h, that is all that another tool needs to run it.

prediction = transition x + known_input + input_matrix u
x <- prediction + gain (y - feedthrough u - output (prediction or x)),   on the entries of y that are fresh and not NaN
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import ceilings
from ...effects.plant.remainder import Remainder
from ...effects.terms import (
    Arrival,
    BoundedError,
    GainNoise,
    NetworkError,
    SignalGain,
    StateGain,
    UncertainGain,
    WhiteError,
    require_known,
)
from ...numerics.clock import at, over
from ...numerics.linalg import TINY, Array, root
from ...system.system import System

# The estimator needs nothing of these terms but the mean that H holds, and the values of f and h.
COVERED = (SignalGain, WhiteError, BoundedError, Arrival, StateGain, UncertainGain, NetworkError, GainNoise, Remainder)
TRIAL_STEPS = 2000
# A rounding error is followed from so many steps of the horizon, until it adds this share, or for so many steps: as
# long as the flag that it serves waits for a start to pass.
ROUNDING_STARTS, FADED, LONGEST_RESPONSE = 5, 1e-5, 20_000


@dataclass(frozen=True)
class EstimatorTables:
    """Stacks by the k of the gain, on the stacked state. A constant has one entry."""

    start: Array
    transition: Array
    known_input: Array
    input_matrix: Array
    output: Array
    fresh: Array
    feedthrough: Array | None

    @classmethod
    def of(cls, system: System, reader: str) -> "EstimatorTables":
        require_known(system.terms, COVERED, reader)
        size, outputs = system.stack.total, system.outputs.total
        numbers = 20 * system.horizon * size * (size + 2 * outputs)
        ceilings.require_memory(f"the tables of {reader}", numbers, "export the gains to .csv")
        steps = np.arange(system.horizon)
        times = system.form.sampled(steps)
        past = (0, size - system.states.total)
        known = np.array([system.input(k) for k in range(system.horizon if system.has_input else 1)])
        fresh, H = system.links.scheduled(times), system.links.H.dense
        return cls(
            start=system.stacked(system.xhat0),
            transition=system.stacked_transition(steps).reshape(-1, size, size),
            known_input=np.pad(known, ((0, 0), past)),
            input_matrix=np.pad(system.inputs.dense, ((0, 0), past, (0, 0))),
            output=H if len(H) == 1 else at(H, times),
            fresh=np.ones((1, outputs), dtype=bool) if fresh is None else fresh,
            feedthrough=None if (Du := system.feedthrough) is None else Du if len(Du) == 1 else at(Du, times),
        )

    def estimates(self, system: System, gains: Array, samples: Array, dtype: type[np.floating[Any]]) -> Array:
        """The estimator's run with no run-time input, with every number held in this type."""

        def added(term: Remainder | None, k: int, x: Array, size: int) -> Array:
            values = np.zeros(0) if term is None else term.value(k, x)
            return np.pad(values, (0, size - len(values))).astype(dtype)

        A, u, H, K, Y = (
            each.astype(dtype) for each in (self.transition, self.known_input, self.output, gains, samples)
        )
        x, form, found = self.start.astype(dtype), system.form, []
        for k, y in enumerate(Y):
            prediction = at(A, k) @ x + at(u, k) + added(system.f, k, x, len(x))
            read = form.measured(x, prediction)
            expected = at(H, k) @ read + added(system.h, form.sampled(k), read, len(y))
            x = prediction + at(K, k) @ ((y - expected) * at(self.fresh, k))
            found.append(x)
        return np.array(found, dtype=float)


@np.errstate(all="ignore")
def float_cost(system: System, tables: EstimatorTables, gains: Array, bounds: Array) -> tuple[float, int]:
    """How far single precision moves a state's estimate, over the root of its bound; and over how many steps.

    It is the largest such root mean square, on one run of the nominal plant. `bounds` holds variances.
    """
    largest = bounds.max(where=np.isfinite(bounds), initial=0.0)
    steps = TRIAL_STEPS if system.clock.infinite else min(system.horizon, TRIAL_STEPS)
    rng, states = np.random.default_rng(0), system.states.total
    stack, samples = system.stacked(system.x0 + root(system.P0.dense[0]) @ rng.standard_normal(states)), []
    for k in range(steps):
        following = system.advance(k, stack)
        following[:states] += system.process.sample(k, rng.standard_normal(system.process.sources))
        noise = system.sensor.sample(system.form.sampled(k), rng.standard_normal(system.sensor.sources))
        read = system.form.measured(stack, following)
        samples.append(system.completed(system.form.sampled(k), at(tables.output, k) @ read, read, None) + noise)
        stack = following
        # In service, a controller holds an unstable plant.
        if np.abs(stack).max() > 1e4 * (np.abs(system.x0).max() + np.sqrt(largest)):
            break
    single, double = (tables.estimates(system, gains, np.array(samples), kind) for kind in (np.float32, np.float64))
    sizes = over(bounds[1:], 0, len(samples)).mean(axis=0)
    shifts = ((single - double)[:, :states] ** 2).mean(axis=0)
    # A state that is known exactly is judged by the others.
    return float(np.sqrt((shifts / np.maximum(sizes, 1e-12 * largest + TINY)).max())), len(samples)


def _responses(loops: Array, sources: list[Array], first: int, steps: int, sizes: Array) -> list[Array]:
    """For each matrix E of `sources`: sum_t |Phi(t) E|, in standard deviations, for an error that enters at `first`."""
    moved, total = np.hstack([at(stack, first) for stack in sources]), 0.0
    for k in range(first + 1, first + 1 + steps):
        added = np.abs(moved[: sizes.shape[1]]) / at(sizes, k)[:, None]
        total, moved = total + added, at(loops, k) @ moved
        if k > first + len(moved) and (added <= FADED * total).all():
            break
    return np.split(total, np.cumsum([stack.shape[-1] for stack in sources[:-1]]), axis=1)


@np.errstate(all="ignore")
def rounding_shares(system: System, tables: EstimatorTables, gains: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """What a relative error of 1 at every step adds to an estimate's error, for each unit of |x|, of |y| and of |u|.

    It is in standard deviations, for the worst signs, since a state that grows steadily is rounded the same way again
    and again. The prediction, the sample and the corrected estimate are each rounded once. `bounds` holds variances.
    Under Switching, the tables have each mode's steps in turn, and the loop is the modes' mean. An f or h counts with
    its middle slope.
    """
    steps, modes, size = system.horizon, len(gains) // system.horizon, gains.shape[1]
    A, H = (np.array(over(stack, 0, len(gains))) for stack in (tables.transition, tables.output))
    for j, mode in enumerate(system.each_mode):
        for stack, term in ((stack, term) for stack, term in ((A, mode.f), (H, mode.h)) if term):
            slopes = np.array([term.slope(k, system.x0) for k in range(steps if term.varies else 1)])
            stack[j * steps : (j + 1) * steps, : slopes.shape[1], : slopes.shape[2]] += slopes
    identity = np.eye(size)[None]
    kept = identity - gains @ H if system.form.predicts_first else np.broadcast_to(identity, A.shape)
    loops = kept @ A if system.form.predicts_first else A - gains @ H
    loops, kept, K = (stack.reshape(modes, steps, *stack.shape[1:]).mean(axis=0) for stack in (loops, kept, gains))
    # A state that is known exactly has no error to compare with.
    sizes = np.sqrt(np.where(bounds > 0, bounds, np.inf))[: steps if system.clock.infinite else None]
    starts = np.unique(np.linspace(0, steps - 1, ROUNDING_STARTS).astype(int)).tolist()
    longest = LONGEST_RESPONSE if system.clock.infinite else None
    each = [_responses(loops, [kept, K, identity], k, longest or steps - k, sizes) for k in starts]
    predicted, sampled, corrected = (np.max(stack, axis=0) for stack in zip(*each, strict=True))
    A, B = (np.abs(stack).max(axis=0) for stack in (A, tables.input_matrix))
    through = 0.0 if tables.feedthrough is None else sampled @ np.abs(tables.feedthrough).max(axis=0)
    shares = predicted @ A + corrected, sampled[:, : system.measured], predicted @ B + through
    x, y, u = (np.nan_to_num(each.max(axis=0), nan=np.inf) for each in shares)
    return x, y, u
