"""The innovations' variances under fixed gains, as a recursion that a gate can follow in Python and in C alike.

It is the Kalman filter's covariance, with the given gain K on the outputs that arrive:

    S = H P H' + V,        P <- (T - K H) P (T - K H)' + K V K' + Q.

With white noises that are known in advance, S is the method's own bound. Any other bound is followed once, with every
sample there, and S is scaled to meet it. So a missing sample widens that bound by the factor by which it widens S.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, repeat

import numpy as np

from ..gains.schedule import Schedule
from ..numerics.blocks import Grid
from ..numerics.clock import at, over
from ..numerics.linalg import HUGE, Array, diagonal_matrix, outer
from ..numerics.rounding import rms
from .base import QuadraticMethod
from .recursion import REPEATING, Recursion, taking

# P is carried for up to so many states. In C it then takes 400 kB of stack, which few small computers have.
MOST_CARRIED = 100
# The start is followed for about so many steps. Its table must fit into flash.
START_STEPS = 2000
# Factors within this share of the settled ones are not stored. It moves a gate of 5 by 0.025.
SETTLED = 0.01


@dataclass(frozen=True)
class Innovations:
    """The variances at step k are `factor(k)` times the diagonal of S. With no `schedule`, S is 1.

    `factors` has a row for each step of the start, and then one period; None is 1. The model is `exact` if P is the
    method's own bound. Under Switching, the schedule has each mode's steps in turn.
    """

    schedule: Schedule | None
    start: Array
    gains: Array
    fresh: Array
    infinite: bool
    factors: Array | None = None
    exact: bool = False

    @property
    def early(self) -> int:
        """How many rows of `factors` belong to the start."""
        return 0 if self.factors is None else len(self.factors) - len(self.gains)

    def factor(self, k: int) -> Array | float:
        if self.factors is None:
            return 1.0
        return self.factors[k if k < self.early else self.early + k % len(self.gains)]

    def _unscaled(self, k: int, P: Array) -> Array:
        return np.ones(self.gains.shape[-1]) if self.schedule is None else self.schedule.step(k, P).innovation()

    def variances(self, k: int, P: Array) -> Array:
        """Of the innovations of step k, if P is the moment before it."""
        return self.factor(k) * self._unscaled(k, P)

    def following(self, k: int, P: Array, usable: Array) -> Array:
        """The next P. One that would overflow stays as it is."""
        moment = P if self.schedule is None else self.schedule.step(k, P).bound(at(self.gains, k) * usable)
        return moment if np.isfinite(moment).all() else P

    def _run(self) -> Array:
        """[step, output]: the variances with every sample there."""

        def steps(P: Array) -> Iterator[tuple[Array, Array]]:
            for k in count():
                variances, P = self._unscaled(k, P), self.following(k, P, at(self.fresh, k))
                yield variances, P

        own = _followed(steps(self.start), len(self.gains), self.infinite, time_invariant=True)
        return np.array([self.factor(k) * row for k, row in enumerate(own)])

    def meeting(self, bounds: Array) -> "Innovations":
        """Scaled so that it gives these bounds with every sample there. An S that grows for ever is of no use."""
        period, own = len(self.gains), replace(self, factors=None)._run()
        middle = len(own) // period // 2 * period
        grows = self.infinite and not (own[-period:] <= 1.5 * own[middle - period : middle]).all()
        if self.schedule is not None and (grows or not own.max() < HUGE):
            return replace(self, schedule=None).meeting(bounds)
        factors = np.divide(bounds, own, out=np.ones(own.shape), where=(own > 0) & over(self.fresh, 0, len(own)))
        periods = factors.reshape(-1, period, factors.shape[-1])
        unsettled = np.flatnonzero((np.abs(periods - periods[-1]) > SETTLED * periods[-1]).any(axis=(1, 2)))
        early = period * (unsettled.max(initial=-1) + 1)
        return replace(self, factors=np.vstack([factors[:early], periods[-1]]), exact=False)

    def of_part(self, states: Array, outputs: Array) -> tuple["Innovations", bool]:
        """What a node can follow by itself, and whether that is the whole model's part.

        If other states or samples reach the node's error, it takes all of those samples to arrive.
        """
        schedule, apart = self.schedule, False
        if schedule is not None:
            others, unheard = np.delete(np.arange(len(self.start)), states), np.delete(self.gains, outputs, axis=-1)
            reaching = _block(schedule.A, states, others), _block(schedule.H, outputs, others), unheard[:, states]
            apart = not any(block.any() for block in reaching)
            A, Q = (_block(stack, states, states) for stack in (schedule.A, schedule.Q))
            H, V = _block(schedule.H, outputs, states), _block(schedule.V, outputs, outputs)
            schedule = Schedule(A, Q, H, V, schedule.filter)
        factors = None if self.factors is None else self.factors[:, outputs]
        start, gains = _block(self.start, states, states), _block(self.gains, states, outputs)
        part = replace(self, schedule=schedule, start=start, gains=gains, fresh=self.fresh[:, outputs], factors=factors)
        return (part, True) if apart else (part.meeting(self._run()[:, outputs]), False)


def _block(stack: Array, rows: Array, columns: Array) -> Array:
    return stack[..., rows[:, None], columns]


def _followed(steps: Iterator[tuple[Array, Array]], period: int, infinite: bool, time_invariant: bool) -> Array:
    """The rows of the start. Each step gives a row and the moment after it. Once that repeats, the rows do too."""
    periods = max(START_STEPS // period, 2) if infinite else 1
    found: list[Array] = []
    last = None
    for _ in range(periods):
        for _ in range(period):
            row, moment = next(steps)
            found.append(row)
        if time_invariant and last is not None and (np.abs(moment - last) <= REPEATING * outer(rms(last))).all():
            break
        last = moment
    return np.array(found + found[-period:] * (periods - len(found) // period))


def _dense(method: QuadraticMethod, bound: Array) -> Array:
    return bound if method.dense else Grid(method.system.stack, method.system.stack).dense(bound)


def _with_every_sample(method: QuadraticMethod, gains: Array, nominal: Schedule | None) -> tuple[Array, Array]:
    """[step, output]: the method's bounds on the innovations, and what the `nominal` steps explain of each."""
    system, recursion, pick = method.system, Recursion(method), taking(method, gains)

    def explained(k: int) -> Array:
        if nominal is None:
            return np.zeros(system.outputs.total)
        return nominal.step(k, _dense(method, recursion.bound)).innovation()

    def steps() -> Iterator[tuple[Array, Array]]:
        row = np.zeros((2, system.outputs.total))
        with suppress(OverflowError):
            for k in count():
                part, spread = explained(k), recursion.advance(pick)[0].step.innovation()
                row = np.array([system.outputs.flatten(spread) if spread.ndim == 2 else spread, part])
                yield row, recursion.state
        yield from repeat((row, recursion.state))

    found = _followed(steps(), len(gains), system.clock.infinite, method.time_invariant)
    return found[:, 0], found[:, 1]


