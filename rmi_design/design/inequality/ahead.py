"""Each step's program, for a pass that looks ahead. With the other gains fixed, it is

    minimise tr(W P_next) + penalty    subject to the limits of this step, Y_next < Pi^-1, and the demands on the gain.

W is the cost-to-go, with the limits of later steps at their prices, and Pi is gamma's storage. Both come from one
backward pass under the optimiser's gains. A requirement that has no block enters the cost at its price.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ...bounds.recursion import follow
from ...bounds.terms.rule import Rule
from ...gains.picker import Choice, Goal
from ...gains.quadratic import Step, unbatched
from ...loop.modes import ModalStep
from ...numerics.linalg import Array
from ...optimiser.path import meets, spare, unknowns
from ...optimiser.point import Point, in_modes
from ...optimiser.requirements import Priced, Requirement
from ..needs import Needs
from ..options import DesignOptions
from .energy import Energy, InTurn, on_errors, random_part
from .programs import Programs

# A block that is not exact is drawn in by half of what the look-ahead spares, up to this share.
MOST_ROOM = 1e-3
# The optimiser stops within 5e-4 of the least trace, so a pass that is twice as far above it has lost its way.
TOLERANCE = 1e-3

AHEAD = "W is the cost-to-go of the next bound, with the limits of later steps at their prices."
STORAGE = "In the block of gamma, M'M is the storage matrix of the later steps."
IN_THE_MEAN = "That block is on the mean loop. What the random gains add to gamma is held in Z, and priced in the cost."
SHARES = "The shares of the joined terms are those of the look-ahead."


@dataclass(frozen=True)
class Outlook:
    """All that a pass takes from the optimiser: its point, and each requirement's price at the level it aimed for.

    With no end to time, `earlier` has the gains of the periods that the pass took before its last.
    """

    gains: Array
    scores: Array
    multiplier: Array
    prices: Array
    level: Array
    earlier: Array

    @classmethod
    def at(cls, point: Point, requirements: Sequence[Requirement], weight: float, level: float = 1.0) -> "Outlook":
        """The barriers' `weight` was beside a mean over the steps, in the point's unit. A price is beside a trace."""
        prices = weight * point.unit * len(point.gains) * np.array([each.copies for each in requirements])
        return cls(point.gains, point.scores, point.multipliers, prices, np.array(level), point.gains[:0])

    def fits(self, needs: Needs) -> bool:
        """One that was saved may be for other requirements, or for another release's terms."""
        shape = (len(needs.variance.loop.open), *needs.mask.shape)
        if self.gains.shape != shape or self.earlier.shape[1:] != shape[1:] or self.level.ndim:
            return False
        scores = unknowns(needs.variance, needs.mask, self.gains).scores
        return (
            self.scores.shape == scores.shape
            and self.prices.shape == (len(needs.all),)
            and self.multiplier.shape in ((), needs.multipliers.shape)
        )


