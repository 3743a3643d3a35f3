"""The analysis of a network from those of its parts. A trace is their sum, and a level or a usage their largest."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ...bounds.alternatives.apart import Apart, ByParts, along_diagonal
from ...bounds.base import Guarantee
from ...bounds.recursion import Trajectory
from ...bounds.terms.promise import IN_REGION
from ...files.exports.running import Recovery
from ...floors.floors import Floors
from ...lowering.view import View
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..analysis import Analysis, Late
from ..result.bounds import Bounds, Transient
from ..sharper import Proved
from .split import Part, are_uncorrelated, parts_of

Value = TypeVar("Value")
Number = TypeVar("Number", int, float)
OWN_BLOCKS = "Of a bound matrix, only each node's own block is read: the errors of two parts may be correlated."
WEAKEST_FIRST: tuple[Guarantee, ...] = ("conditional", "guaranteed", "exact")


def by_part(parts: Sequence[Part], gains: Array, make: Callable[[int, Array], Value]) -> list[Value]:
    """What `make` gives for each part's number and gains. Equal parts with equal gains share it."""
    found: dict[tuple[Problem, bytes], Value] = {}
    keys = [(problem, place.own(gains).tobytes()) for place, problem in parts]
    for j, key in enumerate(keys):
        if key not in found:
            found[key] = make(j, parts[j].place.own(gains))
    return [found[key] for key in keys]


def _largest(values: Iterable[Number | None]) -> Number | None:
    """None if one of them is not known."""
    listed = list(values)
    known = [value for value in listed if value is not None]
    return max(known) if len(known) == len(listed) else None


def _first(steps: Iterable[int | None]) -> int | None:
    return min((step for step in steps if step is not None), default=None)


class _Figures:
    """The parts' variances and traces, each worked out when it is first read."""

    def __init__(self, parts: Sequence[Part], each: Sequence[Bounds]) -> None:
        self._order, self._each = np.argsort(np.concatenate([part.place.states for part in parts])), each

    @cached_property
    def variances(self) -> Array:
        return np.hstack([own.variances for own in self._each])[:, self._order]

    @cached_property
    def traces(self) -> Array:
        return np.sum([own.bound_trace for own in self._each], axis=0)


class _Floors(Floors):
    """No estimator of one part learns anything from another."""

    def __init__(self, problem: Problem, parts: Sequence[Part]) -> None:
        super().__init__(problem)
        distinct = {own: Floors(own) for own in {part.problem for part in parts}}
        self._each = [distinct[part.problem] for part in parts]

    @property
    def are_quick(self) -> bool:
        return len(set(self._each)) == 1 and self._each[0].are_quick

    def mean_traces(self, jointly: bool) -> list[float]:
        distinct = {own: own.mean_trace(jointly) for own in set(self._each)}
        return [] if None in distinct.values() else [sum(distinct[own] or 0.0 for own in self._each)]


def floors_of(problem: Problem) -> Floors:
    return _Floors(problem, parts) if (parts := parts_of(problem)) else Floors(problem)


