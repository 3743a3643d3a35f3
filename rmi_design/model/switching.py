"""Networks between which a Markov chain switches, as the user describes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import ceilings
from ..effects.base import Protocol
from ..errors import ProblemError, quoted
from ..numerics.linalg import Array
from ..values.series import Matrix, Series
from .network import Network
from .node import Node


def _laws(rows: Array, where: str, what: str) -> Array:
    sums = rows.sum(axis=-1, keepdims=True)
    if (rows < 0).any() or (np.abs(sums - 1) > 1e-9).any():
        found = f"the entry {rows.min():g}" if (rows < 0).any() else f"the sum {sums.flat[np.abs(sums - 1).argmax()]:g}"
        raise ProblemError(f"Switching, {where}: expected probabilities, and {what} to 1; found {found}")
    return rows / sums


@dataclass(frozen=True, eq=False)
class Switching:
    """A network that switches between modes by a Markov chain. The estimator is told the mode.

    The mode at k governs y(k) and the move from k to k + 1. A design has a gain for each mode of the sample, so its
    gains have the shape (N, modes, states, outputs). Its bounds and its gamma are on average over the chain.

    Parameters
    ----------
    networks : list of Network or Node
        One for each mode. They may differ in any matrix, coupling or channel. They have the same states, inputs,
        sensors and protocol, and the same x(0).
    transitions : matrix, shape (modes, modes)
        Entry [i, j] is the chance that mode j follows mode i.
    start : vector, shape (modes,), optional
        The chance of each mode at k = 0. The default is the stationary law.

    Examples
    --------
    >>> calm, gusty = (rmi.Node(A=0, C=1, Q=size, R=1) for size in (1, 9))
    >>> problem = rmi.Problem(rmi.Switching([calm, gusty], [[0, 1], [1, 0]]), 4)
    >>> rmi.synthesize(problem).gains[-1].ravel().round(2)
    array([0.9, 0.5])
    """

    networks: Sequence[Network]
    transitions: Matrix
    start: Matrix | None = None

    def __post_init__(self) -> None:
        listed = isinstance(self.networks, list | tuple)
        if not (listed and all(isinstance(each, Network | Node) for each in self.networks)):
            raise ProblemError(f"Switching, networks: expected a list of networks, found {quoted(self.networks)}")
        if not 0 < (count := len(self.networks)) <= ceilings.MODES:
            raise ProblemError(f"Switching, networks: expected a list of 1 to {ceilings.MODES} networks, found {count}")
        vars(self)["networks"] = [Network([each]) if isinstance(each, Node) else each for each in self.networks]
        transitions = Series(self.transitions, "Switching, transitions").matrix(count, count)[0]
        vars(self)["transitions"] = _laws(transitions, "transitions", "each row to sum")
        if self.start is not None:
            vars(self)["start"] = _laws(Series(self.start, "Switching, start").vector(count)[0], "start", "them to sum")

    @property
    def protocol(self) -> Protocol | None:
        """That of every mode."""
        return self.networks[0].protocol

    def _link_count(self) -> int:
        return self.networks[0]._link_count()

    def _intervals(self) -> set[int]:
        return self.networks[0]._intervals()

    def _with_effects(self, change: Callable[[Any], Any]) -> "Switching":
        return self._with_networks(lambda network: network._with_effects(change))

    def _with_networks(self, change: Callable[[Network], Network]) -> "Switching":
        return replace(self, networks=list(map(change, self.networks)))

    def __repr__(self) -> str:
        return f"Switching({len(self.networks)} modes of {len(self.networks[0].nodes)} nodes)"
