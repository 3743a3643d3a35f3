"""A node's nonlinear function and its Jacobian, evaluated on many states at once."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..numerics.linalg import Array
from .expressions import matlab_rows, parse


class Formulas:
    """An array of expressions in x1..xn and k."""

    def __init__(self, value: Any, shape: tuple[int, ...], where: str) -> None:
        self.shape, self.names = shape, tuple(f"x{j + 1}" for j in range(shape[0]))
        try:
            if isinstance(value, str) and value.lstrip().startswith("["):
                value = matlab_rows(value)
            cells = np.asarray(value, dtype=object)
            if cells.size != np.prod(shape):
                raise ProblemError(f"expected {' by '.join(map(str, shape))} expressions, found {cells.size}")
            self.key: Any = tuple(str(cell) for cell in cells.flat)
            self.entries = [parse(text, (*self.names, "k")) for text in self.key]
        except ProblemError as error:
            raise ProblemError(f"{where}: {error}") from None

    def repeats(self, period: int) -> bool:
        """Whether that is proved."""
        return all(entry.repeats(period) for entry in self.entries)

    def _values(self, x: Array, k: int) -> dict[str, Any]:
        return {name: x[..., j] for j, name in enumerate(self.names)} | {"k": np.float64(k)}

    def __call__(self, x: Array, k: int) -> Array:
        values, out = self._values(x, k), np.empty((*x.shape[:-1], len(self.entries)))
        for j, entry in enumerate(self.entries):
            out[..., j] = entry(values)
        return out.reshape(x.shape[:-1] + self.shape)

    def jacobian(self, x: Array, k: int) -> Array:
        values, out = self._values(x, k), np.empty((*x.shape, x.shape[-1]))
        for i, entry in enumerate(self.entries):
            for j, name in enumerate(self.names):
                out[..., i, j] = entry.derivative(values, name)
        return out


def _takes_time(function: Callable[..., Any]) -> bool:
    if isinstance(function, np.ufunc):
        return False
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


class Callback:
    """A user's f(x, k) or f(x), written for one state."""

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...], where: str) -> None:
        self.function = self.key = function
        self.shape, self.where, self.timed = shape, where, _takes_time(function)

    def repeats(self, period: int) -> bool:
        """Whether that is proved."""
        return not self.timed

    def _call(self, x: Array, k: int) -> Any:
        return self.function(x, k) if self.timed else self.function(x)

    def _one(self, x: Array, k: int) -> Array:
        try:
            value = np.asarray(self._call(x.copy(), k), dtype=float)
        except OverflowError:
            return np.full(self.shape, np.inf)
        except Exception as error:
            raise ProblemError(f"{self.where} at step {k}: the callable raised {error!r}") from error
        if value.size != np.prod(self.shape):
            raise ProblemError(f"{self.where} at step {k}: expected shape {self.shape}, found {value.shape}")
        return value.reshape(self.shape)

    def _all_at_once(self, points: Array, k: int) -> Array | None:
        """Code that indexes x[0], x[1] also works with a batch as the last axis. Probes confirm that it did."""

        def filled(value: Any, depth: int) -> Array:
            return np.array([filled(v, depth - 1) for v in value]) if depth else np.broadcast_to(value, len(points))

        try:
            values = np.moveaxis(filled(self._call(points.T.copy(), k), len(self.shape)).astype(float), -1, 0)
        except Exception:
            return None
        probes = {0, len(points) - 1, int(np.abs(points).sum(axis=1).argmax())}
        agree = values.shape[1:] == self.shape and all(
            np.allclose(values[j], self._one(points[j], k), rtol=1e-12, atol=0) for j in probes
        )
        return values if agree else None

    def __call__(self, x: Array, k: int) -> Array:
        points = x.reshape(-1, x.shape[-1])
        values = self._all_at_once(points, k) if len(points) > 8 else None
        if values is None:
            values = np.array([self._one(point, k) for point in points])
        return values.reshape(x.shape[:-1] + self.shape)

    def jacobian(self, x: Array, k: int) -> Array:
        """Central differences. The complex step would be silently wrong for abs, clip and the like."""
        size = np.abs(x).max(axis=-1, keepdims=True)
        steps = 6e-6 * np.where(size > 0, np.maximum(np.abs(x), 0.01 * size), 1.0)
        shifts = steps[..., None] * np.eye(x.shape[-1])
        ahead, behind = self(x[..., None, :] + shifts, k), self(x[..., None, :] - shifts, k)
        return ((ahead - behind) / (2 * steps[..., None])).mT


class Copies:
    """One f on each of so many copies of the state, which lie under one another."""

    def __init__(self, f: Any, count: int) -> None:
        self.f, self.count, self.key, self.repeats = f, count, (f.key, count), f.repeats

    def _split(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], self.count, -1)

    def __call__(self, x: Array, k: int) -> Array:
        return self.f(self._split(x), k).reshape(x.shape)

    def jacobian(self, x: Array, k: int) -> Array:
        blocks = np.einsum("...iab,ij->...iajb", self.f.jacobian(self._split(x), k), np.eye(self.count))
        return blocks.reshape(*x.shape, x.shape[-1])


def function_of(value: Any, shape: tuple[int, ...], where: str) -> Formulas | Callback:
    return Callback(value, shape, where) if callable(value) else Formulas(value, shape, where)
