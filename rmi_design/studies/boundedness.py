"""The papers' sufficient conditions for an error that is exponentially bounded in mean square."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..bounds.recursion import closed_form, divergence
from ..design.choose import method_for
from ..errors import ProblemError
from ..numerics.blocks import traces
from ..system.problem import Problem, require_problem

NOT_NEEDED = "The condition is only sufficient: the error may be bounded all the same."
PERSISTS = "The constants are taken over the horizon, and must keep holding beyond it."


@dataclass(frozen=True)
class Boundedness:
    """Whether a paper's sufficient condition for a bounded error holds.

    Attributes
    ----------
    status : {"established", "not established"}
        The condition is only sufficient, so the second does not mean that the error is unbounded.
    theorem : str
        Which theorem was checked.
    reason : str
        The conditions that fail, in words.
    constants : dict
        The theorem's constants, by name.

    Examples
    --------
    >>> rmi.boundedness(rmi.example("quantized")).theorem
    'Theorem 2 of Hu et al. 2020'
    """

    status: Literal["established", "not established"]
    theorem: str
    reason: str
    constants: dict[str, float]

    @property
    def established(self) -> bool:
        """Whether every condition holds."""
        return self.status == "established"


def boundedness(problem: Problem) -> Boundedness:
    """Check Theorem 2 of Hu et al. 2020 or Theorem 3 of Liu et al. 2021, whichever covers the problem.

    Parameters
    ----------
    problem : Problem
        In the filter form, with the effects of one of the two papers.

    Returns
    -------
    Boundedness

    Examples
    --------
    >>> rmi.boundedness(rmi.example("quantized")).established
    False
    """
    require_problem(problem)
    if not problem.system.features and "paper" not in problem.published:
        problem = problem.replace(published={"paper": "hu2020"})
    method = method_for(problem, "published")
    theorem = method.theorem()
    if theorem is None:
        raise ProblemError(
            "only Hu et al. 2020 and Liu et al. 2021 give a boundedness condition, and neither fits here"
        )
    path = closed_form(method)
    sizes = traces(path.bounds)
    constants = theorem.constants | {"largest_bound_trace": float(sizes.max()) if path.stopped is None else np.inf}
    conditions = theorem.conditions | {
        "Q is singular at some node": constants["q_low"] > 0,
        "the published bound diverges": path.stopped is None and divergence(sizes) is None,
    }
    if failed := [text for text, holds in conditions.items() if not holds]:
        return Boundedness("not established", theorem.name, f"{'; '.join(failed)}. {NOT_NEEDED}", constants)
    return Boundedness("established", theorem.name, f"Every condition holds. {PERSISTS}", constants)
