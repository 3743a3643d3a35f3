"""Constant parameters: their box is cut into cells, and each cell is bounded by itself.

For one value of the parameters the joint moment has an exact recursion. Only the distance from the cell's centre
is then uncertain, and it is small. Any cut of the box is valid; a good one is fine where the state is sensitive.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ...effects.terms import UncertainGain
from ...lowering.algebra import Algebra
from ...numerics.joining import join
from ...numerics.linalg import Array, outer, sandwich, trace
from ...numerics.rounding import Rounding
from ...pulse import beat
from ...system.system import System

EVEN_CELLS = 64
MOST_CELLS = 192
# The cells' moments together have at most so many numbers.
MOST_NUMBERS = 100_000
ROUNDS = 10
# In choosing what to cut, the state's sensitivity counts this many times its size.
SENSITIVITY = 20.0


class Cut(NamedTuple):
    """The cells, as [cell, parameter] in the box [-1, 1]."""

    centres: Array
    half_widths: Array

    def halved(self, chosen: Array, constant: Array) -> "Cut":
        """The halves of the chosen cells, each cut across its widest constant parameter."""
        centres, widths = self.centres[chosen], self.half_widths[chosen]
        move = np.eye(len(constant))[np.argmax(widths * constant, axis=1)] * widths / 2
        return Cut(np.concatenate([centres - move, centres + move]), np.tile(widths - move, (2, 1)))


def _scalar_terms(system: System) -> list[UncertainGain]:
    return [term for term in system.uncertain_gains if term.scalar]


def _scores(algebra: Algebra, cut: Cut) -> Array:
    """For each cell, roughly how large the state is, and how far it moves within the cell."""
    system = algebra.system
    X = algebra.initial_covariance() + outer(system.stacked(system.x0))
    rest, scores = np.zeros(X.shape), np.zeros(len(cut.centres))
    for k in range(100 if system.clock.infinite else min(system.horizon, 200)):
        beat()
        directions = np.array(algebra.directions(k, _scalar_terms(system)))
        A = system.stacked_transition(k) + np.tensordot(cut.centres, directions, 1)
        terms = [h[:, None, None] ** 2 * sandwich(M, X) for h, M in zip(cut.half_widths.T, directions, strict=True)]
        rest = join([sandwich(A, rest), *terms])
        X = sandwich(A, X) + algebra.white(k)
        scores = scores + np.sqrt(trace(X)) + SENSITIVITY * np.sqrt(trace(rest))
    return scores


@np.errstate(all="ignore")
def _cut(system: System) -> Cut:
    """An even grid, whose worst cells are then halved. It owes nothing to the gains."""
    algebra = Algebra(system, Rounding.UP)
    constant = np.array([flag for term in _scalar_terms(system) for flag in term.constants()], dtype=bool)
    count, room = int(constant.sum()), min(MOST_CELLS, MOST_NUMBERS // (2 * algebra.size + 1) ** 2)
    along = int((min(EVEN_CELLS, room) + 0.5) ** (1 / count)) if count else 1
    centres = np.zeros((along**count, len(constant)))
    centres[:, constant] = list(product((2 * np.arange(along) + 1) / along - 1, repeat=count))
    cut = Cut(centres, np.tile(np.where(constant, 1 / along, 1.0), (len(centres), 1)))
    if count > 1:
        scores, each_round = _scores(algebra, cut), (room - len(centres)) // ROUNDS
        for _ in range(ROUNDS if each_round else 0):
            worst, kept = np.split(np.argsort(-scores, kind="stable"), [each_round])
            halves = cut.halved(worst, constant)
            cut = Cut(*(np.concatenate([old[kept], new]) for old, new in zip(cut, halves, strict=True)))
            scores = np.concatenate([scores[kept], _scores(algebra, halves)])
    return cut


def cut_of(system: System) -> Cut:
    return system.kept("cells", partial(_cut, system))


def within_cells(algebra: Algebra, k: int, cut: Cut, second: Array) -> tuple[Array, list[Array]]:
    """With delta = centre + eta, the term delta G E s is centre G E s, which shifts A, plus eta G E s.

    Returns each cell's shift, and the moments of the terms that are left, given that of the true state.
    """
    system = algebra.system
    directions = np.reshape(algebra.directions(k, _scalar_terms(system)), (-1, algebra.size, algebra.size))
    widths = cut.half_widths.T[..., None, None]
    terms = [width**2 * algebra.moved(M, second) for width, M in zip(widths, directions, strict=True)]
    return np.tensordot(cut.centres, directions, 1), terms + algebra.by_norm(k, system.uncertain_gains, second)
