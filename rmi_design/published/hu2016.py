"""Hu, Wang, Liu and Gao: "A variance-constrained approach to recursive state estimation for
time-varying complex networks with missing measurements". Equations (19) and (20)."""

from typing import ClassVar

import numpy as np

from ..bounds.base import masked
from ..bounds.terms.rule import Move
from ..gains.quadratic import Quadratic
from ..lowering.view import Sample
from ..numerics.clock import at
from ..numerics.linalg import Array, sandwich, trace
from .paper import Paper, finite, petersen


def best_gamma(A: Array, P: Array, F: Array, remainder: Array) -> Array:
    """The gamma that minimises the trace of (19), which is convex in it: bisect on the derivative."""
    values, vectors = np.linalg.eigh(finite(sandwich(F, P)))
    growth = ((A @ P @ F.T @ vectors) ** 2).sum(axis=-2)
    top = 1 / np.maximum(values[..., -1], 1e-100)
    low, high = np.full(top.shape, -40.0), np.full(top.shape, -1e-6)
    for _ in range(32):
        middle = (low + high) / 2
        gamma = (top * np.exp(middle))[..., None]
        rising = (growth * (gamma / (1 - gamma * values)) ** 2).sum(axis=-1) > remainder
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return top * np.exp(high)


class Hu2016(Paper):
    key = "hu2016"
    cite = "Hu et al. 2016"
    covers = frozenset({"fading", "nonlinear"})
    defaults: ClassVar[dict[str, float | None]] = {"epsilon": 0.2, "gamma": None}

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        assert sample is not None
        system, links = self.system, self.system.links
        slopes, left, right = map(system.square.dense, self.linearization(k, sample.estimate))
        A = at(system.transition, k) + slopes
        noise = at(system.process.dense, k)
        # (19): P- = A (P^-1 - gamma F'F)^-1 A' + G G' / gamma + Q
        if left.any():
            if "gamma" in self.scalars:
                gamma = self.admissible("gamma", k, sandwich(right, bound))
            else:
                gamma = best_gamma(A, bound, right, trace(left))
            bound = petersen(bound, right, gamma)
            noise = noise + left / gamma[..., None, None]
        predicted = sandwich(A, bound) + noise
        # (20): the fading's variance times C E[x x'] C' joins the sensor noise.
        second = system.square.blocks(self.state_moment("epsilon", predicted, sample.prediction))
        V = links.square.dense(links.moments(k + 1, second).inside)
        H, V = masked(at(links.H.dense, k + 1), usable, V)
        return Move(Quadratic(predicted, H, V))
