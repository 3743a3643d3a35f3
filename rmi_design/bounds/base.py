"""What every method offers: a starting bound, each step as a function of the gain, and what it can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from ..errors import ProblemError
from ..gains.constraint import Constraint
from ..gains.picker import Choice
from ..gains.schedule import Schedule
from ..gains.solvers.backends import Backend
from ..gains.solvers.conic import Cone
from ..gains.structure import Structure
from ..lowering.lower import lower
from ..lowering.network import Lowering
from ..lowering.view import FIXED, Sample, View
from ..numerics.blocks import Matrices
from ..numerics.clock import at
from ..numerics.linalg import Array
from ..system.problem import Problem
from ..system.requirements.unobservable import Unobservable
from ..system.system import System
from .observer import Observer
from .terms.rule import PLAIN, Move, Rule

Guarantee = Literal["exact", "guaranteed", "conditional"]
Scope = Literal["network", "per-node"]

READS_DATA = (
    "The gains and the bound are computed from the data, so the bound holds only as far as the errors "
    "keep their stated moments given that data."
)


class Proposal(NamedTuple):
    """The gains of a user's own method, and the bounds that it claims for them."""

    gains: Array
    bounds: Array


@dataclass(frozen=True)
class Theorem:
    """A sufficient condition for a bounded error: its constants, and for each way it can fail, whether it holds."""

    name: str
    constants: dict[str, float]
    conditions: dict[str, bool]


class OwnStatement(NamedTuple):
    """A method's own inequalities, with tr Y added to the cost.

    The variables of the cones are the gain's free entries, so many `multipliers`, and the lower triangle of Y.
    """

    side: int
    multipliers: int
    cones: dict[str, Cone]


class OwnInequalities(ABC):
    """A method that meets gamma by inequalities of its own."""

    @abstractmethod
    def own_picker(self, backend: Backend) -> Callable[[int, Move], Choice]:
        """What picks each step's gain."""

    @abstractmethod
    def own_statement(self, backend: Backend, steps: Sequence[Move]) -> OwnStatement:
        """The inequalities of the last of these steps, found by taking the earlier ones again."""


def masked(H: Array, usable: Array | None, *moments: Array) -> tuple[Array, ...]:
    """The output matrix and the noises' moments, with the unusable outputs taken out."""
    if usable is None:
        return H, *moments
    keep = usable[..., :, None] & usable[..., None, :]
    return H * usable[..., None], *(moment * keep for moment in moments)


