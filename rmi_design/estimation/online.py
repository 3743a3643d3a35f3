"""Whether gains that are computed from each sample will do, or the requirements need a design; and which such gains."""

from typing import NamedTuple

import numpy as np

from ..bounds.base import QuadraticMethod
from ..bounds.recursion import closed_form, divergence
from ..bounds.terms.rule import PLAIN
from ..design.analysis import Analysis
from ..design.attempt import TIED
from ..design.design import Design
from ..design.options import DesignOptions, Objective
from ..design.synthesize import designed
from ..effects.base import Effect
from ..effects.link.uniform_quantizer import UniformQuantizer
from ..effects.plant.base import Draws
from ..errors import DesignError, ProblemError, warn_of
from ..files.exports.running import OnlineSteps
from ..gains.constraint import first_broken
from ..gains.schedule import Schedule
from ..lowering.plant import GROWS
from ..numerics.blocks import traces
from ..numerics.clock import as_stack, over
from ..system.problem import Problem
from ..truth.ensemble import misapplied
from ..truth.origin import MovingOrigin
from ..truth.switching import plant_of
from ..truth.white_noise import WhiteNoise
from .tracker import Tracker

# A trial has so many steps, by which the least bound's gains have gone astray on a plant with a time constant of 500.
# On a large network it has fewer, down to the least, so that the cube of the states times the steps is within the work.
TRIAL_STEPS, LEAST_STEPS, TRIAL_WORK = 200, 20, 2e8
# Its runs have so many states in all. Both kinds of gains meet the same noises, so their ratio is good to about 2%.
TRIAL_STATES = 128
# The least bound is worth a tenth of the error, less those 2%.
REPAYS = 0.92


def _closed_form_meets(design: Design) -> bool:
    """Whether online gains, which are the closed form, would meet the limits that this design does."""
    if not design._foreign:
        return True
    path = closed_form(design._method())
    return path.stopped is None and Analysis(path).limit_met


def _online_is_best(problem: Problem, method: QuadraticMethod) -> bool:
    """Whether online gains are the Kalman filter's, whose covariance is below that of any gains in every direction."""
    system = problem.system
    apart = not system.coupling.present and system.process.source is None and system.sensor.source is None
    alone = problem.per_node and apart and not (system.x0 - system.xhat0).any()
    return not system.gain_noise and (alone or (method.dense and bool(problem.pattern.mask.all())))


def design_needed(online: QuadraticMethod, options: DesignOptions) -> Design | None:
    """The fixed gains that the requirements need; None where online gains meet them as well as any."""
    problem = online.problem
    # A sensor network's best gains for one step are fragile.
    if problem.system.shared_target or (problem.system.switched and problem.constraints):
        return designed(problem, options)[0]
    if problem.hinf is not None or problem.gain_limit is not None or problem.decay or online.proposal:
        return designed(problem, options)[0]
    if not problem.constraints or online.reads_data:
        return None
    if not problem.system.links.loses:
        design, _ = designed(problem, options)
        other = design.active_steps or design.refined or (options.objective == "error" and online.joins)
        return design if other or not _closed_form_meets(design) else None
    if _online_is_best(problem, online):
        return None
    # With a structure, the gains that are best for each step's arrivals can break a limit that fixed ones meet.
    try:
        return designed(problem, options)[0]
    except (DesignError, ProblemError) as error:
        warn_of([f"Online gains are not proved to meet the limits, and neither are any fixed ones ({error})."])
        return None


class Trial(NamedTuple):
    """The mean-square error of some online gains, and what their mean bound does."""

    error: float
    keeps_limits: bool
    keeps_growing: bool
    diverges: bool


