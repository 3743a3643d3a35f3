"""What a design says of itself, in text and in plots."""

from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.blocks import traces
from ...numerics.clock import FORMS
from ...numerics.linalg import Array
from ...report.result import Presentation
from ...report.summary import Summary, assumed, percent
from ...truth.ensemble import Ensemble
from .facts import DesignFacts
from .panels import finite_panels, steady_panels


def _differing_expected(design: DesignFacts) -> Array | None:
    """`expected_trace`, if it is over 5% from the bound. No simulation is run where it cannot be."""
    close = 0.05 * design.mean_trace
    if close == np.inf:
        return None
    if design.guarantee != "exact" and design._problem is not None and Ensemble(design._method()).is_quick:
        with suppress(ProblemError):  # an old file, whose gains cannot be certified
            if design._known is not None and design.mean_trace - design._known._least_mean_trace <= close:
                return None
    expected = design._quick_expected
    return None if expected is None or abs(expected[1:].mean() - design.mean_trace) <= close else expected


def gap_in_words(gap: float) -> str:
    """Rounded up, to two digits."""
    shown = max(100 * gap, 0.01) if gap < 1 else 1 + gap
    unit = 10 ** np.floor(np.log10(shown) - 1)
    shown = unit * np.ceil(shown / unit - 1e-9)
    return f"at most {shown:g}{'% above' if gap < 1 else ' times'} the best possible"


def _class_in_words(design: DesignFacts) -> str:
    """Where online gains know more than fixed ones, the floor does not cover them."""
    system = design.problem.system
    told = system.switched or system.links.access is not None or any(chain.loss for chain in system.links.chains)
    return " with fixed gains" if told else ""


def _summary(design: DesignFacts) -> Summary:
    facts: list[tuple[str, Any]] = [
        ("verdict", design.status),
        ("guarantee", f"{design.guarantee}, per node" if design.scope == "per-node" else design.guarantee),
        ("method", f"{design.method}, solver {design.solver}" + (", optimised" if design.refined else "")),
        ("form", f"{design.form}: gains[k] multiplies {FORMS[design.form].sample}"),
    ]
    if design._stated_gamma is not None:
        hinf = design._problem and design._problem.hinf
        wanted = f" ({hinf.disturbance}; required {hinf.gamma:.6g})" if hinf else ""
        facts.append(("gamma", f"{design._stated_gamma:.6g}{wanted}"))
    if design.margin is not None:
        facts.append(("margin to the limit", percent(design.margin, 4)))
    facts.append(("mean bound trace", design.mean_trace))
    if (gap := design._quick_gap) is not None:
        facts.append(("gap", gap_in_words(gap) + _class_in_words(design)))
    if (expected := _differing_expected(design)) is not None:
        facts.append(("expected error, no guarantee", float(f"{expected[1:].mean():.3g}")))
    if design.certified_bounds is not design.bounds:
        facts.append(("certified for fixed gains", design.certified_trace))
    if design._claimed is not None:
        facts.append(("claimed, not certified", design.claimed_trace))
    if design._infinite:
        facts.append(("horizon", "infinite" if design.period == 1 else f"infinite, with period {design.period}"))
        settles: Any = None if design._known is None else design._known._settles_early
        if design._known is not None and settles is None:
            settles = vars(design._known).get("settles_at") or "late or never; `settles_at` follows 100,000 steps"
        facts += [("settles at step", settles), ("decay per step", design.decay)]
    facts.append(("SDP steps", f"{design.sdp_steps} of {len(design.gains)}"))
    return Summary("Design", facts, remarks=[*design.notes, *assumed(design.assumptions)])


def presentation_of(design: DesignFacts) -> Presentation:
    problem = design._problem
    if design._infinite and (known := design._known) is not None:
        available = steady_panels(known._path, design, lambda: known._shown_steps, known._from_start)
        return Presentation(_summary(design), available, problem)
    curves = {}
    if design.certified_bounds is not None and design.certified_bounds is not design.bounds:
        curves["certified for fixed gains"] = traces(design.certified_bounds)
    if design._claimed is not None:
        curves["claimed, not certified"] = traces(design._claimed)
    if (expected := _differing_expected(design)) is not None:
        curves["expected, no guarantee"] = expected
    return Presentation(_summary(design), finite_panels(problem, design, design.gains, curves), problem)
