"""The SDP of one step: limits as Schur blocks on the gain's free entries.

Completing the square gives bound(K) = B + (K - K*) S (K - K*)', so a limit M bound(K) M' <= I is

    [[I - M B M', M (K - K*) S^(1/2)], [*, I]] >= 0.

The variables are the gain's distance from the formula's, whitened so that the cost has a unit diagonal
in them. Nothing in the program then has units.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ...numerics.linalg import Array, diagonal, divide, outer, root, sandwich, trace, whitener
from ...numerics.rounding import Rounding
from ..constraint import MET, Constraint
from ..quadratic import Quadratic
from ..structure import Structure
from .conic import Cone, Program, position, triangle


class Unreachable(Exception):
    """Even a gain with every entry free would break this constraint."""


def out_of_reach(quadratic: Quadratic, constraint: Constraint, structure: Structure) -> bool:
    """Whether some row l of M is over the limit by itself, however l' K reads the outputs that it may."""
    M = constraint.M
    T = M if quadratic.T is None else M @ quadratic.T
    Q = None if quadratic.Q is None else sandwich(M, quadratic.Q)
    rows = Quadratic(quadratic.P, quadratic.H, quadratic.V, T, Q, Rounding.DOWN)
    least = diagonal(rows.bound(rows.best_gain(Structure(np.abs(M) @ structure.keep > 0))))
    return bool(least.max(initial=0.0) > 1.001)


class GainVariables:
    """K = centre + sum_a x_a e_(rows[a]) directions[a]', with tr((K - centre) S (K - centre)') = |x|^2."""

    def __init__(self, structure: Structure, centre: Array, S: Array) -> None:
        self.centre, self.free = centre, structure.free
        self.rows = structure.free[0]
        self.directions = np.zeros((len(self.rows), S.shape[0]))
        for rows, columns in structure.groups:
            slots = np.searchsorted(self.rows, rows)[:, None] + np.arange(len(columns))
            self.directions[slots[:, :, None], columns] = whitener(S[columns[:, None], columns])

    def whitened_for(self, hessian: Array) -> Array:
        """Scale the variables for the cost dK' hessian dK on the free entries. Returns its matrix in x.

        That has a unit diagonal, also for a variable that moves nothing.
        """
        on_free = self.jacobian()[np.ravel_multi_index(self.free, self.centre.shape)]
        curvature = on_free.T @ (on_free.T @ hessian).T
        sizes = np.sqrt(np.maximum(diagonal(curvature), 0.0))
        scale = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        self.directions *= scale[:, None]
        return curvature * outer(scale) + np.diag(sizes == 0)

    def box(self, middle: Array, half: Array) -> list[Cone]:
        """The cone of |K - middle| <= half, for the free entries whose half is finite."""
        limited = np.isfinite(half[self.free])
        places = tuple(axis[limited] for axis in self.free)
        slopes = self.jacobian()[np.ravel_multi_index(places, self.centre.shape)].tocoo()
        if not (count := int(limited.sum())):
            return []
        offset, half = (self.centre - middle)[places], half[places]
        # Each row is taken relative to the box, and to the distance from it.
        scale = 1 / np.where(half + np.abs(offset) > 0, half + np.abs(offset), 1.0)
        constant = np.concatenate([scale * (half - offset), scale * (half + offset)])
        values = scale[slopes.row] * slopes.data
        rows, columns = np.concatenate([slopes.row, count + slopes.row]), np.tile(slopes.col, 2)
        return [Cone("linear", 2 * count, constant, rows, columns, np.concatenate([-values, values]))]

    def jacobian(self) -> Any:
        """The sparse matrix that maps x to K - centre, row after row."""
        variable, column = np.nonzero(self.directions)
        places = self.rows[variable] * self.centre.shape[1] + column
        return scipy.sparse.csr_array(
            (self.directions[variable, column], (places, variable)), (self.centre.size, len(self.rows))
        )

    def gain(self, x: Array) -> Array:
        gain = self.centre.copy()
        np.add.at(gain, self.rows, x[:, None] * self.directions)
        return gain


