"""An error covariance that no estimator beats."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ..bounds.terms.method import LoopMethod
from ..bounds.terms.rule import Move
from ..effects.base import KINDS, Effect
from ..effects.plant.remainder import Remainder
from ..effects.terms import (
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
from ..errors import ProblemError
from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic, unbatched
from ..loop.modes import ModalStep
from ..lowering.view import FLOOR
from ..numerics.clock import at
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import HUGE, Array, diagonal, outer, trace
from ..numerics.rounding import Rounding, rounded_sandwich
from ..pulse import beat
from ..system.chain import Chain
from ..system.problem import Problem
from ..system.requirements.constraints import culprits
from .delayed_floor import DEPTH, Advance, delayed_variances, diagonal_usage
from .lipschitz_floor import further_measured, has_slopes
from .proof import ANY_ESTIMATOR, ANY_GAIN, GAUSSIAN, PROVED, THIS_STRUCTURE, Proof, information_room, least_bound, when
from .steady_floor import Stepped, raised

# With an infinite horizon, the Riccati equation is solved from the recursion's state after so many steps. The gain must
# be stable by then. The recursion goes on only while the noise still grows with the true state.
SOLVED_AFTER, STEADY_STEPS = (32, 256, 1024), 2000
# Where a variance falls below this share of an earlier one, rounding may have eaten into the floor. The
# recursion is monotone, so a smaller start also gives a floor, and loses fewer digits.
DIFFUSE = 1e-7
SHARES = (1e-3, 1e-6, 1e-9)
# The weights of Young's inequality that the floor for an f or h with slopes tries.
SLACKS = (0.03, 0.1, 0.3, 1.0)
FORGETFUL = ("log-quantizer", "uniform-quantizer", "binary-encoding", "saturation")
COVERED = (SignalGain, WhiteError, BoundedError, Arrival, StateGain, UncertainGain, Remainder, NetworkError, GainNoise)


def _is_entrywise(chain: Chain) -> bool:
    """Whether each received entry depends on that entry's sample alone. A subclass may do anything."""
    return all(
        effect.kind in FORGETFUL and type(effect) is KINDS[effect.kind]
        for effect in chain.effects
        if isinstance(effect, Effect)
    )


