"""Opening a saved design, and making sure that what it claims holds for its problem."""

from dataclasses import replace

import numpy as np

from ..bounds.clipped import plain_bound
from ..bounds.terms.promise import FEEDBACK
from ..errors import ProblemError, warn_of
from ..files.designs import DesignData, read_design, reading_design
from ..files.disk import FilePath
from ..gains.constraint import MET
from ..numerics.blocks import Matrices, stored, variances
from ..numerics.linalg import outer
from ..numerics.rounding import rms
from ..system.problem import Problem, require_problem
from ..version import __version__
from .analysis import Analysis
from .design import Design
from .result.facts import NOT_MET
from .result.storage import fields_of

# Designs of these releases can hold a false claim, so they are checked as they are read. The first made no allowance
# for rounding or clipping. The others erred only on what `_is_suspect` lists.
UNGUARDED, FIRST_STEADY, FIRST_MODES = "0.1.0", "0.2.0", ("0.3.0", "0.3.1")
# A stored variance counts as false once it is this far under the true one.
SHORTFALL = 0.98

# A design, and what its user should be warned of.
Opened = tuple[Design, list[str]]


def _require_fit(design: Design, problem: Problem) -> None:
    system = problem.system
    expected = (problem.form, problem.horizon, system.states.total, system.outputs.total)
    found = (design.form, design.horizon, design.bounds.shape[-1], design.gains.shape[-1])
    if expected != found:
        raise ProblemError(
            f"the problem's form, horizon, states and outputs are {expected}, but the design's are {found}"
        )


def _is_suspect(version: str, problem: Problem) -> bool:
    system = problem.system
    sampled = system.described is not system
    if version == FIRST_STEADY:
        return sampled or system.clock.infinite or (system.links.loses and system.inputs.count > 0)
    if version in FIRST_MODES:
        return sampled or system.clock.infinite or _overlooked(problem) is not None
    return version == UNGUARDED


def _overlooked(problem: Problem) -> str | None:
    """What the proofs of FIRST_MODES left out of this problem."""
    features = problem.system.features
    if "deception" in features and problem.system.links.count > 1:
        return "overlooked an attacker who overhears other links"
    return "overlooked what a trigger saves in other modes" if {"dynamic trigger", "Switching"} <= features else None


def _unproved(version: str, design: Design, analysis: Analysis) -> str | None:
    """Why the saved bound has no proof. It has one if it is as high as today's, and no simulation could supply it."""
    if version not in FIRST_MODES or (design.variances >= (1 - 1e-6) * analysis.variances).all():
        return None
    return _overlooked(design.problem)


def _covers(design: Design, bounds: Matrices) -> bool:
    saved, fresh = variances(design.bounds), variances(bounds)
    sizes = np.nan_to_num(fresh, posinf=0.0)
    # The settled variance of a state that no noise reaches is only a margin, of at most 1e-29 of the largest.
    rounding = 1e-12 * np.maximum.accumulate(sizes) + 1e-28 * sizes.max()
    return bool((saved >= SHORTFALL * fresh - rounding).all())


def _has_joins(analysis: Analysis) -> bool:
    return analysis._path.method.on_loop and analysis._path.method.lowering.traits.joins


def _bounds_are_false(design: Design, analysis: Analysis) -> bool:
    """A bound that is above the stored one shows nothing, unless it is the error itself. A simulation can."""
    if (variances(design.bounds) < 0).any():
        return True
    if design.guarantee == "exact" and design.mean_trace > 1.01 * analysis.mean_trace and design.period:
        return True
    if _covers(design, analysis.bounds):
        return False
    if not _has_joins(analysis):
        return True
    # Over 2,000 runs a mean square is known to 3%, so this is five standard errors.
    return analysis._ensemble.is_quick and bool((analysis.expected_trace > 1.16 * design.bound_trace).any())


def _is_false(design: Design, analysis: Analysis) -> bool:
    """Whether a variance, a gamma or a verdict that the design claims is shown not to hold."""
    if _bounds_are_false(design, analysis):
        return True
    if design._stated_gamma is not None and not (analysis.gamma or 0.0) <= 1.001 * design._stated_gamma:
        return True
    if FEEDBACK in analysis.assumptions and design.guarantee != "conditional":
        return True
    return design.status == "feasible" and _verdict_is_false(design, analysis)


def _verdict_is_false(design: Design, analysis: Analysis) -> bool:
    # No limit reads a state whose variance is rightly infinite.
    finite = design.bounds if np.isfinite(design.mean_trace) else np.nan_to_num(np.asarray(design.bounds), posinf=0.0)
    stored_usage = design.problem.constraints.usage(finite).max()
    missed = analysis._late is not None or not analysis.decay_met
    missed = missed or (not analysis.limit_met and _covers(design, analysis.bounds))
    by_a_paper = not analysis._path.method.on_loop
    return missed or stored_usage > MET or (by_a_paper and not analysis.met)


def _close(first: float | None, second: float | None, least: float) -> bool:
    """To six digits of the larger of `second` and `least`."""
    if first is None or second is None:
        return first is second
    return first == second or abs(first - second) <= 1e-6 * max(abs(second), least)


