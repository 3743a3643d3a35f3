"""The range of an expression's derivative, by interval arithmetic that rounds outwards.

One evaluation can be far too wide where a variable stands twice, as in x / (1 + x^2). So the box that sticks out
furthest is halved, until the enclosure is near the range of the derivative at sample points.

mpmath's exponents do not overflow, which the slope of 1 / (1 + exp(-x)) needs.
"""

from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np

from .expressions import Tree, derivative, evaluate, is_affine, variables_of

Range = tuple[float, float]
# From the intervals of the arguments to those of the value, and of the derivative by each argument.
IntervalRule = Callable[..., tuple[Any, ...]]

EVERYTHING: Range = (-np.inf, np.inf)
# A variable with no range of its own gets this one. Beside a larger state, a double could not hold its error.
FAR = 1e30
# The halving ends once the enclosure is within this share of the sampled range, or after about half a second.
CLOSE, MOST_HALVINGS = 3e-3, 500
# Enough to meet the peak of a sine within that share.
SAMPLES = 4001
# A slope that rises by this factor over the outer half of the decades counts as unbounded.
RISES = 1e3
# The sine or the exponential of a larger argument would take minutes, so it counts as infinite.
LARGEST_ARGUMENT = "1e2000"


@cache
def _rules() -> dict[str, IntervalRule]:
    from mpmath import iv

    one, whole, largest = iv.mpf(1), iv.mpf(EVERYTHING), iv.mpf(LARGEST_ARGUMENT).a

    def tame(x: Any) -> Any:
        return iv.mpf(
            [min(x.a, largest) if x.a > -largest else whole.a, max(x.b, -largest) if x.b < largest else whole.b]
        )

    def exp(x: Any) -> Any:
        return iv.exp(tame(x))

    def sign(x: Any) -> Any:
        return iv.mpf([1 if x.a > 0 else -1, -1 if x.b < 0 else 1])

    def tanh(x: Any) -> Any:
        return 1 - 2 / (exp(2 * x) + 1)

    def sinh(x: Any) -> Any:
        return (exp(x) - exp(-x)) / 2

    def power(x: Any, y: Any) -> tuple[Any, ...]:
        if x.a == x.b == -1:
            return iv.mpf([-1, 1]), whole, whole
        if y.a == y.b and float(y).is_integer():
            return x ** int(y), y * x ** (int(y) - 1), whole
        return (value := exp(y * iv.log(x))), y * exp((y - 1) * iv.log(x)), value * iv.log(x)

    def larger(x: Any, y: Any) -> tuple[Any, ...]:
        return iv.mpf([max(x.a, y.a), max(x.b, y.b)]), (1 + sign(x - y)) / 2, (1 - sign(x - y)) / 2

    quarter = iv.mpf([-1, 1]) * iv.pi / 2
    return {
        "sin": lambda x: (iv.sin(tame(x)), iv.cos(tame(x))),
        "cos": lambda x: (iv.cos(tame(x)), -iv.sin(tame(x))),
        "tan": lambda x: (iv.tan(tame(x)), 1 / iv.cos(tame(x)) ** 2),
        "asin": lambda x: (quarter, 1 / iv.sqrt(1 - x**2)),
        "acos": lambda x: (iv.pi / 2 + quarter, -1 / iv.sqrt(1 - x**2)),
        "atan": lambda x: (iv.mpf([iv.atan2(x.a, 1).a, iv.atan2(x.b, 1).b]), 1 / (1 + x**2)),
        "sinh": lambda x: (sinh(x), iv.sqrt(1 + sinh(x) ** 2)),
        "cosh": lambda x: (iv.sqrt(1 + sinh(x) ** 2), sinh(x)),
        "tanh": lambda x: (tanh(x), 1 / (1 + sinh(x) ** 2)),
        "exp": lambda x: (exp(x), exp(x)),
        "log": lambda x: (iv.log(x), 1 / x),
        "log10": lambda x: (iv.log(x) / iv.log(10), 1 / (x * iv.log(10))),
        "sqrt": lambda x: (iv.sqrt(x), 1 / (2 * iv.sqrt(x))),
        "abs": lambda x: (abs(x), sign(x)),
        # A jump has no bounded slope.
        "sign": lambda x: (sign(x), whole),
        "floor": lambda x: (x + iv.mpf([-1, 0]), whole),
        "ceil": lambda x: (x + iv.mpf([0, 1]), whole),
        "mod": lambda x, y: (iv.mpf([0, 1]) * y, whole, whole),
        "+": lambda x, y: (x + y, one, one),
        "-": lambda x, y: (x - y, one, -one),
        "*": lambda x, y: (x * y, y, x),
        "/": lambda x, y: (x / y, 1 / y, -x / y**2),
        "**": power,
        "max": larger,
        "min": lambda x, y: (-(found := larger(-x, -y))[0], *found[1:]),
    }


