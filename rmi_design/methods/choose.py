"""A method by its name."""

from ..errors import ProblemError, require_choice
from ..system.problem import Problem, require_problem
from .base import Method
from .local import Local
from .published import paper_for
from .recursion import closed_form
from .terms import TermMethod
from .tight import Tight

METHODS = ("tight", "local", "published")


def _with_clipping(method: Method) -> Method:
    """The method, or one that covers the encoders' clipping if that matters under the closed-form gains."""
    system = method.system
    if not isinstance(method, TermMethod) or method.clipping is None or method.clipping.harmless:
        return method
    key = (method.name, method.structure.mask.tobytes())
    if key not in system.forecasts:
        offline = type(method)(method.problem)
        path = closed_form(offline)
        system.forecasts[key] = offline.covering_clipping(path.own_gains, path.own_bounds[: path.steps + 1]) is not None
    method.covers_clipping = system.forecasts[key]
    return method


def method_for(problem: Problem, name: str, online: bool = False) -> Method:
    require_problem(problem)
    require_choice("method", name, METHODS)
    if name != "published":
        return _with_clipping((Tight if name == "tight" else Local)(problem, online))
    method = paper_for(problem)(problem, online)
    tight = _with_clipping(Tight(problem)) if problem.system.links.encodes else None
    if isinstance(tight, Tight) and tight.covers_clipping and tight.clipping is not None:
        raise ProblemError(
            f"the published bound needs signals within the encoder's range, but {tight.clipping.percent} of "
            f'them would be clipped; use a range of {tight.clipping.enough:g}, or method="tight"'
        )
    return method
