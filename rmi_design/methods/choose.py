"""A method by its name."""

from ..errors import require_choice
from ..model.problem import Problem, require_problem
from .base import Method
from .local import Local
from .published import paper_for
from .tight import Tight

METHODS = ("tight", "local", "published")


def method_for(problem: Problem, name: str, online: bool = False) -> Method:
    require_problem(problem)
    require_choice("method", name, METHODS)
    if name == "published":
        return paper_for(problem)(problem, online)
    return (Tight if name == "tight" else Local)(problem, online)
