"""From a problem to its loop."""

from functools import partial

from ..loop.priced import PricedLoop, priced_loop
from ..loop.variance import VarianceLoop, variance_loop
from ..system.problem import Problem
from .network import Lowering
from .switching import SwitchingLowering
from .view import FIXED, View


def lower(problem: Problem, view: View = FIXED) -> Lowering:
    """The loop of the problem's error, which is built a window at a time.

    It owes nothing to the gains, and to the limits only the modes that they leave out. So the system keeps it. A
    running estimator gets its own, since each goes through time at its own pace.
    """
    system = problem.system
    unobservable = None if view.whole or view.by_node else problem._unobservable
    make = partial(SwitchingLowering if system.switched else Lowering, system, view, unobservable)
    return make() if view.arrivals_known else system.kept(("loop", view, unobservable), make)


def variance_of(lowering: Lowering, first_steps: int | None = None) -> VarianceLoop:
    """In state-space form, over the horizon or the period; or else over so many `first_steps`, which do not repeat."""
    system, steps, start = lowering.system, first_steps or lowering.system.horizon, lowering.start()
    start = start if lowering.modes is None else lowering.modes.distribution[:, None, None] * start

    def make() -> VarianceLoop:
        return variance_loop(lowering.window(0, steps), steps, start, system.states.total, lowering.settled)

    return make() if first_steps else system.kept(("variance", lowering), make)


def priced_of(lowering: Lowering) -> PricedLoop:
    """Over the horizon or the period."""
    system, variance = lowering.system, variance_of(lowering)

    def make() -> PricedLoop:
        window = lowering.window(0, system.horizon)
        return priced_loop(window, system.horizon, variance.start, variance.states, lowering.settled)

    return system.kept(("priced", lowering), make)


def loop_numbers(lowering: Lowering) -> float:
    """About how many numbers a pass of the optimiser holds."""
    system = lowering.system
    terms = 2 + (len(system.uncertain_gains) + (system.f is not None)) * system.states.width
    signals = terms * system.stack.total + (2 + len(system.each_mode)) * system.outputs.total
    return 6.0 * system.horizon * (1 if lowering.modes is None else len(lowering.modes.distribution)) * signals**2
