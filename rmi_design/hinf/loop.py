"""The error as a linear system driven by the disturbances: what H-infinity design and analysis share.

A term with |r| <= |E eta| becomes one more disturbance, sqrt(multiplier) r, and one more output,
gamma sqrt(multiplier) E eta. That output's energy covers the disturbance's, so any multiplier gives an upper
bound on gamma.
"""

from copy import copy

import numpy as np

from ..errors import ProblemError
from ..numerics.linalg import Array
from ..system.problem import Problem
from .coverage import has_uncertainty, in_white_sense, obstacle
from .signals import WINDOW, Signals
from .window import Window


class ErrorLoop(Signals):
    def __init__(self, problem: Problem, nominal: bool = False) -> None:
        if reason := obstacle(problem):
            raise ProblemError(f"H-infinity cannot be certified here: {reason}")
        super().__init__(problem, nominal)
        self.white = in_white_sense(problem)
        self.multiplier = 1.0
        self._window: Window | None = None

    def penalised(self, k: int, gamma: float) -> Array:
        """L, and under it the uncertainty's output at this level."""
        if self.uncertainty is None or (k == self.system.horizon and not self.system.clock.endless):
            return self.output(k)
        return np.vstack([self.output(k), gamma * np.sqrt(self.multiplier) * self.uncertainty.reads(k, self.size)])

    def scaled(self, multiplier: float) -> "ErrorLoop":
        loop = copy(self)
        loop.multiplier, loop._window = multiplier, None
        return loop

    def window(self, k: int) -> Window:
        """The window that holds step k."""
        first = k % self.system.horizon // WINDOW * WINDOW
        if self._window is None or self._window.first != first:
            self._window = Window(self, self.multiplier, first, min(WINDOW, self.system.horizon - first))
        return self._window

    def assumptions(self) -> list[str]:
        system, texts = self.system, []
        if self.with_state and (system.has_input or system.inputs.count):
            texts.append("In gamma, the known input counts as a disturbance, because the state drives the error.")
        if has_uncertainty(system) or any(term.uncertain for term in system.state_gains):
            texts.append("Gamma is an upper bound over everything that the stated uncertainty admits.")
        return texts
