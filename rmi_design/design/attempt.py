"""One pass over the horizon: the design that it gives, or why it failed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bounds.recursion import Trajectory, divergence
from ..floors.proof import when
from ..gains.constraint import MET, first_broken
from ..gains.gain_constraints import OWN
from ..gains.picker import NoGain, SolverFailure
from ..model.requirements import DECAY_LABEL, HINF_LABEL
from ..numerics.fixed_point import Unsettled
from ..system.requirements.constraints import GainBounds, culprits
from .analysis import Analysis
from .certify import weakens_guarantee
from .design import Design
from .inequality.ahead import Outlook
from .inequality.programs import Guide
from .options import DesignOptions
from .result.facts import DIVERGES, PAPER_ONLY, WHITE_ONLY, Status
from .result.hints import undriven_notes

BARELY_DECAYS = 0.999
# A limit presses at the steps that use this share of it. A barrier always leaves some to spare.
PRESSING = 0.99
# Bounds or errors within this factor count as equal.
TIED = 1.05


class Failure(NamedTuple):
    """The requirement that failed, if one did, the nodes behind it, and the reason in words."""

    requirement: str | None
    nodes: list[int]
    reason: str


@dataclass
class Attempt:
    """It has an `analysis` if it reached the end. `white_only` gains meet gamma for white disturbances alone."""

    path: Trajectory
    analysis: Analysis | None
    weight: float | None = None
    sdp_steps: int = 0
    active_steps: list[int] = field(default_factory=list)
    refined: bool = False
    white_only: bool = False
    guide: Guide | None = None
    # In words, where the gains come from, if not from each step's own program.
    origin: str | None = None
    advice: str | None = None
    # What the programs of optimised gains were built from.
    outlook: Outlook | None = None
    # In words, which stage was passed over, and why.
    fallback: str | None = None
    # The k of the first gain that breaks the user's own constraints.
    breaks_own: int | None = None

    def with_pressing_steps(self, active: Sequence[int] = ()) -> "Attempt":
        """For optimised gains. At the `active` steps, their pass had to leave the formula."""
        pressing = [] if self.analysis is None else np.flatnonzero(self.analysis.usage > PRESSING).tolist()
        return replace(self, active_steps=sorted({*active, *pressing}))

    @property
    def met(self) -> bool:
        """Whether the requirements are met in the method's own terms, which for a paper may prove less."""
        analysis = self.analysis
        if analysis is None or self.breaks_own is not None or analysis._broken_at is not None:
            return False
        if analysis._late is not None or analysis._gain_limit_step is not None or not analysis.decay_met:
            return False
        return self.white_only or analysis.hinf_met

    @property
    def proved(self) -> bool:
        return self.analysis is not None and self.analysis.met

    def in_the_white_sense(self) -> "Attempt":
        """For a paper whose inequalities prove gamma for white disturbances alone."""
        analysis, hinf = self.analysis, self.path.method.problem.hinf
        if analysis is None or hinf is None or analysis.hinf_met:
            return self
        return replace(self, white_only=(analysis.white_gamma or 0.0) <= hinf.gamma)

    @property
    def cost(self) -> float:
        """What gains are compared by."""
        return np.inf if self.analysis is None else self.analysis._cost

    @property
    def excess(self) -> float:
        """The largest usage of a limit, or MET if that is less."""
        if self.analysis is None or self.path.excess <= MET:
            return self.path.excess
        return max(float(self.analysis._own_usage.max()), MET)

    @property
    def breaks_a_step(self) -> bool:
        """Whether it fails in a way that the floors on the variance may prove inevitable."""
        return not self.met and (self.analysis is None or bool(self.step))

    @property
    def solver_failed(self) -> bool:
        return isinstance(self.path.stopped, SolverFailure)

    @property
    def crashed(self) -> bool:
        return isinstance(self.path.stopped, SolverFailure) and self.path.stopped.crashed

    @cached_property
    def step(self) -> int | None:
        """The k of the first bound that fails; None if only the horizon as a whole does."""
        limits = self.path.method.problem.constraints
        broken = first_broken(limits.usage(self.path.bounds)) if self.analysis is None else self.analysis._broken_at
        if broken is not None or isinstance(self.path.stopped, Unsettled):
            return broken
        return self.path.steps + 1 if self.analysis is None else self.analysis.step

    def _unproved(self) -> Failure:
        """Why the limit is not proved, although the paper's own bound meets it."""
        assert self.analysis is not None and self.step is not None
        bounds, constraints = self.analysis.certified_bounds, self.analysis.problem.constraints
        start = "the paper's own bound meets the limit, but does not hold for fixed gains"
        if bounds is None:
            reason = f"{start}, and no bound that does is known for this estimator"
            return Failure(constraints.parts[0].label, [], reason)
        label, used, nodes = constraints.blame(self.step, bounds[self.step])
        return Failure(label, nodes, f"{start}; the bound that does is {used:.7g} times {label} at step {self.step}")

    def _over_the_limit(self, step: int) -> Failure:
        method = self.path.method
        label, used, nodes = method.problem.constraints.blame(step, self.path.bounds[step])
        used = used if self.analysis is None else min(used, self.analysis._own_usage[step])
        whose = f"bound under the gains of {method.name}" if method.proposal else "closed-form bound"
        return Failure(label, nodes, f"the {whose} is {used:.7g} times {label} {when(method.system, step)}")

    def _why_stopped(self) -> Failure:
        path, step, stopped, system = self.path, self.step, self.path.stopped, self.path.method.system
        if isinstance(stopped, Unsettled):
            return Failure(None, [], str(stopped))
        if step is not None and step <= path.steps:
            return self._over_the_limit(step)
        if isinstance(stopped, NoGain):
            label, owners = stopped.constraint.label, np.resize(system.members.states.owner, len(stopped.bound))
            nodes = culprits([stopped.constraint], stopped.bound, owners)
            return Failure(label, nodes, f"no gain was found that meets {label} {when(system, path.steps + 1)}")
        if self.solver_failed:
            return Failure(None, [], f"at step {step} (gains[{path.steps}]), {stopped}")
        other_cause = ", or f or h has no finite Jacobian there" if system.nonlinear else ""
        return Failure(None, [], f"the bound overflows at step {step}{other_cause}")

    def failure(self, measured: bool = True) -> Failure:
        if (analysis := self.analysis) is None:
            return self._why_stopped()
        if (late := analysis._late) is not None:
            since = f"only from step {late.settles_at}" if late.settles_at else "but the start outlasts the search"
            reason = f"the settled bound meets {late.label}, {since}, and it starts at step {late.start}"
            return Failure(late.label, [], reason)
        if (step := self.step) is not None and step == analysis._gain_limit_step:
            return Failure(GainBounds.LABEL, [], f"gains[{step - 1}] breaks {GainBounds.LABEL}")
        if self.breaks_own is not None:
            return Failure(OWN, [], f"no gains were found that meet {OWN} together with the requirements")
        if step is not None:
            return self._unproved() if self.met else self._over_the_limit(step)
        if not analysis.decay_met:
            reason = f"no gains were found that decay as asked; these have {analysis.decay:.6g}"
            advice = "" if self.path.method.dense else ', and only method="tight" searches for others'
            return Failure(DECAY_LABEL, [], reason + advice)
        reason = "the gains that were found " + (f"reach gamma {analysis.gamma:.6g}" if measured else "miss gamma")
        return Failure(HINF_LABEL, list(range(analysis.problem.system.members.states.nodes)), reason)

    def _shortfalls(self, analysis: Analysis) -> dict[Status, str]:
        """Each status other than "feasible" that the design has, with its note. The last is the one that counts."""
        found, method = {}, self.path.method
        if not analysis.limit_met:
            found[PAPER_ONLY] = f'The limit is not certified: {self._unproved().reason}. Use method="tight" for that.'
        if self.white_only:
            found[WHITE_ONLY] = (
                f"The published inequalities bound gamma for white noise only (achieved: {analysis.white_gamma:.4g}). "
                f"These gains do not meet the worst-case requirement: their level is {analysis.gamma:.4g}. "
                'Use method="tight" for that.'
            )
        if not method.dense and method.system.coupling.present and divergence(analysis.bound_trace) is not None:
            found[DIVERGES] = (
                "The nodes' own bounds diverge, which the network's error need not: each node charges for its "
                'neighbours as if their errors were fully correlated with its own. Use method="tight".'
            )
        return found

    def design(self, options: DesignOptions) -> Design:
        analysis, method = self.analysis, self.path.method
        assert analysis is not None
        shortfalls = self._shortfalls(analysis)
        notes = list(shortfalls.values())
        if method.dense and (undriven := undriven_notes(method.problem)) and (analysis.decay or 0.0) > BARELY_DECAYS:
            notes += undriven
        notes += filter(None, [self.origin, self.fallback, self.advice])
        if options.forces_sdp and not (self.sdp_steps or self.origin or self.fallback) and method.structure.groups:
            notes.append("These gains come from no SDP: the solver found none that the certificate confirms.")
        return Design._certified(
            analysis,
            solver=options.solver,
            _options=replace(options, progress=None, watch=None),
            _guide=self.guide,
            _outlook=self.outlook,
            _foreign=self.origin is not None,
            objective=options.objective,
            status=next(reversed(shortfalls), "feasible"),
            sdp_steps=self.sdp_steps,
            active_steps=self.active_steps,
            weight=self.weight,
            refined=self.refined,
            notes=notes,
        )


def better_attempt(best: Attempt, other: Attempt | None, by: float = 1e-9) -> Attempt:
    """The other must be lower `by` this share. Whether it meets gamma is costly to tell, so that is asked last."""
    if other is None or other.analysis is None or (best.met and weakens_guarantee(best.path, other.path)):
        return best
    if best.met and not other.cost < best.cost * (1 - by):
        return best
    return other if other.met else best
