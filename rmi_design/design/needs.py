"""A problem's requirements, as the optimiser takes them."""

from dataclasses import replace
from math import prod
from typing import cast

import numpy as np

from .. import ceilings
from ..bounds.base import QuadraticMethod
from ..bounds.terms.loop import loop_numbers
from ..bounds.terms.method import TermMethod
from ..hinf.loop import ErrorLoop
from ..hinf.signals import UNCERTAINTY
from ..loop.variance import VarianceLoop
from ..numerics.linalg import Array
from ..optimiser.path import error_sizes
from ..optimiser.requirements import Decay, GainSizes, Gamma, Requirement, Variances
from ..system.problem import Problem

# The optimiser aims this far inside each requirement, which is more than the certificates' own margins.
INSIDE = 1 - 1e-6
# The certificate of gamma finds an uncertainty's multiplier again, to a few ten-thousandths of gamma.
INSIDE_UNCERTAIN = 1 - 5e-4
# A limit presses at the steps that use this share of it. A barrier always leaves some to spare.
PRESSING = 0.99
# Gamma's loop, storages and slope take as much as 10 to 12 moments of its signals, as measured on three plants.
GAMMA_COPIES = 12.0


def gamma_numbers(loop: ErrorLoop | None) -> float:
    """About how many numbers gamma's barrier holds."""
    if loop is None:
        return 0.0
    _, *modes, _, signals = loop.window(0).loop.open.shape
    return GAMMA_COPIES * loop.system.horizon * prod(modes) * signals**2


def fits_optimiser(method: QuadraticMethod, periods: float = 1.0) -> bool:
    dense = isinstance(method, TermMethod) and method.dense
    return dense and 8 * periods * loop_numbers(cast(TermMethod, method)) <= ceilings.OPTIMISER_BYTES


def variance_limits(problem: Problem) -> list[Requirement]:
    limits = problem.constraints.at(np.arange(1, problem.system.horizon + 1))
    return [Variances(replace(limit, M=limit.M / INSIDE)) for limit in limits]


def gamma_limit(loop: ErrorLoop, gamma: float) -> Gamma:
    window = loop.whole()
    outputs = np.concatenate([window.output, [np.broadcast_to(loop.last_weight, window.output.shape[1:])]])
    gamma *= INSIDE if loop.uncertainty is None else INSIDE_UNCERTAIN
    return Gamma(gamma, window.loop, outputs, loop.initial, loop.groups == UNCERTAINTY, window.penalty, loop.within)


def widened(entries: Array, problem: Problem) -> Array:
    """A value for each entry of one mode's gain, or one for all, on the gains of all the modes."""
    return np.tile(entries, len(problem.system.each_mode)) if np.ndim(entries) else entries


def other_limits(problem: Problem, variance: VarianceLoop) -> list[Requirement]:
    """On the gains' sizes and on the decay."""
    found: list[Requirement] = []
    if (limit := problem.gain_bounds) is not None:
        entries = None if limit.entries is None else widened(limit.entries, problem)
        found.append(GainSizes(entries, limit.norm, limit.change, problem.system.clock.infinite))
    if problem.decay is not None:
        found.append(Decay(INSIDE * problem.decay, error_sizes(variance)))
    return found
