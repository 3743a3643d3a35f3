"""One nonlinear function, such as a node's f or a sensor's h: f(x) - f(point) = slope (x - point) + remainder."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.joining import entrywise, join
from ...numerics.linalg import TINY, Array, inner, times, trace
from ...values import series
from ...values.functions import NO_INPUTS
from ...values.series import Series
from .domain import Domain
from .sectors import Promises, Sector, bounded_slopes

FIELDS = (
    "jacobian",
    "lipschitz",
    "sector_low",
    "sector_high",
    "amplitude",
    "remainder_left",
    "remainder_right",
    "slopes",
)


class Nonlinearity:
    """The function of this `name` among the `fields`, with what the others say of it. It has so many `rows`, or any.

    Globally, its `sectors` bound the remainder about a slope, or |f_j| <= amplitude[j].
    About the Jacobian: remainder = left Delta right (x - point), for an unknown Delta of norm at most 1.
    """

    def __init__(
        self, name: str, fields: Mapping[str, Any], rows: int | None, domain: Domain, steps: int, where: str
    ) -> None:
        def matrix(field: str, default: float, rows: int | None, columns: int | None) -> Array:
            value = fields.get(field)
            return Series(default if value is None else value, f"{where}, {field}", steps).matrix(rows, columns)

        self.name, self.domain, self.where, self._steps = name, domain, f"{where}, {name}", steps
        self.f = domain.function(fields[name], None if rows is None else (rows,), self.where)
        self.rows, self.size, jacobian = self.f.shape[0], len(domain.states), fields.get("jacobian")
        shape = (self.rows, self.size)
        self.given = None if jacobian is None else domain.function(jacobian, shape, f"{where}, jacobian")
        self.linearized = fields.get("remainder_left") is not None or fields.get("remainder_right") is not None
        self.left = matrix("remainder_left", 1.0 if self.linearized else 0.0, self.rows, None)
        self.right = matrix("remainder_right", 1.0, None, self.size)
        self.reads_inputs = bool(self.f.inputs_read.any())
        with np.errstate(all="ignore"):
            # An input may never take its usual value, and a coupling's argument has no one start.
            if not (self.reads_inputs or name == "through" or np.isfinite(self.f(domain.start, 0)).all()):
                raise ProblemError(f"{self.where} at step 0: expected finite numbers at x0, found NaN or infinity")
            promises = Promises(fields, self.f, domain, steps, where, name)
            # An f with no promise is linearised, unless it reads inputs alone.
            inputs_alone = self.reads_inputs and self.f.variables.isdisjoint(domain.states)
            self.sectors = promises.tightest(always=name != "f" or inputs_alone)
        self.amplitude, self.promise = promises.amplitude, promises.in_words
        self.bounded = self.sectors is not None or self.amplitude is not None
        self.clips = self.bounded and domain.bounds_states if self.sectors is None else self.sectors.clips
        self.reads_point = self.linearized or not (self.bounded and promises.are_on_slopes)
        # Whether online gains are the extended Kalman filter's, and whether that is then the Kalman filter itself.
        self.extended = not self.linearized and any(
            [not self.bounded, name != "f", fields.get("slopes") is not None, domain.ranges, self.reads_inputs]
        )
        self.scheduled = self.extended and self.f.is_linear and self.given is None

    @classmethod
    def of(cls, node: Any, domain: Domain, steps: int, where: str) -> "Nonlinearity | None":
        """A node's f."""
        fields = {field: getattr(node, field) for field in ("f", *FIELDS)}
        if node.f is not None:
            return cls("f", fields, len(domain.states), domain, steps, where)
        of_h = node.h is not None or (
            isinstance(node.slopes, str) and any(getattr(sensor, "h", None) is not None for sensor in node._sensors())
        )
        for field in (field for field in FIELDS if fields[field] is not None and not (field == "slopes" and of_h)):
            hint = "" if node.h is None else "; an h takes slopes"
            raise ProblemError(f"{where}, {field}: it describes f, but the node has no f{hint}")
        return None

    @property
    def centre(self) -> Array:
        return np.zeros((self.rows, self.size)) if self.sectors is None else self.sectors.centre

    @property
    def could_have_slopes(self) -> bool:
        """Whether nothing is promised everywhere, though the expressions' slopes are bounded."""
        return not self.bounded and bounded_slopes(self.f, self._steps, self.domain) is not None

    @property
    def repeats_provably(self) -> bool:
        return self.f.repeats(self._steps)

    @cached_property
    def seems_to_repeat(self) -> bool:
        """With an infinite horizon, whether f has the problem's period at the steps that are probed."""
        if self.repeats_provably:
            return True
        x = self.domain.clipped(np.random.default_rng(0).standard_normal(self.size))
        steps = series.times_of(self._steps)
        with np.errstate(all="ignore"):
            values = np.array([self.f(x, k, self.domain.usual_inputs) for k in steps.tolist()])
        tolerance = 1e-9 * np.abs(np.nan_to_num(values)).max()
        return np.allclose(values, values[steps % self._steps], rtol=0, atol=tolerance, equal_nan=True)

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for functions that can be evaluated together."""
        arrays = [self.left, self.right, self.amplitude, self.domain.low, self.domain.high]
        arrays += [] if self.sectors is None else self.sectors.arrays()
        marks = (None if array is None else (array.shape, array.tobytes()) for array in arrays)
        kind = (self.size, self.reads_point, self.extended, self.clips, self.promise)
        return (self.f.key, None if self.given is None else self.given.key, *kind, *marks)

    def value(self, x: Array, k: int, u: Array, continued: bool) -> Array:
        """If it is `continued`, it has the middle slope outside the region in which its slopes hold."""
        if not (continued and self.clips):
            return self.f(x, k, u)
        inside = self.domain.clipped(x)
        return self.f(inside, k, u) + times(x - inside, self.centre.T)

    def jacobian(self, x: Array, k: int, u: Array = NO_INPUTS) -> Array:
        return self.f.jacobian(x, k, u) if self.given is None else self.given(x, k, u)

    def _globally(self, k: int, point: Array, u: Array, gap: Array, online: bool) -> Array:
        """A bound on the remainder about `centre`: the smaller of those that the global bounds give."""
        if self.sectors is not None:
            remainder = self.sectors.moment(gap)
            if self.amplitude is None or self.centre.any():
                return remainder
        assert self.amplitude is not None
        swing = entrywise(self.amplitude + (np.abs(self.f(point, k, u)) if online else self.amplitude))
        if self.sectors is None:
            return swing
        return np.where((trace(swing) < trace(remainder))[..., None, None], swing, remainder)

    def terms(self, k: int | Array) -> list[Sector]:
        """With no data, those that the remainder is the sum of. There are none if only its amplitude is known."""
        if self.sectors is not None:
            return self.sectors.terms
        return (
            [] if self.bounded else [Sector(at(self.left, k), at(self.right, k), np.full(self.left.shape[-1], np.inf))]
        )

    def linearize(self, k: int, point: Array, u: Array, gap: Array, online: bool) -> tuple[Array, Array | None]:
        """The slope, and a bound on the remainder's second moment, given that of x - point. None neglects it."""
        if self.bounded and not (online and (self.linearized or self.extended)):
            return self.centre, self._globally(k, point, u, gap, online)
        slope = self.jacobian(point, k, u)
        if not self.linearized:
            return slope, None
        left, right = at(self.left, k), at(self.right, k)
        remainder = inner(gap, right.T @ right)[..., None, None] * (left @ left.T)
        if not self.bounded:
            return slope, remainder
        # Any mix of the two descriptions is one too. A Jacobian that predicts more change than f can
        # make is what loses runs, so it gets only the share that the global bound allows.
        overall = self._globally(k, point, u, gap, online)
        slope = slope - self.centre
        share = np.sqrt(np.minimum(1.0, trace(overall) / (inner(slope @ gap, slope) + TINY)))[..., None, None]
        return self.centre + share * slope, join([share**2 * remainder, (1 - share) ** 2 * overall])

    def assumptions(self, online: bool) -> tuple[tuple[str, ...], bool]:
        """What is taken for granted about it, and whether that covers any error."""
        if online and self.scheduled:
            on_inputs = f"The inputs that {self.name} reads do not depend on the noises."
            return ((on_inputs,) if self.reads_inputs else ()), True
        if self.linearized and (online or not self.bounded):
            on_remainder = "The linearisation error of f stays within remainder_left and remainder_right."
            return (*self.promise, on_remainder), False
        if self.bounded and not (online and self.extended):
            return self.promise, True
        why = "these are an extended Kalman filter's gains" if self.bounded else "no bound on it was given"
        return (f"The linearisation error of {self.name} is negligible: {why}.",), False
