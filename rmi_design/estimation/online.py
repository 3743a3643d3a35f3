"""Whether gains that are computed from each sample will do, or the requirements need a design."""

from ..bounds.base import QuadraticMethod
from ..bounds.recursion import closed_form
from ..design.analysis import Analysis
from ..design.choose import MethodChoice
from ..design.design import Design
from ..design.options import DesignOptions
from ..design.synthesize import designed
from ..errors import DesignError, ProblemError, warn_of
from ..system.problem import Problem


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


def design_needed(online: QuadraticMethod, method: MethodChoice) -> Design | None:
    """The fixed gains that the requirements need; None where online gains meet them as well as any."""
    problem = online.problem
    # A sensor network's best gains for one step are fragile.
    if problem.system.shared_target or (problem.system.switched and problem.constraints):
        return designed(problem, DesignOptions(method))[0]
    if problem.hinf is not None or problem.gain_limit is not None or problem.decay or online.proposal:
        return designed(problem, DesignOptions(method))[0]
    if not problem.constraints or online.reads_data:
        return None
    if not problem.system.links.loses:
        design, _ = designed(problem, DesignOptions(method))
        return design if design.active_steps or design.refined or not _closed_form_meets(design) else None
    if _online_is_best(problem, online):
        return None
    # With a structure, the gains that are best for each step's arrivals can break a limit that fixed ones meet.
    try:
        return designed(problem, DesignOptions(method))[0]
    except (DesignError, ProblemError) as error:
        warn_of([f"Online gains are not proved to meet the limits, and neither are any fixed ones ({error})."])
        return None
