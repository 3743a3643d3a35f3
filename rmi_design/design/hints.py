"""What else a user should know about a failed design: the causes that no requirement names."""

from dataclasses import replace

import numpy as np

from ..effects.link.fading import Fading
from ..errors import ProblemError
from ..gains.constraint import MET
from ..methods.base import Method
from ..methods.choose import method_for
from ..methods.recursion import Path, closed_form
from ..methods.terms import TermMethod
from ..proofs.precision import rounding_note, rounding_shows_at
from ..system.problem import Problem

UNNOTICED_LOSS = (
    "Fading with a value of zero is a loss that the receiver does not notice, which costs far more than one that it "
    "does. If a lost sample arrives as missing, describe the link with PacketLoss."
)


def is_unnoticed_loss(effect: object) -> bool:
    return isinstance(effect, Fading) and effect.loses_samples


def unnoticed_losses(problem: Problem) -> np.ndarray:
    """For each output, whether its link loses samples unnoticed."""
    system = problem.system
    lossy = np.zeros(system.count, dtype=bool)
    for chain in system.links.chains:
        lossy[chain.nodes] = any(map(is_unnoticed_loss, chain.gains))
    return lossy[system.outputs.owner]


def _loss_decides(method: Method) -> bool:
    """Whether the closed form meets the limits once the losses are taken away."""
    problem = method.problem
    if not unnoticed_losses(problem).any():
        return False
    lossless = {}
    for node in {id(node): node for node in problem.system.nodes}.values():
        effects = node.channel if isinstance(node.channel, list | tuple) else [node.channel]
        lossless[id(node)] = replace(node, channel=[e for e in effects if not is_unnoticed_loss(e)])
    network = replace(problem.network, nodes=[lossless[id(node)] for node in problem.system.nodes])
    name = "local" if method.name == "local" else "tight"
    try:
        path = closed_form(method_for(problem.replace(network=network), name))
    except ProblemError:
        return False
    return path.stopped is None and bool(problem.limits.usage(path.bounds).max() <= MET)


def failure_notes(path: Path) -> list[str]:
    method, notes = path.method, list(path.method.system.cautions)
    if isinstance(method, TermMethod) and method.covers_clipping and method.clipping is not None:
        notes.append(method.clipping.advice())
    elif (step := rounding_shows_at(path)) is not None:
        notes.append(rounding_note(step))
    if _loss_decides(method):
        notes.append(UNNOTICED_LOSS)
    return notes
