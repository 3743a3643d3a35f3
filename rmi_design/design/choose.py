"""A method by its name."""

import inspect
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Literal, get_args

from ..bounds.base import QuadraticMethod
from ..bounds.method import Method
from ..bounds.proposed import Proposed
from ..bounds.recursion import closed_form
from ..bounds.switching.method import AlongModes, Modal
from ..bounds.terms.local import Local
from ..bounds.terms.method import TermMethod
from ..bounds.terms.tight import Tight
from ..errors import ProblemError, quoted, require_choice
from ..published.choice import paper_for
from ..published.paper import Paper
from ..system.problem import Problem, require_problem

MethodName = Literal["tight", "local", "published"]
# A name, or what makes a user's own method from the problem.
MethodChoice = MethodName | Callable[[Problem], Method] | Method


def covering_clipping(method: TermMethod) -> TermMethod:
    """The method, set to cover the encoders' clipping if that matters under the closed-form gains."""
    if method.clipping is None or method.clipping.harmless:
        return method
    derived = method.system.derived
    # Only a dense bound leaves out the unread modes, and the search for them takes seconds on a large network.
    unread = method.problem._unread if method.dense else None
    key = ("clipping matters", method.bound_name, method.structure.mask.tobytes(), unread)
    if key not in derived:
        offline = (Tight if method.dense else Local)(method.problem)
        path = closed_form(offline)
        derived[key] = offline.covering_clipping(path.own_gains, path.own_bounds[: path.steps + 1]) is not None
    method.covers_clipping = derived[key]
    return method


def _published(problem: Problem, online: bool) -> QuadraticMethod:
    method = paper_for(problem)(problem, online)
    if problem.system.links.encodes:
        tight = covering_clipping(Tight(problem))
        if tight.covers_clipping and tight.clipping is not None:
            raise ProblemError(
                f"the published bound needs signals within the encoder's range, but {tight.clipping.percent} of "
                f'them would be clipped; use a range of {tight.clipping.enough}, or method="tight"'
            )
    return method


def _own_method(choice: Callable[[Problem], Method] | Method, problem: Problem) -> Method:
    if isinstance(choice, Method):
        # A search designs for many problems, so an instance serves as a template.
        own = copy(choice)
        own.problem = problem
        return own
    if inspect.isabstract(choice):
        raise ProblemError(f"method: {getattr(choice, '__name__', choice)} needs a step(k, bound) of its own")
    own = choice(problem)
    if not isinstance(own, Method):
        raise ProblemError(f"method: expected a name or a subclass of rmi.Method, found {quoted(choice)}")
    return own


def method_for(
    problem: Problem, name: MethodChoice | str, online: bool = False, options: Mapping[str, Any] | None = None
) -> QuadraticMethod:
    """`options` are the scalars of a published method. They become part of the method's problem."""
    require_problem(problem)
    if callable(name) or isinstance(name, Method):
        if options:
            raise ProblemError("options are for the published methods; give your own its parameters with partial")
        return covering_clipping(Proposed(problem, _own_method(name, problem)))
    require_choice("method", name, get_args(MethodName))
    if not isinstance(options, Mapping | None):
        raise ProblemError(f"options: expected a mapping from names to scalars, found {quoted(options)}")
    if name == "published":
        return _published(problem.replace(published={**problem.published, **options}) if options else problem, online)
    if options:
        raise ProblemError(f'options are the scalars of method="published"; method="{name}" has none')
    if name == "tight" and problem.system.switched:
        return AlongModes(problem, online) if online else Modal(problem)
    return covering_clipping((Tight if name == "tight" else Local)(problem, online))


def holds_for_fixed_gains(name: str) -> bool:
    """As the method of this name declares it, for a design that may have been saved without its problem."""
    return {"tight": Tight, "local": Local}.get(name, Paper).holds_for_fixed_gains
