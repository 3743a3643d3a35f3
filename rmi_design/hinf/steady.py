"""The H-infinity level of gains that repeat for ever, from zero initial error.

The proof is a storage matrix Pi > 0 that one period of the backward recursion takes to R(Pi) < Pi, with every room
positive definite. Summing that inequality over time bounds the output's energy, and shows the loop stable.

Pi is found by policy iteration: for a fixed reaction d = G eta of the disturbance the recursion is linear, and
each solution gives a worse reaction. The iterates rise to the least solution, or break a room if there is none.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from ..numerics.fixed_point import MomentMap, invariant, is_definite, lyapunov, own_sizes, with_margin
from ..numerics.linalg import Array, symmetric
from ..numerics.threads import scipy_on_one_thread
from .certificate import BackwardStage, Certificate
from .loop import ErrorLoop

POLICIES = 40


class SteadyCertificate(Certificate):
    precision = 1e-7

    def __init__(self, loop: ErrorLoop, gains: Array) -> None:
        super().__init__(loop, gains)
        self._steps = list(self._backwards())
        self._random = len(self._steps[0].same) > 0 or loop.system.gain_noise > 0
        # A storage that proves a level is a start from below for every lower level, unless its cost grows with it.
        self._proved: tuple[float, Array | None] = (np.inf, None)

    def _carry(self, reactions: Sequence[Array]) -> Array:
        """The transpose of eta's mean transition over the period."""
        size = self.loop.size
        loops = (step.mean[:, :size] + step.mean[:, size:] @ G for step, G in zip(self._steps, reactions, strict=True))
        return reduce(np.matmul, loops).T

    def _newton_step(self, storage: Array, image: Array, reactions: Sequence[Array]) -> Array | None:
        """With no random gain, the linear recursion is one Lyapunov equation."""
        change = lyapunov(self._carry(reactions), with_margin(image, 1e-10) - storage, np.sqrt(own_sizes(image)))
        return None if change is None else storage + change

    def _under(self, reactions: Sequence[Array], gamma: float) -> MomentMap:
        """One period backwards under these reactions, the last step's first."""
        closed = [np.vstack([np.eye(self.loop.size), G]) for G in reactions]
        carry = self._carry(reactions)

        def period(storage: Array) -> tuple[Array, Array]:
            for step, G, each in zip(self._steps, reactions, closed, strict=True):
                storage = each.T @ step.pulled_back(storage) @ each + step.cost(gamma) - gamma**2 * G.T @ G
            return symmetric(storage), carry

        return period

    @cached_property
    def _passive(self) -> Array | None:
        """The storage for disturbances that do not react."""
        still = [np.zeros((len(self.loop.groups), self.loop.size))] * len(self._steps)
        return invariant(self._under(still, 0.0), np.zeros((self.loop.size,) * 2))

    def white_level(self) -> float:
        with np.errstate(all="ignore"):
            return np.inf if self._passive is None else self._white_from(self._passive)[0] ** 0.5

    def stages(self, gamma: float) -> list[BackwardStage] | None:
        """The proof that the gain is below gamma, the last step first; None if there is none."""
        with scipy_on_one_thread(self.loop.size):
            return self._by_policy_iteration(gamma)

    def _by_policy_iteration(self, gamma: float) -> list[BackwardStage] | None:
        if self._passive is None:
            return None
        level, storage = self._proved
        if gamma > level or storage is None or self.loop.uncertainty is not None:
            storage = self._passive
        for attempt in range(POLICIES):
            stages: list[BackwardStage] = []
            if (pulled := self._pull_back(storage, gamma, stages)) is None:
                return None
            image, _ = pulled
            if is_definite(storage - image) and is_definite(storage):
                self._proved = gamma, storage
                return stages
            if self.white:
                return None
            reactions = [np.linalg.solve(stage.room, stage.coupling) for stage in stages]
            if self._random or attempt >= POLICIES // 2:
                risen = invariant(self._under(reactions, gamma), storage, iterations=40)
            else:
                risen = self._newton_step(storage, image, reactions)
            if risen is None:
                return None
            storage = risen
        return None

    def _log_det(self, gamma: float) -> float | None:
        """The rooms do not close at the level here, so this tells only whether there is a proof."""
        with np.errstate(all="ignore"):
            return None if self.stages(gamma * (1 + self.precision / 2)) is None else 0.0