class QuadraticMethod(ABC):
    """A method whose every step is a function of the gain, so that any solver can pick that, and any gains be followed.

    Its bounds and gains are in its own layout; `bounds` and `gains` turn them into the user's. Its attributes declare
    what it can do, and are all that code outside this folder asks of it.
    """

    name: str
    # With "per-node", only the diagonal blocks of a bound are bounds.
    scope: Scope = "network"
    # Whether it stores network-sized matrices. If not, it keeps one block per node and needs no SDP.
    dense: ClassVar[bool] = True
    # Whether its steps are those of the problem's loop. If not, verdicts rest on the loop's bound for its gains.
    on_loop: ClassVar[bool] = False
    # Whether its estimator is x^(k+1) = prediction + K (y - expected y), on fresh samples alone.
    standard_estimator: ClassVar[bool] = True
    # Whether the H-infinity certificate describes its estimator.
    certifies_gamma: ClassVar[bool] = True
    # Whether its gains are part of the method, so that no search may change them.
    keeps_own_gains = False
    # The name under which `method_for` gives the method that computes its `bounds`.
    bound_name = "published"
    # Whether its steps read the estimate or the sample, and whether they rest on the size of the run-time inputs.
    reads_data = uses_input_bound = False
    # Whether it joins terms of the loop by multipliers that may be chosen otherwise, with one matrix for the network.
    joins = False
    # Whether each step is one quadratic of the network's loop: it has white terms alone, and no modes.
    is_white = False
    # Whether time does not end, and each step depends only on the bound and on its place in the period.
    time_invariant = False
    rule = PLAIN
    # If it carries a bound for each mode of a Markov chain, their probabilities.
    distribution: Array | None = None
    # The plant's modes that its steady bound leaves out.
    unobservable: Unobservable | None = None
    # For a user's own method, what runs it.
    proposal: Callable[[], Proposal] | None = None

    def __init__(self, problem: Problem, view: View = FIXED) -> None:
        self.problem, self.system, self.view = problem, problem.system, view
        self.structure = self._structure()

    @cached_property
    def lowering(self) -> Lowering:
        return lower(self.problem, self.view)

    def _structure(self) -> Structure:
        self.system.require_dense()
        depth = self.system.depth
        return Structure(np.tile(self.problem.pattern.mask, (depth, 1))) if depth > 1 else self.problem.pattern

    @abstractmethod
    def start(self) -> Array:
        """What the method carries at k = 0."""

    @abstractmethod
    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        """The step from k to k + 1. `usable` marks the outputs that count, or is None if all do.

        `sample` is given if and only if the method `reads_data`.
        """

    @abstractmethod
    def promise(self) -> tuple[Guarantee, list[str]]:
        """The guarantee, and the assumptions in words."""

    def cautions(self) -> list[str]:
        """What the user should be warned of."""
        return list(self.system.cautions)

    def schedule(self, first: int, count: int) -> Schedule | None:
        """Many steps at once, where they do not depend on the bound."""
        return None

    def known_schedule(self) -> Schedule | None:
        """All the steps there will ever be, if they are known in advance and repeat with the gains."""
        repeats = self.time_invariant or not self.system.clock.infinite
        return self.schedule(0, self.system.horizon) if repeats and not self.reads_data else None

    def bound_of(self, state: Array) -> Array:
        """The bound, from what the method carries from step to step."""
        return state if self.distribution is None else np.tensordot(self.distribution, state, 1)

    def in_view(self, **changes: Any) -> "QuadraticMethod":
        """The same bound on the loop of another `View`. A method that has steps of its own stays as it is."""
        return self

    @abstractmethod
    def under(self, rule: Rule, **changes: Any) -> "QuadraticMethod":
        """This rule on the problem's loop, for the same gains. The `changes` are to the loop's `View`."""

    def running(self) -> "QuadraticMethod":
        """The method for an estimator that is running, and so knows which samples were lost."""
        return self

    def gain(self, gains: Array | None, k: int, move: Move) -> Array:
        """That of this step: from `gains`, which repeat, or else by the closed form."""
        return move.step.best_gain(self.structure) if gains is None else at(gains, k)

    def restarted(self) -> "QuadraticMethod":
        """The method that can go on from a bound alone."""
        return self

    def state_excess(self, k: int) -> float:
        """A factor on the true state's settled moments that covers them from step k on."""
        return 1.0

    def theorem(self) -> Theorem | None:
        """The method's condition for an error that is bounded in mean square, if it has one."""
        return None

    def observer(self, start: Array) -> Observer:
        observer = Observer(self.system, start)
        observer.continued = not self.reads_data
        return observer

    def constraints(self, k: int) -> list[Constraint]:
        return self.problem.constraints.at(k, len(self.structure.mask))

    def current(self, bound: Array) -> Array:
        """The part of a bound that is on the current state."""
        size = self.system.states.total
        return bound[..., :size, :size]

    def bounds(self, current: Array) -> Matrices:
        return current

    def gains(self, gains: Array) -> Matrices:
        return gains

    def own_gains(self, gains: object) -> Array:
        """A user's gains in the method's layout. Rows for past states may be left out, and are then zero."""
        given = checked_gains(gains, self.system, len(self.structure.mask))
        if self.unobservable is not None:
            self.unobservable.require_blind(given)
        return given


def checked_gains(gains: object, system: System, all_rows: int) -> Array:
    """With `all_rows`, of which those for past states may have been left out."""
    horizon, rows, outputs = system.horizon, {system.states.total, all_rows}, system.outputs.total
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
    return np.pad(given, ((0, 0), (0, all_rows - given.shape[1]), (0, 0)))
