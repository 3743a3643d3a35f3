"""For which problems a gamma can be proved."""

from ..effects.plant.remainder import Remainder
from ..effects.terms import (
    Arrival,
    BoundedError,
    GainNoise,
    SignalGain,
    StateGain,
    UncertainGain,
    WhiteError,
    first_unknown,
)
from ..system.problem import Problem
from ..system.system import System

COVERED = (SignalGain, WhiteError, BoundedError, Arrival, StateGain, UncertainGain, Remainder, GainNoise)


def in_white_sense(problem: Problem) -> bool:
    return problem.hinf is not None and problem.hinf.disturbance == "white"


def has_uncertainty(system: System) -> bool:
    """Whether some term is known only by a bound on its norm."""
    return bool(system.nonlinear or system.uncertain_gains)


def _white_obstacle(system: System) -> str | None:
    if has_uncertainty(system):
        return "the remainder of f or h and the deviation of an uncertain matrix are not white"
    if not system.links.white:
        return "the error of a quantizer or trigger is not white"
    if (system.has_input or system.inputs.count) and system.state_drives_error:
        return "the known input drives the error and is not white"
    return None


def _nonlinear_obstacle(system: System) -> str | None:
    for f, nodes, *_ in (group for term in system.nonlinear for group in term.groups if group.f.sectors is None):
        if f.name == "f":
            return f"the nonlinear f of node {nodes[0]} has no global slope bound; give slopes, lipschitz or a sector"
        return f"{f.where} has no global slope bound; give a region in which it has one"
    if system.h is not None and system.state_gains and system.form.predicts_first:
        return 'in the filter form an h reads this step\'s multiplicative noise; use form="predictor"'
    return None


def _sector_obstacle(system: System) -> str | None:
    for error in (error for chain in system.links.chains for error in chain.errors if error.sector is None):
        return (
            f"an infinite link_weight holds each link's error to a share of its signal, and that of {error.source} "
            "has no such bound: only a LogQuantizer's has, and an EventTrigger's whose threshold is 0 (under "
            "Switching, with no theta); give a finite link_weight"
        )
    return None


def obstacle(problem: Problem) -> str | None:
    """Why no gamma can be proved for this problem, if that is so."""
    switched = problem.system.switched
    systems = [problem.system] if switched is None else [pair.system for pair in switched.pairs]
    return next(filter(None, (_obstacle(problem, system) for system in systems)), None)


def _obstacle(problem: Problem, system: System) -> str | None:
    if (term := first_unknown(system.terms, COVERED)) is not None:
        return f"the certificate does not cover {term.source}"
    if reason := _nonlinear_obstacle(system):
        return reason
    if system.links.uncertain and system.form.predicts_first:
        return 'in the filter form an uncertain C reads the state after this step\'s disturbances; use form="predictor"'
    if {"interval", "perturbation"} <= system.features:
        return "an interval coupling cannot be combined with a perturbed one"
    if in_white_sense(problem) and (reason := _white_obstacle(system)):
        return f'{reason}; use disturbance="worst-case"'
    return _sector_obstacle(system) if problem.weights.sectors else None
