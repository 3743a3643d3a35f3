"""A method by its name."""

import inspect
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Literal, get_args

from ..bounds.base import QuadraticMethod
from ..bounds.clipped import covering_clipping
from ..bounds.method import Method
from ..bounds.proposed import proposed
from ..bounds.recursion import closed_form
from ..bounds.terms.local import Local
from ..bounds.terms.method import LoopMethod
from ..bounds.terms.modal import AlongModes, Modal
from ..errors import ProblemError, quoted, require_choice
from ..lowering.view import FIXED, RUNNING, View
from ..published.choice import paper_for
from ..system.problem import Problem, require_problem

MethodName = Literal["tight", "local", "published"]
# A name, or what makes a user's own method from the problem.
MethodChoice = MethodName | Callable[[Problem], Method] | Method


def _with_clipping(method: QuadraticMethod) -> QuadraticMethod:
    """The method, set to cover the encoders' clipping if that matters under the closed-form gains."""
    if (clipping := method.lowering.clipping) is None or clipping.harmless:
        return method

    def matters() -> bool:
        path = closed_form((LoopMethod if method.dense else Local)(method.problem))
        return covering_clipping(path.method, path.own_gains, path.own_bounds[: path.steps + 1]).view.clipping

    # Only a dense bound leaves out the unobservable modes, and the search for them takes seconds on a large network.
    unobservable = method.problem._unobservable if method.dense else None
    key = ("clipping matters", method.bound_name, method.structure.mask.tobytes(), unobservable)
    return method.in_view(clipping=method.system.kept(key, matters))


def _published(problem: Problem, view: View) -> QuadraticMethod:
    method = paper_for(problem)(problem, view)
    tight = _with_clipping(LoopMethod(problem)) if problem.system.links.encodes else method
    if tight.view.clipping and (clipping := tight.lowering.clipping) is not None:
        raise ProblemError(
            f"the published bound needs signals within the encoder's range, but {clipping.percent} of "
            f'them would be clipped; use a range of {clipping.enough}, or method="tight"'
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
        return _with_clipping(proposed(problem, _own_method(name, problem)))
    require_choice("method", name, get_args(MethodName))
    if not isinstance(options, Mapping | None):
        raise ProblemError(f"options: expected a mapping from names to scalars, found {quoted(options)}")
    view = View(online=True, **RUNNING) if online else FIXED
    if name == "published":
        return _published(problem.replace(published={**problem.published, **options}) if options else problem, view)
    if options:
        raise ProblemError(f'options are the scalars of method="published"; method="{name}" has none')
    if name == "tight" and problem.system.switched:
        return (AlongModes if online else Modal)(problem, view)
    return _with_clipping((LoopMethod if name == "tight" else Local)(problem, view))
