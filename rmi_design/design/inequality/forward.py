"""The forward pass: each step's gain from its program, given the gains before it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import ceilings
from ...bounds.base import QuadraticMethod
from ...bounds.recursion import Trajectory, march
from ...bounds.terms.rule import Move
from ...gains.gain_constraints import GainConstraints
from ...gains.picker import Choice, Goal, NoGain, Picker, SolverFailure, TooLarge
from ...numerics.blocks import Grid
from ...numerics.linalg import Array
from ...optimiser.descent import LARGEST_BLOCK
from ...optimiser.path import haste_of
from ...report.summary import shown
from ...system.requirements.constraints import GainBounds
from ..needs import Needs
from ..options import DesignOptions
from .ahead import LookingAhead, Outlook
from .programs import Choose, Programs

# Clarabel's time grows with about the sixth power of a block's side. Past this one, it outweighs the optimiser's.
LARGEST_SIDE = 16
# A step's cost on the free entries is a dense matrix, of which the solver and its caller hold about so many.
HESSIAN_COPIES = 8
TOO_LARGE = "its blocks are too large to repay it"


class Pass(NamedTuple):
    """With no end to time, all but `earlier` is of the last period. That has the gains of the periods before it."""

    path: Trajectory
    sdp_steps: int
    active_steps: list[int]
    earlier: Array
    # The k at which the formula broke a constraint, and no SDP gave the gain.
    unsolved: list[int]

    @property
    def note(self) -> str | None:
        """For the pass that looks ahead."""
        where = f"For k = {shown(self.unsolved)}, gains[k] is the optimiser's"
        return f"{where}: the solver found no room within that step's blocks." if self.unsolved else None


def forward(programs: Programs, choose: Choose, enough: Callable[[Array], bool] | None = None) -> Pass:
    """With no end to time, it goes on until the gains repeat, or those of one period are `enough`."""
    method, choices = programs.method, []

    def recorded(k: int, move: Move, goals: Sequence[Goal], demands: GainConstraints) -> Choice:
        choices.append(replace(choice := choose(k, move, goals, demands), bounds=[]))
        return choice

    with np.errstate(all="ignore"):  # an overflow ends the pass, and is kept in its path
        pick = programs.picking(recorded)
        path = march(method, pick, (NoGain, SolverFailure), programs.options.progress, programs.start, enough)
    period = method.system.horizon
    first = max(len(choices) - 1, 0) // period * period
    earlier = np.reshape([choice.gain for choice in choices[:first]], (first, *path.own_gains.shape[1:]))
    last = choices[first:]
    active = [k for k, choice in enumerate(last, start=1) if choice.active]
    unsolved = [k - 1 for k in active if not last[k - 1].used_sdp]
    return Pass(path, sum(choice.used_sdp for choice in last), active, earlier, unsolved)


def by_picker(picker: Picker) -> Choose:
    return lambda k, move, goals, demands: picker.pick(goals, demands)


def by_shrinking(method: QuadraticMethod, limit: GainBounds) -> Choose:
    """For a bound per node, which has no SDP: each node's closed-form gain is brought within the gain limit."""
    entries, previous = limit.entries, None
    if entries is not None and entries.ndim:
        entries = Grid(method.system.stack, method.system.outputs).blocks(entries)

    def choose(k: int, move: Move, *_: object) -> Choice:
        nonlocal previous
        best = move.step.best_gain(method.structure)
        previous = gain = limit.shrunk(best, previous, entries)
        return Choice(gain, [move.step.bound(gain)], active=not np.array_equal(gain, best))

    return choose


class Declined(Exception):
    """Why the last pass gives no gains. It has a `path` if the cause is a named solver, which its user must hear of."""

    def __init__(self, reason: str, path: Trajectory | None = None) -> None:
        self.note, self.path = f"These are the optimiser's gains, and not those of the last pass: {reason}.", path


def last_forward(needs: Needs, options: DesignOptions, outlook: Outlook) -> Pass:
    """The pass that looks ahead. Raises Declined."""
    structure, known = needs.method.structure, outlook.gains
    free = len(structure.free[0])
    # A large loop's own backward pass is too dear to learn that gamma's block presses, as it nearly always does.
    wide = needs.gamma and sum(structure.mask.shape) > LARGEST_SIDE and haste_of(needs.variance) > 1
    if ((free > LARGEST_BLOCK or wide) and not options.forces_sdp) or 8 * HESSIAN_COPIES * free**2 > ceilings.SDP_BYTES:
        raise Declined(TOO_LARGE)
    picker = Picker(structure, options.solver, options.settings, None if options.forces_sdp else LARGEST_SIDE)

    def choose(k: int, move: Move, goals: Sequence[Goal], demands: GainConstraints) -> Choice:
        return picker.pick_or_keep(goals, demands, known[k % len(known)])

    try:
        programs = LookingAhead(needs, options, outlook)
        run = forward(programs, choose, programs.is_as_good)
    except TooLarge:
        raise Declined(TOO_LARGE) from None
    except np.linalg.LinAlgError:
        raise Declined("its backward pass did not settle") from None
    _require_use(run, options)
    if run.path.stopped is not None or not programs.is_as_good(run.path.own_gains):
        raise Declined("its gains lost a requirement, or had a higher trace")
    return run


def _require_use(run: Pass, options: DesignOptions) -> None:
    """Raises Declined if a step had no solver, or no solution."""
    if isinstance(stopped := run.path.stopped, SolverFailure):
        useless = stopped.crashed or not (run.sdp_steps or len(run.earlier))
        raise Declined(f"at gains[{run.path.steps}], {stopped}", run.path if options.forces_sdp and useless else None)
    if options.solver == "closed-form" and (run.unsolved or isinstance(stopped, NoGain)):
        raise Declined('it needs an SDP, which solver="closed-form" does not solve')
    if isinstance(stopped, NoGain):
        raise Declined(f"it found no gains[{run.path.steps}] that meets {stopped.constraint.label}")
