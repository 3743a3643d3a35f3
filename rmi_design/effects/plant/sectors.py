"""What is promised of a nonlinear f everywhere in its region, as terms that each lie in a sector:

    f(x) - f(y) = centre (x - y) + sum_j into_j d_j,        |d_j| <= |reads_j (x - y)|.

A Lipschitz constant or a sector is one such term, which may move every state. Slopes say which states it does move.

An estimate may lie outside the region. So the estimator continues f from there with its middle slope,

    f(clip x) + centre (x - clip x),

which is f on the true state. Clipping brings no two values of a state further apart, so the same terms then hold for
any x and y, provided that each row of `reads` is on one state.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import ProblemError, quoted
from ...numerics.clock import Period
from ...numerics.joining import entrywise, join
from ...numerics.linalg import TINY, Array, diagonal, inner, trace
from ...values import series
from ...values.functions import Formulas
from ...values.intervals import FAR
from ...values.series import Series
from ...values.slopes import Slope, Unbounded, entrywise_slopes, expression_slopes
from .domain import Domain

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
    """If it `clips`, they hold for f as it is continued from its region."""

    centre: Array
    terms: list[Sector]
    clips: bool = False

    @classmethod
    def of(cls, linear: Array, slopes: Sequence[Slope], about_zero: bool = False) -> "Sectors":
        """The middle of each slope joins the centre. Terms that are `about_zero` stay within their swing instead."""
        centre, terms = linear, []
        for slope in slopes:
            middle = 0.0 if about_zero else (slope.low + slope.high) / 2
            centre, most = centre + middle * np.outer(slope.into, slope.reads), np.inf if middle else slope.swing**2
            terms.append(Sector(slope.into[:, None], slope.about(middle) * slope.reads[None], np.array([most])))
        none = Sector(np.zeros((len(linear), 1)), np.zeros((1, linear.shape[1])), np.zeros(1))
        return cls(centre, terms or [none])

    def arrays(self) -> list[Array]:
        return [self.centre, *(array for term in self.terms for array in term)]

    def row_sizes(self) -> Array:
        """How far an error of the length 1 can move each row."""
        return np.sum([np.linalg.norm(G, axis=1) * np.linalg.norm(E, 2) for G, E, _ in self.terms], axis=0)

    def moment(self, gap: Array) -> Array:
        """A bound on that of the terms' sum, from that of x - y."""
        return join([inner(gap, E.T @ E)[..., None, None] * (G @ G.T) for G, E, _ in self.terms])


def slopes_of(f: Formulas, steps: int, domain: Domain, everywhere: bool = False) -> tuple[Array, list[Slope]]:
    """The linear part and the terms in the region, or else for any state. Raises Unbounded."""
    ranges = {name: side for name, side in domain.ranges.items() if not (everywhere and name in domain.states)}
    return expression_slopes(f.trees, f.names, ranges | {"k": (0.0, FAR if isinstance(steps, Period) else steps)})


def bounded_slopes(f: Any, steps: int, domain: Domain, everywhere: bool = False) -> tuple[Array, list[Slope]] | None:
    """None for a callable, or if some slope has no bound."""
    try:
        return slopes_of(f, steps, domain, everywhere) if isinstance(f, Formulas) else None
    except Unbounded:
        return None


