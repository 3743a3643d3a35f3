"""The cheapest link that still meets the requirements."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.synthesize import synthesize
from ..effects.base import Effect
from ..effects.link.binary import BinaryEncoding
from ..effects.link.fading import Fading
from ..effects.link.log_quantizer import LogQuantizer
from ..effects.link.trigger import EventTrigger
from ..errors import DesignError, DesignWarning, ProblemError, require_choice, warn_of
from ..methods.recursion import Progress
from ..system.problem import Problem, require_problem
from .searches import Search


def _thresholds(effects: list[Any]) -> Sequence[float]:
    size = max(effect.level(0) for effect in effects) or 1.0
    return [*(size * np.geomspace(100, 0.01, 33)).tolist(), 0.0]


# For each link parameter: its effect, how to set it, and the values to try, cheapest first.
LINKS: dict[str, tuple[type, Callable[[Any, Any], Any], Callable[[list[Any]], Sequence[float]]]] = {
    "bits": (BinaryEncoding, lambda effect, v: replace(effect, bits=v), lambda _: range(1, 25)),
    "density": (
        LogQuantizer,
        lambda effect, v: replace(effect, density=v),
        lambda _: [*np.arange(1, 20) / 20, 0.99],
    ),
    "threshold": (EventTrigger, lambda _, v: EventTrigger(v), _thresholds),
    "loss_rate": (
        Fading,
        lambda effect, v: Fading(arrival_probability=1 - v, per_output=effect.per_output),
        lambda _: [j / 50 for j in range(49, -1, -1)],
    ),
}


def _effects(node: Any) -> list[Any]:
    return list(node.channel) if isinstance(node.channel, list | tuple) else [node.channel]


def with_link(problem: Problem, parameter: str, value: float) -> Problem:
    kind, change, _ = LINKS[parameter]
    changed = {
        id(node): replace(node, channel=[change(e, value) if isinstance(e, kind) else e for e in _effects(node)])
        for node in {id(node): node for node in problem.system.nodes}.values()
    }
    return problem.replace(network=replace(problem.network, nodes=[changed[id(node)] for node in problem.system.nodes]))


def cheapest_link(
    problem: Problem,
    parameter: str,
    values: Sequence[float] | None = None,
    method: str = "tight",
    solver: str = "auto",
    refine: bool = False,
    *,
    progress: Progress | None = None,
) -> Search:
    """The first of `values`, cheapest first, at which the requirements are met on every node's link.

    `parameter` is "bits", "density", "threshold" or "loss_rate". Every cheaper value is tried, so nothing
    rests on monotony. The floor is the cheapest value that was not proved infeasible.
    """
    require_problem(problem)
    require_choice("link parameter", parameter, list(LINKS))
    kind, _, usual = LINKS[parameter]
    effects = [
        e for chain in problem.system.links.chains for e in (*chain.gains, *chain.sampled) if isinstance(e, kind)
    ]
    if not effects:
        raise ProblemError(f"no node's channel has a {kind.__name__}, so there is no {parameter} to search")
    if not problem.limits and problem.hinf is None:
        raise ProblemError("every link is good enough: the problem has no limit and no gamma")
    candidates = np.asarray(usual(effects) if values is None else values).tolist()
    tried: list[tuple[float, str]] = []
    verdict, blind = None, []
    if not problem.limits and issubclass(kind, Effect):
        blind = [
            f"Gamma counts a link's error as a free disturbance, whatever its size, so it cannot see the {parameter}. "
            "Add a variance limit to find a link that is good enough."
        ]
    for value in candidates:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DesignWarning)  # about a value that may not be the answer
                design = synthesize(with_link(problem, parameter, value), method, solver, refine)
        except DesignError as error:
            verdict = error.verdict
            tried.append((value, verdict.status))
        else:
            tried.append((value, design.status))
            if design.status == "feasible":
                design.notes += blind
                warn_of(blind)
                return Search(parameter, value, design, next(v for v, status in tried if status != "infeasible"), tried)
        if progress:
            progress("searching", len(tried), len(candidates))
    last = f"; at {candidates[-1]:g}, {verdict.reason}" if verdict else ""
    raise DesignError(f"no {parameter} among the {len(candidates)} tried meets the requirements{last}", verdict)
