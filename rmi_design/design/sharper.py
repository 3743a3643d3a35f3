"""Bounds on the single variances of a network's error, where those are lower than the matrix bound's diagonal."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..bounds.recursion import Trajectory, follow, under_gains
from ..bounds.terms.by_state import ImpulseResponse
from ..bounds.terms.local import Local
from ..bounds.terms.method import LoopMethod
from ..errors import ProblemError
from ..gains.constraint import MET
from ..lowering.lower import variance_of
from ..lowering.view import View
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


def _by_node(path: Trajectory, transient: bool) -> Trajectory | None:
    method, gains = path.method, path.own_gains
    with suppress(ProblemError):  # gains between nodes, or links that it does not cover
        problem = method.problem.replace(limit=None, hinf=None, structure="per-node")
        local = Local(problem, View(clipping=method.view.clipping, transient=transient))
        own = local.own_gains(gains[np.arange(method.system.horizon) % len(gains)])
        path = under_gains(local, own, len(gains)) if transient else follow(local, own)
        return path if path.stopped is None else None
    return None


def _by_response(path: Trajectory, transient: bool) -> ImpulseResponse | None:
    method, system = path.method, path.method.system
    if (
        system.depth > 1
        or system.links.white
        or system.links.loses
        or not fits_optimiser(method, None, path.steps / system.horizon)
    ):
        return None
    variance = variance_of(method.lowering, path.steps if transient else None)
    return ImpulseResponse(variance, path.own_gains, path.own_bounds) if variance.loop.plain else None


def sharper(path: Trajectory, transient: bool = False) -> Sharper | None:
    """None unless terms of unknown correlation come from several links or nodes, and some variance gains by it.

    A `transient` path has a steady design's first steps, from the initial error.
    """
    method, system = path.method, path.method.system
    if (
        not method.joins
        or method.unobservable
        or method.reads_data
        or system.switched
        or max(system.count, system.links.count) == 1
    ):
        return None
    plain = variances(path.bounds)
    found = Sharper(plain, [path], 0)
    with np.errstate(all="ignore"), suppress(Unsettled, np.linalg.LinAlgError):
        if response := _by_response(path, transient):
            found = Sharper(np.fmin(plain, response.variances), [path], response.lags)
        if system.count > 1 and not (response and method.lowering.plant.white) and (local := _by_node(path, transient)):
            found = Sharper(np.fmin(found.variances, variances(local.bounds)), [path, local], found.lags)
    return found if (found.variances < 0.99 * plain).any() else None


def sharpest(path: Trajectory) -> Sharper | None:
    """As `sharper`, or lower still if that is what meets the limits.

    A matrix bound that breaks them was chosen to come near them as a whole. That of the least trace may prove some
    states that it does not.
    """
    method, found = path.method, sharper(path)
    limits = method.problem.constraints
    if found is None or not MET < limits.usage(path.bounds, variances=found.variances).max() < WITHIN_REACH:
        return found
    least = best_bound(LoopMethod(method.problem.replace(limit=None), method.view), path.own_gains)
    if least.stopped is not None or least.method.promise() != method.promise():
        return found
    other = sharper(least) or Sharper(variances(least.bounds), [least], 0)
    both = Sharper(np.fmin(found.variances, other.variances), found.paths + other.paths, max(found.lags, other.lags))
    return both if limits.usage(path.bounds, variances=both.variances).max() <= MET else found