class Promises:
    """Those on one function, by their fields. A few points cannot prove a promise, but they catch most wrong ones."""

    def __init__(self, fields: Mapping[str, Any], f: Any, domain: Domain, steps: int, where: str, name: str) -> None:
        self._f, self._domain, self._steps, self._where, self._name = f, domain, steps, where, name
        self._size, rng = len(domain.start), np.random.default_rng(0)
        self._draw_probes(rng)
        self._times = sorted({0} if f.repeats(1) else {0, steps - 1, *rng.integers(steps, size=OTHER_STEPS).tolist()})
        bounds_any = bool(domain.ranges.keys() & f.variables)
        if bounds_any:
            self._require(np.isnan(self._values(self._points)), "is not defined in all of the region, as")
        self.amplitude = None if fields.get("amplitude") is None else self._amplitude(fields["amplitude"])
        self._auto = isinstance(slopes := fields.get("slopes"), str) and slopes.strip().lower() == "auto"
        stated = self._sector(fields), None if self._auto else self._slopes(slopes)
        self._stated = [own._replace(clips=domain.bounds_states) for own in stated if own is not None]
        older = any(fields.get(field) is not None for field in ("amplitude", "sector_low", "lipschitz"))
        # Whether it is nothing but the expressions that must bound the slopes.
        self._by_expressions = self._auto or (isinstance(f, Formulas) and bounds_any and not (older or self._stated))
        self.are_on_slopes = self._auto or bool(self._stated) or not older
        place = "in its region" if domain.ranges else "everywhere"
        made = {
            f"f obeys its stated Lipschitz, sector or amplitude bound {place}.": older,
            f"The Jacobian of {name} is within its stated slopes {place}.": not isinstance(slopes, str | None),
        }
        self.in_words = tuple(text for text, is_made in made.items() if is_made)

    def _draw_probes(self, rng: np.random.Generator) -> None:
        """Points at all distances from the start, each with a gap to another. A bounded variable fills its range."""
        domain, n = self._domain, self._size
        self._reach = np.geomspace(0.01, 10, PROBES)[:, None] * (1 + np.abs(domain.start).max())
        points = np.r_[domain.start, domain.usual_inputs] + self._reach * rng.standard_normal((PROBES, len(domain.low)))
        gaps, widths = 0.05 * self._reach * rng.standard_normal((PROBES, n)), domain.high - domain.low
        if (bounded := widths < np.inf).any():
            points = np.where(bounded, domain.low + widths * rng.random(points.shape), points)
            gaps = np.where(bounded[:n], gaps / self._reach * widths[:n], gaps)
        self._points, self._inputs = np.hsplit(points.clip(domain.low, domain.high), [n])
        self._gaps = domain.clipped(self._points + gaps) - self._points

    def _matrix(self, value: Any, field: str) -> Array:
        return Series(value, f"{self._where}, {field}").matrix(self._f.shape[0], self._size)[0]

    def _values(self, points: Array) -> Array:
        """[time, point, row]."""
        return np.array([self._f(points, k, self._inputs) for k in self._times])

    def _amplitude(self, given: Any) -> Array:
        amplitude, values = Series(given, f"{self._where}, amplitude").vector(self._size)[0], self._values(self._points)
        if (np.abs(values) > amplitude * (1 + ROUNDING)).any():
            found = np.abs(values).max(axis=(0, 1)).round(6).tolist()
            raise ProblemError(f"{self._where}, amplitude: expected a bound on |f|, but f reaches {found}")
        return amplitude

    def _require(self, broken: Array, fault: str, hint: str = "") -> None:
        for time, point, *_ in np.argwhere(broken)[:1]:
            near = f"x = {self._points[point].round(4).tolist()}"
            near += f", u = {self._inputs[point].round(4).tolist()}" if self._f.inputs_read.any() else ""
            near += f" at step {self._times[time]}" if time else ""
            raise ProblemError(f"{self._where}: {self._name} {fault} near {near}{hint}")

    def _sector(self, fields: Mapping[str, Any]) -> Sectors | None:
        where, identity = self._where, np.eye(self._size)
        if (fields.get("sector_low") is None) != (fields.get("sector_high") is None):
            raise ProblemError(f"{where}: expected both sector_low and sector_high, found only one")
        if fields.get("sector_low") is not None:
            low, high = (self._matrix(fields[field], field) for field in ("sector_low", "sector_high"))
        elif (lipschitz := fields.get("lipschitz")) is not None:
            high = series.number(lipschitz, f"{where}, lipschitz", "a number from 0 up", lambda x: x >= 0) * identity
            low = -high
        else:
            return None
        centre, spread, values = (low + high) / 2, (high - low) / 2, self._values(self._points)
        if self._domain.bounds_states and (np.count_nonzero(spread, axis=1) > 1).any():
            raise ProblemError(
                f"{where}, region: the estimator clips each state by itself, so sector_high - sector_low may have only "
                "one entry in a row; give slopes or lipschitz"
            )
        remainder = np.linalg.norm(self._values(self._points + self._gaps) - values - self._gaps @ centre.T, axis=-1)
        rounding = ROUNDING * (np.abs(values).sum(axis=-1) + self._reach[:, 0])
        self._require(
            remainder > np.linalg.norm(self._gaps @ spread.T, axis=1) + rounding,
            "breaks its stated Lipschitz or sector bound",
        )
        most = np.full(self._size, np.inf)
        if self.amplitude is not None and not centre.any():
            most = diagonal(entrywise(2 * self.amplitude))
        return Sectors(centre, [Sector(identity, spread, most)])

    def _slopes(self, given: Any) -> Sectors | None:
        where = f"{self._where}, slopes"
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
        is_number = self._size > 1 and isinstance(given[0], int | float)
        hint = ". A number stands for that times the identity" if is_number else ""
        for j, unit in enumerate(np.eye(self._size)):
            moved = self._points + self._gaps * unit
            step, change = (moved - self._points)[:, [j]], self._values(moved) - values
            allowed = np.abs(step) * (high - low)[:, j] / 2 + ROUNDING * (np.abs(values) + np.abs(change))
            broken = (np.abs(change - step * (low + high)[:, j] / 2) > allowed).any(axis=-1)
            self._require(broken, f"breaks its stated slopes in x{j + 1}", hint)
        return Sectors.of(*entrywise_slopes(low, high))

    def _keeping_the_amplitude(self, linear: Array, slopes: Sequence[Slope], stated: list[Sectors]) -> list[Sectors]:
        """Where an amplitude caps the remainder, slopes take its place only if their swings cap it as well."""
        if self.amplitude is None or any(each.centre.any() for each in stated):
            return [Sectors.of(linear, slopes)]
        swings = sum(np.abs(slope.into) * slope.swing for slope in slopes)
        within = not linear.any() and np.all(swings <= 2 * self.amplitude * (1 + ROUNDING))
        return [Sectors.of(linear, slopes, about_zero=True)] if within else []

    def _required_slopes(self) -> tuple[Array, list[Slope]]:
        where, in_region = f"{self._where}, {'slopes' if self._auto else self._name}", bool(self._domain.ranges)
        if not isinstance(self._f, Formulas):
            raise ProblemError(
                f'{where}: "auto" reads expressions, and {self._name} is a callable; give slopes=(low, high)'
            )
        try:
            return slopes_of(self._f, self._steps, self._domain)
        except Unbounded as part:
            place, advice = (
                (" in the region", "a range for each variable that it reads") if in_region else ("", "a region")
            )
            raise ProblemError(
                f"{where}: no bound was found on the slope of {part}{place}. Give {advice}, or slopes=(low, high) "
                "if you know them; or leave out slopes and region, and use online gains"
            ) from None

    def tightest(self, always: bool) -> Sectors | None:
        """Of those that were stated and those of the expressions, the terms that make least of a unit error.

        Unless it is `always`, the expressions are read only if something is promised.
        """
        f, domain, found = self._f, self._domain, list(self._stated)
        if self._by_expressions:
            found.append(Sectors.of(*self._required_slopes())._replace(clips=domain.bounds_states))
        promised = always or domain.ranges or found or self.amplitude is not None
        if promised and (own := bounded_slopes(f, self._steps, domain)):
            kept = self._keeping_the_amplitude(*own, found)
            found = [each._replace(clips=domain.bounds_states) for each in kept] + found
        if not found:
            return None
        sizes = np.array([trace(each.moment(np.eye(self._size))) for each in found])
        # Among equals, the expressions' own come first: they say which states f moves.
        best = found[int(np.argmax(sizes <= (1 + ROUNDING) * sizes.min()))]
        if not (best.clips and self.amplitude is None and (own := bounded_slopes(f, self._steps, domain, True))):
            return best
        # Slopes that hold for any state need no clipping, and so keep each g(a'x) as one term. Each row has one vote.
        wide, narrow = (whole := Sectors.of(*own)).row_sizes(), best.row_sizes()
        return whole if ((wide - narrow) / (wide + narrow + TINY)).sum() <= ROUNDING else best
