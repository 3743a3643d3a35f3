"""A network whose parts nothing couples: each part's bound goes on by itself, under its own rule.

The bound has the parts' blocks along its diagonal. Between two parts it has zeros. That is the errors' cross moment if
they are independent and all but one have zero mean. Otherwise only the blocks are bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import ProblemError
from ...gains.quadratic import Quadratic, Step
from ...lowering.network import Lowering
from ...lowering.view import Sample, View
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..base import QuadraticMethod
from ..terms.method import LoopMethod
from ..terms.rule import Move, Rule


class Place(NamedTuple):
    """Where a part's nodes, states, stacked states and outputs lie among the network's."""

    nodes: Array
    states: Array
    stack: Array
    outputs: Array

    def own(self, gains: Array) -> Array:
        return gains[..., self.stack[:, None], self.outputs]


def along_diagonal(size: int, places: Sequence[Array], blocks: Sequence[Array]) -> Array:
    whole = np.zeros((*blocks[0].shape[:-2], size, size))
    for own, block in zip(places, blocks, strict=True):
        whole[..., own[:, None], own] = block
    return whole


@dataclass(frozen=True, eq=False)
class Apart(Rule):
    """Its state is those of the parts' `methods`, flattened and in a row. A restart may give a bound in its place."""

    places: Sequence[Place] = ()
    methods: Sequence[QuadraticMethod] = ()
    uncorrelated: bool = False
    _viewed: dict[View, list[tuple[QuadraticMethod, Array]]] = field(default_factory=dict, init=False)
    carries_more = True

    def restarted(self) -> "Apart":
        restarted = {method: method.restarted() for method in set(self.methods)}
        return replace(self, methods=[restarted[method] for method in self.methods])

    def _in(self, view: View) -> list[tuple[QuadraticMethod, Array]]:
        """Each part's method in the network's view, and its start."""
        if view not in self._viewed:
            found = {}
            for method in set(self.methods):
                own = (method.running() if view.arrivals_known else method).in_view(transient=view.transient)
                found[method] = own, own.start()
            self._viewed[view] = [found[method] for method in self.methods]
        return self._viewed[view]

    def _each(self, lowering: Lowering, state: Array) -> list[tuple[QuadraticMethod, Array]]:
        """Each part's method and state."""
        methods, starts = zip(*self._in(lowering.view), strict=True)
        if state.ndim == 2:
            return [(own, state[np.ix_(at.stack, at.stack)]) for own, at in zip(methods, self.places, strict=True)]
        parts = np.split(state, np.cumsum([start.size for start in starts])[:-1])
        return [(own, part.reshape(start.shape)) for own, part, start in zip(methods, parts, starts, strict=True)]

    def whole(self, lowering: Lowering, bounds: Sequence[Array]) -> Array:
        return along_diagonal(lowering.system.stack.total, [place.stack for place in self.places], bounds)

    def start(self, lowering: Lowering) -> Array:
        return np.concatenate([start.ravel() for _, start in self._in(lowering.view)])

    def bound_of(self, lowering: Lowering, state: Array) -> Array:
        return self.whole(lowering, [method.bound_of(own) for method, own in self._each(lowering, state)])

    def move(self, lowering: Lowering, k: int, state: Array, usable: Array | None, sample: Sample | None) -> Move:
        steps = [
            method.move(k, own, None if usable is None else usable[place.outputs], None).step
            for (method, own), place in zip(self._each(lowering, state), self.places, strict=True)
        ]
        return Move(ApartStep(self, lowering, steps))


class ByParts(LoopMethod):
    """The network's own loop is never built, so it may have any number of links that lose in bursts."""

    distribution = None

    def __init__(self, problem: Problem, view: View, rule: Apart) -> None:
        super().__init__(problem, view, rule)
        self.scope = "network" if rule.uncorrelated else "per-node"
        self.is_white = self.time_invariant = False

    def under(self, rule: Rule, **changes: Any) -> LoopMethod:
        view = replace(self.view, **changes)
        return ByParts(self.problem, view, rule) if isinstance(rule, Apart) else LoopMethod(self.problem, view, rule)


class ApartStep(Step):
    def __init__(self, rule: Apart, lowering: Lowering, steps: Sequence[Step]) -> None:
        self.rule, self.lowering, self.parts = rule, lowering, list(zip(steps, rule.places, strict=True))

    def quadratic(self, gain: Array | None) -> Quadratic:
        raise ProblemError("the parts of this network are bounded apart, so no one program has all their gains")

    def bound(self, gain: Array) -> Array:
        return self.rule.whole(self.lowering, [step.bound(place.own(gain)) for step, place in self.parts])

    def following(self, gain: Array, bound: Array | None = None) -> Array:
        found = []
        for step, place in self.parts:
            own = None if bound is None else bound[np.ix_(place.stack, place.stack)]
            found.append(step.following(place.own(gain), own).ravel())
        return np.concatenate(found)

    def innovation(self) -> Array:
        sizes = np.empty(self.lowering.system.outputs.total)
        for step, place in self.parts:
            sizes[place.outputs] = step.innovation()
        return sizes