@np.errstate(all="ignore")
def _tried(method: QuadraticMethod, typical: bool) -> Trial:
    """Seeded runs through the real channels, with no run-time input. Of a longer horizon, the start is left out."""
    system, size = method.system, method.system.stack.total
    steps = int(np.clip(TRIAL_WORK // (size**3 if method.dense else 1e3 * size), LEAST_STEPS, TRIAL_STEPS))
    cut = system.clock.infinite or steps < system.horizon
    steps, runs = steps if cut else system.horizon, -(-TRIAL_STATES // size)
    for_noise, for_the_rest = np.random.default_rng(0).spawn(2)
    plant = plant_of(system, Draws(for_the_rest, WhiteNoise(for_noise, "gaussian"), runs), same_modes=True)
    tracker, first = Tracker(method, None, runs, typical=typical), steps // 2 if cut else 0
    origin, axes = MovingOrigin(plant, tracker.observer, allowed=True), tracker.bound.ndim
    errors, bounds = [], [method.current(tracker.bound)]
    for _ in range(steps):
        origin.follow()
        _, received = plant.next_sample()
        if system.switched:
            tracker.tell(*(int(modes[0]) for modes in plant.modes))
        gain, innovation = tracker.step(received)
        if system.gain_noise:
            tracker.observer.estimate += misapplied(method, gain, innovation, plant)
        errors.append(np.square(plant.state - tracker.observer.state).mean())
        bounds.append(method.current(tracker.bound.mean(axis=0) if tracker.bound.ndim > axes else tracker.bound))
    sizes, late = traces(method.bounds(np.array(bounds))), method.bounds(np.array(bounds[first:]))
    return Trial(
        error=float(np.fmin(np.mean(errors[first:]), np.inf)),
        keeps_limits=first_broken(method.problem.constraints.usage(late, first=first)) is None,
        keeps_growing=cut and not sizes[-1] < GROWS * sizes[first],
        diverges=divergence(sizes) is not None,
    )


def takes_typical_gains(method: QuadraticMethod, objective: Objective) -> bool:
    """Whether online gains should minimise the error to expect, and not each step's bound.

    The model of that error cannot judge itself: it knows nothing of a large remainder of f, or of a link's error that
    follows the state. So both are tried on the true plant.
    """
    # Where no step reads its sample, the limits were checked for the closed form alone.
    promised = bool(method.problem.constraints) and not method.reads_data
    if objective == "bound" or promised or not method.on_loop:
        return False
    if not any(pair.slope_alone or not pair.links.white for pair in method.under(PLAIN, typical=True).lowering.pairs):
        return False
    least, typical = _tried(method, False), _tried(method, True)
    # Gains that chase a growing bound only get worse after the trial, so they lose a tie.
    most = np.sqrt(TIED) if least.keeps_growing else 1.0 if objective == "error" else REPAYS
    weakens = typical.keeps_limits < least.keeps_limits or typical.diverges > least.diverges
    return typical.error < most * least.error and not weakens


def steps_for_c(method: QuadraticMethod, typical: bool) -> OnlineSteps:
    """Raises ProblemError where C cannot compute the same gains."""
    system, links = method.system, method.system.links
    if not system.switched and (schedule := method.known_schedule()) is not None:
        return OnlineSteps(schedule, method.start())
    effects = (effect for chain in links.chains for effect in chain.effects if isinstance(effect, Effect))
    obstacles = {
        "another method": not (method.on_loop and method.dense),
        "S, modes or gain noise": system.correlation or system.switched or system.gain_noise,
        "an error that scales with the state": method.on_loop and method.lowering.traits.needs_state,
        "a link's error other than a UniformQuantizer's": any(type(each) is not UniformQuantizer for each in effects),
        'an f whose gains follow its lipschitz, sector, amplitude or remainder, and not slopes="auto"': not all(
            f.extended for term in system.nonlinear for f in term.functions
        ),
    }
    for obstacle in (name for name, present in obstacles.items() if present):
        raise ProblemError(
            f'online gains in C need method="tight", and noises that are known in advance; here is {obstacle}. Export '
            "a design instead"
        )
    steps, algebra = np.arange(system.horizon), method.lowering.algebra
    outputs, _ = method.lowering.outputs(steps, None)
    noise = outputs.white if outputs.errors is None else outputs.inside
    stacks = algebra.transition(steps), algebra.white(steps), outputs.H, noise
    A, Q, H, V = (over(as_stack(stack), 0, len(steps)) for stack in stacks)
    return OnlineSteps(Schedule(A, Q, H, V, system.form.predicts_first), method.start(), outputs, typical)
