"""What is promised of a nonlinear f everywhere, as terms that each lie in a sector:

    f(x) - f(y) = centre (x - y) + sum_j into_j d_j,        |d_j| <= |reads_j (x - y)|.

A Lipschitz constant or a sector is one such term, which may move every state. Slopes say which states it does move.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import ProblemError, quoted
from ...numerics.clock import Period
from ...numerics.joining import entrywise, join
from ...numerics.linalg import Array, diagonal, inner, trace
from ...values import series
from ...values.functions import Formulas
from ...values.series import Series
from ...values.slopes import Slope, Unbounded, entrywise_slopes, expression_slopes

# So many points catch most wrong promises, and cost a callable a few milliseconds.
PROBES = 48
# An f that changes with time is tried at its first and last step, and at so many between.
OTHER_STEPS = 3
# What rounding may add to a value of f, as a share of it.
ROUNDING = 1e-9


class Sector(NamedTuple):
    """Whatever the error, E[d d'] <= diag(`most`), which may be infinite."""

    into: Array
    reads: Array
    most: Array


class Sectors(NamedTuple):
    centre: Array
    terms: list[Sector]

    @classmethod
    def of(cls, linear: Array, slopes: Sequence[Slope], about_zero: bool = False) -> "Sectors":
        """The middle of each slope joins the centre. Terms that are `about_zero` stay within their swing instead."""
        centre, terms = linear, []
        for slope in slopes:
            middle = 0.0 if about_zero else (slope.low + slope.high) / 2
            centre, most = centre + middle * np.outer(slope.into, slope.reads), np.inf if middle else slope.swing**2
            terms.append(Sector(slope.into[:, None], slope.about(middle) * slope.reads[None], np.array([most])))
        none = Sector(np.zeros((len(linear), 1)), np.zeros((1, len(linear))), np.zeros(1))
        return cls(centre, terms or [none])

    def arrays(self) -> list[Array]:
        return [self.centre, *(array for term in self.terms for array in term)]

    def moment(self, gap: Array) -> Array:
        """A bound on that of the terms' sum, from that of x - y."""
        return join([inner(gap, E.T @ E)[..., None, None] * (G @ G.T) for G, E, _ in self.terms])

    def spread(self) -> Array:
        """The sum is at most |spread (x - y)| long."""
        into = np.hstack([term.into for term in self.terms])
        return np.linalg.norm(into, 2) * np.vstack([term.reads for term in self.terms])

    def copied(self, count: int) -> "Sectors":
        places = np.split(np.eye(count * len(self.centre)), count)
        terms = [Sector(place.T @ G, E @ place, most) for place in places for G, E, most in self.terms]
        return Sectors(np.kron(np.eye(count), self.centre), terms)


def _slopes_of(f: Formulas, steps: int) -> tuple[Array, list[Slope]]:
    return expression_slopes(
        [entry.tree for entry in f.entries], f.names, np.inf if isinstance(steps, Period) else steps
    )


def bounded_slopes(f: Formulas, steps: int) -> tuple[Array, list[Slope]] | None:
    """The linear part and the terms; None if some slope has no bound."""
    try:
        return _slopes_of(f, steps)
    except Unbounded:
        return None


class Promises:
    """One node's. A few points cannot prove a promise, but they catch most wrong ones."""

    def __init__(self, node: Any, f: Any, steps: int, start: Array, where: str) -> None:
        self._f, self._where, self._size, rng = f, where, len(start), np.random.default_rng(0)
        self._steps = steps
        self._reach = np.geomspace(0.01, 10, PROBES)[:, None] * (1 + np.abs(start).max())
        self._points = start + self._reach * rng.standard_normal((PROBES, len(start)))
        self._gaps = 0.05 * self._reach * rng.standard_normal(self._points.shape)
        self._times = sorted({0} if f.repeats(1) else {0, steps - 1, *rng.integers(steps, size=OTHER_STEPS).tolist()})
        self.amplitude = None if node.amplitude is None else self._amplitude(node.amplitude)
        self._stated = [own for own in (self._sector(node), self._slopes(node.slopes)) if own is not None]
        self.are_on_slopes = bool(self._stated)
        older = any(each is not None for each in (node.amplitude, node.sector_low, node.lipschitz))
        made = {
            "f obeys its stated Lipschitz, sector or amplitude bound everywhere.": older,
            "The Jacobian of f is within its stated slopes everywhere.": not isinstance(node.slopes, str | None),
        }
        self.in_words = tuple(text for text, is_made in made.items() if is_made)

    def _matrix(self, value: Any, field: str) -> Array:
        return Series(value, f"{self._where}, {field}").matrix(self._size, self._size)[0]

    def _values(self, points: Array) -> Array:
        """[time, point, row]."""
        return np.array([self._f(points, k) for k in self._times])

    def _amplitude(self, given: Any) -> Array:
        amplitude, values = Series(given, f"{self._where}, amplitude").vector(self._size)[0], self._values(self._points)
        if (np.abs(values) > amplitude * (1 + ROUNDING)).any():
            found = np.abs(values).max(axis=(0, 1)).round(6).tolist()
            raise ProblemError(f"{self._where}, amplitude: expected a bound on |f|, but f reaches {found}")
        return amplitude

    def _require(self, broken: Array, promise: str, hint: str = "") -> None:
        for time, point in np.argwhere(broken)[:1]:
            near = f"x = {self._points[point].round(4).tolist()}" + f" at step {self._times[time]}" * bool(time)
            raise ProblemError(f"{self._where}: f breaks its stated {promise} near {near}{hint}")

    def _sector(self, node: Any) -> Sectors | None:
        where, identity = self._where, np.eye(self._size)
        if (node.sector_low is None) != (node.sector_high is None):
            raise ProblemError(f"{where}: expected both sector_low and sector_high, found only one")
        if node.sector_low is not None:
            low, high = (self._matrix(getattr(node, field), field) for field in ("sector_low", "sector_high"))
        elif node.lipschitz is not None:
            high = (
                series.number(node.lipschitz, f"{where}, lipschitz", "a number from 0 up", lambda x: x >= 0) * identity
            )
            low = -high
        else:
            return None
        centre, spread, values = (low + high) / 2, (high - low) / 2, self._values(self._points)
        remainder = np.linalg.norm(self._values(self._points + self._gaps) - values - self._gaps @ centre.T, axis=-1)
        rounding = ROUNDING * (np.abs(values).sum(axis=-1) + self._reach[:, 0])
        self._require(remainder > np.linalg.norm(self._gaps @ spread.T, axis=1) + rounding, "Lipschitz or sector bound")
        most = np.full(self._size, np.inf)
        if self.amplitude is not None and not centre.any():
            most = diagonal(entrywise(2 * self.amplitude))
        return Sectors(centre, [Sector(identity, spread, most)])

    def _slopes(self, given: Any) -> Sectors | None:
        where = f"{self._where}, slopes"
        if isinstance(given, str) and given.strip().lower() == "auto":
            if not isinstance(self._f, Formulas):
                raise ProblemError(f'{where}: "auto" reads expressions, and f is a callable; give slopes=(low, high)')
            try:
                return Sectors.of(*_slopes_of(self._f, self._steps))
            except Unbounded as part:
                raise ProblemError(
                    f"{where}: no bound was found on the slope of {part}. Give an amplitude, or slopes=(low, high) if "
                    "you know them; or promise nothing, and use online gains"
                ) from None
        if given is None:
            return None
        if isinstance(given, str) or not (
            isinstance(given, Sequence | np.ndarray) and np.iterable(given) and len(given) == 2
        ):
            raise ProblemError(f'{where}: expected "auto" or a pair of matrices (low, high), found {quoted(given)}')
        low, high = (
            self._matrix(given[0], "slopes (low, high), low"),
            self._matrix(given[1], "slopes (low, high), high"),
        )
        if (low > high).any():
            row, column = np.argwhere(low > high)[0] + 1
            raise ProblemError(f"{where}: expected low <= high, but not so in row {row}, column {column}")
        values = self._values(self._points)
        hint = ". A number stands for that times the identity" * (self._size > 1 and isinstance(given[0], int | float))
        for j, unit in enumerate(np.eye(self._size)):
            moved = self._points + self._gaps * unit
            step, change = (moved - self._points)[:, [j]], self._values(moved) - values
            allowed = np.abs(step) * (high - low)[:, j] / 2 + ROUNDING * (np.abs(values) + np.abs(change))
            broken = (np.abs(change - step * (low + high)[:, j] / 2) > allowed).any(axis=-1)
            self._require(broken, f"slopes in x{j + 1}", hint)
        return Sectors.of(*entrywise_slopes(low, high))

    def _keeping_the_amplitude(self, linear: Array, slopes: Sequence[Slope]) -> list[Sectors]:
        """Where an amplitude caps the remainder, slopes take its place only if their swings cap it as well."""
        if self.amplitude is None or any(each.centre.any() for each in self._stated):
            return [Sectors.of(linear, slopes)]
        swings = sum(np.abs(slope.into) * slope.swing for slope in slopes)
        within = not linear.any() and np.all(swings <= 2 * self.amplitude * (1 + ROUNDING))
        return [Sectors.of(linear, slopes, about_zero=True)] if within else []

    def tightest(self) -> Sectors | None:
        """Of those that were stated and those of the expressions, the terms that make least of a unit error."""
        found = list(self._stated)
        promised = found or self.amplitude is not None
        if promised and isinstance(self._f, Formulas) and (own := bounded_slopes(self._f, self._steps)):
            found = self._keeping_the_amplitude(*own) + found
        sizes = np.array([trace(each.moment(np.eye(self._size))) for each in found])
        # Among equals, the expressions' own come first: they say which states f moves.
        return found[int(np.argmax(sizes <= (1 + ROUNDING) * sizes.min()))] if found else None
