"""From a problem to its loop."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ..loop.loop import Loop
from ..loop.priced import PricedLoop, priced_loop
from ..loop.variance import VarianceLoop, variance_loop
from ..numerics.linalg import Array
from ..system.problem import Problem
from .network import Lowering
from .switching import SwitchingLowering
from .view import FIXED, View

Form = TypeVar("Form")


def lower(problem: Problem, view: View = FIXED) -> Lowering:
    """The loop of the problem's error, which is built a window at a time.

    It owes nothing to the gains, and to the limits only the modes that they leave out. So the system keeps it. A
    running estimator gets its own, since each goes through time at its own pace.
    """
    system = problem.system
    unobservable = None if view.whole or view.by_node else problem._unobservable
    make = partial(SwitchingLowering if system.switched else Lowering, system, view, unobservable)
    return make() if view.arrivals_known else system.kept(("loop", view, unobservable), make)


def _formed(form: Callable[[Loop, int, Array, int, bool], Form], lowering: Lowering, first_steps: int | None) -> Form:
    system, steps, start = lowering.system, first_steps or lowering.system.horizon, lowering.start()
    start = start if lowering.modes is None else lowering.modes.distribution[:, None, None] * start

    def make() -> Form:
        return form(lowering.window(0, steps), steps, start, system.states.total, lowering.settled)

    return make() if first_steps else system.kept((form, lowering), make)


def variance_of(lowering: Lowering, first_steps: int | None = None) -> VarianceLoop:
    """In state-space form, over the horizon or the period; or else over so many `first_steps`, which do not repeat."""
    return _formed(variance_loop, lowering, first_steps)


def priced_of(lowering: Lowering, first_steps: int | None = None) -> PricedLoop:
    """The same steps, with the terms set out for their prices."""
    return _formed(priced_loop, lowering, first_steps)


def loop_numbers(lowering: Lowering) -> float:
    """About how many numbers a pass of the optimiser holds."""
    system = lowering.system
    terms = 2 + (len(system.uncertain_gains) + len(system.nonlinear)) * system.states.width
    signals = terms * system.stack.total + (2 + len(system.each_mode)) * system.outputs.total
    return 6.0 * system.horizon * (1 if lowering.modes is None else len(lowering.modes.distribution)) * signals**2