def _nominal(method: QuadraticMethod) -> Schedule:
    """The linear plant with its own white noises."""
    system = method.system
    steps, size = np.arange(system.horizon), system.stack.total
    past, lead = (0, size - system.states.total), system.form.sampled(0)
    A, Q = system.stacked_transition(steps).reshape(-1, size, size), np.pad(system.process.dense, ((0, 0), past, past))
    H, V = (over(stack, lead, system.horizon) for stack in (system.links.H.dense, system.sensor.dense))
    return Schedule(A, Q, H, V, system.form.predicts_first)


@np.errstate(all="ignore")
def innovations_of(method: QuadraticMethod, gains: Array) -> Innovations | None:
    """For a running estimator's method, and gains in its layout. None if the bound rests on data or on the modes."""
    system, carried = method.system, method.system.stack.total <= MOST_CARRIED
    if method.reads_data or not method.standard_estimator or system.nonlinear:
        return None
    schedule = method.known_schedule() if carried else None
    if schedule is None and system.switched:
        return None
    fresh = system.links.scheduled(system.form.sampled(np.arange(system.horizon)))
    model = Innovations(
        schedule,
        _dense(method, method.bound_of(method.start())),
        np.asarray(method.gains(gains)),
        np.ones((1, system.outputs.total), dtype=bool) if fresh is None else fresh,
        system.clock.infinite,
        exact=schedule is not None,
    )
    if model.exact:
        return model
    nominal = _nominal(method) if carried else None
    bounds, explained = _with_every_sample(method, gains, nominal)
    if nominal is not None:
        # What the links add is taken for more white noise.
        added = np.maximum((bounds - explained)[-system.horizon :], 0.0)
        nominal = replace(nominal, V=nominal.V + diagonal_matrix(added))
    return replace(model, schedule=nominal).meeting(bounds)
