"""One pass over the horizon: the design that it gives, or why it failed."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..gains.constraint import MET
from ..gains.picker import NoGain, SolverFailure
from ..hinf.recursion import LABEL
from ..methods.recursion import Path
from ..system.limits import culprits
from .analysis import Analysis
from .design import PAPER_ONLY, WHITE_ONLY, Design


@dataclass
class Attempt:
    """One pass over the horizon. It has an `analysis` if it reached the end."""

    path: Path
    analysis: Analysis | None
    weight: float | None = None
    sdp_steps: int = 0
    active_steps: list[int] = field(default_factory=list)
    refined: bool = False
    white_only: bool = False

    @property
    def met(self) -> bool:
        """Whether the requirements are met in the method's own terms, which for a paper may prove less."""
        analysis = self.analysis
        if analysis is None or not analysis._own_usage.max() <= MET:
            return False
        return self.white_only or analysis.hinf_met

    @property
    def proved(self) -> bool:
        return self.analysis is not None and self.analysis.met

    @cached_property
    def step(self) -> int | None:
        """The k of the first bound that fails; None if only the horizon as a whole does."""
        broken = self.path.method.problem.limits.usage(self.path.bounds) > MET
        if broken.any():
            return int(np.argmax(broken))
        return self.path.steps + 1 if self.analysis is None else self.analysis.step

    def _unproved(self) -> tuple[str, list[int], str]:
        """Why the limit is not proved, although the paper's own bound meets it."""
        assert self.analysis is not None and self.step is not None
        bounds, limits = self.analysis.certified_bounds, self.analysis.problem.limits
        start = "the paper's own bound meets the limit, but does not hold for fixed gains"
        if bounds is None:
            return limits.parts[0].label, [], f"{start}, and no bound that does is known for this estimator"
        label, used, nodes = limits.blame(self.step, bounds[self.step])
        return label, nodes, f"{start}; the bound that does is {used:.7g} times {label} at step {self.step}"

    def failure(self) -> tuple[str | None, list[int], str]:
        """The requirement that failed, the nodes behind it, and the reason in words."""
        path, step, problem = self.path, self.step, self.path.method.problem
        if self.met and step is not None:
            return self._unproved()
        if step is not None and step <= path.steps:
            label, used, nodes = problem.limits.blame(step, path.bounds[step])
            return label, nodes, f"the closed-form bound is {used:.7g} times {label} at step {step}"
        if isinstance(path.stopped, NoGain):
            constraint, bound = path.stopped.constraint, path.stopped.bound
            owner = np.resize(problem.system.states.owner, len(bound))
            reason = f"no gain was found that meets {constraint.label} at step {step}"
            return constraint.label, culprits([constraint], bound, owner), reason
        if isinstance(path.stopped, SolverFailure):
            return None, [], f"at step {step} (gains[{path.steps}]), {path.stopped}"
        if path.stopped is not None:
            return (
                None,
                [],
                f"the bound overflows at step {step}" + ", or f has no finite Jacobian there" * bool(problem.system.f),
            )
        assert self.analysis is not None
        return (
            LABEL,
            list(range(problem.system.count)),
            f"the gains that were found reach gamma {self.analysis.gamma:.6g}",
        )

    def design(self, solver: str) -> Design:
        assert self.analysis is not None
        analysis, notes, status = self.analysis, [], "feasible"
        if not analysis.limit_met:
            status = PAPER_ONLY
            notes.append(f'The limit is not certified: {self._unproved()[2]}. Use method="tight" for that.')
        if self.white_only:
            status = WHITE_ONLY
            notes.append(
                f"The published inequalities bound gamma for white noise only (achieved: {analysis.white_gamma:.4g}). "
                f"These gains do not meet the worst-case requirement: their level is {analysis.gamma:.4g}. "
                'Use method="tight" for that.'
            )
        return Design._certified(
            analysis,
            self.path.gains,
            method=self.path.method.name,
            solver=solver,
            status=status,
            sdp_steps=self.sdp_steps,
            active_steps=self.active_steps,
            weight=self.weight,
            refined=self.refined,
            notes=notes,
        )
