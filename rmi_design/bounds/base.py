"""What every method offers: a starting bound, each step as a function of the gain, and what it can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, cast

import numpy as np

from ..errors import ProblemError
from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic, Step
from ..gains.schedule import Schedule
from ..gains.structure import Structure
from ..loop.modes import Mixture
from ..loop.young import Joined
from ..numerics.blocks import Matrices
from ..numerics.linalg import Array, times
from ..numerics.rounding import Rounding
from ..system.problem import Problem
from ..system.requirements.unread import Unread
from .method import Method
from .observer import Observer

Guarantee = Literal["exact", "guaranteed", "conditional"]
Scope = Literal["network", "per-node"]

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

    In the filter form the last bound is first moved by `transition`.
    """

    step: Step
    centre: Array | None = None
    transition: Array | None = None

    def next_state(self, gain: Array, bound: Array | None = None) -> Array:
        """What the method carries on with. `bound` is the step's bound under the gain, if that is at hand."""
        if isinstance(self.step, CarriedStep):
            return self.step.following(gain)
        if isinstance(self.step, Mixture):
            return self.step.carried(self.step.modes.bound(gain))
        return self.step.bound(gain) if bound is None else bound

    def _main(self) -> Quadratic:
        step = self.step.modes if isinstance(self.step, Mixture) else self.step
        return cast(Quadratic, step.main if isinstance(step, Joined) else step)

    def loop(self, gain: Array) -> Array:
        """The transition of the mean error."""
        if isinstance(self.step, CarriedStep):
            return self.step.carry(gain)
        loop = self._main().loop(gain)[..., : gain.shape[-2]]
        if self.transition is not None:
            loop = times(loop, self.transition)
        return np.tensordot(self.step.law, loop, 1) if isinstance(self.step, Mixture) else loop


class CarriedStep(ABC):
    """A step of a recursion whose state is not its bound. `guide` is a plain step that is near it."""

    guide: Quadratic

    @abstractmethod
    def following(self, gain: Array) -> Array:
        """The next state."""

    @abstractmethod
    def bound(self, gain: Array) -> Array:
        """The next bound."""

    @abstractmethod
    def carry(self, gain: Array) -> Array:
        """The matrix that moves the main part of the state."""

    def quadratic(self, gain: Array) -> Quadratic:
        raise NotImplementedError

    def best_gain(self, structure: Structure) -> Array:
        return self.guide.best_gain(structure)

    def minimised(self, structure: Structure) -> Quadratic:
        return self.guide

    def innovation(self) -> Array:
        return self.guide.innovation()


class Stage(NamedTuple):
    """A step that was taken."""

    move: Move
    gain: Array


@dataclass(frozen=True)
class Theorem:
    """A sufficient condition for a bounded error: its constants, and for each way it can fail, whether it holds."""

    name: str
    constants: dict[str, float]
    conditions: dict[str, bool]


def masked(H: Array, usable: Array | None, *moments: Array) -> tuple[Array, ...]:
    """The output matrix and the noises' moments, with the unusable outputs taken out."""
    if usable is None:
        return H, *moments
    keep = usable[..., :, None] & usable[..., None, :]
    return H * usable[..., None], *(moment * keep for moment in moments)


class QuadraticMethod(Method):
    """A method whose every step is a function of the gain, so that any solver can pick that, and any gains be followed.

    Its bounds and gains are in its own layout; `bounds` and `gains` turn them into the user's. The class
    attributes declare what it can do, and are all that code outside this folder asks of it.
    """

    # With "per-node", only the diagonal blocks of a bound are bounds.
    scope: Scope = "network"
    # Whether it stores network-sized matrices. If not, it keeps one block per node and needs no SDP.
    dense: ClassVar[bool] = True
    # Whether the H-infinity certificate describes its estimator.
    certifies_gamma: ClassVar[bool] = True
    # Whether its gains are part of the method, so that no search may change them.
    keeps_own_gains: ClassVar[bool] = False
    # Whether its bound holds for gains fixed in advance. If not, verdicts rest on the bound of `certifier()`.
    holds_for_fixed_gains: ClassVar[bool] = True
    # Whether its estimator is x^(k+1) = prediction + K (y - expected y), on fresh samples alone.
    standard_estimator: ClassVar[bool] = True
    # Whether its steps read the estimate or the sample.
    reads_data = False
    rounding = Rounding.UP
    # If it carries a bound for each state of a Markov chain, their probabilities.
    law: Array | None = None
    # The modes that its steady bound leaves out.
    unread: Unread | None = None

    def __init__(self, problem: Problem, online: bool = False) -> None:
        super().__init__(problem)
        self.system, self.online = problem.system, online
        self.structure = self._structure()

    def _structure(self) -> Structure:
        self.system.require_dense()
        depth = self.system.depth
        return Structure(np.tile(self.problem.pattern.mask, (depth, 1))) if depth > 1 else self.problem.pattern

    @abstractmethod
    def start(self) -> Array:
        """What the method carries at k = 0."""

    def step(self, k: int, bound: Array) -> tuple[Array, Array]:
        move = self.move(k, bound, self.system.links.scheduled(self.system.form.sampled(k)), None)
        gain = move.step.best_gain(self.structure)
        return gain, move.next_state(gain)

    @property
    def bound_name(self) -> str:
        """The name under which `method_for` gives the method that computes this one's `bounds`."""
        return self.name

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
        return state if self.law is None else np.tensordot(self.law, state, 1)

    @property
    def time_invariant(self) -> bool:
        """Whether time does not end, and each step depends only on the bound and on its place in the period."""
        return False

    @property
    def uses_input_bound(self) -> bool:
        """Whether the bound rests on the size of the run-time inputs."""
        return False

    def given_arrivals(self) -> "QuadraticMethod":
        """The method for an estimator that is running, and so knows which samples were lost."""
        return self

    def tell(self, moves: int, sampled: int) -> None:
        """Under Switching, the modes of a running estimator's next step."""

    def applied(self, gain: Array) -> Array:
        """The part of a design's gain that this step uses."""
        return gain

    def whole(self) -> "QuadraticMethod":
        """The method that follows the `unread` modes too, whose bound then grows for ever."""
        return self

    def restarted(self) -> "QuadraticMethod":
        """The method that can go on from a bound alone."""
        return self

    def settled(self) -> "QuadraticMethod":
        """The method once the true state has settled, for a horizon that does not end."""
        return self

    def transient(self) -> "QuadraticMethod":
        """The method from k = 0 again."""
        return self

    def state_excess(self, k: int) -> float:
        """A factor on the true state's settled moments that covers them from step k on."""
        return 1.0

    def certifier(self) -> "QuadraticMethod | None":
        """The method whose bound holds for this one's gains as fixed gains, if there is one."""
        return self

    def theorem(self) -> Theorem | None:
        """The method's condition for an error that is bounded in mean square, if it has one."""
        return None

    def unrounded(self) -> "QuadraticMethod | None":
        """The same method with no allowance for rounding, if it can do without."""
        return None

    def covering_clipping(self, gains: Array, bounds: Array) -> "QuadraticMethod | None":
        """If the encoders' clipping matters under these gains and is not in these bounds, a method that covers it."""
        return None

    def observer(self, start: Array) -> Observer:
        return Observer(self.system, start)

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
        rows, outputs = self.structure.mask.shape
        given = checked_gains(gains, self.system.horizon, {self.system.states.total, rows}, outputs)
        if self.unread is not None:
            self.unread.require_blind(given)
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
