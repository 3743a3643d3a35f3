"""The H-infinity half of Li et al., inequalities (34) and (35), in an equivalent and smaller form.

Pbar is the inverse of the storage matrix of eta = [x; e]. (35) is block diagonal, so it splits into one
inequality per disturbance. Each has the shape

    [[Pbar(k+1) - rest, side], [side', corner]] >= 0,

where `side` and `corner` are affine in the gain and in the multipliers of (34). docs/methods/li2023.md
derives them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ..bounds.base import OwnStatement
from ..gains.constraint import MET, Constraint
from ..gains.picker import Choice, NoGain, SolverFailure
from ..gains.quadratic import Quadratic
from ..gains.solvers.backends import Backend
from ..gains.solvers.conic import Cone, Program, triangle
from ..gains.solvers.schur import GainVariables, Square, Unreachable
from ..gains.structure import Structure
from ..model.requirements import HINF_LABEL
from ..numerics.clock import at
from ..numerics.linalg import Array, inflate, largest_eigenvalue, root, sandwich, symmetric
from ..system.problem import Problem
from ..system.system import System

# Pbar is repaired and the gain is certified afterwards, so more digits would buy only time.
TOLERANCE = 1e-4
MARGINS = (1e-3, 1e-2, 1e-1)


class SchurParts(NamedTuple):
    rest: Array
    side: Array
    corner: Array


# One inequality, from the gain and the multipliers.
StorageInequality = Callable[[Array, Array], SchurParts]


@dataclass(frozen=True)
class NoiseFactors:
    """The multiplicative noise as sum_r xi_r sum_a pi_a c_a' eta.

    `directions` has the distinct unit pi as columns. Row a of `rows` is c_a', which goes with the direction
    `direction_of[a]` and the noise `noise_of[a]`.
    """

    directions: Array
    rows: Array
    direction_of: Array
    noise_of: Array


def _mirrored(lower: Array, side: int) -> Array:
    """A symmetric matrix from its lower triangle."""
    matrix = np.zeros((side, side))
    matrix[triangle(side)] = lower
    return matrix + np.tril(matrix, -1).T


def _into_error(matrix: Array) -> Array:
    """[0; matrix]: the gain acts on the error's half of eta."""
    return np.vstack([np.zeros(matrix.shape), matrix])


def _column_space(M: Array) -> Array:
    """An orthonormal basis, with signs fixed so that equal spaces give equal bases."""
    u, s, _ = np.linalg.svd(M)
    basis = u[:, s > 1e-12 * s[0]]
    leading = basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])]
    return basis * np.sign(leading)


def noise_factors(system: System, k: int) -> NoiseFactors:
    size = system.states.total
    directions: list[Array] = []
    rows = [np.zeros((0, 2 * size))]
    direction_of: list[int] = []
    noise_of: list[int] = []
    first_direction: dict[tuple[int, bytes], int] = {}
    factors = [factor for term in system.state_gains for factor in term.factors(k)]
    for noise, (node, _, M) in enumerate(factors):
        place = np.eye(size)[:, system.states.index[node, : len(M)]]
        pis = _column_space(M)
        # Noises that act along the same directions share their multipliers. Adding 0.0 turns -0.0 into 0.0.
        key = (node, (pis.round(12) + 0.0).tobytes())
        if key not in first_direction:
            first_direction[key] = len(directions)
            directions += list(np.tile(place @ pis, (2, 1)).T)
        count = pis.shape[1]
        rows.append(np.hstack([pis.T @ M @ place.T, np.zeros((count, size))]))
        direction_of += range(first_direction[key], first_direction[key] + count)
        noise_of += [noise] * count
    return NoiseFactors(
        np.reshape(directions, (-1, 2 * size)).T, np.vstack(rows), np.array(direction_of, int), np.array(noise_of, int)
    )


