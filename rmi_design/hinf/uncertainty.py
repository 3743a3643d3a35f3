"""Terms r of the error loop that are known only by |r| <= |E eta|: a sector's remainder, an interval's deviation."""

import numpy as np

from ..numerics.linalg import Array
from ..system.system import System


class Uncertainty:
    """r enters eta through `into`. `slope` is the known part of f, to be added to the transition."""

    def __init__(self, system: System, size: int) -> None:
        self.system, stack = system, system.links.stack.total
        # A plant state's column, in the error and (if eta has one) in the state.
        self._places = np.tile(np.eye(stack)[:, system.plant], (size // stack, 1))
        spreads, centres = np.zeros((2, system.count, system.n, system.n))
        has_f = np.zeros(system.count, dtype=bool)
        for f, nodes in system.f.groups:
            spreads[nodes], centres[nodes], has_f[nodes] = f.spread, f.centre, True
        self.slope = system.on_plant(system.plant_square.dense(centres))
        self._spread = system.plant_square.dense(spreads)
        moved = np.any([np.any(self._maps(k), axis=2) for k in range(system.coupling.steps)], axis=0)
        moved[0] = np.repeat(has_f, system.n)
        self._moved = moved
        self.into = np.hstack([self._places[:, rows] for rows in moved])

    def _maps(self, k: int) -> Array:
        unknown = [effect for effect in self.system.effects if not effect.white]
        return np.array([self._spread, *(E for effect in unknown for E in effect.directions(k))])

    def reads(self, k: int) -> Array:
        """E. It reads the first block of eta: the error for f, and the state for a coupling."""
        rows = self._maps(k)[self._moved]
        whole = np.zeros((len(rows), len(self._places)))
        whole[:, self.system.plant] = rows
        return whole
