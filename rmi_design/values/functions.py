"""A nonlinear function and its Jacobian, evaluated on many states at once."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..numerics.linalg import Array, joined_columns
from .expressions import Tree, derivative, evaluate, is_affine, matlab_rows, parse, variables_of

Names = tuple[str, ...]
NO_INPUTS = np.zeros(0)


class Formulas:
    """An array of expressions in k, the states `names` and the `inputs`. A `shape` of None takes any list of them."""

    def __init__(self, value: Any, shape: tuple[int, ...] | None, where: str, names: Names, inputs: Names) -> None:
        self.names, self.inputs = names, inputs
        try:
            if isinstance(value, str) and value.lstrip().startswith("["):
                value = matlab_rows(value)
            cells = np.asarray(value, dtype=object)
            self.shape = shape or (max(cells.size, 1),)
            if cells.size != np.prod(self.shape):
                raise ProblemError(f"expected {' by '.join(map(str, self.shape))} expressions, found {cells.size}")
            self.key: Any = tuple(str(cell) for cell in cells.flat)
            self.entries = [parse(text, (*names, *inputs, "k")) for text in self.key]
        except ProblemError as error:
            raise ProblemError(f"{where}: {error}") from None
        self.trees = [entry.tree for entry in self.entries]
        self.variables: set[str] = set().union(*map(variables_of, self.trees))
        self.inputs_read = np.isin(inputs, list(self.variables))
        # Whether its Jacobian is the same at every state.
        self.is_linear = all(is_affine(tree, names) for tree in self.trees)

    def repeats(self, period: int) -> bool:
        """Whether that is proved."""
        return all(entry.repeats(period) for entry in self.entries)

    @cached_property
    def slopes(self) -> list[Tree]:
        """The Jacobian's entries, row by row."""
        return [derivative(tree, name) for tree in self.trees for name in self.names]

    @np.errstate(all="ignore")
    def _evaluated(self, trees: list[Tree], x: Array, k: int, u: Array) -> Array:
        values = {name: x[..., j] for j, name in enumerate(self.names)} | {"k": np.float64(k)}
        values |= {name: u[..., j] for j, name in enumerate(self.inputs) if name in self.variables}
        out = np.empty((*x.shape[:-1], len(trees)))
        for j, tree in enumerate(trees):
            out[..., j] = evaluate(tree, values)
        return out

    def __call__(self, x: Array, k: int, u: Array = NO_INPUTS) -> Array:
        return self._evaluated(self.trees, x, k, u).reshape(x.shape[:-1] + self.shape)

    def jacobian(self, x: Array, k: int, u: Array = NO_INPUTS) -> Array:
        return self._evaluated(self.slopes, x, k, u).reshape(*x.shape[:-1], -1, x.shape[-1])


def _argument_count(function: Callable[..., Any]) -> int:
    """Of x, k and u. It gets u only if it cannot do without."""
    if isinstance(function, np.ufunc):
        return 1
    for count in (2, 1, 3):
        try:
            inspect.signature(function).bind(*range(count))
        except TypeError:
            continue
        except ValueError:  # it has no signature
            pass
        return count
    return 1


class Callback:
    """A user's f(x, k), f(x) or f(x, k, u), for one state. A `shape` of None is that of its value at `point`."""

    is_linear = False

    def __init__(
        self, function: Any, shape: tuple[int, ...] | None, where: str, names: Names, inputs: Names, point: Array
    ) -> None:
        self.function = self.key = function
        self.where, self.names, self._count = where, names, _argument_count(function)
        self.variables, self.inputs_read = {*names, *inputs}, np.full(len(inputs), self._count == 3)
        if self._count == 3 and not inputs:
            raise ProblemError(f"{where}: the callable takes (x, k, u), but the node has no Bu to count its inputs")
        self.shape = shape or ()
        self.shape = shape or (self._one(point, 0).size,)

    def repeats(self, period: int) -> bool:
        """Whether that is proved."""
        return self._count == 1

    def _call(self, point: Array, k: int) -> Any:
        if self.names == ("s",):  # a coupling's function takes a number
            return [self.function(*(point[0], k)[: self._count])]
        return self.function(*(point[: len(self.names)], k, point[len(self.names) :])[: self._count])

    def _one(self, x: Array, k: int) -> Array:
        try:
            value = np.asarray(self._call(x.copy(), k), dtype=float)
        except OverflowError:
            return np.full(self.shape, np.inf)
        except Exception as error:
            raise ProblemError(f"{self.where} at step {k}: the callable raised {error!r}") from error
        if self.shape and value.size != np.prod(self.shape):
            raise ProblemError(f"{self.where} at step {k}: expected shape {self.shape}, found {value.shape}")
        return value.reshape(self.shape or -1)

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

    def __call__(self, x: Array, k: int, u: Array = NO_INPUTS) -> Array:
        x = joined_columns([x, u], axes=1) if self._count == 3 else x
        points = x.reshape(-1, x.shape[-1])
        values = self._all_at_once(points, k) if len(points) > 8 else None
        if values is None:
            values = np.array([self._one(point, k) for point in points])
        return values.reshape(x.shape[:-1] + self.shape)

    def jacobian(self, x: Array, k: int, u: Array = NO_INPUTS) -> Array:
        """Central differences. The complex step would be silently wrong for abs, clip and the like."""
        size = np.abs(x).max(axis=-1, keepdims=True)
        steps = 6e-6 * np.where(size > 0, np.maximum(np.abs(x), 0.01 * size), 1.0)
        shifts = steps[..., None] * np.eye(x.shape[-1])
        ahead, behind = (self(x[..., None, :] + own, k, u[..., None, :]) for own in (shifts, -shifts))
        return ((ahead - behind) / (2 * steps[..., None])).mT
