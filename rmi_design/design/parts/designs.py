"""Designing the parts of a network in turn, and joining what comes of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from ...errors import DesignError
from ...numerics.blocks import Matrices
from ...numerics.linalg import Array
from ...report.summary import shown
from ...system.problem import Problem, require_problem
from ..analysis import Analysis
from ..analyze import analysis_of
from ..attempt import Attempt
from ..choose import method_for
from ..design import Design
from ..options import DesignOptions
from ..result.verdict import Verdict
from .analysis import Assembled
from .split import Part, parts_of

Found = TypeVar("Found")
FOREIGN = "The gains of some part come from no per-step program."


class Parts:
    """There are none unless the toolbox's own method designs them, with no demand on the gain as a whole."""

    def __init__(self, problem: Problem, options: DesignOptions) -> None:
        require_problem(problem)
        apart = isinstance(options.method, str) and options.method == "tight"
        apart = apart and not (options.scalars or options.has_own_constraints)
        self.problem, self.options, self._parts = problem, options, parts_of(problem) if apart else []
        self._firsts: dict[Problem, Part] = {part.problem: part for part in self._parts[::-1]}

    def __bool__(self) -> bool:
        return bool(self._parts)

    def each(self, job: Callable[[Problem], Found]) -> Iterator[tuple[Problem, Found]]:
        """What the job gives for each distinct part. A DesignError comes to name the network's own nodes."""
        for count, problem in enumerate(dict.fromkeys(part.problem for part in self._parts)):
            self.options.report("taking the parts in turn", count, len(self._firsts))
            try:
                yield problem, job(problem)
            except DesignError as error:
                verdict = error.verdict and self.verdict_of(problem, error.verdict)
                raise DesignError(f"{str(error).rstrip('.')}. {self._where(problem)}", verdict) from None

    def own(self, problem: Problem, gains: Matrices | None) -> Array | None:
        """That part's, of some gains for the network."""
        return None if gains is None else self._firsts[problem].place.own(np.asarray(gains))

    def _copies(self, problem: Problem) -> Array:
        """[copy, node]."""
        return np.array([part.place.nodes for part in self._parts if part.problem is problem])

    def _where(self, problem: Problem) -> str:
        first, *others = self._copies(problem).tolist()
        equal = f", and of {len(others):,} equal ones" if others else ""
        return f"This is said of the part that has node(s) {shown(first)}, which nothing couples to the rest{equal}."

    def verdict_of(self, problem: Problem, verdict: Verdict) -> Verdict:
        """The network's, from that of a part which fails."""
        nodes, notes = sorted(self._copies(problem)[:, verdict.nodes].ravel().tolist()), [self._where(problem)]
        return replace(verdict, nodes=nodes, notes=notes + verdict.notes, evidence=None, _problem=self.problem)

    def joined(self, found: dict[Problem, Attempt]) -> Attempt:
        """A step counts as solved or active if it is so in some part."""
        analyses = [cast(Analysis, found[part.problem].analysis) for part in self._parts]
        analysis, each = Assembled(self.problem, self._parts, analyses), found.values()
        return Attempt(
            analysis._path,
            analysis,
            sdp_steps=max(own.sdp_steps for own in each),
            active_steps=sorted({k for own in each for k in own.active_steps}),
            refined=any(own.refined for own in each),
            origin=_as_one(own.origin for own in each),
            fallback=_as_one(own.fallback for own in each),
            advice=_as_one(own.advice for own in each),
        )

    def of_designs(self, designs: dict[Problem, Design]) -> Attempt:
        return self.joined({problem: _attempt_of(design, problem) for problem, design in designs.items()})


def _as_one(notes: Iterable[str | None]) -> str | None:
    return " ".join(dict.fromkeys(filter(None, notes))) or None


def _attempt_of(design: Design, problem: Problem) -> Attempt:
    known = design._analysis if design.scope == "network" else None
    analysis = known or analysis_of(method_for(problem, "tight"), design.gains)
    origin = FOREIGN if design._foreign or known is None else None
    return Attempt(analysis._path, analysis, None, design.sdp_steps, design.active_steps, design.refined, origin=origin)
