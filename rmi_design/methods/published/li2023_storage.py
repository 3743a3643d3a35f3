"""The H-infinity half of Li et al., inequalities (34) and (35), in an equivalent and smaller form.

(35) is block diagonal, so it splits into one inequality per disturbance. Each has the shape

    [[Pbar - rest, side], [*, corner]] >= 0,

where `side` and `corner` are affine in the gain and in the multipliers of (34). docs/methods/li2023.md
derives them.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from ...gains.backends import Backend
from ...gains.conic import Cone, Program, triangle
from ...gains.constraint import MET, Constraint
from ...gains.picker import Choice, NoGain, SolverFailure
from ...gains.quadratic import Quadratic
from ...gains.schur import GainVariables, Square, Unreachable
from ...gains.structure import Structure
from ...hinf.recursion import LABEL, inflate
from ...numerics.linalg import Array, largest_eigenvalue, root, sandwich, symmetric
from ...system.problem import Problem
from ...values.series import at

# Pbar is repaired and the gain is certified afterwards, so more digits would buy only time.
TOLERANCE = 1e-4
MARGINS = (1e-3, 1e-2, 1e-1)

# From the gain and the multipliers to (rest, side, corner).
Block = Callable[[Array, Array], tuple[Array, Array, Array]]


def _mirrored(lower: Array, side: int) -> Array:
    matrix = np.zeros((side, side))
    matrix[triangle(side)] = lower
    return matrix + np.tril(matrix, -1).T


class StoragePicker:
    """Minimises tr Pbar(k+1) + tr R(k+1) at each step, from P(0) = gamma^2 times the initial weight."""

    def __init__(self, problem: Problem, structure: Structure, backend: Backend) -> None:
        assert problem.hinf is not None
        self.system, self.structure, self.backend = problem.system, structure, backend
        self.gamma, self.weights = problem.hinf.gamma, problem.weights
        self.size = 2 * self.system.states.total
        backend.resolve([self.size + self.system.outputs.total] * 4, 4 * self.size**2)
        start = block_diag(*(self.weights.scale(name)[0] for name in ("state", "initial")))
        self.Pbar = start @ start.T / self.gamma**2
        self._scales = {name: self.weights.scale(name) for name in ("process", "bias", "sensor")}
        encoded = np.zeros(self.system.count, dtype=bool)
        for chain in self.system.links.chains:
            encoded[chain.nodes] = bool(chain.effects)
        encoded = encoded[self.system.outputs.owner]
        self._link = np.eye(len(encoded))[:, encoded] @ self.weights.scale("link", encoded)

    def _nonlinearity(self, k: int) -> tuple[Array, Array, Array]:
        """Each multiplicative term as pi c'. Returns the unit pi, the rows c', and which pi each c' uses."""
        system, rows, uses = self.system, [], []
        directions: list[Array] = []
        known: dict[tuple[int, bytes], int] = {}
        for node, _, M in (term for effect in system.effects for term in effect.random_gains(k)):
            place = np.eye(system.states.total)[:, system.states.index[node, : system.n]]
            u, s, _ = np.linalg.svd(M)
            pis = u[:, s > 1e-12 * s[0]]
            pis = pis * np.sign(pis[np.abs(pis).argmax(axis=0), np.arange(pis.shape[1])])
            key = (node, (pis.round(12) + 0.0).tobytes())
            if key not in known:
                known[key] = len(directions)
                directions += list(np.tile(place @ pis, (2, 1)).T)
            rows.append(np.hstack([pis.T @ M @ place.T, np.zeros((pis.shape[1], len(place)))]))
            uses.append(known[key] + np.arange(pis.shape[1]))
        term = np.repeat(np.arange(len(uses)), [len(use) for use in uses])
        pick = np.concatenate([np.zeros(0, dtype=int), *uses])
        c = np.vstack([np.zeros((0, self.size)), *rows])
        return np.reshape(directions, (-1, self.size)).T, c, np.stack([pick, term])

    def _blocks(self, k: int) -> tuple[list[Block], int]:
        system, n, zero = self.system, self.system.states.total, np.zeros((self.size, self.size))
        L = np.hstack([0 * at(system.L.dense, k), at(system.L.dense, k)])
        level = Constraint("matrix", L, LABEL)
        if level.usage(self.Pbar) >= 1:
            raise NoGain(level, self.Pbar)
        A, C = at(system.transition, k), at(system.C.dense, k)
        half = root(inflate(self.Pbar, L))
        moved, seen = block_diag(A, A) @ half, C @ half[n:]
        pis, c, (pick, term) = self._nonlinearity(k)
        # The gain and the multipliers act on these few directions only; the others add a constant.
        basis = np.linalg.qr(np.vstack([c @ half, seen]).T)[0]
        rest = sandwich(moved, np.eye(self.size) - basis @ basis.T)
        moved, seen, c = moved @ basis, seen @ basis, c @ half @ basis

        def lifted(matrix: Array) -> Array:
            return np.vstack([np.zeros(matrix.shape), matrix])

        def dynamics(K: Array, multipliers: Array) -> tuple[Array, Array, Array]:
            spread = multipliers[np.ix_(pick, pick)] * (term[:, None] == term)
            return rest, moved - lifted(K @ seen), np.eye(basis.shape[1]) - c.T @ spread @ c

        def output_noise(G: Array) -> Block:
            return lambda K, _: (zero, np.sqrt(3) / self.gamma * lifted(K @ G), np.eye(G.shape[1]))

        B, of_bias = at(system.process.gain.dense, k), self.weights.bias_sources
        F = np.hstack([B[:, ~of_bias] @ at(self._scales["process"], k), B[:, of_bias] @ at(self._scales["bias"], k)])
        F = np.tile(F, (2, 1)) / self.gamma
        blocks: list[Block] = [dynamics, lambda K, _: (F @ F.T, np.zeros((self.size, 0)), np.zeros((0, 0)))]
        # Rounding and bit errors give the same block, and it implies the sensor's when its gain is the larger.
        link, sensor = at(self._link, k), at(system.sensor.gain.dense, k) @ at(self._scales["sensor"], k)
        implied = link.size and largest_eigenvalue(sensor @ sensor.T - link @ link.T) <= 0
        blocks += [output_noise(G) for G in ([link] if implied else [link, sensor]) if G.size]
        if pis.size:
            blocks.append(lambda K, multipliers: (zero, pis, multipliers))
        return blocks, pis.shape[1]

    def _cone(self, block: Block, unpack: Callable[[Array], tuple[Array, Array]], count: int) -> Cone:
        """Pbar fills the first entries of the triangle. The few other variables are read off one by one."""

        def vector(x: Array) -> Array:
            rest, side, corner = block(*unpack(x))
            whole = np.block([[-rest, side], [side.T, corner]])
            return whole[triangle(len(whole))]

        constant = vector(np.zeros(count))
        slopes = np.array([vector(x) - constant for x in np.eye(count)]).reshape(count, len(constant)).T
        rows, columns = np.nonzero(slopes)
        own = np.arange(self.size * (self.size + 1) // 2)
        side = int(np.sqrt(2 * len(constant)))
        values = np.concatenate([slopes[rows, columns], np.ones(len(own))])
        return Cone("psd", side, constant, np.concatenate([rows, own]), np.concatenate([columns, count + own]), values)

    def _repaired(self, Pbar: Array, blocks: Sequence[Block], gain: Array, multipliers: Array) -> Array:
        """The solver's Pbar, raised by as much as it misses any inequality."""
        short = 0.0
        for block in blocks:
            rest, side, corner = block(gain, multipliers)
            if corner.size and np.linalg.eigvalsh(corner)[0] <= 0:
                raise NoGain(Constraint("matrix", np.eye(self.size), LABEL), Pbar)
            short = max(short, float(largest_eigenvalue(rest + side @ np.linalg.solve(corner, side.T) - Pbar)))
        return symmetric(Pbar) + short * np.eye(self.size)

    def pick(self, k: int, step: Quadratic, constraints: Sequence[Constraint]) -> Choice:
        blocks, terms = self._blocks(k)
        variables = GainVariables(self.structure, step.best_gain(self.structure), step.S)
        free = len(variables.rows)
        count = free + terms * (terms + 1) // 2

        def unpack(x: Array) -> tuple[Array, Array]:
            return variables.gain(x[:free]), _mirrored(x[free:count], terms)

        cones, square = [self._cone(block, unpack, count) for block in blocks], Square(step, variables)
        linear = np.concatenate([np.zeros(count), np.eye(self.size)[triangle(self.size)]])
        curvature = 2.0 * (np.arange(len(linear)) < free)
        failure = NoGain(Constraint("matrix", np.eye(self.size), LABEL), self.Pbar)
        closed = step.bound(variables.centre)
        failure = next((NoGain(c, closed) for c in constraints if c.usage(closed) > MET), failure)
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
            usages = [float(constraint.usage(bound)) for constraint in constraints]
            if max(usages, default=0.0) <= MET:
                self.Pbar = self._repaired(_mirrored(solution.x[count:], self.size), blocks, gain, multipliers)
                return Choice(gain, [bound], used_sdp=True, active=True)
        raise failure
