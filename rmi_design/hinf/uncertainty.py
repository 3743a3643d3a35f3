"""Terms r of the error loop that are known only by |r| <= |E eta|: a sector's remainder, an uncertain gain."""

import numpy as np

from ..numerics.linalg import Array
from ..system.system import System


class Uncertainty:
    """r enters the current state through `into`. `slope` is the known part of f, to be added to the transition.

    E reads the first block of eta. That is the error for f, and the state for an uncertain gain; the two are
    never combined.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        spreads, centres = np.zeros((2, *system.square.block_shape))
        moved = np.zeros(system.states.index.shape, dtype=bool)
        for f, nodes in [] if system.f is None else system.f.groups:
            spreads[nodes, : f.size, : f.size] = f.spread
            centres[nodes, : f.size, : f.size] = f.centre
            moved[nodes, : f.size] = True
        rows = system.states.flatten(moved)
        self.slope = system.square.dense(centres)
        self._sector = (np.eye(len(rows))[:, rows], system.square.dense(spreads)[rows])
        self.count = self.into(0).shape[1]

    def _factors(self, k: int) -> list[tuple[Array, Array]]:
        return [self._sector, *(pair for term in self.system.uncertain_gains for pair in term.factors(k))]

    def into(self, k: int) -> Array:
        return np.hstack([G for G, _ in self._factors(k)])

    def reads(self, k: int, size: int) -> Array:
        """E, for an eta of this size."""
        rows = np.vstack([E for _, E in self._factors(k)])
        return np.pad(rows, ((0, 0), (0, size - rows.shape[1])))

    def seen(self, k: int) -> Array:
        """How r enters the sample."""
        outputs = self.system.outputs.total
        parts = [np.zeros((outputs, self._sector[0].shape[1]))]
        for term in self.system.uncertain_gains:
            factor = term.output_factor(k)
            parts.append(np.zeros((outputs, sum(G.shape[1] for G, _ in term.factors(k)))) if factor is None else factor)
        return np.hstack(parts)
