"""Which states a nonlinear f reads and moves, and how steeply. By the mean value theorem,

    f(x) - f(y) = centre (x - y) + sum_j into_j delta_j reads_j'(x - y),        |delta_j| <= 1.

An expression is a linear part plus multiples of other parts. A part g(a'x) is one term, whatever rows it enters. Any
other part is a term for each state that it reads. So is one that reads several states, if some of them stay in a
region: the estimator clips each by itself, and that can raise |a'(x - y)|. An input is a parameter, as k is.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..numerics.linalg import EPSILON, Array
from .expressions import Tree, text_of, variables_of
from .intervals import FAR, Range, slope_range, value_range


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
    (rows, columns), varies = map(np.eye, low.shape), low < high
    return low * ~varies, [Slope(rows[i], columns[j], low[i, j], high[i, j]) for i, j in np.argwhere(varies)]


def _factors(tree: Tree, power: int = 1) -> Iterator[tuple[Tree, int]]:
    """The tree as a product, each factor with the power 1 or -1."""
    match tree:
        case "*" | "/" as sign, first, second:
            yield from _factors(first, power)
            yield from _factors(second, power if sign == "*" else -power)
        case "**", base, float(exponent) if exponent == -1:
            yield from _factors(base, -power)
        case _:
            yield tree, power


def _without_numbers(tree: Tree, names: Sequence[str]) -> tuple[Tree, float]:
    """A product as a multiple of its other factors, the states' first. So 2 / u * x and x / u * 3 are the same part."""
    rest: Tree = np.float64(1)
    number = 1.0
    order = sorted(
        _factors(tree), key=lambda each: (variables_of(each[0]).isdisjoint(names), -each[1], text_of(each[0]))
    )
    for part, power in order:
        if isinstance(part, float) and (part or power > 0):
            number = number * part if power > 0 else number / part
        else:
            rest = part if power > 0 and isinstance(rest, float) else ("*" if power > 0 else "/", rest, part)
    return rest, number


def _summands(tree: Tree, names: Sequence[str], factor: float = 1.0) -> Iterator[tuple[Tree, float]]:
    """The tree as a sum of multiples, without the parts that read no state."""
    if variables_of(tree).isdisjoint(names):
        return
    tree, number = _without_numbers(tree, names)
    match tree:
        case "+" | "-" as sign, first, second:
            yield from _summands(first, names, factor * number)
            yield from _summands(second, names, factor * number if sign == "+" else -factor * number)
        case "*" | "/" as sign, first, second if variables_of(second).isdisjoint(names):
            # A parameter multiplies each summand, unless they are one a'x. Rows can then share a term.
            parts = list(_summands(first, names))
            for part, share in parts if any(isinstance(part, tuple) for part, _ in parts) else [(first, 1.0)]:
                yield _without_numbers((sign, part, second), names)[0], factor * number * share
        case _:
            yield tree, factor * number


def _arguments(tree: Tree, names: Sequence[str]) -> Iterator[Array]:
    """The a of each a'x through which the tree reads the state."""
    linear = np.zeros(len(names))
    for part, factor in _summands(tree, names):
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


def _terms_of(
    parts: Sequence[tuple[Tree, float]], into: Array, names: Sequence[str], ranges: Mapping[str, Range]
) -> Iterator[Slope]:
    tree = reduce(_added, (("*", np.float64(factor), part) for part, factor in parts))
    sides = {name: ranges.get(name, (-FAR, FAR)) for name in sorted(variables_of(tree))}
    directions, read = set(map(_direction, _arguments(tree, names))), np.isin(names, list(sides))
    along_one = len(directions) == 1 and (read.sum() == 1 or not (read & np.isin(names, list(ranges))).any())
    for reads in np.array(list(directions)) if along_one else np.eye(len(names))[read]:
        # The state that counts most takes g(a'x) through all its values.
        by = names[_largest(reads)]
        box = {name: (0.0, 0.0) if along_one and name in names and name != by else sides[name] for name in sides}
        if (slopes := slope_range(tree, tuple(box.items()), by)) is None:
            raise Unbounded(" + ".join(text_of(part) for part, _ in parts))
        yield Slope(into, reads, *slopes, float(np.ptp(value_range(tree, box))))


def expression_slopes(
    trees: Sequence[Tree], names: Sequence[str], ranges: Mapping[str, Range]
) -> tuple[Array, list[Slope]]:
    """The linear part and the terms of an f with these rows and states. Raises Unbounded.

    The variables that stay within some range have it in `ranges`.
    """
    columns: dict[Tree, Array] = {}
    for row, tree in enumerate(trees):
        for part, factor in _summands(tree, names):
            columns.setdefault(part, np.zeros(len(trees)))[row] += factor
    linear = np.array([columns.pop(name, np.zeros(len(trees))) for name in names]).T
    # Parts that read and move alike are one g. So the slopes of |x + 1| - |x - 1| cancel where they should.
    alike: dict[tuple[object, ...], list[tuple[Tree, float]]] = {}
    for part, column in ((part, column) for part, column in columns.items() if column.any()):
        key = _direction(column), frozenset(map(_direction, _arguments(part, names)))
        alike.setdefault(key, []).append((part, column[_largest(column)]))
    terms = [term for (into, _), parts in alike.items() for term in _terms_of(parts, np.array(into), names, ranges)]
    return linear, terms
