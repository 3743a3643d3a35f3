"""Turning what a user wrote for a matrix into a checked stack with time as its first axis."""

import re
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
import scipy

from .. import ceilings
from ..errors import ProblemError, quoted
from ..numerics.clock import Period
from ..numerics.linalg import Array, diagonal, diagonal_matrix, outer, symmetric
from .expressions import matlab_rows, parse


class SparseMatrix(Protocol):
    """One of SciPy's. Naming their classes here would import scipy.sparse, which is half of the start-up time."""

    def toarray(self) -> Array: ...


# A number, nested lists, an array, a stack, an expression in k, "[a, b; c, d]", or a callable of k.
Entries: TypeAlias = float | str | Array | Sequence[Any] | SparseMatrix
Matrix: TypeAlias = Entries | Callable[[int], Entries]


def number(value: Any, where: str, expected: str, accept: Callable[[float], bool]) -> float:
    """A checked finite scalar. `expected` words the range that `accept` tests."""
    if isinstance(value, str):
        value = Series(value, where).constant_scalar()
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not -1e308 < cast(float, value) < 1e308:
        raise ProblemError(f"{where}: expected {expected}, found {quoted(value)}")
    if not accept(float(value)):
        raise ProblemError(f"{where}: expected {expected}, found {float(value):,.15g}")
    return float(value)


def positive(value: Any, where: str) -> float:
    return number(value, where, "a positive number", lambda x: x > 0)


