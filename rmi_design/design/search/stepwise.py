"""The design with no look-ahead: for solver="closed-form", the papers, and problems too large for the optimiser."""

from collections.abc import Iterator
from typing import Any

from ...bounds.base import OwnInequalities
from ...bounds.clipped import plain_bound, with_clipping
from ...gains.picker import Picker
from ..attempt import Attempt
from ..inequality.forward import by_picker, by_shrinking, forward
from ..inequality.programs import Choose, Programs, Weighted, suited_multipliers
from .context import Context

# With per-node gains, a small weight on gamma's recursion often succeeds where a large one runs into a dead end.
WEIGHTS = (0.0, 0.03, 0.3, 1.0, 3.0, 30.0)


def _attempt(context: Context, programs: Programs, choose: Choose, **facts: Any) -> Attempt:
    run = forward(programs, choose)
    return context.attempt(with_clipping(run.path), sdp_steps=run.sdp_steps, active_steps=run.active_steps, **facts)


def _passes(context: Context, plain: Programs, picker: Picker) -> Iterator[Attempt]:
    loop, hinf, closed = context.loop, context.problem.hinf, context.closed
    # With modes, gamma has no recursion forwards in time.
    if hinf and loop and not loop.in_modes and (not closed.met or context.options.penalty):
        guide = (hinf.gamma, suited_multipliers(loop, hinf.gamma, closed.path))
        for weight in WEIGHTS:
            yield _attempt(context, Weighted(plain, loop, guide, weight), by_picker(picker), weight=weight, guide=guide)
            if context.floors.gamma_proof is not None:
                return
    yield from _plain_pass(context, plain, picker)


def _plain_pass(context: Context, plain: Programs, picker: Picker) -> Iterator[Attempt]:
    method, options, problem = context.method, context.options, context.problem
    solves = options.forces_sdp or options.has_own_constraints
    if method.dense and (solves or (options.solver == "auto" and (problem.constraints or problem.gain_limit))):
        yield _attempt(context, plain, by_picker(picker))
    elif not (method.dense or method.keeps_own_gains) and problem.gain_bounds is not None:
        yield _attempt(context, plain, by_shrinking(method, problem.gain_bounds))


def _designed(context: Context) -> Attempt | None:
    """The first pass that meets the requirements, or else the one that gets furthest. None leaves the closed form."""
    method, options, problem = context.method, context.options, context.problem
    if method.proposal:
        return context.attempt(plain_bound(method, method.proposal().gains))
    infinite, picker = problem.system.clock.infinite, Picker(method.structure, options.solver, options.settings)
    plain = Programs(method, options, context.closed_form.first_state if infinite else None)
    if problem.hinf is not None and isinstance(method, OwnInequalities):
        own = method.own_picker(picker.backend)
        return _attempt(context, plain, lambda k, move, *_: own(k, move)).in_the_white_sense()
    closed_stands = context.closed.met and not (options.forces_sdp or options.penalty)
    if closed_stands or (infinite and context.closed_form.stopped):
        return None
    failed = []
    for attempt in _passes(context, plain, picker):
        if attempt.met or attempt.crashed:
            return attempt
        failed.append(attempt)
    return max(failed, key=lambda each: (each.step or float("inf"), each.solver_failed), default=None)


def step_by_step(context: Context) -> Attempt:
    if context.stepwise is None:
        found = _designed(context)
        context.stepwise = context.first if found is None else context.tightened(found)
    return context.stepwise