class StoragePicker:
    """Minimises tr Pbar(k+1) + tr R(k+1) at each step, from P(0) = gamma^2 times the initial weight."""

    def __init__(self, problem: Problem, structure: Structure, backend: Backend) -> None:
        assert problem.hinf is not None
        self.system, self.structure, self.backend = problem.system, structure, backend
        self.gamma, self.weights = problem.hinf.gamma, problem.weights
        self.size = 2 * self.system.states.total
        backend.resolve([self.size + self.system.outputs.total] * 4, 4 * self.size**2)
        start = scipy.linalg.block_diag(*(self.weights.scale(name)[0] for name in ("state", "initial")))
        self.Pbar = start @ start.T / self.gamma**2
        self._scales = {name: self.weights.scale(name) for name in ("process", "bias", "sensor")}
        encoded = self.system.links.per_output(lambda chain: bool(chain.errors), bool)
        self._link = np.eye(len(encoded))[:, encoded] @ self.weights.scale("link", encoded)

    def _dynamics(self, k: int, noise: NoiseFactors) -> StorageInequality:
        """eta's own part. With half half' = (Pbar^-1 - L'L)^-1:

        side = (diag(A, A) - [0; K] [0, C]) half,     corner = I - half' c' multipliers c half.
        """
        system = self.system
        L = at(system.L.dense, k)
        L = np.hstack([np.zeros(L.shape), L])
        level = Constraint("matrix", L, HINF_LABEL)
        if level.usage(self.Pbar) >= 1:
            raise NoGain(level, self.Pbar)
        half = root(inflate(self.Pbar, L))
        A = at(system.transition, k)
        moved = scipy.linalg.block_diag(A, A) @ half
        seen = at(system.C.dense, k) @ half[len(A) :]
        # The gain and the multipliers act on these few directions only; the others add a constant.
        basis = np.linalg.qr(np.vstack([noise.rows @ half, seen]).T)[0]
        rest = sandwich(moved, np.eye(self.size) - basis @ basis.T)
        moved, seen, c = moved @ basis, seen @ basis, noise.rows @ half @ basis
        same_noise = noise.noise_of[:, None] == noise.noise_of

        def inequality(K: Array, multipliers: Array) -> SchurParts:
            by_row = np.where(same_noise, multipliers[np.ix_(noise.direction_of, noise.direction_of)], 0.0)
            return SchurParts(rest, moved - _into_error(K @ seen), np.eye(basis.shape[1]) - c.T @ by_row @ c)

        return inequality

    def _process_noise(self, k: int) -> StorageInequality:
        """Pbar(k+1) >= F F' / gamma^2, where F is how w and the bias's noise enter eta."""
        B, of_bias = at(self.system.disturbance.gain.dense, k), self.weights.bias_sources
        F = np.hstack([B[:, ~of_bias] @ at(self._scales["process"], k), B[:, of_bias] @ at(self._scales["bias"], k)])
        F = np.tile(F, (2, 1)) / self.gamma
        parts = SchurParts(F @ F.T, np.zeros((self.size, 0)), np.zeros((0, 0)))
        return lambda K, multipliers: parts

    def _output_noises(self, k: int) -> list[StorageInequality]:
        """Pbar(k+1) >= 3 [0; K G] [0; K G]' / gamma^2, for each noise that enters the sample through G."""

        def through(G: Array) -> StorageInequality:
            zero, factor = np.zeros((self.size, self.size)), np.sqrt(3) / self.gamma
            return lambda K, multipliers: SchurParts(zero, factor * _into_error(K @ G), np.eye(G.shape[1]))

        link = at(self._link, k)
        sensor = at(self.system.sensor.gain.dense, k) @ at(self._scales["sensor"], k)
        # Rounding and bit errors give the same inequality, and it implies the sensor's when its G is the larger.
        implied = link.size > 0 and largest_eigenvalue(sensor @ sensor.T - link @ link.T) <= 0
        return [through(G) for G in ([link] if implied else [link, sensor]) if G.size]

    def _inequalities(self, k: int, noise: NoiseFactors) -> dict[str, StorageInequality]:
        found = {"(35), state": self._dynamics(k, noise), "(35), process noise": self._process_noise(k)}
        found |= {f"(35), output noise {j + 1}": each for j, each in enumerate(self._output_noises(k))}
        if noise.directions.size:
            # multipliers >= pi' P(k+1) pi.
            zero = np.zeros((self.size, self.size))
            found["(34)"] = lambda K, multipliers: SchurParts(zero, noise.directions, multipliers)
        return found

    def statement(self, k: int) -> OwnStatement:
        noise = noise_factors(self.system, k)
        free, directions = len(self.structure.free[0]), noise.directions.shape[1]
        multipliers = directions * (directions + 1) // 2

        def unpack(x: Array) -> tuple[Array, Array]:
            gain = np.zeros(self.structure.mask.shape)
            gain[self.structure.free] = x[:free]
            return gain, _mirrored(x[free:], directions)

        inequalities = self._inequalities(k, noise).items()
        cones = {name: self._cone(inequality, unpack, free + multipliers) for name, inequality in inequalities}
        return OwnStatement(self.size, multipliers, cones)

    def _cone(self, inequality: StorageInequality, unpack: Callable[[Array], tuple[Array, Array]], count: int) -> Cone:
        """The variables are `count` for the gain and the multipliers, then the triangle of Pbar.

        Pbar fills the first entries of the cone's triangle. The few other coefficients are read off one by one.
        """

        def entries(x: Array) -> Array:
            rest, side, corner = inequality(*unpack(x))
            whole = np.block([[-rest, side], [side.T, corner]])
            return whole[triangle(len(whole))]

        constant = entries(np.zeros(count))
        slopes = np.array([entries(x) - constant for x in np.eye(count)]).reshape(count, len(constant)).T
        rows, columns = np.nonzero(slopes)
        of_Pbar = np.arange(self.size * (self.size + 1) // 2)
        return Cone(
            "psd",
            side=int(np.sqrt(2 * len(constant))),
            constant=constant,
            rows=np.concatenate([rows, of_Pbar]),
            columns=np.concatenate([columns, count + of_Pbar]),
            values=np.concatenate([slopes[rows, columns], np.ones(len(of_Pbar))]),
        )

    def _level_failure(self, Pbar: Array) -> NoGain:
        return NoGain(Constraint("matrix", np.eye(self.size), HINF_LABEL), Pbar)

    def _repaired(
        self, Pbar: Array, inequalities: Sequence[StorageInequality], gain: Array, multipliers: Array
    ) -> Array:
        """The solver's Pbar, raised by as much as it misses any inequality."""
        shortfall = 0.0
        for inequality in inequalities:
            rest, side, corner = inequality(gain, multipliers)
            if corner.size and np.linalg.eigvalsh(corner)[0] <= 0:
                raise self._level_failure(Pbar)
            needed = rest + side @ np.linalg.solve(corner, side.T)
            shortfall = max(shortfall, float(largest_eigenvalue(needed - Pbar)))
        return symmetric(Pbar) + shortfall * np.eye(self.size)

    def pick(self, k: int, step: Quadratic, constraints: Sequence[Constraint]) -> Choice:
        noise = noise_factors(self.system, k)
        inequalities = list(self._inequalities(k, noise).values())
        variables = GainVariables(self.structure, step.best_gain(self.structure), step.S)
        free, directions = len(variables.rows), noise.directions.shape[1]
        count = free + directions * (directions + 1) // 2

        def unpack(x: Array) -> tuple[Array, Array]:
            return variables.gain(x[:free]), _mirrored(x[free:count], directions)

        cones = [self._cone(inequality, unpack, count) for inequality in inequalities]
        square = Square(step, variables)
        # The cost is |gain's variables|^2, which is tr R(k+1) up to a constant, plus tr Pbar(k+1).
        linear = np.concatenate([np.zeros(count), np.eye(self.size)[triangle(self.size)]])
        curvature = np.where(np.arange(len(linear)) < free, 2.0, 0.0)
        for margin in MARGINS:
            try:
                limits = [cone for constraint in constraints for cone in square.cones(constraint, 1 - margin)]
            except Unreachable:
                break
            solution = self.backend.solve(Program(curvature, linear, cones + limits, TOLERANCE))
            if solution.outcome == "infeasible":
                break
            if solution.x is None:
                raise SolverFailure(self.backend.last_used, solution)
            gain, multipliers = unpack(solution.x)
            bound = step.bound(gain)
            if all(constraint.usage(bound) <= MET for constraint in constraints):
                self.Pbar = self._repaired(_mirrored(solution.x[count:], self.size), inequalities, gain, multipliers)
                return Choice(gain, [bound], used_sdp=True, active=True)
        closed = step.bound(variables.centre)
        for constraint in constraints:
            if constraint.usage(closed) > MET:
                raise NoGain(constraint, closed)
        raise self._level_failure(self.Pbar)
