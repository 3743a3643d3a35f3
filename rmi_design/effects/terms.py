"""The typed terms: all that a bound, a certificate or an export knows of an effect.

    type           adds                              to
    SignalGain     (mean + sum_r xi_r N_r) C x       the signal, in place of C x
    WhiteError     d, zero-mean given the past       the noisy signal
    BoundedError   d, of any correlation             the noisy signal
    Arrival        a factor of 1 or 0, which is seen  the innovation
    StateGain      sum_r xi_r A_r x                  the next state
    UncertainGain  G Delta E x, norm(Delta) <= 1     the next state, and perhaps the output
    NetworkError   d, of any correlation             all the links together
    GainNoise      size xi K_ij                      each entry of the gain
    Remainder      what a slope leaves of f or h     the next state, or the signal
    Switches       a Markov chain of modes           every matrix

The xi are white with variance 1. Plant terms take and give one zero-padded block per node.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..numerics.joining import entrywise
from ..numerics.linalg import Array


@dataclass(frozen=True)
class ErrorTerm:
    """A bound on the error d that an effect adds to the signal: ``E[d d'] <= moment``.

    Parameters
    ----------
    moment : ndarray, shape (..., outputs, outputs)
        The bound. Leading axes are batch axes, and broadcast against those of the signal's power.
    white : bool, default False
        A promise that d has zero mean given everything before it, other links' errors included. Such an error
        is added exactly. Any other is joined. It may depend on the past, and on all that came before it on its own
        link. An error that also reads other links' samples belongs in a `Protocol`. The promise counts only if it
        is made at every step.
    least : ndarray, optional
        A lower bound on the moment of a white error, which the floors use. If it is the same object as
        `moment`, the moment is exact, and so can the design be.

    Examples
    --------
    >>> rmi.ErrorTerm.entrywise([1.0, 2.0]).moment
    array([[3., 0.],
           [0., 6.]])
    """

    moment: Array
    white: bool = False
    least: Array | None = None

    @classmethod
    def entrywise(cls, sizes: ArrayLike) -> "ErrorTerm":
        """An error of unknown correlation, from a bound on each entry alone.

        Parameters
        ----------
        sizes : array_like, shape (..., outputs)
            A bound s_j on the root mean square of each entry. A number stands for one output.

        Returns
        -------
        ErrorTerm
            With the moment ``diag(s_j * sum(s))``.
        """
        return cls(entrywise(np.atleast_1d(np.asarray(sizes, dtype=float))))


@dataclass(frozen=True, eq=False)
class Term:
    """`source` is the kind of effect that the term comes from."""

    source: str


@dataclass(frozen=True, eq=False)
class SignalGain(Term):
    """A random matrix on [C x(k); ...; C x(k - lags)], drawn afresh for each link and step.

    `mean` is [time, output, input], and `scatter` holds the N_r as [time, r, output, input]. `outcomes()` lists
    (probability over time, matrix) as one output sees them. `erases` says that the gain can be exactly zero.
    """

    mean: Array
    scatter: Array
    lags: int
    outcomes: Callable[[], list[tuple[Array, Array]]]
    erases: bool = False


@dataclass(frozen=True)
class Span:
    """The range outside which a link clips, and the distance between its levels."""

    low: float
    high: float
    spacing: float


class Staircase(NamedTuple):
    """A quantizer gives `levels[j]` between `edges[j]` and `edges[j + 1]`, to within `slack`."""

    edges: Array
    levels: Array
    slack: float = 0.0


class Sector(NamedTuple):
    """|d| <= size |y| for the signal y: on each entry by itself, or else on the whole link."""

    size: float
    entrywise: bool


@dataclass(frozen=True, eq=False)
class LinkError(Term):
    """What the two kinds of error on the noisy signal share. `Effect` documents the fields."""

    error: Callable[[Array, int], ErrorTerm]
    decode: Callable[[Array, Array, int], tuple[Array, ErrorTerm] | None]
    uses_power: bool
    varies: bool
    disturbances: int
    assumption: str | None
    span: Span | None
    sector: Sector | None


@dataclass(frozen=True, eq=False)
class WhiteError(LinkError):
    exact: bool = False


@dataclass(frozen=True, eq=False)
class BoundedError(LinkError):
    """A quantizer also has `staircase(fine, largest)`: its steps up to the size `largest`, resolved down to `fine`.

    That gives None if they are too many to list. An effect that passes only a share of the signal on average has that
    as its `slope`, and `spread(power)` bounds the white rest. An error that `overhears` may depend on all that the
    other links do in the same step. Any other depends on their past alone.
    """

    staircase: Callable[[float, float], Staircase | None] | None = None
    slope: float = 1.0
    spread: Callable[[Array], Array] | None = None
    overhears: bool = False


@dataclass(frozen=True, eq=False)
class Arrival(Term):
    """Each link's sample is lost with `probability`, a stack over time, and the receiver notices.

    Losses are independent, or else a Markov chain: `after_loss` and `after_arrival` are then the chances of a loss.
    """

    probability: Array
    after_loss: float | None = None
    after_arrival: float | None = None

    @property
    def bursts(self) -> bool:
        return self.after_loss is not None


@dataclass(frozen=True, eq=False, kw_only=True)
class Access(Arrival):
    """Of all the links, one sends at each step, drawn with these `chances`."""

    chances: Array


class StateGain(Term, ABC):
    """Zero-mean given the past, and uncorrelated between nodes."""

    # Whether the A_r hold an unknown parameter, for which zero is admissible.
    uncertain: ClassVar[bool] = False

    @abstractmethod
    def moment(self, k: int, X: Array) -> Array:
        """A bound on each node's second moment of the term, from that of its state, [..., node, row, column]."""

    @abstractmethod
    def factors(self, k: int | Array) -> list[tuple[int, int, Array]]:
        """(i, j, M) such that additions xi M x_j to node i have at least the term's energy. M is on plant states."""


class UncertainGain(Term, ABC):
    """Delta is unknown, does not depend on the noises, and may be zero."""

    @property
    @abstractmethod
    def scalar(self) -> bool:
        """Whether each Delta is a multiple of the identity."""

    @abstractmethod
    def constants(self) -> list[bool]:
        """For each of the `factors`, whether its Delta is promised not to change over time."""

    @property
    def reaches_outputs(self) -> bool:
        """Whether the same Delta E x also enters the sensors' signals."""
        return False

    def output_moment(self, k: int | Array, X: Array) -> Array:
        """A bound on each node's second moment of what enters its signals."""
        raise NotImplementedError

    def output_factor(self, k: int) -> Array | None:
        """How the Delta E x of all the `factors`, under one another, enter the network's outputs."""
        return None

    @abstractmethod
    def moment(self, k: int, X: Array) -> Array:
        """A bound on each node's second moment of the term, from that of every node's state."""

    @abstractmethod
    def factors(self, k: int) -> list[tuple[Array, Array]]:
        """(G, E) on the whole network's states, such that the term is the sum of the G Delta E x."""


@dataclass(frozen=True, eq=False)
class NetworkError(Term):
    """`error(power, k)` bounds each link's error, from every link's power [..., link, output, output]."""

    error: Callable[[Array, int], ErrorTerm]


@dataclass(frozen=True, eq=False)
class GainNoise(Term):
    """Each entry of the gain is applied times 1 + size xi."""

    size: float


@dataclass(frozen=True, eq=False)
class Switches(Term):
    """The system's tables are those of one mode among several. `System.switched` has them all."""


def require_known(terms: Iterable[Term], known: tuple[type[Term], ...], reader: str) -> None:
    """Refuse a term of a type that `reader` was not written for, since leaving it out would prove too much."""
    if (term := first_unknown(terms, known)) is not None:
        raise ProblemError(f"{reader} does not cover {term.source} (a term of the type {type(term).__name__})")


def first_unknown(terms: Iterable[Term], known: tuple[type[Term], ...]) -> Term | None:
    return next((term for term in terms if not isinstance(term, known)), None)
