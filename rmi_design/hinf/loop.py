"""The error as a linear system driven by the disturbances: what H-infinity design and analysis share.

A term with |r| <= |E eta| becomes one more disturbance, at the price gamma^2 multiplier |r|^2, and adds
gamma^2 multiplier |E eta|^2 to the output's energy. That covers the price, so any multiplier gives an upper bound
on gamma.
"""

from copy import copy

import numpy as np

from ..effects.terms import LinkError
from ..errors import ProblemError
from ..loop.bounded_real import Supply
from ..numerics.linalg import Array
from ..system.problem import Problem
from .coverage import has_modes, has_uncertainty, in_white_sense, obstacle
from .modal import ModalSignals
from .signals import UNCERTAINTY, WINDOW, Signals
from .window import Window

LINK_ERRORS = "In gamma, all that a link adds counts as a disturbance ({}), even a clipped part or an attack."


class ErrorLoop(Signals):
    def __init__(self, problem: Problem, nominal: bool = False) -> None:
        if reason := obstacle(problem):
            raise ProblemError(f"H-infinity cannot be certified here: {reason}")
        super().__init__(problem, nominal)
        self.white = in_white_sense(problem)
        self.multiplier = 1.0
        # A period is solved as a whole. Otherwise one window is kept, which the scaled copies share.
        self.in_modes = not nominal and has_modes(self.system)
        self.stride = self.system.horizon if self.system.clock.infinite or self.in_modes else WINDOW
        self._windows: dict[int, Window] = {}
        self._modal = None if self.system.switched is None else ModalSignals(problem)
        if self._modal is not None:
            self.groups, self.width = self._modal.groups, self.size + len(self._modal.groups)
            self._windows[0] = self._modal.window()

    @property
    def last_weight(self) -> Array:
        """On eta at the end of the horizon."""
        L = self.output(self.system.horizon)
        return L.T @ L if self._modal is None else self._modal.last_weight()

    def penalised(self, k: int, gamma: float) -> Array:
        """L, and under it the uncertainty's output at this level."""
        if self.uncertainty is None or (k == self.system.horizon and not self.system.clock.infinite):
            return self.output(k)
        return np.vstack([self.output(k), gamma * np.sqrt(self.multiplier) * self.uncertainty.reads(k, self.size)])

    def scaled(self, multiplier: float) -> "ErrorLoop":
        loop = copy(self)
        loop.multiplier = multiplier
        return loop

    @property
    def prices(self) -> Array:
        """Of each entry of d, over gamma^2."""
        return np.where(self.groups == UNCERTAINTY, self.multiplier, 1.0)

    @property
    def within(self) -> Array | None:
        """In the white sense, 1 between disturbances of one kind."""
        return (self.groups[:, None] == self.groups).astype(float) if self.white else None

    def supply(self, window: Window, gamma: float) -> Supply:
        costs = window.output if window.penalty is None else window.output + gamma**2 * self.multiplier * window.penalty
        return Supply(costs, gamma**2 * self.prices, self.within)

    def window(self, k: int) -> Window:
        """The window that holds step k."""
        first = k % self.system.horizon // self.stride * self.stride
        if first not in self._windows:
            self._windows.clear()
            self._windows[first] = Window(self, first, min(self.stride, self.system.horizon - first))
        return self._windows[first]

    def whole(self) -> Window:
        """All the steps as one window."""
        return self.window(0) if self.system.horizon <= self.stride else Window(self, 0, self.system.horizon)

    def assumptions(self) -> list[str]:
        system, texts = self.system, []
        if self.with_state and (system.has_input or system.inputs.count):
            texts.append("In gamma, the known input counts as a disturbance, because the state drives the error.")
        errors = [term for term in system.terms if isinstance(term, LinkError) and term.disturbances]
        if errors:
            texts.append(LINK_ERRORS.format(", ".join(dict.fromkeys(term.source for term in errors))))
        if any(getattr(term, "overhears", False) for term in errors) and not self.window(0).loop.plain:
            texts.append("In gamma, an attack does not react to the losses and random gains of its own step.")
        if has_uncertainty(system) or any(term.uncertain for term in system.state_gains):
            texts.append("Gamma is an upper bound over everything that the stated uncertainty admits.")
        if self.in_modes:
            texts.append(
                "Gamma is an upper bound: it holds on average, for a disturbance that knows each step's modes."
            )
        return texts
