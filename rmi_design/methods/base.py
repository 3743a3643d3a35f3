"""What every method offers: a starting bound, and each step as a function of the gain."""

from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..gains.constraint import Constraint
from ..gains.quadratic import Step
from ..gains.riccati import Schedule
from ..gains.structure import Structure
from ..numerics.blocks import Matrices
from ..numerics.linalg import Array
from ..numerics.rounding import Rounding
from ..system.problem import Problem
from .observer import Observer

READS_DATA = (
    "The gains and the bound are computed from the data, so the bound holds only as far as the errors "
    "keep their stated moments given that data."
)


@dataclass(frozen=True)
class Sample:
    """What an online method may read: x^(k), its prediction, this step's sample and the one before."""

    estimate: Array
    prediction: Array
    received: Array
    previous: Array


@dataclass(frozen=True)
class Move:
    """One step. `centre` replaces the received sample, if the method decoded it.

    In the filter form, a change d in the last bound changes the predicted one by about carry d carry'.
    """

    step: Step
    centre: Array | None = None
    carry: Array | None = None


def masked(H: Array, usable: Array | None, *moments: Array) -> tuple[Array, ...]:
    """The output matrix and the noises' moments, with the unusable outputs taken out."""
    if usable is None:
        return H, *moments
    keep = usable[..., :, None] & usable[..., None, :]
    return H * usable[..., None], *(moment * keep for moment in moments)


class Method:
    """A method's bounds and gains are in its own form; `bounds` and `gains` turn them into the user's."""

    name: str
    scope = "network"  # or "per-node": only the diagonal blocks of a bound are bounds
    reads_data = False
    rounding = Rounding.UP

    def __init__(self, problem: Problem, online: bool = False) -> None:
        self.problem, self.system, self.online = problem, problem.system, online
        self.structure = self._structure()

    def _structure(self) -> Structure:
        self.system.require_dense()
        lags = self.system.links.lags
        return Structure(np.tile(self.problem.pattern.mask, (lags + 1, 1))) if lags else self.problem.pattern

    def start(self) -> Array:
        raise NotImplementedError

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        """The step from k to k + 1. `sample` is given if and only if the method `reads_data`."""
        raise NotImplementedError

    def promise(self) -> tuple[str, list[str]]:
        """The guarantee, and the assumptions in words."""
        raise NotImplementedError

    def schedule(self, first: int, count: int) -> Schedule | None:
        """Many steps at once, where they do not depend on the bound."""
        return None

    def unrounded(self) -> "Method | None":
        """The same method with no allowance for rounding, if it can do without."""
        return None

    def covering_clipping(self, gains: Array, bounds: Array) -> "Method | None":
        """If the encoders' clipping matters under these gains and is not in these bounds, a method that covers it."""
        return None

    def observer(self, start: Array) -> Observer:
        return Observer(self.system, start)

    def constraints(self, k: int) -> list[Constraint]:
        return self.problem.limits.constraints(k, len(self.structure.mask))

    def current(self, bound: Array) -> Array:
        """The part of a bound that is on the current state."""
        size = self.system.states.total
        return bound[..., :size, :size]

    def bounds(self, current: Array) -> Matrices:
        return current

    def gains(self, gains: Array) -> Matrices:
        return gains

    def own_gains(self, gains: object) -> Array:
        """A user's gains in the method's form. Rows for past states may be left out, and are then zero."""
        horizon, (rows, outputs) = self.system.horizon, self.structure.mask.shape
        given = checked_gains(gains, horizon, {self.system.states.total, rows}, outputs)
        return np.pad(given, ((0, 0), (0, rows - given.shape[1]), (0, 0)))


def checked_gains(gains: object, horizon: int, rows: set[int], outputs: int) -> Array:
    shapes = " or ".join(f"({horizon}, {count}, {outputs})" for count in sorted(rows))
    try:
        given = np.asarray(gains, dtype=float)
    except ProblemError:
        raise
    except (TypeError, ValueError):
        raise ProblemError(f"gains: expected numbers in the shape {shapes}, found something else") from None
    found = given.shape
    if given.ndim == 2:
        given = np.broadcast_to(given, (horizon, *found))
    if given.ndim != 3 or len(given) != horizon or given.shape[1] not in rows or given.shape[2] != outputs:
        raise ProblemError(f"gains: expected shape {shapes}, or one matrix for all steps, found {found}")
    if not (finite := np.isfinite(given).all(axis=(1, 2))).all():
        raise ProblemError(f"gains at step {np.argmin(finite)}: expected finite numbers, found NaN or infinity")
    return given
