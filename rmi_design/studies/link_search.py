"""The cheapest link that still meets the requirements."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from ..design.choose import MethodChoice
from ..design.options import DesignOptions, GainFunction
from ..design.synthesize import designed
from ..effects.base import ChannelEffect, Effect, kinds_of
from ..errors import DesignError, ProblemError, require_choice, warn_of
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..pulse import Progress, never_silent
from ..system.problem import Problem, require_problem
from .deadline import TIMED_OUT, Deadline, OutOfTime
from .searches import Search


def tunable_effects() -> dict[str, list[type[ChannelEffect]]]:
    """For each parameter that can be searched, the effects that have it."""
    found: dict[str, list[type[ChannelEffect]]] = {}
    for cls in kinds_of(ChannelEffect).values():
        if cls._tuning is not None:
            found.setdefault(cls._tuning.parameter, []).append(cls)
    return found


@never_silent
def cheapest_link(
    problem: Problem,
    parameter: Literal["bits", "density", "threshold", "loss_rate", "step"] | str,
    values: Sequence[float] | None = None,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    time_limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Search:
    """Find the cheapest value of one link parameter, the same on every link, that meets the requirements.

    Every cheaper value is tried, so nothing rests on monotony. The floor is the cheapest value that was not
    proved infeasible.

    Parameters
    ----------
    problem : Problem
        With a variance limit. Gamma alone cannot see the size of a link's error, unless its `link_weight` is infinite.
    parameter : {"bits", "density", "threshold", "loss_rate", "step"}
        Of a `BinaryEncoding`, a `LogQuantizer`, an `EventTrigger`, a `PacketLoss` or else a `Fading`, and a
        `UniformQuantizer`.
    values : sequence of float, optional
        The values to try, cheapest first. The default is a grid that suits the parameter.
    method, solver, refine, options, settings, constraints, penalty, progress
        As for `synthesize`.
    time_limit : float, optional
        After so many seconds the search returns its best so far. It then starts from the dearest value, and halves
        the distance to the cheapest, so as to have an answer early. Its first design is always finished.

    Returns
    -------
    Search
        With the design's `expected_error`, and for a threshold the `send_rate`.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, channel=[rmi.BinaryEncoding(8, 5.0)])
    >>> rmi.cheapest_link(rmi.Problem(node, 20, limit=rmi.VarianceLimit(variances=0.07)), "bits").value
    5
    """
    require_problem(problem)
    require_choice("link parameter", parameter, list(tunable_effects()))
    present = [
        effect for system in problem.system.each_mode for chain in system.links.chains for effect in chain.effects
    ]
    # Of two effects with the parameter, the later one on the link is the more to the point.
    classes = sorted(tunable_effects()[parameter], key=lambda cls: -cls.order)
    kind = next((cls for cls in classes if any(isinstance(effect, cls) for effect in present)), None)
    if kind is None or (tuning := kind._tuning) is None:
        names = " or a ".join(cls.__name__ for cls in classes)
        raise ProblemError(f"no node's channel has a {names}, so there is no {parameter} to search")
    if not problem.constraints and problem.hinf is None:
        raise ProblemError("every link is good enough: the problem has no limit and no gamma")
    blind = []
    if not problem.constraints and issubclass(kind, Effect) and not problem.weights.sectors:
        blind.append(
            f"Gamma counts a link's error as a free disturbance, whatever its size, so it cannot see the {parameter}. "
            "Add a variance limit to find a link that is good enough."
        )

    def with_value(value: float) -> Problem:
        network = problem.network._with_effects(lambda e: tuning.changed(e, value) if isinstance(e, kind) else e)
        return problem.replace(network=network)

    usual = tuning.candidates([effect for effect in present if isinstance(effect, kind)])
    candidates = np.asarray(usual if values is None else values).tolist()
    chosen = DesignOptions(method, solver, refine, options, settings, constraints=constraints, penalty=penalty)
    deadline, count = Deadline(time_limit, progress), len(candidates)
    statuses: dict[int, str] = {}
    best, found, verdict = count, None, None

    def following() -> int | None:
        untried = [j for j in range(best) if j not in statuses]
        if time_limit is None or not untried:
            return min(untried, default=None)
        since_failure = [j for j in untried if j > max((j for j in statuses if j < best), default=-1)]
        return untried[-1] if found is None else since_failure[len(since_failure) // 2] if since_failure else untried[0]

    with suppress(OutOfTime), deadline.armed():
        while (j := following()) is not None:
            deadline.report("searching", len(statuses), count)
            try:
                design, cautions = designed(with_value(candidates[j]), deadline.watching(chosen).quiet())
                statuses[j] = design.status
            except DesignError as error:
                statuses[j], verdict = error.verdict.status, error.verdict if j == count - 1 else verdict
            if statuses[j] == "feasible":
                best, found = j, (design, cautions)
            deadline.start()
    if found is None:
        last = f"; at {candidates[-1]:g}, {verdict.reason}" if verdict else ""
        late = f". {TIMED_OUT}" if deadline.passed else ""
        raise DesignError(f"no {parameter} among the {len(statuses)} tried meets the requirements{last}{late}", verdict)
    design, cautions = found
    design.notes += blind
    warn_of(blind + cautions)
    floor = next(value for j, value in enumerate(candidates) if statuses.get(j) != "infeasible")
    tried = [(candidates[j], status) for j, status in statuses.items()]
    return Search(parameter, candidates[best], design, floor, tried, timed_out=deadline.passed, _of_link=True)