def _has_same_figures(design: Design, analysis: Analysis) -> bool:
    pairs = (design.bound_trace, analysis.bound_trace), (design.variances, analysis.variances)
    return all(np.allclose(saved, fresh, rtol=1e-7, atol=0) for saved, fresh in pairs)


def _is_same(design: Design, analysis: Analysis) -> bool:
    """Whether the design's claims are those that its gains have under this problem."""
    saved, fresh = stored(design.bounds), stored(analysis.bounds)
    if not np.array_equal(np.isinf(saved), np.isinf(fresh)):
        return False
    saved, fresh = np.nan_to_num(saved, posinf=0.0), np.nan_to_num(fresh, posinf=0.0)
    sizes = rms(fresh) + 1e-6 * rms(fresh).max(axis=0)
    return (
        design.guarantee == analysis.guarantee
        and (design.status != "feasible" or analysis.met)
        and bool((np.abs(saved - fresh) <= 1e-7 * outer(sizes)).all())
        and (design._sharper is None or _has_same_figures(design, analysis))
        and _close(design.margin, analysis.margin, 1.0)
        and _close(design._stated_gamma, analysis.gamma if analysis.problem.hinf else None, 0.0)
    )


def _is_still_true(design: Design, analysis: Analysis) -> bool:
    """An earlier release may have named the guarantee otherwise, or found other shares for the joins."""
    if _is_same(replace(design, guarantee=analysis.guarantee), analysis):
        return True
    tighter = 0.9 * design.mean_trace <= analysis.mean_trace <= 1.001 * design.mean_trace
    return _has_joins(analysis) and tighter and not _is_false(design, analysis)


def _is_its_problem(design: Design, analysis: Analysis) -> bool:
    """Whether the design's gains have the same claims, and the same verdict, under its own problem as in `analysis`."""
    try:
        _require_fit(design, design.problem)
        own = design.analyze()
    except ProblemError:
        return False
    return own.met == analysis.met and _is_same(Design._certified(own, solver=design.solver, status=NOT_MET), analysis)


def _has_plain_bound(design: Design) -> bool:
    """A design may have been saved before its gains had any tighter one."""
    method = design._method()
    try:
        path = plain_bound(method, method.own_gains(design.gains))
    except ProblemError:  # only its parts have bounds
        return False
    return path.stopped is None and _is_same(design, Analysis(path))


def _certified_again(design: Design, analysis: Analysis, reason: str) -> Opened:
    note = f"{reason}, so its gains were certified again, and its claims corrected."
    if not analysis.met:
        note += " They do not meet the requirements."
    kept = {
        name: getattr(design, name)
        for name in ("method", "solver", "sdp_steps", "active_steps", "weight", "refined", "objective")
    }
    return Design._certified(analysis, status="feasible" if analysis.met else NOT_MET, notes=[note], **kept), [note]


def _corrected_if_false(design: Design, analysis: Analysis, version: str) -> Opened:
    """For the design's own problem."""
    if fault := _unproved(version, design, analysis) or ("is not true" if _is_false(design, analysis) else None):
        return _certified_again(design, analysis, f"Release {version} saved a claim that {fault}")
    return design, []


def _checked_if_suspect(design: Design, version: str) -> Opened:
    if design._problem is None or not _is_suspect(version, design.problem):
        return design, []
    try:
        analysis = design.analyze()
    except ProblemError as error:
        note = f"Release {version} saved this design, and its claims cannot be certified: {error}"
        return replace(design, guarantee="conditional", notes=[*design.notes, note]), [note]
    return _corrected_if_false(design, analysis, version)


def _under_given_problem(design: Design, data: DesignData) -> Opened:
    """`design` has the problem that the user gave, and `data` the one that was saved, if any."""
    analysis, reason = design.analyze(), "The design was saved for another problem"
    if _is_same(design, analysis) or _has_plain_bound(design):
        return design, []
    if data.problem is not None:
        if _is_its_problem(replace(design, _problem=data.problem), analysis):
            return _corrected_if_false(design, analysis, data.version)
    elif data.version != __version__:
        if _is_still_true(design, analysis) and not _unproved(data.version, design, analysis):
            return replace(design, guarantee=analysis.guarantee, assumptions=analysis.assumptions), []
        reason += f", or release {data.version} bounded this one otherwise"
    return _certified_again(design, analysis, reason)


def load_design(path: FilePath, problem: Problem | None = None) -> Design:
    """Open a design that `Design.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The .npz file.
    problem : Problem, optional
        Needed only if the original held Python code, which is never saved. If it is not the problem that the
        design was made for, the gains are certified again for it, with a warning. So they are if the release that
        saved them made a claim that is not true.

    Returns
    -------
    Design

    Examples
    --------
    >>> design = rmi.synthesize(rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 10))
    >>> design.save("design.npz")
    >>> rmi.load_design("design.npz").mean_trace == design.mean_trace
    True
    """
    if problem is not None:
        require_problem(problem)
    data = read_design(path, needs_problem=problem is None)
    with reading_design(path):
        design = Design(**fields_of(replace(data, problem=problem or data.problem)))
        if design._problem is not None:
            _require_fit(design, design._problem)
    if problem is not None:
        design, notes = _under_given_problem(design, data)
    else:
        design, notes = _checked_if_suspect(design, data.version)
    warn_of(notes)
    return design
