"""The error loop of a switching network: each leg's, in one mode of the legs' chain."""

from dataclasses import replace

import numpy as np

from ..bounds.switching.method import leg_problems, side_by_side
from ..loop import state_space as loops
from ..loop.modes import Modes
from ..numerics.linalg import Array
from ..system.problem import Problem
from .signals import Signals
from .window import Window


class ModalSignals:
    """Each kind of disturbance gets as many entries as the leg with the most of them has."""

    def __init__(self, problem: Problem) -> None:
        self.system = problem.system
        with_state = any(mode.state_drives_error for mode in self.system.each_mode)
        self.legs = [Signals(each, False, with_state) for each in leg_problems(problem, problem._unread)]
        kinds = np.unique(np.concatenate([leg.groups for leg in self.legs]))
        self.groups = np.repeat(
            kinds, [max(np.count_nonzero(leg.groups == kind) for leg in self.legs) for kind in kinds]
        )

    def _widened(self, leg: Signals, loop: loops.StateSpace) -> loops.StateSpace:
        earlier = np.tril(leg.groups[:, None] == leg.groups, -1).sum(axis=1)
        places = np.concatenate([np.arange(leg.size), leg.size + np.searchsorted(self.groups, leg.groups) + earlier])
        width, random = leg.size + len(self.groups), len(loop.same)
        placing = np.eye(width + random)[np.concatenate([places, width + np.arange(random)])]
        reads = loop.reads @ placing[: len(places), :width]
        return replace(loop, open=loop.open @ placing, seen=loop.seen @ placing, reads=reads)

    def window(self) -> Window:
        """Over the whole horizon."""
        switched = self.system.switched
        windows = [Window(leg, 0, self.system.horizon) for leg in self.legs]
        widened = [self._widened(leg, window.loop) for leg, window in zip(self.legs, windows, strict=True)]
        law = switched.stationary if self.system.clock.infinite else np.full(len(windows), 1 / len(windows))
        output, window = np.stack([each.output for each in windows], axis=1), windows[0]
        loop = loops.side_by_side(widened, side_by_side(self.system), Modes(law, switched.transition))
        # The certificate asks for a slack in every leg. One that the chain cannot be in does nothing, and so has it.
        there = (switched.possible(self.system.horizon) | self.system.clock.infinite)[..., None, None]
        window.loop, window.output = replace(loop, open=there * loop.open, seen=there * loop.seen), there * output
        return window

    def last_weight(self) -> Array:
        """L'L at the end of the horizon, given the leg before it."""
        outputs = np.array([(L := leg.output(self.system.horizon)).T @ L for leg in self.legs])
        return np.tensordot(self.system.switched.transition, outputs, 1)
