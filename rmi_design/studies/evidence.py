"""What can be said where nothing can be proved: a simulation of good gains, and the changes that would settle it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..bounds.base import QuadraticMethod
from ..design.design import Design
from ..design.options import DesignOptions
from ..design.result.verdict import Evidence
from ..design.search.context import Context
from ..design.search.objective import LEAST_ERROR, least_error_gains
from ..design.search.pipeline import search
from ..effects.plant.base import Placement
from ..effects.plant.interval import Interval
from ..errors import DesignWarning, ProblemError
from ..model.network import Network
from ..model.node import effects_of
from ..numerics.blocks import variances
from ..numerics.linalg import TINY
from ..simulation.simulate import simulate_from
from ..simulation.statistics import Simulation
from ..system.problem import Problem
from ..truth.ensemble import Ensemble
from ..truth.settled import settled_start

RUNS = 4000
FEWEST_RUNS = 100
# A simulation for evidence draws about so many states in all.
STATE_DRAWS = 20_000_000


def _confidence(run: Simulation, first: int) -> tuple[float, float]:
    """The largest usage of a limit, and the confidence that the true one is on the same side of 1.

    Each usage is a mean of squares. Its relative standard error is taken as the largest of any state's, and that is
    sqrt(2 / runs) for Gaussian errors. To meet the limits every step must, so those chances are summed (Bonferroni).
    """
    from scipy.special import ndtr

    usage = run.problem.constraints.usage(run.covariance)[first:]
    if not np.isfinite(run.mse).all():
        return np.inf, 1.0
    squares = variances(run.covariance)[first:]
    kurtosis = run._sums.entry_fourth[first:] / run.runs / np.maximum(squares**2, TINY)
    spread = np.sqrt(np.maximum(kurtosis.max(axis=1) - 1, 2.0) / run.runs) * usage + TINY
    wrong_side = ndtr(-np.abs(1 - usage) / spread)
    tests = squares.shape[1] * (wrong_side.sum() if usage.max() <= 1 else len(usage) * wrong_side[usage > 1].min())
    return float(usage.max()), float(max(1 - tests, 0.0))


def gathered_evidence(context: Context) -> Evidence | None:
    """None where the problem has no variance limit, or is too large to simulate quickly."""
    problem, method = context.problem, context.method
    ensemble = Ensemble(method)
    runs = min(RUNS, STATE_DRAWS // (ensemble.steps * problem.system.stack.total))
    if not problem.constraints or runs < FEWEST_RUNS or method.keeps_own_gains:
        return None
    closed = context.closed_form
    gains, _ = least_error_gains(ensemble, None if closed.stopped else closed.own_gains)
    analysis = context.certified(gains, LEAST_ERROR).analysis
    if analysis is None:
        return None
    design = Design._of_gains(analysis, method.name)
    if design.guarantee == "exact":
        usage = float(analysis.usage.max())
        return Evidence(usage <= 1, usage, 1.0, design, runs=0)
    uncertain = bool(problem.system.uncertain_gains) or any(term.uncertain for term in problem.system.state_gains)
    placements: list[Placement] = ["worst", "switching"] if uncertain else ["actual"]
    first = ensemble.steps // 2 if design.period else 1
    start = settled_start(method, gains)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        tried = (simulate_from(start, design, runs, ensemble.steps, where) for where in placements)
        usage, confidence = max(_confidence(run, first) for run in tried)
    return Evidence(usage <= 1, usage, confidence, design, runs)


def _with_constants(network: Network) -> Network:
    distinct = {id(node): node for node in network._listed()}
    promised = {
        key: replace(node, uncertainty=[replace(effect, constant=True) for effect in effects_of(node.uncertainty)])
        for key, node in distinct.items()
    }
    inner = replace(network.inner, constant=True) if isinstance(network.inner, Interval) else network.inner
    return replace(network, nodes=[promised[id(n)] for n in network._listed()], inner=inner)


def _promised_constant(problem: Problem) -> Problem:
    return problem.replace(network=problem.network._with_networks(_with_constants))


def _changes(method: QuadraticMethod) -> Iterator[tuple[str, Callable[[], Problem]]]:
    """Each change that could help, the mildest first."""
    problem, system = method.problem, method.system
    if not method.dense or method.keeps_own_gains:
        yield 'method="tight"', lambda: problem
    if problem.per_node and system.coupling.present:
        yield 'structure="neighbors"', partial(problem.replace, structure="neighbors")
    if system.count > 1 and not problem.pattern.mask.all():
        yield 'structure="full"', partial(problem.replace, structure="full")
    drifts = not all(all(term.constants()) for term in system.uncertain_gains)
    quantized = any(getattr(term, "staircase", None) for term in system.terms) and problem.noise != "gaussian"
    if drifts:
        yield "the promise constant=True", partial(_promised_constant, problem)
    if quantized:
        yield 'the promise noise="gaussian"', partial(problem.replace, noise="gaussian")
    if drifts and quantized:
        yield (
            'the promises constant=True and noise="gaussian"',
            lambda: _promised_constant(problem).replace(noise="gaussian"),
        )


def remedy(context: Context) -> str | None:
    """A change under which the closed form is certified to meet the requirements."""
    if context.options.has_own_constraints or context.problem.system.stack.total > 500:
        return None
    for name, changed in _changes(context.method):
        with suppress(ProblemError):
            if search(Context(changed(), DesignOptions(solver="closed-form")), False).proved:
                return f"With {name}, the requirements can be met."
    return None
