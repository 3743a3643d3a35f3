"""Each step's program, for a pass that sees no further than the step itself.

    minimise tr P_next    subject to the limits of this step, and the demands on the gain.

The forward pass solves these programs, and `Design.inequality` states the same ones.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...bounds.base import QuadraticMethod
from ...bounds.recursion import Pick, Trajectory
from ...bounds.terms.rule import Move
from ...gains.gain_constraints import GainConstraints
from ...gains.picker import Choice, Goal, NoGain
from ...gains.quadratic import Step
from ...hinf.certificate import best_certificate
from ...hinf.disturbances import ErrorLoop
from ...hinf.recursion import ForwardRiccati
from ...numerics.linalg import Array
from ..options import DesignOptions

# From k, the step, its goals and the demands on its gain, to the gain.
Choose = Callable[[int, Move, Sequence[Goal], GainConstraints], Choice]
# The level of the H-infinity recursion, and its terms' multipliers. An earlier release saved one number for them all.
Guide = tuple[float, list[float] | float]
NO_GAMMA = "Gamma has no block here: it is certified for the gains as a whole."


class Programs:
    """The first goal of a step is on the error's bound. With no end to time, k counts on through the periods.

    `start` is the method's state at k = 0, if that is not its own. `notes` say what a program leaves out.
    """

    def __init__(self, method: QuadraticMethod, options: DesignOptions, start: Array | None = None) -> None:
        self.method, self.options, self.start = method, options, start
        self.notes = [] if method.problem.hinf is None else [NO_GAMMA]

    def without_gamma(self) -> "Programs":
        """For gains that have broken gamma's recursion."""
        return Programs(self.method, self.options, self.start)

    def restart(self) -> None:
        """Forget the gains that were accepted."""

    def goals(self, k: int, step: Step) -> list[Goal]:
        return [Goal(step, self.method.constraints(k + 1))]

    def neighbours(self, k: int, previous: Array | None) -> list[Array]:
        """The gains from which this one may differ only by the gain limit's `change`."""
        return [] if previous is None else [previous]

    def accept(self, choice: Choice) -> None:
        """Move on with this gain."""

    def picking(self, choose: Choose) -> Pick:
        """What takes each step of one pass, from k = 0."""
        self.restart()
        previous = None

        def pick(k: int, move: Move) -> tuple[Array, Array]:
            nonlocal previous
            demands = self.options.demands(self.method.problem, k, self.neighbours(k, previous))
            self.accept(choice := choose(k, move, self.goals(k, move.step), demands))
            previous = choice.gain
            return choice.gain, choice.bounds[0]

        return pick


def suited_multipliers(loop: ErrorLoop, gamma: float, closed: Trajectory) -> list[float]:
    """For gamma's bounded terms: those of the closed-form gains if they have a gamma, else the optimiser's first."""
    certificate = None if closed.stopped or not loop.terms else best_certificate(loop, closed.own_gains)
    if certificate is None or certificate.level() == np.inf:
        return loop.requirement(gamma, min(loop.stride, loop.system.horizon)).first_multipliers().tolist()
    return certificate.multipliers.tolist()


class Weighted(Programs):
    """With the H-infinity recursion in Y, at the level and the multipliers of `guide`:

    minimise tr P_next / (its least) + weight tr Y_next / (its least)    subject also to L Y_next L' < I.
    """

    def __init__(self, plain: Programs, loop: ErrorLoop, guide: Guide, weight: float) -> None:
        super().__init__(plain.method, plain.options, plain.start)
        self.loop, self.gamma, self.weight, self.notes = loop, guide[0], weight, []
        self._multipliers = np.resize(guide[1] or 1.0, loop.terms)

    def restart(self) -> None:
        self._energy = ForwardRiccati(self.loop, self.gamma, multipliers=self._multipliers)

    def goals(self, k: int, step: Step) -> list[Goal]:
        energy, errors = self._energy, self.loop.errors
        # No gain has vouched for Y(0), nor for the bounded terms' output, which may read the state.
        if (k == 0 or self.loop.terms) and not energy.holds():
            raise NoGain(energy.constraint(k), energy.Y[errors, errors])
        return [*super().goals(k, step), Goal(energy.step(), [energy.constraint(k + 1)], self.weight)]

    def accept(self, choice: Choice) -> None:
        self._energy.accept(choice.gain, choice.bounds[1])
