"""Which states a nonlinear f reads and moves, and how steeply. By the mean value theorem,

    f(x) - f(y) = centre (x - y) + sum_j into_j delta_j reads_j'(x - y),        |delta_j| <= 1.

An expression is a linear part plus multiples of other parts. A part g(a'x) is one term, whatever rows it enters. Any
other part is a term for each state that it reads.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..numerics.linalg import EPSILON, Array
from .expressions import Tree, text_of
from .intervals import FAR, slope_range, value_range


class Slope(NamedTuple):
    """The term `into` g(reads'x), where the slope of g is from `low` to `high`, and g varies by at most `swing`."""

    into: Array
    reads: Array
    low: float
    high: float
    swing: float = np.inf

    def about(self, middle: float) -> float:
        """How far the slope can be from this one, with room for the rounding of A + centre."""
        return max(self.high - middle, middle - self.low) + 4 * EPSILON * abs(middle)


class Unbounded(Exception):
    """It names a part of f whose slope was not bounded."""


def entrywise_slopes(low: Array, high: Array) -> tuple[Array, list[Slope]]:
    """The linear part and the terms, from bounds on each entry of the Jacobian."""
    unit, varies = np.eye(len(low)), low < high
    return low * ~varies, [Slope(unit[i], unit[j], low[i, j], high[i, j]) for i, j in np.argwhere(varies)]


def _variables(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(_variables, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def _summands(tree: Tree, factor: float = 1.0) -> Iterator[tuple[Tree, float]]:
    """The tree as a sum of multiples, without the parts that read no state."""
    match tree:
        case "+" | "-" as sign, first, second:
            yield from _summands(first, factor)
            yield from _summands(second, factor if sign == "+" else -factor)
        case ("*", float(number), part) | ("*", part, float(number)):
            yield from _summands(part, factor * number)
        case "/", part, float(number) if number:
            yield from _summands(part, factor / number)
        case _ if _variables(tree) - {"k"}:
            yield tree, factor


def _arguments(tree: Tree, names: Sequence[str]) -> Iterator[Array]:
    """The a of each a'x through which the tree reads the state."""
    linear = np.zeros(len(names))
    for part, factor in _summands(tree):
        if isinstance(part, str):
            linear[names.index(part)] += factor
        else:
            for argument in part[1:]:
                yield from _arguments(argument, names)
    if linear.any():
        yield linear


def _largest(vector: Array) -> int:
    return int(np.abs(vector).argmax())


def _direction(vector: Array) -> tuple[float, ...]:
    """With its largest entry made 1."""
    return tuple((vector / vector[_largest(vector)]).tolist())


def _added(first: Tree, second: Tree) -> Tree:
    return "+", first, second


def _terms_of(parts: Sequence[tuple[Tree, float]], into: Array, names: Sequence[str], last: float) -> Iterator[Slope]:
    tree = reduce(_added, (("*", np.float64(factor), part) for part, factor in parts))
    sides = {name: (0.0, min(last, FAR)) if name == "k" else (-FAR, FAR) for name in sorted(_variables(tree))}
    directions = set(map(_direction, _arguments(tree, names)))
    rows = np.array(list(directions)) if len(directions) == 1 else np.eye(len(names))[np.isin(names, list(sides))]
    for reads in rows:
        # The state that counts most takes g(a'x) through all its values.
        by = names[_largest(reads)]
        box = (
            sides if len(directions) > 1 else {name: sides[name] if name in (by, "k") else (0.0, 0.0) for name in sides}
        )
        if (slopes := slope_range(tree, tuple(box.items()), by)) is None:
            raise Unbounded(" + ".join(text_of(part) for part, _ in parts))
        yield Slope(into, reads, *slopes, float(np.ptp(value_range(tree, box))))


def expression_slopes(trees: Sequence[Tree], names: Sequence[str], last: float) -> tuple[Array, list[Slope]]:
    """The linear part and the terms of an f with these rows, for k up to `last`. Raises Unbounded."""
    columns: dict[Tree, Array] = {}
    for row, tree in enumerate(trees):
        for part, factor in _summands(tree):
            columns.setdefault(part, np.zeros(len(trees)))[row] += factor
    linear = np.array([columns.pop(name, np.zeros(len(trees))) for name in names]).T
    # Parts that read and move alike are one g. So the slopes of |x + 1| - |x - 1| cancel where they should.
    alike: dict[tuple[object, ...], list[tuple[Tree, float]]] = {}
    for part, column in ((part, column) for part, column in columns.items() if column.any()):
        key = _direction(column), frozenset(map(_direction, _arguments(part, names)))
        alike.setdefault(key, []).append((part, column[_largest(column)]))
    terms = [term for (into, _), parts in alike.items() for term in _terms_of(parts, np.array(into), names, last)]
    return linear, terms
