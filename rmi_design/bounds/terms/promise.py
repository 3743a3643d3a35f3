"""What the bound on a loop needs, and what it guarantees."""

from ...errors import ProblemError
from ...lowering.network import Lowering
from ...system.problem import Problem
from ..base import READS_DATA, Guarantee, QuadraticMethod

PROMISES = {
    "constant": "The uncertain parameters that are marked constant do not change over time.",
    "gaussian": "The noises and the initial state are Gaussian.",
}


PROBED = (
    "These repeat with the period {period} for ever, which was checked only at some steps: {names}. A stack of one "
    "period needs no such condition, nor does an effect with varies = False."
)
IN_REGION = "The true state and the inputs stay within the region"
HELD = (
    "The nonlinear part keeps its value over each step, and only the linear part is sampled exactly. So the bound is "
    "on that sampled model, which is near the plant only if the nonlinear part changes little in a step."
)
FEEDBACK = (
    "The input_bound holds given the past losses too: either no input ever exceeds it, or the inputs do not depend "
    "on the losses. A controller that acts on the estimate does depend on them."
)


def promises_of(problem: Problem) -> list[str]:
    """Those that the user has made."""
    constant = any(any(term.constants()) for term in problem.system.uncertain_gains)
    return [name for name, made in zip(PROMISES, (constant, problem.noise == "gaussian"), strict=True) if made]


def require_offline_bound(lowering: Lowering) -> None:
    system, traits = lowering.system, lowering.traits
    if traits.needs_trajectory and (system.clock.infinite or system.inputs.count):
        name = next(f.name for term in system.nonlinear for f in term.functions if not f.bounded)
        promises = (
            'slopes="auto", lipschitz, a sector or amplitude' if name == "f" else "an expression with bounded slopes"
        )
        raise ProblemError(
            f"{name} has no global bound, so fixed gains are designed along the plant's trajectory, which is not "
            f"known with an infinite horizon or a run-time input; give {promises}, if need be in a region, or use "
            "online gains"
        )
    for pair in lowering.pairs:
        if pair.links.aperiodic is not None and not lowering.view.online:
            raise pair.links.aperiodic
    if traits.needs_state and system.f is not None and system.f.inputs_read.any():
        raise ProblemError(
            "the error scales with the state here, whose size is not known where f reads a run-time input; use online "
            "gains"
        )
    if traits.needs_state and traits.state_unknown:
        raise ProblemError(
            "the error scales with the state here, so its bound depends on the run-time input; give each node "
            "with a Bu its input_bound, or use online gains"
        )


def link_assumptions(lowering: Lowering) -> list[str]:
    covered, clipping = lowering.view.clipping, lowering.clipping
    texts = list(dict.fromkeys(text for pair in lowering.pairs for text in pair.links.assumptions(covered)))
    return texts if clipping is None else [*texts, clipping.assumption(covered)]


def _is_exact(pair: Lowering) -> bool:
    plant, system = pair.plant, pair.system
    linear = pair.traits.reads_inputs_alone or (plant.white and system.h is None)
    certain = linear and not any(term.uncertain for term in plant.state_gains)
    certain &= plant.centred or not pair.traits.needs_state
    apart = not (pair.view.by_node and system.coupling.present)
    # A settled bound has forgotten its start.
    return certain and apart and pair.links.exact and (system.clock.infinite or not system.has_bound0)


def _probed(method: QuadraticMethod) -> set[str]:
    """With no end to time, the names of the code that must repeat with the period."""
    problem, system, lowering = method.problem, method.system, method.lowering
    probed = system.clock.probed | problem.constraints.clock.probed | problem.weights.clock.probed
    if not method.view.online:
        probed |= {name for pair in lowering.pairs for name in pair.links.own_errors}
    if system.clock.infinite and system.f is not None and lowering.traits.needs_state and not method.reads_data:
        probed |= {f.where for f in system.f.functions if f.seems_to_repeat and not f.repeats_provably}
    return probed


def _conditions(method: QuadraticMethod) -> list[str]:
    """What the bound needs, and the toolbox cannot check."""
    system, clipping, found = method.system, method.lowering.clipping, []
    if probed := _probed(method):
        found.append(PROBED.format(names="; ".join(sorted(probed)[:4]), period=system.horizon))
    # A bound that is conditional on past losses needs the input's size given those losses.
    given_losses = method.distribution is not None or (system.links.loses and method.view.arrivals_known)
    if method.uses_input_bound and given_losses:
        found.append(FEEDBACK)
    if clipping is not None and clipping.outlasted:
        found.append(f"The encoders clip no more after step {len(clipping.early):,}, where the forecast ends.")
    return found


def _about_nonlinear(method: QuadraticMethod) -> tuple[list[str], bool]:
    """What is taken for granted about f and h, and whether that covers any error."""
    system = method.system
    each = [f.assumptions(method.reads_data) for term in system.nonlinear for f in term.functions]
    texts = sorted({text for own, _ in each for text in own})
    if system.region and not method.reads_data:
        ranges = system.region.in_words([*system.names.states, *system.names.inputs])
        texts.append(f"{IN_REGION}: {ranges}.")
    if any(mode.f is not None and mode.described is not mode for mode in system.each_mode):
        texts.append(HELD)
    return texts, all(covered for _, covered in each)


def promise(method: QuadraticMethod) -> tuple[Guarantee, list[str]]:
    """The guarantee, and the assumptions in words."""
    view, (about_f, covered) = method.view, _about_nonlinear(method)
    assumptions = [*link_assumptions(method.lowering), *about_f]
    if not view.online:
        assumptions += [PROMISES[name] for name in promises_of(method.problem)]
    if method.uses_input_bound:
        assumptions.append("At every step, the root mean square of each run-time input is within its input_bound.")
    conditions = _conditions(method)
    assumptions += conditions
    if method.reads_data and not method.lowering.traits.reads_inputs_alone:
        return "conditional", [READS_DATA, *assumptions]
    if not covered:
        return "conditional", [*assumptions, "The estimate stays near the noise-free trajectory."]
    if view.clipping or conditions:
        return "conditional", assumptions
    return "exact" if all(map(_is_exact, method.lowering.pairs)) else "guaranteed", assumptions