class Assembled(Analysis):
    """`each` has the analysis of every part. Equal ones are the same object."""

    def __init__(self, problem: Problem, parts: list[Part], each: Sequence[Analysis]) -> None:
        self.problem, self._parts, self._each, self._distinct = problem, parts, each, list(dict.fromkeys(each))
        places, system = [part.place for part in parts], problem.system
        rule = Apart(places=places, methods=[own._path.method for own in each], uncorrelated=are_uncorrelated(parts))
        method = ByParts(problem, View(whole=True), rule)
        gains = np.zeros((system.horizon, system.stack.total, system.outputs.total))
        for place, own in zip(places, each, strict=True):
            gains[:, place.stack[:, None], place.outputs] = own._path.own_gains
        self.bounds, self.scope = self._whole([own.bounds for own in each]), method.scope
        self._path = Trajectory(method, gains, self.bounds, np.zeros(0), np.zeros(0), len(gains))
        self.assumptions = self._assumptions()

    def _whole(self, bounds: Sequence[Any]) -> Array:
        return along_diagonal(self.problem.system.states.total, [part.place.states for part in self._parts], bounds)

    def _assumptions(self) -> list[str]:
        """Each part would name the states of its region as if it were the whole network."""
        texts = [text for own in self._distinct for text in own.assumptions]
        regions = [text for text in self._path.method.promise()[1] if text.startswith(IN_REGION)]
        blocks = [] if self.scope == "network" else [OWN_BLOCKS]
        return [*dict.fromkeys(text for text in texts if not text.startswith(IN_REGION)), *regions, *blocks]

    @cached_property
    def guarantee(self) -> Guarantee:
        return min((own.guarantee for own in self._distinct), key=WEAKEST_FIRST.index)

    @cached_property
    def gamma(self) -> float | None:
        return _largest(own.gamma for own in self._distinct)

    @cached_property
    def white_gamma(self) -> float | None:
        return _largest(own.white_gamma for own in self._distinct)

    @cached_property
    def decay(self) -> float | None:
        return _largest(own.decay for own in self._distinct)

    @cached_property
    def settles_at(self) -> int | None:
        return _largest(own.settles_at for own in self._distinct)

    @cached_property
    def _settles_early(self) -> int | None:
        return _largest(own._settles_early for own in self._distinct)

    @cached_property
    def hinf_met(self) -> bool:
        return all(own.hinf_met for own in self._distinct)

    @cached_property
    def _own_usage(self) -> Array:
        return np.max([own._own_usage for own in self._distinct], axis=0)

    @cached_property
    def _broken_at(self) -> int | None:
        return _first(own._broken_at for own in self._distinct)

    @cached_property
    def _gain_limit_step(self) -> int | None:
        return _first(own._gain_limit_step for own in self._distinct)

    @cached_property
    def _rounding_shows_at(self) -> int | None:
        return _first(own._rounding_shows_at for own in self._distinct)

    @cached_property
    def _late(self) -> Late | None:
        return next(filter(None, (own._late for own in self._distinct)), None)

    @cached_property
    def expected_trace(self) -> Array:
        return np.sum([own.expected_trace for own in self._each], axis=0)

    @cached_property
    def _cost(self) -> float:
        return sum(own._cost for own in self._each)

    @cached_property
    def _least_mean_trace(self) -> float:
        return sum(own._least_mean_trace for own in self._each)

    @cached_property
    def _sharper(self) -> Any:  # type: ignore[override]
        return _Figures(self._parts, self._each) if any(own._sharper for own in self._distinct) else None

    @property
    def _unbounded(self) -> Array:
        return np.sort(
            np.concatenate(
                [part.place.states[own._unbounded] for part, own in zip(self._parts, self._each, strict=True)]
            )
        )

    def _notes(self) -> list[str]:
        count, distinct = len(self._each), len(self._distinct)
        first = f"Nothing couples the network's {count:,} parts, so each is taken by itself ({distinct:,} distinct)."
        return [first, *dict.fromkeys(note for own in self._distinct for note in own._notes())]

    def _from_start(self, gains: Array, steps: int) -> Transient:
        each = by_part(self._parts, gains, lambda j, own: self._each[j]._from_start(own, steps))
        figures = _Figures(self._parts, each)
        proved = self._sharper and Proved(figures.variances, figures.traces)
        return Transient(self._whole([own.bounds for own in each]), proved)

    def _recovery(self, table: Array) -> Recovery:
        """One excess covers all the parts."""
        members = list(zip(self._parts, self._each, strict=True))
        firsts = {own: part for part, own in members}
        found = {own: own._recovery(table[:, part.place.states]) for own, part in firsts.items()}
        halving, settling = (_largest(getattr(own, name) for own in found.values()) for name in ("halving", "settling"))
        rooms = [np.ones(len(table)) if own.room is None else own.room for own in found.values()]
        room = None if all(own.room is None for own in found.values()) else np.min(rooms, axis=0)
        if any(own.shares is None for own in found.values()):
            return Recovery(room, settling=settling)
        shares = np.zeros((self._path.steps, self.problem.system.outputs.total))
        for part, own in members:
            shares[:, part.place.outputs] = found[own].shares
        return Recovery(room, shares, max(own.start for own in found.values()), halving, settling)
