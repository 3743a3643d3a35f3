"""What else a user should know about a design: the causes that no requirement names."""

from ...bounds.base import QuadraticMethod
from ...bounds.precision import rounding_note, rounding_shows_at
from ...bounds.recursion import Trajectory, closed_form
from ...bounds.terms.rule import PLAIN
from ...effects.link.fading import Fading
from ...errors import ProblemError
from ...floors.detectability import undriven_states
from ...gains.constraint import first_broken
from ...numerics.fixed_point import Unsettled
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..choose import method_for

UNNOTICED_LOSS = (
    "Fading with a value of zero is a loss that the receiver does not notice, which costs far more than one that it "
    "does. If a lost sample arrives as missing, describe the link with PacketLoss."
)


def unnoticed_losses(problem: Problem) -> Array:
    """For each output, whether its link loses samples unnoticed."""
    return problem.system.links.per_output(lambda chain: any(gain.erases for gain in chain.gains), bool)


def _loss_decides(method: QuadraticMethod) -> bool:
    """Whether the closed form meets the limits once the unnoticed losses are taken away."""
    problem = method.problem
    if not method.standard_estimator or not unnoticed_losses(problem).any():
        return False
    network = problem.network._with_effects(lambda e: None if isinstance(e, Fading) and e._erases() else e)
    try:
        path = closed_form(method_for(problem.replace(network=network), method.under(PLAIN).bound_name))
    except ProblemError:
        return False
    return path.stopped is None and first_broken(problem.constraints.usage(path.bounds)) is None


def undriven_notes(problem: Problem) -> list[str]:
    """For an infinite horizon."""
    system = problem.system.shared_target.central if problem.system.shared_target else problem.system
    if not system.clock.infinite or system.switched or (names := undriven_states(system)) is None:
        return []
    return [
        f"No noise drives a mode of {names} that never decays, so the least bound gives it next to no gain, and an "
        "error in it stays. Give that mode a little process noise."
    ]


def failure_notes(path: Trajectory) -> list[str]:
    notes = path.method.cautions()
    if (step := rounding_shows_at(path)) is not None:
        notes.append(rounding_note(step, path.method.system.clock.infinite))
    if isinstance(path.stopped, Unsettled):
        notes += undriven_notes(path.method.problem)
    if _loss_decides(path.method):
        notes.append(UNNOTICED_LOSS)
    return notes
