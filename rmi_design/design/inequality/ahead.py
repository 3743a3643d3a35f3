"""One step's program for gains that were chosen together.

With the other gains fixed, the mean trace is tr(Lambda P(k+1)) and a constant, for the cost-to-go Lambda. Gamma holds
exactly if Y(k+1) < Pi(k+1)^-1, where Y holds the past and Pi the future. All else that the gain was chosen for, such as
the limits of later steps, enters as a price on it.
"""

from dataclasses import replace

import numpy as np

from ...bounds.base import QuadraticMethod
from ...bounds.terms.loop import variance_loop
from ...bounds.terms.method import TermMethod
from ...gains.constraint import Constraint
from ...gains.quadratic import Quadratic
from ...hinf.loop import ErrorLoop
from ...hinf.recursion import ForwardRiccati
from ...loop.bounded_real import periodic_storage, pull_back
from ...model.requirements import HINF_LABEL
from ...numerics.linalg import Array, diagonal, root
from ...optimiser.path import start
from ..needs import PRESSING, fits_optimiser

# Y rises to its periodic solution. Short of that, its block is only a little wider than it might be.
SETTLING_STEPS = 300


class LookingAhead:
    def __init__(self, method: QuadraticMethod, gains: Array, k: int, step: Quadratic) -> None:
        self.method, self.gains, self.k, self.step = method, gains, k, step
        self.weight = self._cost_to_go()
        # The gradient of each part of a limit that presses.
        self._normals: list[Array] = []

    def _cost_to_go(self) -> Array:
        method, size = self.method, self.gains.shape[1]
        if not (isinstance(method, TermMethod) and fits_optimiser(method)):
            return np.eye(size)
        variance = variance_loop(method)
        if (point := start(variance, np.zeros(self.gains.shape[1:], dtype=bool), self.gains)) is None:
            return np.eye(size)
        weight = point.cost_to_go(np.eye(variance.states))[self.k]
        weight = weight if method.law is None else np.tensordot(method.law, weight, 1)
        # The last step's past states cost nothing, but the program must still decide their gains.
        return weight + np.diag(np.arange(size) >= variance.states) * 1e-2

    def _gradient(self, step: Quadratic, weight: Array) -> Array:
        """Of tr(weight step(K)) at the design's gain."""
        gain = self.gains[self.k]
        gradient = 2 * weight @ (gain @ step.S - step.cross)
        return (
            gradient
            if step.gain_variance is None
            else gradient + 2 * diagonal(weight)[:, None] * gain * step.gain_variance
        )

    def pressing(self, step: Quadratic, limit: Constraint) -> Constraint:
        """The limit with each part that presses drawn in to what the gain uses, since a barrier stops short of it."""
        usages, rows = limit.parts(step.bound(self.gains[self.k]))
        presses = usages > PRESSING
        if not presses.any():
            return limit
        self._normals += [self._gradient(step, part.T @ part) for part in rows[presses]]
        return replace(limit, M=np.vstack(list(rows / np.sqrt(np.where(presses, usages, 1.0))[:, None, None])))

    def gamma_step(self) -> tuple[Quadratic, Constraint] | None:
        """Y(k+1) as a function of the gain, and the limit Pi(k+1)^-1 on it. None unless that is all of gamma."""
        problem, gains = self.method.problem, self.gains
        assert problem.hinf is not None
        loop = ErrorLoop(problem)
        window = loop.whole()
        if loop.white or loop.uncertainty is not None or not window.loop.plain:
            return None
        closed, supply = window.loop.closed(gains), loop.supply(window, problem.hinf.gamma)
        last, settling = loop.output(len(gains)), 0
        if window.loop.periodic:
            storage, settling = periodic_storage(closed, supply), -(-SETTLING_STEPS // len(gains)) * len(gains)
        else:
            storage = pull_back(closed, supply, last.T @ last)
        energy = ForwardRiccati(loop, problem.hinf.gamma).after(gains, settling + self.k)
        if storage is None or energy is None:
            return None
        return energy.step(), Constraint("matrix", root(storage.matrices[self.k + 1]).T, HINF_LABEL)

    def price(self) -> Array:
        """Minus what is left of the cost's gradient once the limits that press have taken their part."""
        from scipy.optimize import nnls

        mask, gradient = self.method.structure.mask, self._gradient(self.step, self.weight)
        if self._normals:
            normals = np.array(self._normals)
            gradient = gradient + np.tensordot(nnls(normals[:, mask].T, -gradient[mask])[0], normals, 1)
        return -gradient
