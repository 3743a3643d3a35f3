"""The loop of one network: from the model's parts to the matrices and the terms of a time step.

Random and uncertain gains multiply the true state, and a link's error may scale with it. In the loop they are noises
and bounded terms, which are sized by the state's second moment. Offline that has a recursion of its own, which owes
nothing to the gains. Online it follows from the estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..effects.plant.remainder import Remainder
from ..errors import ProblemError
from ..loop.bounded import Bounded
from ..loop.loop import GREEDY, Arrivals, Loop, Outputs, Prediction
from ..loop.modes import Modes
from ..numerics.clock import as_stack
from ..numerics.joining import entrywise, join
from ..numerics.linalg import Array
from ..pulse import beat
from ..system.requirements.unobservable import Unobservable
from ..system.system import System
from .algebra import Algebra
from .clipping import Clipping, forecast
from .node_algebra import NodeAlgebra
from .plant import window_steps
from .settled import StartingPlant, plant_bound, settled_plant
from .terms import arriving, bursts, remainders, sized_by_state
from .traits import Traits
from .view import UNIFORM, Sample, View

NO_BURSTS = (
    'method="local" has no bound for fixed gains under losses in bursts, which tie each error to the '
    'history of other links; use method="tight", or online gains'
)


def _slopes(term: Remainder, steps: Array, points: Sequence[Array]) -> Array:
    """A stack of them. With no points, it has one entry unless the term varies."""
    along: Sequence[Array | None] = points or [None] * (len(steps) if term.varies else 1)
    return np.array([term.slope(k, x) for k, x in zip(steps.tolist(), along, strict=False)])


def _with_h(outputs: Outputs, slopes: Array, terms: Sequence[Bounded]) -> Outputs:
    H = outputs.H + slopes @ np.eye(slopes.shape[-1], outputs.H.shape[-1])
    return outputs._replace(H=H, curved=next(iter(terms), None))


class Lowering:
    """Under a Markov chain the loop has `modes`. `unobservable` are the plant's own modes that it leaves out."""

    def __init__(self, system: System, view: View, unobservable: Unobservable | None) -> None:
        self.system, self.links, self.view, self.unobservable = system, system.links, view, unobservable
        self.settled = system.clock.infinite and not view.transient
        projectors = () if unobservable is None else (unobservable.kept, unobservable.usable)
        self.algebra = (NodeAlgebra if view.by_node else Algebra)(system, view.rounding, *projectors)
        self.plant = plant_bound(self.algebra, view)
        # A slope that is read off the estimate can be wild, and only its remainder then keeps the runs on track.
        f = system.f
        self.slope_alone = view.typical and not (f is None or f.reads_point or (view.online and f.extended))
        self.pairs: list[Lowering] = [self]
        self.traits = Traits.of(self.plant, view)
        self.has_modes = self.links.bursts and not view.arrivals_known
        if self.has_modes and view.by_node:
            raise ProblemError(NO_BURSTS)
        self._kept: dict[tuple[int, int], Loop] = {}

    @cached_property
    def modes(self) -> Modes | None:
        """Bursts may be too many for one chain, which matters only if the network's loop is used as a whole."""
        return bursts(self.links) if self.has_modes else None

    def start(self) -> Array:
        """The bound at k = 0, for each mode if there are any."""
        if self.view.by_node:
            first = self.system.starting_blocks()
        else:
            first = self.system.initial_error() if self.view.floor else self.system.starting_bound()
        bound = self.algebra.stacked(first)
        return bound if self.modes is None else np.tile(bound, (len(self.modes.distribution), 1, 1))

    @cached_property
    def clipping(self) -> Clipping | None:
        """What the encoders are expected to clip. It owes nothing to the gains, so the system keeps it."""
        if self.view.nominal or not self.links.encodes or self.traits.state_unknown:
            return None
        settled = settled_plant(self.algebra) if self.system.clock.infinite else None
        plant = StartingPlant(self.algebra, nominal=False) if settled else self.plant
        return self.system.kept(("clipping", self.view.by_node), partial(forecast, plant, settled))

    def state_excess(self, k: int, state_counts: bool = True) -> float:
        """A factor on the settled loop's noises and terms that covers them from step k on."""
        if self.clipping is not None and (k < len(self.clipping.early) or self.clipping.outlasted):
            return np.inf
        if not (state_counts and self.traits.needs_state):
            return 1.0
        return settled_plant(self.algebra).excess(k, self.plant.state(k))

    def outputs(self, k: Any, second: Array | None, sample: Sample | None = None) -> tuple[Outputs, Array | None]:
        """The sample that gains[k] reads, and its decoded value. `second` bounds E[s s'] at the sample's time."""
        time, view = self.system.form.sampled(k), self.view
        blocks = self.algebra.stack_blocks(second) if second is not None and self.traits.needs_power else None
        moments = self.links.moments(
            time, blocks, None if sample is None else (sample.received, sample.previous), least=view.floor
        )
        if self.clipping and (clipped := self.clipping.sizes(k, self.settled, view.clipping)) is not None:
            moments.add_error(entrywise(clipped))
        if view.regularisation:
            moments.add_white(np.diag(view.regularisation)[None])
        if view.typical and moments.error is not None:
            moments.add_white(UNIFORM * moments.error)
            moments.error = None
        return self.algebra.outputs(time, moments), moments.centre

    def loop(self, k: Any, plant: Prediction, outputs: Outputs) -> Loop:
        """At step k, or at an array of steps."""
        links, view, form, arrivals = self.links, self.view, self.system.form, None
        if links.loses and not view.arrivals_known:
            # Padding is lost with the chance 1, which changes nothing.
            chances = self.algebra.by_output(links.arrival(form.sampled(k)))
            arrivals = Arrivals(chances, self.algebra.same_link, links.exclusive)
        # A floor leaves gain noise out: it only adds error, and no one gain is then the best in every direction.
        gain_noise = 0.0 if view.floor else self.system.gain_noise
        return Loop(plant, outputs, form.predicts_first, arrivals, gain_noise, None, view.rounding)

    def _moving(self, steps: Array, points: Sequence[Array] = ()) -> Prediction:
        """These steps with their remainders of f, and no other noise or term. An unbounded f needs a point for each."""
        system, f = self.system, self.system.f
        A = self.algebra.transition(steps, None if f is None else _slopes(f, steps, points))
        return Prediction(A, np.zeros(A.shape[-2:]), () if self.slope_alone else remainders(system, f, steps))

    def _curved(self, outputs: Outputs, steps: Array, points: Sequence[Array] = ()) -> Outputs:
        """The outputs of these steps, with h."""
        system, times = self.system, self.system.form.sampled(steps)
        if system.h is None:
            return outputs
        terms = () if self.view.typical else remainders(system, system.h, times)
        return _with_h(outputs, _slopes(system.h, times, points), terms)

    def noise_free(self, steps: Array) -> Loop:
        """These steps with no noise, and no term but the remainders of f and h."""
        H = self.algebra.mean_output(self.system.form.sampled(steps))
        return self.loop(steps, self._moving(steps), self._curved(Outputs(H, np.zeros((H.shape[-2],) * 2)), steps))

    def sized(self, steps: Array, now: Array | None, sampled: Array | None, points: Sequence[Array] = ()) -> Loop:
        """These steps, given the state's second moments at each, and at its sample's time."""
        (A, _, bounded), plant, Q = self._moving(steps, points), self.plant, self.algebra.white(steps)
        if now is not None:
            Q = np.array(list(map(plant.noise, steps.tolist(), now))) if plant.state_gains else Q
            bounded += tuple(sized_by_state(term, self.system, steps, now) for term in plant.uncertain_gains)
        outputs = self._curved(self.outputs(steps, sampled)[0], steps, points[self.system.form.lead :])
        return self.loop(steps, Prediction(A, Q, bounded), outputs)

    def _of_pairs(self, steps: Array) -> list[Loop]:
        traits = self.traits
        if not (traits.reads_moments or (self.links.encodes and self.settled)):  # which must then have a steady bound
            return [self.sized(steps, None, None)]
        lead = self.system.form.lead
        states = [self.plant.state(k) for k in range(steps[0], steps[-1] + 1 + lead)]
        seconds, points = np.array([state.second for state in states]), [state.nominal for state in states]
        return [self.sized(steps, seconds[: len(steps)], seconds[lead:], points if traits.needs_trajectory else ())]

    def gathered(self, steps: Array, pairs: Sequence[Loop]) -> Loop:
        """The window that has these steps of each pair, on the samples that are fresh."""
        loop = pairs[0].masked(self.links.scheduled(self.system.form.sampled(steps))).mapped(as_stack)
        if self.modes is None or loop.arrivals is None:
            return loop
        arrivals = loop.arrivals._replace(chances=loop.arrivals.chances[:, None] * arriving(self.links))
        return replace(loop.mapped(lambda stack: stack[:, None]), arrivals=arrivals, modes=self.modes)

    def window(self, first: int, count: int) -> Loop:
        """So many steps from k = `first`. Only the last is kept, so that memory does not grow with the horizon."""
        if (loop := self._kept.get((first, count))) is None:
            beat()
            steps = first + np.arange(count)
            loop = self.gathered(steps, self._of_pairs(steps))
            self._kept = {(first, count): loop}
        return loop

    def at(self, k: int) -> Loop:
        """Step k, with no data."""
        system, stride = self.system, window_steps(self.algebra.size)
        repeats = self.settled or self.traits.time_invariant
        k = k % system.horizon if repeats else k
        first = k - k % stride
        end = first + stride if system.clock.infinite and not repeats else min(first + stride, system.horizon)
        # All the steps of a window have the same terms, and only the early ones may have what is clipped.
        if not repeats and self.clipping and first < (late := len(self.clipping.early)) < end:
            first, end = (first, late) if k < late else (late, end)
        return self.window(first, end - first).at(k - first)

    def step(self, k: int, P: Array, sample: Sample | None) -> tuple[Loop, Array, Array | None]:
        """Step k, where its terms depend on the bound P or on the data.

        Also returns the bound `at_sample`, and the decoded sample.
        """
        plant, form, traits = self.plant, self.system.form, self.traits

        def second(time: int, estimate: Array | None, bound: Array) -> Array:
            return plant.state(time).second if estimate is None else join([self.algebra.outer(estimate), bound])

        def point(time: int, estimate: Array | None) -> Array:
            if estimate is not None:
                return estimate
            return plant.state(time).nominal if traits.needs_trajectory else np.zeros(self.system.states.total)

        estimate, measured, shown, time = None, None, None, form.sampled(k)
        if sample is not None:
            estimate, measured, shown = sample.estimate, form.measured(sample.estimate, sample.prediction), sample.shown
        now = second(k, estimate, P) if plant.reads_state or (self.links.encodes and self.settled) else None
        A, terms = plant.transition(k, P, point(k, estimate), sample)
        terms = list(map(Bounded, self.algebra.left_out(k, P))) if self.slope_alone else terms
        terms += [] if now is None else map(Bounded, self.algebra.uncertain(k, plant.uncertain_gains, now))
        prediction = Prediction(A, plant.noise(k, now), tuple(terms))
        P = prediction.moment(P, GREEDY, self.view.rounding) if form.predicts_first else P
        outputs, centre = self.outputs(k, second(time, measured, P) if traits.needs_power else None, sample)
        if h := self.system.h:
            found = self.algebra.linearized(h, time, point(time, measured), shown, P, sample is not None)
            outputs = _with_h(outputs, *found)
        return self.loop(k, prediction, outputs), P, centre
