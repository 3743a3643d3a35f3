"""Bounds on the single variances of a network's error, where those are lower than the matrix bound's diagonal."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..bounds.base import Unsettled
from ..bounds.recursion import Trajectory, follow, under_gains
from ..bounds.terms.by_state import by_impulse_response
from ..bounds.terms.local import Local
from ..bounds.terms.loop import built_loop, variance_loop
from ..bounds.terms.tight import Tight
from ..errors import ProblemError
from ..numerics.blocks import variances
from ..numerics.linalg import Array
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
                own, lags = by_impulse_response(variance, gains, path.own_bounds)
                found = Sharper(np.fmin(plain, own), [path], lags)
        # The loop has all the nodes' uncertainties as one term, which only the nodes' own bounds take apart.
        if system.count > 1 and not (by_links and method.plant.white) and (local := _by_node(method, gains, transient)):
            found = Sharper(np.fmin(found.variances, variances(local.bounds)), [path, local], found.lags)
    return found if (found.variances < 0.99 * plain).any() else None
