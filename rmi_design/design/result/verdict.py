"""The answer to "can these requirements be met?"."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ...report.result import Presentation, Result, plain
from ...report.summary import Summary, percent
from ...system.problem import Problem
from ..design import Design

NAMES = {"gamma": "gamma", "limit_scale": "limit times"}


@dataclass(frozen=True)
class Evidence:
    """A simulation of the gains with the least expected error, at the worst uncertainty found. It is no proof.

    `usage` is the largest share of a limit that the simulated error takes, and `met` says that it is at most 1.
    `confidence` is the confidence that `met` is right, as far as sampling error goes. Where their error is known
    exactly, there are no `runs`.
    """

    met: bool
    usage: float
    confidence: float
    design: Design
    runs: int

    def __str__(self) -> str:
        if not self.runs:
            return f"the gains with the least expected error use exactly {100 * self.usage:.4g}% of the limits"
        return (
            f"in {self.runs:,} simulated runs, the gains with the least expected error "
            f"{'meet' if self.met else 'break'} the limits: they use {100 * self.usage:.0f}% of them "
            f"(confidence {np.floor(1000 * self.confidence).clip(max=999) / 10:g}%; no proof)"
        )


@dataclass(repr=False, eq=False)
class Verdict(Result):
    """The answer to "can these requirements be met?". `check` makes it, and a `DesignError` carries one.

    It plots as its design does, or its nearest design.

    Attributes
    ----------
    status : {"feasible", "infeasible", "undecided"}
        "feasible" comes with a certified design, and "infeasible" with a proof. "undecided" has neither.
    reason : str
    step : int or None
        The k of the first bound that fails.
    nodes : list of int
        The nodes behind the failure.
    requirement : str or None
        Which requirement fails first.
    covers : str or None
        The estimators that the proof is about.
    floor : dict
        Under "gamma" and "limit_scale", values that nothing beats.
    nearest : dict
        Under the same keys, values that `nearest_design` achieves.
    design, nearest_design : Design or None
    notes : list of str
        Causes that no requirement names, and changes that would settle the matter.
    evidence : object or None
        With "undecided" from `check`: a simulation of the gains with the least expected error, at the worst
        uncertainty found. It has `met`, `usage`, `confidence`, `runs` and `design`, and is no proof.

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 30, limit=rmi.VarianceLimit(variances=0.1))
    >>> verdict = rmi.check(problem)
    >>> verdict.status, round(verdict.nearest["limit_scale"], 2)
    ('infeasible', 1.56)
    """

    status: Literal["feasible", "infeasible", "undecided"]
    reason: str
    step: int | None = None
    nodes: list[int] = field(default_factory=list)
    requirement: str | None = None
    covers: str | None = None
    floor: dict[str, float] = field(default_factory=dict)
    nearest: dict[str, float] = field(default_factory=dict)
    design: Design | None = None
    nearest_design: Design | None = None
    notes: list[str] = field(default_factory=list)
    _problem: Problem | None = None
    evidence: Evidence | None = None

    _keys = (
        *("status", "reason", "step", "nodes", "requirement", "covers"),
        *("floor", "nearest", "gap", "notes", "design"),
    )

    @property
    def gap(self) -> float | None:
        """How far the nearest design is above the floor, relatively."""
        gaps = [value / self.floor[name] - 1 for name, value in self.nearest.items() if self.floor.get(name)]
        return max(gaps, default=None)

    def to_dict(self) -> dict[str, Any]:
        keys = ("met", "usage", "confidence", "runs")
        return super().to_dict() | {"evidence": self.evidence and plain({k: getattr(self.evidence, k) for k in keys})}

    def _named(self, node: int) -> str:
        system = None if self._problem is None else self._problem.system
        name = system and (system.node_names[node] if system.shared_target else system.nodes[node].name)
        return f"{node} ({name})" if name else str(node)

    def _summary(self) -> Summary:
        def listed(values: dict[str, float]) -> str | None:
            return " and ".join(f"{NAMES[name]} {value:.6g}" for name, value in values.items()) or None

        facts = [
            ("verdict", self.status),
            ("reason", self.reason),
            ("requirement", self.requirement),
            ("first step", self.step),
            ("nodes", [self._named(node) for node in self.nodes] or None),
            ("proof covers", self.covers),
            ("floor", listed(self.floor)),
            ("nearest that works", listed(self.nearest)),
            ("gap to the floor", None if self.gap is None else percent(self.gap, 3)),
            ("evidence", self.evidence and str(self.evidence)),
        ]
        return Summary("Verdict", [(label, value) for label, value in facts if value is not None], remarks=self.notes)

    def _printed(self) -> Summary:
        return self._summary() if self.design is None else super()._printed()

    def _presentation(self) -> Presentation:
        if self.design is not None:
            shown = self.design._presentation()
            return replace(shown, summary=replace(shown.summary, title="Verdict"))
        if self.nearest_design is None:
            return Presentation(self._summary(), problem=self._problem)
        nearest = self.nearest_design._presentation()
        plotted = replace(nearest.summary, title="The nearest design that works")
        return Presentation(self._summary(), nearest.panels, self._problem, plotted)