def _enclosed(tree: Tree, box: Mapping[str, Range], by: str | None) -> tuple[Any, Any]:
    """The intervals of the value and of the derivative, which is None where it is zero."""
    from mpmath import iv

    if not isinstance(tree, tuple):
        return iv.mpf(box[tree] if isinstance(tree, str) else float(tree)), 1 if tree == by else None
    inputs, slopes = zip(*(_enclosed(part, box, by) for part in tree[1:]), strict=True)
    value, *partials = _rules()[tree[0]](*inputs)
    terms = [partial * slope for partial, slope in zip(partials, slopes, strict=True) if slope is not None]
    return value, sum(terms) if terms else None


def _range_in(tree: Tree, box: Mapping[str, Range], by: str | None) -> Range:
    try:
        found = _enclosed(tree, box, by)[by is not None]
    except (ValueError, ZeroDivisionError):  # it is not defined in all of the box
        return EVERYTHING
    low, high = (0.0, 0.0) if found is None else (float(found.a), float(found.b))
    return (low, high) if low <= high else EVERYTHING


def _is_bounded(name: str, side: Range) -> bool:
    return name != "k" and max(-side[0], side[1]) < FAR


def _halves(box: Mapping[str, Range], whole: Mapping[str, Range]) -> list[dict[str, Range]]:
    """Across the widest side. Far from zero, the middle is the geometric one.

    A variable that is bounded in the `whole` box has its own size there for a unit.
    """
    units = {name: (_is_bounded(name, side) and max(-side[0], side[1])) or 1.0 for name, side in whole.items()}
    ends = {name: np.arcsinh(np.divide(side, units[name])) for name, side in box.items()}
    low, high = box[name := max(box, key=lambda each: np.ptp(ends[each]))]
    middle = float(np.clip(units[name] * np.sinh(ends[name].mean()), low, high))
    return [{**box, name: (low, middle)}, {**box, name: (middle, high)}]


def _sampled(tree: Tree, box: Mapping[str, Range], by: str, farthest: float = FAR) -> Range:
    """The derivative's range at some points. Where a variable has no bounds, most of them are near zero."""
    rng, spread = np.random.default_rng(0), np.sinh(np.sinh(np.linspace(-5, 5, SAMPLES)))
    # A tenth of a bounded variable's points lie at each end, so that the box's corners are met.
    even, points = np.linspace(-1 / 8, 9 / 8, SAMPLES), {}
    for name, (low, high) in sorted(box.items()):
        own = low + (high - low) * even if _is_bounded(name, (low, high)) else spread.clip(-farthest, farthest)
        points[name] = rng.permutation(own).clip(low, high)
    with np.errstate(all="ignore"):
        found = np.ravel(evaluate(derivative(tree, by), points)).astype(float)
    found = found[~np.isnan(found)]
    return (float(found.min()), float(found.max())) if len(found) else (0.0, 0.0)


def value_range(tree: Tree, box: Mapping[str, Range]) -> Range:
    return _range_in(tree, box, None)


def undefined_part(tree: Tree, box: Mapping[str, Range]) -> Tree | None:
    """An innermost part that reads only bounded variables, and whose value is not shown finite in all the box."""
    if not isinstance(tree, tuple):
        return None
    inner = (undefined_part(part, box) for part in tree[1:])
    if (found := next(filter(None, inner), None)) or not variables_of(tree) <= box.keys():
        return found
    boxes = [own := {name: box[name] for name in variables_of(tree)}]
    for _ in range(MOST_HALVINGS):
        if not np.isfinite(value_range(tree, last := boxes.pop())).all():
            boxes += _halves(last, own)
        if not boxes:
            return None
    return tree


@lru_cache(maxsize=4096)
def slope_range(tree: Tree, sides: tuple[tuple[str, Range], ...], by: str) -> Range | None:
    """Over the box with these sides, a range that holds the derivative by one variable. None if none is found."""
    box = dict(sides) | ({by: (0.0, 0.0)} if is_affine(tree, [by]) else {})
    least, most = _sampled(tree, box, by)
    if not max(-least, most) <= RISES * np.abs(_sampled(tree, box, by, FAR**0.5)).max() < np.inf:
        return None
    boxes, ranges = [box], [_range_in(tree, box, by)]
    for _ in range(MOST_HALVINGS):
        excess = [max(least - low, high - most) for low, high in ranges]
        if max(excess) <= CLOSE * (most - least):
            break
        del ranges[worst := int(np.argmax(excess))]
        boxes += (halves := _halves(boxes.pop(worst), box))
        ranges += [_range_in(tree, half, by) for half in halves]
    low, high = float(np.min(ranges)), float(np.max(ranges))
    # The samples miss a steep part far from zero. Its enclosure is then the same in a far smaller box.
    near = {
        name: side if _is_bounded(name, side) else (max(side[0], -(FAR**0.5)), min(side[1], FAR**0.5))
        for name, side in box.items()
    }
    wide, narrow = (np.abs(_range_in(tree, each, by)).max() for each in (box, near))
    return (low, high) if max(-low, high) <= RISES * max(-least, most) or wide <= narrow < np.inf else None
