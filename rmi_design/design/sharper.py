"""Bounds on the single variances of a network's error, where those are lower than the matrix bound's diagonal."""

from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from ..bounds.recursion import Trajectory, follow, under_gains
from ..bounds.terms.by_state import ImpulseResponse
from ..bounds.terms.local import Local
from ..bounds.terms.loop import built_loop, variance_loop
from ..bounds.terms.tight import Tight
from ..errors import ProblemError
from ..gains.constraint import MET
from ..numerics.blocks import variances
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import Array
from .certify import WITHIN_REACH, best_bound
from .needs import fits_optimiser


class Sharper(NamedTuple):
    """`variances[k, state]`. A steady one holds so many `lags` after each of these `paths` has settled."""

    variances: Array
    paths: list[Trajectory]
    lags: int


def _by_node(method: Tight, gains: Array, transient: bool) -> Trajectory | None:
    with suppress(ProblemError):  # gains between nodes, or links that it does not cover
        local = Local(method.problem.replace(limit=None, hinf=None, structure="per-node"))
        local.covers_clipping = method.covers_clipping
        own = local.own_gains(gains[np.arange(method.system.horizon) % len(gains)])
        path = under_gains(local, own, len(gains)) if transient else follow(local, own)
        return path if path.stopped is None else None
    return None


def sharper(path: Trajectory, transient: bool = False) -> Sharper | None:
    """None unless terms of unknown correlation come from several links or nodes, and some variance gains by it.

    A `transient` path has a steady design's first steps, from the initial error.
    """
    method, gains = path.method, path.own_gains
    system = method.system
    if not (isinstance(method, Tight) and method.joins) or method.unread is not None or method.reads_data:
        return None
    if max(system.count, system.links.count) == 1 or system.switched:
        return None
    plain = variances(path.bounds)
    found, by_links = Sharper(plain, [path], 0), False
    with np.errstate(all="ignore"), suppress(Unsettled, np.linalg.LinAlgError):
        fits = fits_optimiser(method, path.steps / system.horizon)
        if system.depth == 1 and not (system.links.white or system.links.loses) and fits:
            plainly = method.varied()
            variance = built_loop(plainly, first_steps=path.steps) if transient else variance_loop(plainly)
            if by_links := variance.loop.plain:
                response = ImpulseResponse(variance, gains, path.own_bounds)
                found = Sharper(np.fmin(plain, response.variances), [path], response.lags)
        # The loop has all the nodes' uncertainties as one term, which only the nodes' own bounds take apart.
        if system.count > 1 and not (by_links and method.plant.white) and (local := _by_node(method, gains, transient)):
            found = Sharper(np.fmin(found.variances, variances(local.bounds)), [path, local], found.lags)
    return found if (found.variances < 0.99 * plain).any() else None


def sharpest(path: Trajectory) -> Sharper | None:
    """As `sharper`, or lower still if that is what meets the limits.

    A matrix bound that breaks them was chosen to come near them as a whole. That of the least trace may prove some
    states that it does not.
    """
    method, found = cast(Tight, path.method), sharper(path)
    limits = method.problem.constraints
    if found is None or not MET < limits.usage(path.bounds, variances=found.variances).max() < WITHIN_REACH:
        return found
    free = Tight(method.problem.replace(limit=None))
    free.covers_clipping = method.covers_clipping
    least = best_bound(free, path.own_gains)
    if least.stopped is not None or least.method.promise() != method.promise():
        return found
    other = sharper(least) or Sharper(variances(least.bounds), [least], 0)
    both = Sharper(np.fmin(found.variances, other.variances), found.paths + other.paths, max(found.lags, other.lags))
    return both if limits.usage(path.bounds, variances=both.variances).max() <= MET else found