class LookingAhead(Programs):
    """Gamma's block may need to hold only from step `first` on. Raises LinAlgError if the gains have no bound."""

    def __init__(self, needs: Needs, options: DesignOptions, outlook: Outlook, first: int = 0) -> None:
        self.needs, self._periodic, self._aim = needs, needs.variance.loop.periodic, float(outlook.level)
        multipliers = np.broadcast_to(outlook.multiplier, needs.multipliers.shape)
        self.point = point = Point(needs.variance, needs.mask, outlook.gains, outlook.scores, multipliers)
        self._prices = {each: price for each, price in zip(needs.all, outlook.prices.tolist(), strict=True) if price}
        joins = bool(point.scores.size)
        method = needs.method.under(Rule(needs.variance.factors(point.shares))) if joins else needs.method
        super().__init__(method, options, follow(method, point.gains).first_state if self._periodic else None)
        self.notes = [AHEAD, SHARES] if joins else [AHEAD]
        self._weights = self._costs_to_go()
        # The certificate finds the shares anew, and a gain that repeats moves more than the next bound.
        self._level = self._drawn_in(needs.limits) if joins or self._periodic else 1.0
        self._energy: Energy | None = None
        self._priced: list[tuple[InTurn[Priced], float]] = []
        if needs.gamma is not None:
            self._add_gamma(first)
        if needs.decay is not None:
            self._add_price(needs.decay, "The decay rate")

    def _drawn_in(self, requirements: Sequence[Requirement]) -> float:
        if not (requirements and meets(self.point, requirements, 1.0)):
            return 1.0
        return 1 - min(spare(self.point, requirements, 1.0, MOST_ROOM, 2 * MOST_ROOM) / 2, MOST_ROOM)

    def _costs_to_go(self) -> Array:
        """W(k) for each step, and for each mode. The step's own limits have blocks, and so no price."""
        point, states = self.point, self.needs.variance.states
        pressures = np.zeros((len(point.gains), len(point.weights), len(point.weights)))
        for limit in self.needs.limits:
            if limit in self._prices:
                pressures[:, :states, :states] += self._prices[limit] * limit.pressure(point, self._aim)
        return point.cost_to_go(np.diag(point.weights) + pressures) - in_modes(point.variance.loop, pressures)

    def _price(self, priced: Callable[[Point, float], Iterator[Priced]], requirement: Requirement) -> None:
        self._priced.append((InTurn(partial(priced, self.point, self._aim)), self._prices[requirement]))

    def _add_price(self, requirement: Any, name: str) -> None:
        how = ": it is certified for the gains as a whole."
        with suppress(np.linalg.LinAlgError):  # on the very edge, a settled moment may not be found
            if requirement in self._prices:
                self._price(requirement.priced, requirement)
                how = ". It enters the cost at its price."
        self.notes.append(f"{name} has no block here{how}")

    def _add_gamma(self, first: int) -> None:
        gamma = self.needs.gamma
        assert gamma is not None
        level = 1.0 if gamma.loop.plain else self._drawn_in([gamma])
        self._energy = Energy.of(gamma, self.point, level, first)
        if self._energy is None:
            self._add_price(gamma, "Gamma")
            return
        self.notes += [STORAGE] if gamma.loop.plain else [STORAGE, IN_THE_MEAN]
        if not gamma.loop.plain and gamma in self._prices:
            self._price(partial(random_part, gamma), gamma)

    def without_gamma(self) -> "LookingAhead":
        self._energy, self.notes = None, [note for note in self.notes if note not in (STORAGE, IN_THE_MEAN)]
        self.notes.append("Gamma has no block here: the gains before this step have broken it.")
        return self

    def restart(self) -> None:
        if self._energy is not None:
            self._energy.restart()

    def _variance_goals(self, k: int, step: Step) -> list[Goal]:
        weights = self._weights[k % len(self._weights)]
        limits = [replace(limit, M=limit.M / np.sqrt(self._level)) for limit in self.method.constraints(k + 1)]
        if weights.ndim == 2:
            return [Goal(step, limits, weights)]
        # What the later steps cost depends on this step's mode.
        own = np.diag(self.point.weights)
        modes = zip(cast(ModalStep, step).by_mode(self.point.gains[k % len(self._weights)]), weights - own, strict=True)
        return [Goal(step, limits, own), *(Goal(each, (), later) for each, later in modes)]

    def _priced_goals(self, k: int) -> Iterator[Goal]:
        errors = slice(len(self.needs.mask))
        for windows, price in self._priced:
            priced, j = windows.at(k)
            steps, weights = priced.step(j), price * priced.weights[j]
            modes = [(steps, weights)] if weights.ndim == 2 else zip(unbatched(steps), weights, strict=True)
            for step, weight in modes:
                yield Goal(
                    replace(step, T=on_errors(cast(Array, step.T), weight, errors)[0]), (), weight[errors, errors]
                )

    def goals(self, k: int, step: Step) -> list[Goal]:
        energy = [] if self._energy is None else [self._energy.goal(k)]
        return [*self._variance_goals(k, step), *energy, *self._priced_goals(k % len(self._weights))]

    def neighbours(self, k: int, previous: Array | None) -> list[Array]:
        gains = self.point.gains
        before = super().neighbours(k, gains[-1] if previous is None and self._periodic else previous)
        return [*before, gains[(k + 1) % len(gains)]] if self._periodic or k + 1 < len(gains) else before

    def accept(self, choice: Choice) -> None:
        if self._energy is not None:
            self._energy.accept(choice.gain)

    def is_as_good(self, gains: Array) -> bool:
        """Whether these gains have the look-ahead's trace; and, if they repeat, still meet the requirements."""
        point = replace(self.point, gains=gains)
        # A penalty is traded against the trace, and each step's program has made that trade.
        low = self.options.penalty is not None or point.mean_trace <= (1 + TOLERANCE) * self.point.mean_trace
        return low and (not self._periodic or meets(point, self.needs.all, 1.0))
