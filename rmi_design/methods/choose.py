"""A method by its name."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

from ..errors import ProblemError, require_choice
from ..system.problem import Problem, require_problem
from .base import Method
from .published.choice import paper_for
from .published.paper import Paper
from .recursion import closed_form
from .terms.local import Local
from .terms.method import TermMethod
from .terms.tight import Tight

MethodName = Literal["tight", "local", "published"]


def covering_clipping(method: TermMethod) -> TermMethod:
    """The method, set to cover the encoders' clipping if that matters under the closed-form gains."""
    if method.clipping is None or method.clipping.harmless:
        return method
    derived, key = method.system.derived, ("clipping matters", method.name, method.structure.mask.tobytes())
    if key not in derived:
        offline = type(method)(method.problem)
        path = closed_form(offline)
        derived[key] = offline.covering_clipping(path.own_gains, path.own_bounds[: path.steps + 1]) is not None
    method.covers_clipping = derived[key]
    return method


def _published(problem: Problem, online: bool) -> Method:
    method = paper_for(problem)(problem, online)
    if problem.system.links.encodes:
        tight = covering_clipping(Tight(problem))
        if tight.covers_clipping and tight.clipping is not None:
            raise ProblemError(
                f"the published bound needs signals within the encoder's range, but {tight.clipping.percent} of "
                f'them would be clipped; use a range of {tight.clipping.enough}, or method="tight"'
            )
    return method


def method_for(problem: Problem, name: str, online: bool = False, options: Mapping[str, Any] | None = None) -> Method:
    """`options` are the scalars of a published method. They become part of the method's problem."""
    require_problem(problem)
    require_choice("method", name, get_args(MethodName))
    if not isinstance(options, Mapping | None):
        raise ProblemError(f"options: expected a mapping from names to scalars, found {options!r}")
    if name == "published":
        return _published(problem.replace(published={**problem.published, **options}) if options else problem, online)
    if options:
        raise ProblemError(f'options are the scalars of method="published"; method="{name}" has none')
    return covering_clipping((Tight if name == "tight" else Local)(problem, online))


def holds_for_fixed_gains(name: str) -> bool:
    """As the method of this name declares it, for a design that may have been saved without its problem."""
    return {"tight": Tight, "local": Local}.get(name, Paper).holds_for_fixed_gains
