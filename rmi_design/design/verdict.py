"""The answer to "can these requirements be met?"."""

from dataclasses import dataclass, field
from typing import Any

from ..report.result import Result
from ..system.problem import Problem
from .design import Design

NAMES = {"gamma": "gamma", "limit_scale": "limit times"}


@dataclass(repr=False, eq=False)
class Verdict(Result):
    """`status` is "feasible" (with `design`), "infeasible" (proved, for the class `covers`) or "undecided".

    Unless feasible, `requirement` fails first at the bound of `step`, because of `nodes`. `floor` and
    `nearest` map "gamma" or "limit_scale" to a value that nothing beats and to one that
    `nearest_design` achieves.
    """

    status: str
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

    _title = "Verdict"
    _keys = (
        "status",
        "reason",
        "step",
        "nodes",
        "requirement",
        "covers",
        "floor",
        "nearest",
        "gap",
        "notes",
        "design",
    )

    @property
    def gap(self) -> float | None:
        """How far the nearest design is above the floor, relatively."""
        gaps = [value / self.floor[name] - 1 for name, value in self.nearest.items() if self.floor.get(name)]
        return max(gaps, default=None)

    def _facts(self) -> list[tuple[str, Any]]:
        if self.design is not None:
            return self.design._facts()

        def listed(values: dict[str, float]) -> str | None:
            return " and ".join(f"{NAMES[name]} {value:.6g}" for name, value in values.items()) or None

        facts = [
            ("verdict", self.status),
            ("reason", self.reason),
            ("requirement", self.requirement),
            ("first step", self.step),
            ("nodes", self.nodes or None),
            ("proof covers", self.covers),
            ("floor", listed(self.floor)),
            ("nearest that works", listed(self.nearest)),
            ("gap to the floor", None if self.gap is None else f"{100 * self.gap:.3g}%"),
        ]
        return [(label, value) for label, value in facts if value is not None]

    def _remarks(self) -> list[str]:
        return self.design._remarks() if self.design else self.notes