class Square:
    """A quadratic with its square completed: bound(K) = least + E E', with E affine in the variables."""

    def __init__(self, quadratic: Quadratic, variables: GainVariables) -> None:
        free, half = divide(quadratic.cross, quadratic.S), root(quadratic.S)
        self.least = replace(quadratic, gain_variance=None).bound(free)
        self.offset = (variables.centre - free) @ half
        self.slopes = variables.directions @ half
        self.rows, self.count = variables.rows, len(variables.rows)
        # The first column of E that each variable moves.
        self.columns = np.zeros(len(self.rows), dtype=int)
        if quadratic.gain_variance is not None:
            self._add_gain_noise(variables, np.sqrt(quadratic.gain_variance))

    def _add_gain_noise(self, variables: GainVariables, sizes: Array) -> None:
        """diag((K o K) sizes^2) is E E' for an E whose row i has K[i] o sizes in columns of its own."""
        outputs = len(sizes)
        self.offset = np.hstack([self.offset, scipy.linalg.block_diag(*(variables.centre * sizes)[:, None, :])])
        self.slopes = np.vstack([self.slopes, variables.directions * sizes])
        self.columns = np.concatenate([self.columns, outputs * (1 + self.rows)])
        self.rows = np.tile(self.rows, 2)

    def coefficients(self, M: Array) -> tuple[Array, Array, Array, Array, Array]:
        """M E as a constant, and the row, column, variable and value of each coefficient."""
        picks = M[:, self.rows]
        row, term = np.nonzero(picks)
        values = picks[row, term, None] * self.slopes[term]
        width = self.slopes.shape[1]
        column = (self.columns[term, None] + np.arange(width)).ravel()
        return (
            M @ self.offset,
            np.repeat(row, width),
            column,
            np.repeat(term % max(self.count, 1), width),
            values.ravel(),
        )

    def schur_block(self, M: Array, corner: Array) -> Cone:
        """The cone of corner >= M E E' M'."""
        offset, row, column, variable, values = self.coefficients(M)
        height, side = len(M), sum(offset.shape)
        block = np.eye(side)
        block[:height, :height] = corner
        block[height:, :height] = offset.T
        return Cone("psd", side, block[triangle(side)], position(height + column, row), variable, values)

    def _ball(self, M: Array, room: float) -> Cone:
        """The Schur block of a scalar limit is a second-order cone, which solvers handle far faster."""
        offset, row, column, variable, values = self.coefficients(M)
        constant = np.concatenate([[np.sqrt(max(room, 0.0))], offset.ravel()])
        return Cone("soc", len(constant), constant, 1 + row * offset.shape[1] + column, variable, values)

    def cones(self, constraint: Constraint, level: float) -> list[Cone]:
        """The cones that hold the constraint's usage at or below `level`."""
        if constraint.usage(self.least) > level * MET:
            raise Unreachable
        M, least = constraint.M, sandwich(constraint.M, self.least)
        if constraint.kind == "trace":
            return [self._ball(M, level - float(trace(least)))]
        if constraint.kind == "variances" or len(M) == 1:
            rooms = level - diagonal(least)
            return [self._ball(row[None], room) for row, room in zip(M, rooms, strict=True) if row.any()]
        return [self.schur_block(M, level * np.eye(len(M)) - least)]


def nearest_program(curvature: Array, cones: Sequence[Cone]) -> tuple[Program, float]:
    """The least x' curvature x in the cones, and the factor that turns the program's variables into x."""
    largest = max((np.abs(cone.values).max(initial=0.0) for cone in cones), default=0.0) or 1.0
    scaled = [Cone(c.kind, c.side, c.constant, c.rows, c.columns, c.values / largest) for c in cones]
    if not scaled:
        # SCS takes no program without a constraint. |x_0| <= 1 is not active at the optimum, x = 0.
        scaled = [Cone("soc", 2, np.array([1.0, 0.0]), np.array([1]), np.array([0]), np.array([1.0]))]
    return Program(curvature, np.zeros(len(curvature)), scaled), 1 / largest


def program_size(constraints: Sequence[Constraint], structure: Structure) -> tuple[list[int], int]:
    """The sides of the PSD cones and the number of coefficients, without building any."""
    outputs, per_row = structure.mask.shape[1], structure.mask.sum(axis=1)
    sides = [len(c.M) + outputs for c in constraints if c.kind == "matrix" and len(c.M) > 1]
    entries = outputs * (per_row.sum() + sum((c.M != 0).sum(axis=0) @ per_row for c in constraints))
    return sides, int(entries)