def whole(value: Any, where: str, low: int, high: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    expected = f"a whole number from {low} to {high:,}"
    return int(number(value, where, expected, lambda x: x.is_integer() and low <= x <= high))


def flag(value: Any, where: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ProblemError(f"{where}: expected true or false, found {quoted(value)}")
    return bool(value)


def laws(value: Any, where: str, count: int) -> Array:
    """[time, outcome]: probabilities that sum to 1 at each step. A matrix has a row for each step."""
    given = Series(value, where, count)
    by_step = not given.varies and len(given.shape) == 2 and min(given.shape) > 1
    found = given.vector(given.shape[1] if by_step else None)
    if (bad := (found < 0).any(axis=1) | (np.abs(found.sum(axis=1) - 1) > 1e-9)).any():
        law = found[bad][0]
        raise given.fail(
            bad, f"expected numbers from 0 to 1 that sum to 1, found {law.tolist()} (sum {law.sum():.10g})"
        )
    return found


def numbers_over(value: Any, where: str, count: int, expected: str, accept: Callable[[Array], Array]) -> Array:
    """A checked number that may depend on k, as a stack."""
    if np.ndim(value) == 0 and not callable(value) and not isinstance(value, str):
        return np.array([number(value, where, expected, lambda x: bool(accept(np.array([x])).all()))])
    given = Series(value, where, count)
    found = given.vector(1)[:, 0]
    if not (good := accept(found)).all():
        raise given.fail(~good, f"expected {expected}, found {np.broadcast_to(found, good.shape)[~good][0]:g}")
    return found


def chances_over(value: Any, where: str, count: int) -> Array:
    return numbers_over(value, where, count, "a probability from 0 to 1", lambda p: (p >= 0) & (p <= 1))


def _numbers(value: Any, where: str, times: Array | None, count: int | None = None) -> tuple[Array, bool]:
    """The value as an array, and whether a leading time axis was made from expressions in k."""
    if scipy.sparse.issparse(value):
        ceilings.require_memory(where, np.prod(value.shape, dtype=float), "give a smaller matrix")
        value = value.toarray()
    try:
        if isinstance(value, str) and value.lstrip().startswith("["):
            value = matlab_rows(value)
        try:
            plain = np.asarray(value)
        except ValueError:
            raise ProblemError("its rows differ in length") from None
        if plain.dtype.kind in "fiub":
            return plain.astype(float), False
        cells = np.asarray(value, dtype=object)
        if not all(isinstance(cell, str | Real) for cell in cells.flat):
            found = next(cell for cell in cells.flat if not isinstance(cell, str | Real))
            raise ProblemError(f"expected real numbers or expressions, found {type(found).__name__}")
        entries = [parse(str(cell)) for cell in cells.flat]
    except ProblemError as error:
        raise ProblemError(f"{where}: {error}") from None
    if all(entry.constant for entry in entries):
        return np.array([entry({}) for entry in entries], dtype=float).reshape(cells.shape), False
    if times is None or cells.ndim > 2:
        raise ProblemError(f"{where}: it cannot depend on k here")
    if isinstance(count, Period) and not all(entry.repeats(count) for entry in entries):
        count.probed.add(where)
    ceilings.require_memory(where, len(times) * cells.size, "use a shorter horizon")
    columns = [np.broadcast_to(entry({"k": times}), times.shape) for entry in entries]
    return np.stack(columns, axis=-1).reshape(len(times), *cells.shape), True


def call_at(function: Callable[[int], Any], k: int, where: str) -> Any:
    try:
        return function(k)
    except Exception as error:
        hint = (
            "; it is given k alone, since matrices are the linear part, beside f and h"
            if isinstance(error, TypeError)
            else ""
        )
        raise ProblemError(f"{where} at step {k}: the callable raised {error!r}{hint}") from error


# Steps from the hundreds to a million, at which a daily or a yearly term shows.
SCATTERED = np.geomspace(257, 1e6, 128).astype(int)


def times_of(count: int, first: int = 0) -> Array:
    """The k at which a value is worked out. For a period, later ones follow, to see that it repeats."""
    if not isinstance(count, Period):
        return np.maximum(np.arange(count), first)
    far = [np.arange(count) + count * periods for periods in (1009, 10_007)]
    return first + np.concatenate([np.arange(max(3 * count, 256)), *far, SCATTERED])


def mark_probed(count: int | None, where: str) -> None:
    """Record that a value comes from code, which no probe proves to repeat."""
    if isinstance(count, Period):
        count.probed.add(where)


class NotPeriodic(ProblemError):
    """`where` names the value."""

    where = ""


def not_periodic(where: str, k: int, period: int) -> NotPeriodic:
    error = NotPeriodic(
        f"{where}: an infinite horizon needs values that repeat, but the one at k = {k} differs from that at "
        f"k = {k % period}, and the period is {period}; set the period that fits, or give a finite horizon"
    )
    error.where = where
    return error


class Series:
    """A value for k = first..count-1, or a constant if `count` is None.

    `data` has time as its first axis, of length 1 for a constant. Entries before `first` repeat the one
    at `first`, so that the index is always k. If `count` is a `Period`, the value must repeat with it.
    """

    def __init__(
        self, value: Matrix, where: str, count: int | None = None, first: int = 0, infinite: bool = False
    ) -> None:
        self.where, self.count, self.first = where, count, first
        self._infinite = infinite
        times = None if count is None else times_of(count, first).astype(float)
        if callable(value):
            if times is None:
                raise ProblemError(f"{where}: it cannot depend on k")
            data, self.varies = self._tabulate(value, times), True
            mark_probed(count, where)
        else:
            data, self.varies = _numbers(value, where, times, count)
        self.data = data if self.varies else data[None]
        if self.varies and isinstance(count, Period):
            self._fold(times_of(count, first))
        if not self.varies and data.ndim == 3:
            self._as_stack()
        if self.data.ndim > 3 or not self.data.size:
            raise ProblemError(f"{where}: expected a matrix, or a 3-D stack with time first, found shape {self.shape}")

    def _tabulate(self, function: Callable[[int], Any], times: Array) -> Array:
        values: list[Array] = []
        for k in map(int, times):
            value = _numbers(call_at(function, k, self.where), f"{self.where} at step {k}", None)[0]
            if values and value.shape != values[0].shape:
                raise ProblemError(
                    f"{self.where} at step {k}: expected shape {values[0].shape} as before, found {value.shape}"
                )
            if not values:
                ceilings.require_memory(self.where, len(times) * value.size, "use a shorter horizon")
            values.append(value)
        return np.array(values)

    def _fold(self, times: Array) -> None:
        """Keep one period, once the values at all the other times are seen to repeat it."""
        assert self.count is not None
        period = np.roll(self.data[: self.count], self.first, axis=0)
        size = np.abs(np.where(np.isfinite(period), period, 0.0)).max(axis=0)
        same = np.isclose(
            self.data, period[times % self.count], rtol=0, atol=1e-9 * size + 1e-11 * size.max(), equal_nan=True
        )
        if not same.all():
            raise not_periodic(self.where, int(times[np.argmin(same.reshape(len(times), -1).all(axis=1))]), self.count)
        self.data = period

    def _as_stack(self) -> None:
        stack = self.data[0]
        if self.count is None:
            raise ProblemError(f"{self.where}: it cannot depend on k, found a stack of shape {stack.shape}")
        if isinstance(self.count, Period):
            if self.count % len(stack):
                raise ProblemError(
                    f"{self.where}: with an infinite horizon a stack holds one period, but this one has {len(stack)} "
                    f"entries and the period is {self.count}; set period={len(stack)}, or give a finite horizon. "
                    "For modes that switch at random use Switching, and for the ends of a range NormBounded"
                )
            self.data, self.varies = np.resize(stack, (self.count, *stack.shape[1:])), True
            return
        if len(stack) < self.count:
            unused = " (entry 0 is not used)" if self.first else ""
            if not unused and len(stack) == self.count - 1 and re.search(r"\b[CDR]$", self.where):
                unused = " (in the filter form the first gain reads y(1), so entry 0 is a spare one)"
            raise ProblemError(
                f"{self.where}: the stack is too short: expected {self.count} entries along its first axis, "
                f"for k = 0..{self.count - 1}{unused}, found {len(stack)}"
            )
        self.data, self.varies = stack[np.maximum(np.arange(self.count), self.first)], True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[1:]

    @property
    def is_scalar(self) -> bool:
        return not self.shape

    def fail(self, bad: Array, message: str) -> ProblemError:
        """The error for the first step at which `bad` holds."""
        k = int(np.argmax(bad.reshape(len(bad), -1).any(axis=1)))
        return ProblemError(f"{self.where}{f' at step {max(k, self.first)}' if self.varies else ''}: {message}")

    def _require_finite(self) -> None:
        bad = np.isnan(self.data) if self._infinite else ~np.isfinite(self.data)
        if bad.any():
            found = "NaN" if np.isnan(self.data[bad][0]) else "infinity"
            raise self.fail(bad, f"expected finite numbers, found {found}")

    def constant_scalar(self) -> float:
        return float(self.vector(1)[0, 0])

    def matrix(self, rows: int | None, columns: int | None) -> Array:
        """A stack of matrices; None leaves a size open. A scalar is that multiple of I."""
        self._require_finite()
        data = self.data
        if self.is_scalar:
            ceilings.require_memory(
                self.where, len(data) * (rows or columns or 1) ** 2, "give a sparse matrix, or fewer states"
            )
            data = data[:, None, None] * np.eye(rows or columns or 1)
        elif data.ndim == 2:
            data = data[:, :, None] if columns is None and rows != 1 else data[:, None, :]
        if (rows or data.shape[1], columns or data.shape[2]) != data.shape[1:]:
            expected = f"({rows or 'any'}, {columns or 'any'})"
            raise ProblemError(f"{self.where}: expected shape {expected}, found {self.shape}")
        return data

    def vector(self, size: int | None) -> Array:
        """A stack of vectors. A scalar fills the vector; a row or a column is the vector."""
        if not self.varies and self.count is not None:
            one_per_step = len(self.shape) == 2 and self.shape[1] == size and self.shape[0] > 1
            if one_per_step or (size == 1 and len(self.shape) == 1 and self.shape[0] > 1):
                self._as_stack()
        self._require_finite()
        if self.is_scalar:
            return np.repeat(self.data[:, None], size or 1, axis=1)
        data = self.data.reshape(len(self.data), -1)
        if max(self.shape) != data.shape[1] or data.shape[1] != (size or data.shape[1]):
            expected = f"a vector of {size} entries" if size else "a vector"
            raise ProblemError(f"{self.where}: expected {expected}, found shape {self.shape}")
        return data

    def covariance(self, size: int, definite: bool = False) -> Array:
        """A stack of symmetric semidefinite matrices, judged on a unit diagonal so that units do not matter.

        A flat list, a row or a column is the diagonal.
        """
        is_diagonal = size > 1 and self.shape in ((size,), (1, size), (size, 1))
        data = diagonal_matrix(self.vector(size)) if is_diagonal else self.matrix(size, size)
        expected = f"expected a positive {'definite' if definite else 'semidefinite'} matrix"
        variances = diagonal(data)
        # Rounding can leave a variance that should be zero just below it.
        noise = 1e-15 * np.abs(variances).max(axis=-1, keepdims=True)
        bad = variances <= 0 if definite else variances < -noise
        if bad.any():
            raise self.fail(bad, f"{expected}, found the diagonal entry {variances[bad][0]:.6g}")
        if size == 1 or self.is_scalar:
            return data
        scale = np.sqrt(np.where(variances > 0, variances, np.maximum(1e15 * noise, 1e-300)))
        unit = data / outer(scale)
        bad = np.abs(unit - unit.mT) > 1e-8
        if bad.any():
            gap = np.abs(data - data.mT)[bad][0]
            raise self.fail(bad, f"expected a symmetric matrix, found mirrored entries that differ by {gap:.3g}")
        bad = np.linalg.eigvalsh(symmetric(unit))[:, 0] < (1e-13 if definite else -1e-10)
        if bad.any():
            least = np.linalg.eigvalsh(symmetric(data[bad][0]))[0]
            raise self.fail(bad, f"{expected}, found the eigenvalue {least:.6g}")
        return symmetric(data)