class VarianceFloor:
    """`bounds[k]` lies below the error covariance of every estimator in the class `covers`."""

    best = "the centralised Kalman filter"

    def __init__(self, problem: Problem, until_broken: bool = False) -> None:
        """With `until_broken`, it may stop once a limit is refuted."""
        self._until_broken = until_broken
        self.problem, system = problem, problem.system
        require_known(system.terms, COVERED, "the variance floor")
        system.require_dense(2)
        if system.h is not None and not has_slopes(system.h):
            raise ProblemError("an h whose slopes have no bound may tell the state exactly, so there is no floor")
        # The first recursion's states and its step, for the floor of a sparse structure.
        self._states: list[Array] = []
        self._withheld: Advance | None = None
        # Under an unknown input, or with no steady state, what scales with the state has no floor but zero.
        linear = system.links.white and not (system.nonlinear or (system.inputs.count and system.state_drives_error))
        self.covers = ANY_GAIN if linear else ANY_ESTIMATOR
        recursion = self._centralised if linear else self._better_informed
        try:
            self.bounds = recursion(1.0)
        except Unsettled:
            self._states = []
            self.covers, recursion = ANY_ESTIMATOR, self._better_informed
            self.bounds = recursion(1.0)
        for slack in SLACKS if system.h is not None or self._steps_f else ():
            self._keep_higher(self._better_informed(1.0, slack))
        variances = diagonal(self.bounds)
        if not system.clock.infinite and (variances < DIFFUSE * np.maximum.accumulate(variances)).any():
            for share in SHARES:
                self._keep_higher(recursion(share))

    @property
    def _steps_f(self) -> bool:
        """Whether a floor can follow f by its slopes."""
        system = self.problem.system
        return has_slopes(system.f) and not (system.lags or system.state_gains or system.correlation)

    def _keep_higher(self, other: Array) -> None:
        count, limits = min(len(other), len(self.bounds)), self.problem.constraints
        both = (other[:count], self.bounds[:count])
        theirs, ours = (limits.usage(bounds, Rounding.DOWN) if limits else trace(bounds) for bounds in both)
        self.bounds[:count][theirs > ours] = other[:count][theirs > ours]

    def _refutes(self, k: int, bound: Array) -> bool:
        return any(limit.usage(bound, Rounding.DOWN) > PROVED for limit in self.problem.constraints.at(k))

    def _run(self, start: Array, advance: Callable[[int, Array], Stepped], distribution: Array | None = None) -> Array:
        """The floors from `start`.

        With no end to time the recursion rises from zero, so any period of it is a floor on the settled one.
        """
        system = self.problem.system
        period, infinite = system.horizon, system.clock.infinite
        state = 0 * start if infinite else start
        size = system.states.total
        states, refuted = [state], False
        bounds = [(state if state.ndim == 2 else state[0])[:size, :size]]
        solves = {period * -(-steps // period) for steps in SOLVED_AFTER} if infinite else set()
        # After a solve, the floor for a sparse structure needs some steps to look back on.
        least = 2 * period
        with np.errstate(all="ignore"):
            for k in range(period * max(3, STEADY_STEPS // period) if infinite else period):
                beat()
                if k in solves and (higher := raised(advance, range(k, k + period), state, distribution)) is not state:
                    state, least = higher, k + max(2 * period, DEPTH + 1)
                state, bound, _ = advance(k, state)
                if not np.abs(bound).max() < HUGE:
                    break
                bounds.append(bound[:size, :size])
                states.append(state)
                if self._until_broken and k % 8 == 0 and not refuted:
                    refuted = self._refutes(k + 1, bounds[-1])
                if refuted and not infinite:
                    break
                # With no end to time, the last whole period is what is kept.
                if infinite and (k + 1) % period == 0 and k + 1 >= least:
                    variances = diagonal(bounds[-1]), diagonal(bounds[-1 - period])
                    if refuted or np.allclose(*variances, rtol=3e-11, atol=0):
                        break
        self._states = self._states or states
        if not infinite:
            return np.array(bounds)
        last = (len(bounds) - 1) // period * period
        return np.array(bounds[max(last - period, 0) : last + 1])

    def _move(self, k: int, state: Array, known: Array | None = None) -> Move:
        system = self.problem.system
        fresh = system.links.scheduled(system.form.sampled(k))
        usable = fresh if known is None else known if fresh is None else known & fresh
        return self._method.move(k, state, usable, None)

    def kalman_steps(self, first: int, count: int) -> list[Quadratic] | None:
        """The Kalman filter's steps from k = `first`, or from that step of the settled period.

        None unless the floor is that filter's, and one gain serves each step.
        """
        system = self.problem.system
        if system.clock.infinite:
            first += max((len(self._states) - 1) // system.horizon - 1, 0) * system.horizon
        if self.covers != ANY_GAIN or first >= len(self._states) or self._method.distribution is not None:
            return None
        steps, state = [], self._states[first]
        with np.errstate(all="ignore"):
            for k in range(first, first + count):
                beat()
                steps.append(cast(Quadratic, self._move(k, state).step))
                if not np.abs(state := least_bound(steps[-1])[1]).max() < HUGE:
                    return None
        return steps

    def _advance(self, k: int, state: Array, known: Array | None = None) -> Stepped:
        move = self._move(k, state, known)
        assert move.carry is not None
        if isinstance(step := move.step, ModalStep):
            each = unbatched(cast(Quadratic, step.steps))
            gains, bounds = map(np.array, zip(*map(least_bound, each), strict=True))
            return Stepped(
                step.modes.carried(bounds), np.tensordot(step.modes.distribution, bounds, 1), move.carry(gains)
            )
        gain, bound = least_bound(cast(Quadratic, step))
        return Stepped(bound, bound, move.carry(gain))

    def _centralised(self, share: float) -> Array:
        """The Riccati recursion with every gain entry free, each noise at its least, and this share of the start.

        Under bursts, the gain may also depend on which links are down.
        """
        self._method = method = LoopMethod(self.problem, FLOOR)
        links = method.system.links
        self._withheld = None if links.loses or not all(map(_is_entrywise, links.chains)) else self._advance
        return self._run(share * method.start(), self._advance, method.distribution)

    def _better_informed(self, share: float, slack: float | None = None) -> Array:
        """The Kalman filter of someone who is told more than the link delivers.

        They see every output before it is quantized, held or encoded, and all past states if there are
        delays, a nonlinear f or multiplicative noise. They know each fading factor, which by the posterior
        Cramer-Rao bound is worth no more than a constant one with the same mean square. Where a random
        gain is not one factor, they see the output without noise. They are told a sensor noise that is correlated
        with the process noise. A schedule still keeps from them the samples that are never sent.

        With a `slack`, they are not told the past states of an f with slopes; see `further_measured`. An h
        always needs a slack.
        """
        system = self.problem.system
        told_state = system.f is not None or system.lags > 0 or any(not term.uncertain for term in system.state_gains)
        strength = np.ones((system.clock.samples, system.outputs.total))
        noisy = np.ones(system.outputs.total)
        if system.correlation is not None:
            noisy[:] = 0.0
        # A trigger or a user's effect may hold a sample that the schedule skips, and send it later.
        links = system.links
        forgets = all(map(_is_entrywise, links.chains)) and links.network_error is None
        # Such an effect on a link with several outputs can also make one tell of another.
        separate = links.network_error is None and all(_is_entrywise(c) or c.outputs == 1 for c in links.chains)
        # A link that has faded out would tell of a noise that it shares, but only to one that sends with it.
        alone = forgets and all(system.links.sending(k).sum() <= 1 for k in range(system.clock.samples))
        for chain in system.links.chains:
            own = system.links.positions(chain).ravel()
            if chain.gains and system.sensor.source is not None and not alone:
                noisy[:] = 0.0
            elif chain.factor_rms is None:
                noisy[own] = 0.0
            else:
                strength[:, own] = chain.factor_rms[:, None]

        def measured(k: int, P: Array, known: Array | None, A: Array | None = None, Q: Array | None = None) -> Stepped:
            fresh = system.links.scheduled(k) if forgets else None
            seen = (True if known is None else known) & (True if fresh is None else fresh) * np.ones(
                len(noisy), dtype=bool
            )
            H, V = at(strength, k)[:, None] * at(system.C.dense, k), outer(noisy) * at(system.sensor.dense, k)
            if system.h is not None:
                P, centre = further_measured(system, system.h, k, P, V, slack or SLACKS[-1], seen)
                # Only the curved outputs need the slack, but a shared noise ties the others to them.
                H, V = H + centre, V / (1 + (slack or SLACKS[-1]))
            H, V = seen[:, None] * H, outer(seen) * V
            gain, bound = least_bound(step := Quadratic(P, H, V, A, Q))
            return Stepped(bound, bound, step.loop(gain))

        def advance(k: int, P: Array, known: Array | None = None) -> Stepped:
            A = np.zeros(system.square.shape) if told_state else at(system.transition, k)
            Q = at(system.process.dense, k)
            if system.correlation is not None:
                rest = at(system.correlation.rest.dense, k)
                Q = rest @ rest.T
            if slack is not None and system.f is not None and self._steps_f:
                P, centre = further_measured(system, system.f, k, P, Q, slack)
                A, Q = at(system.transition, k) + centre, Q / (1 + slack)
            if system.form.predicts_first:
                stepped = measured(k + 1, rounded_sandwich(A, P, Rounding.DOWN) + Q, known)
                return stepped._replace(carry=stepped.carry @ A)
            return measured(k, P, known, A, Q)

        if slack is None:
            self._withheld = advance if separate and not (told_state or system.h) else None
        # A trigger can still deliver y(0), which the filter form otherwise never reads.
        start = share * system.P0.dense[0]
        return self._run(measured(0, start, None).state if system.form.predicts_first else start, advance)

    @cached_property
    def usage(self) -> Array:
        return self.problem.constraints.usage(self.bounds, Rounding.DOWN).clip(min=0.0)

    @property
    def trace(self) -> Array:
        """A floor that rounding has pushed below zero says no more than zero does."""
        return np.maximum(diagonal(self.bounds), 0.0).sum(axis=-1)

    @property
    def mean_trace(self) -> float:
        return float(self.trace[1:].mean()) if len(self.bounds) > self.problem.system.horizon else np.inf

    def proof(self, suspect: int | None = None) -> Proof | None:
        """The earliest proof. The structure's own argument is tried at the `suspect` step too."""
        broken = self.usage > PROVED
        first = int(np.argmax(broken)) if broken.any() else None
        if suspect and (first is None or suspect < first) and (proof := self._structured(suspect)):
            return proof
        if first is None:
            return self._delayed(suspect)
        label, used, nodes = self.problem.constraints.blame(first, self.bounds[first])
        name = "a better-informed Kalman filter" if self.covers == ANY_ESTIMATOR else self.best
        return Proof(
            label,
            first,
            nodes,
            f"even {name} needs {used:.7g} times {label} {when(self.problem.system, first)}",
            self.covers,
        )

    def by_age(self, ages: Array) -> Array:
        """The floors for an estimator that gets each output only so many steps late, which may be never."""
        system, advance = self.problem.system, self._withheld
        if advance is None or not ages.any() or len(self.bounds) <= system.horizon:
            return self.bounds
        states, period, size = self._states, system.horizon, system.states.total
        depth = int(ages[np.isfinite(ages)].max(initial=0))
        if not np.isfinite(ages).all():
            self._states = []
            self._run(states[0], lambda k, state: advance(k, state, np.isfinite(ages)))
            states, self._states = self._states, states
        # With no end to time, the steps go on from the last whole period.
        first = (len(states) - 1) // period * period - period if system.clock.infinite else 0
        later = period * -(-depth // period) if system.clock.infinite else 0
        floors = self.bounds.copy()
        for k in range(1, period + 1):
            beat()
            begin = max(k + later - depth, 0)
            earlier = first + (begin % period if system.clock.infinite else begin)
            if not 0 <= earlier < len(states):
                continue
            state = states[earlier]
            for j in range(k + later - begin):
                state, bound, _ = advance(earlier + j, state, ages <= k + later - begin - 1 - j)
                floors[k] = bound[:size, :size]
            floors[k] = floors[k] if k + later > begin else state[:size, :size]
        floors[0] = floors[-1] if system.clock.infinite else floors[0]
        return floors if np.isfinite(floors).all() else self.bounds

    def delayed_floor(self, k: int | None = None) -> Array | None:
        """A floor on each variance at step k, by default the last, for gains of the problem's structure."""
        if self._withheld is None or self.problem.system.stack.total > 200 or len(self._states) < 2:
            return None
        last = len(self._states) - 1
        with np.errstate(all="ignore"):
            floors = delayed_variances(self.problem, min(k or last, last), self._states, self._withheld)
        return floors if floors is not None and np.isfinite(floors).all() else None

    def _delayed(self, suspect: int | None) -> Proof | None:
        system, last = self.problem.system, len(self._states) - 1
        for k in [last] if system.clock.infinite else sorted({min(suspect or last, last), last}):
            constraints = self.problem.constraints.at(k)
            reads_single_states = any(diagonal_usage(each, np.ones(system.states.total)) for each in constraints)
            if not reads_single_states or (floors := self.delayed_floor(k)) is None:
                return None
            worst = max(constraints, key=lambda each: diagonal_usage(each, floors))
            if (used := diagonal_usage(worst, floors)) > PROVED:
                step = (k - 1) % system.horizon + 1
                reason = (
                    f"even Kalman filters on every sample that this structure can bring to a node need {used:.7g} "
                    f"times {worst.label} {when(system, step)}"
                )
                nodes = culprits([worst], np.diag(floors), system.members.states.owner)
                covers = THIS_STRUCTURE if self.covers == ANY_GAIN else f"{THIS_STRUCTURE}, {GAUSSIAN}"
                return Proof(worst.label, step, nodes, reason, covers)
        return None

    def _structured(self, k: int) -> Proof | None:
        """Weak duality for one step, taken from the floor's own covariance.

        If the best gain of the structure leaves a weighted mean of the usages above 1, no gain brings
        them all below 1. The weights are found by exponentiated gradient ascent.
        """
        if k > self.problem.system.horizon or self.covers != ANY_GAIN or self._method.structure.mask.all():
            return None
        if (steps := self.kalman_steps(k - 1, 1)) is None:
            return None
        step, structure = steps[0], self._method.structure
        if len(structure.free[0]) > 600 or information_room(step) < 1e-6:
            return None
        constraints = [c for c in self._method.constraints(k) if c.M.any()]
        history = np.zeros(step.cross.shape[:1] * 2)
        bound = step.bound(step.best_gain(structure))
        for rate in 8 / np.sqrt(np.arange(1, 61)):
            beat()
            largest = max((float(c.usage(bound)) for c in constraints), default=0.0)
            if not largest > 0:
                return None
            history = history + rate * bound / largest
            weight = _softmax_weight(constraints, history)
            bound = step.bound(structure.solve_weighted(weight, step.cross, step.S))
            if (best := float(np.sum(weight * bound) - max(c.usage_allowance(bound) for c in constraints))) > 1 + 1e-6:
                worst = max(constraints, key=lambda c: float(c.usage(bound)))
                time = when(self.problem.system, k)
                reason = f"no gain of this structure needs less than {best:.7g} times {worst.label} {time}"
                nodes = culprits(constraints, bound, self.problem.system.members.states.owner)
                return Proof(worst.label, k, nodes, reason, THIS_STRUCTURE)
        return None


def _softmax_weight(constraints: list[Constraint], history: Array) -> Array:
    """W with tr(W P) a convex combination of usages, heaviest on those that `history` uses most."""
    parts = [constraint.parts(history) for constraint in constraints]
    top = max(usages.max() for usages, _ in parts)
    shares = [np.exp(usages - top) for usages, _ in parts]
    weight = sum(np.einsum("j,jra,jrb->ab", share, rows, rows) for share, (_, rows) in zip(shares, parts, strict=True))
    return np.asarray(weight) / sum(share.sum() for share in shares)
