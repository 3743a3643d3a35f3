"""The papers' sufficient conditions for an error that is exponentially bounded in mean square."""

from dataclasses import dataclass

import numpy as np

from ..design.analysis import divergence, traces
from ..errors import ProblemError
from ..methods.choose import method_for
from ..methods.published.hu2020 import Hu2020
from ..methods.published.liu2021 import Liu2021
from ..methods.recursion import closed_form
from ..numerics.linalg import Array, largest_eigenvalue
from ..system.problem import Problem, require_problem
from ..system.system import System

NOT_NEEDED = "The condition is only sufficient: the error may be bounded all the same."
PERSISTS = "The constants are taken over the horizon, and must keep holding beyond it."


@dataclass(frozen=True)
class Boundedness:
    """`status` is "established" or "not established"; `constants` are the theorem's, by name."""

    status: str
    theorem: str
    reason: str
    constants: dict[str, float]

    @property
    def established(self) -> bool:
        return self.status == "established"


def _norm(stack: Array) -> float:
    return float(np.linalg.norm(stack, 2, axis=(-2, -1)).max()) if stack.size else 0.0


def _least_gain(stacks: list[Array]) -> float:
    """The largest c with M M' >= c^2 I for every matrix."""
    least = [-largest_eigenvalue(-M @ M.mT).max() for M in stacks if M.size]
    return float(np.sqrt(max(min(least, default=0.0), 0.0)))


def _common(system: System) -> dict[str, float]:
    outputs = [kind.C[system.filter :] if len(kind.C) > 1 else kind.C for kind in system.kinds]
    return {
        "a": _norm(system.A.data),
        "c_high": max(map(_norm, outputs)),
        "c_low": _least_gain(outputs),
        "q_low": min(float(np.linalg.eigvalsh(kind.Q).min()) for kind in system.kinds),
    }


def _hu2020(system: System) -> tuple[dict[str, float], dict[str, bool]]:
    c = _common(system)
    c["w"] = max(_norm(system.coupling.outer(k).toarray()) for k in range(system.coupling.steps))
    c["inner"] = _norm(system.coupling.inner)
    c["b_low"] = _least_gain([kind.B for kind in system.kinds]) ** 2
    spread = (c["c_high"] / c["c_low"]) ** 2 if c["c_low"] else np.inf
    c["rho"] = 2 * (c["a"] ** 2 + (c["w"] * c["inner"]) ** 2) * (1 + spread) ** 2
    return c, {
        f"rho = {c['rho']:.4g} is not below 1": c["rho"] < 1,
        "B B' is singular at some node": c["b_low"] > 1e-12 * _norm(system.process.gain.data) ** 2,
    }


def _liu2021(system: System) -> tuple[dict[str, float], dict[str, bool]]:
    c = _common(system)
    c["coupling"], c["f"], c["remainder"], x = _norm(system.coupling.dense()), 0.0, 0.0, system.x0
    for k in range(system.horizon):
        slopes, left, right = system.f.about_jacobian(k, system.plant_states(x))
        c["f"] = max(c["f"], _norm(np.nan_to_num(slopes, nan=1e150, posinf=1e150, neginf=1e150)))
        c["remainder"] = max(c["remainder"], np.sqrt(_norm(left)) * _norm(right))
        with np.errstate(all="ignore"):
            x = system.advance(k, x)
    c["phi"] = c["a"] + c["coupling"] + c["f"] + c["remainder"]
    return c, {
        f"phi = {c['phi']:.4g} is not below 1": c["phi"] < 1,
        "C C' is singular at some node": c["c_low"] > 1e-8 * c["c_high"],
    }


def boundedness(problem: Problem) -> Boundedness:
    """Theorem 2 of Hu et al. 2020 or Theorem 3 of Liu et al. 2021, whichever covers the problem."""
    require_problem(problem)
    if not problem.system.features and "paper" not in problem.published:
        problem = problem.replace(published={"paper": "hu2020"})
    method = method_for(problem, "published")
    if isinstance(method, Hu2020):
        theorem, (constants, conditions) = f"Theorem 2 of {method.cite}", _hu2020(problem.system)
    elif isinstance(method, Liu2021):
        theorem, (constants, conditions) = f"Theorem 3 of {method.cite}", _liu2021(problem.system)
    else:
        raise ProblemError(
            "only Hu et al. 2020 and Liu et al. 2021 give a boundedness condition, and neither fits here"
        )
    path = closed_form(method)
    trace = traces(path.bounds)
    constants["largest_bound_trace"] = float(trace.max()) if path.stopped is None else np.inf
    conditions["Q is singular at some node"] = constants["q_low"] > 0
    conditions["the published bound diverges"] = path.stopped is None and divergence(trace) is None
    if failed := [text for text, holds in conditions.items() if not holds]:
        return Boundedness("not established", theorem, f"{'; '.join(failed)}. {NOT_NEEDED}", constants)
    return Boundedness("established", theorem, f"Every condition holds. {PERSISTS}", constants)
