"""How a moment goes through the loop's bounded terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ...gains.quadratic import Step
from ...loop.loop import GREEDY, Joins
from ...lowering.network import Lowering
from ...lowering.view import Sample
from ...numerics.linalg import Array


class Move(NamedTuple):
    """One step. `centre` replaces the received sample, if the method decoded it.

    From a gain, `carry` gives the matrix that moves the main part of the method's state. A steady bound needs it.
    """

    step: Step
    centre: Array | None = None
    carry: Callable[[Array], Array] | None = None


@dataclass(frozen=True, eq=False)
class Rule:
    """Young's inequality, with `joins` that are stacks over k. A subclass is another valid recursion."""

    joins: Joins = GREEDY
    # Whether its state is more than the bound, and whether that has the true state's moments too.
    carries_more: ClassVar[bool] = False
    carries_plant: ClassVar[bool] = False

    def restarted(self) -> "Rule":
        """The rule that can go on from a bound alone."""
        return Rule(self.joins)

    def start(self, lowering: Lowering) -> Array:
        return lowering.start()

    def bound_of(self, lowering: Lowering, state: Array) -> Array:
        return state

    def without_factors(self) -> Joins:
        return self.joins._replace(prediction=None, correction=None)

    def move(self, lowering: Lowering, k: int, state: Array, usable: Array | None, sample: Sample | None) -> Move:
        joins, centre = self.joins, None
        if joins.correction is not None and usable is not None:
            fresh = lowering.links.scheduled(lowering.system.form.sampled(k))
            # Factors that were given suit no step that misses a sample.
            joins = joins if (usable == (True if fresh is None else fresh)).all() else self.without_factors()
        joins = joins.at(k)
        if lowering.view.by_node or sample is not None:
            loop, P, centre = lowering.step(k, state, sample)
        else:
            P = (loop := lowering.at(k)).at_sample(state, joins)
        loop = loop.masked(None if usable is None else lowering.algebra.by_output(usable))
        return Move(loop.in_gain(P, joins), centre, loop.carry)


PLAIN = Rule()
