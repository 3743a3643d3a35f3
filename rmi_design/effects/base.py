"""What every effect of a link or a protocol offers: a sampler, a term, and a name for problem files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError, quoted
from ..numerics.linalg import Array
from .terms import Access, BoundedError, ErrorTerm, NetworkError, Sector, Span, Staircase, Term, WhiteError

# The built-in effects and protocols by their `kind`. Defining one enters it.
KINDS: dict[str, type] = {}
MOST_LEVELS = 600
LOSS_RATES = tuple(j / 50 for j in range(49, -1, -1))


def register(cls: type) -> None:
    if "kind" in vars(cls) and cls.__module__.startswith(f"{__package__}."):
        KINDS[vars(cls)["kind"]] = cls


def kinds_of(base: type) -> dict[str, Any]:
    return {kind: cls for kind, cls in KINDS.items() if issubclass(cls, base)}


@dataclass
class Link:
    """What an effect's sampler may use and report. The simulator makes one per effect and batch of runs.

    Parameters
    ----------
    rng : numpy.random.Generator
        The only source of random numbers, so that a seed gives one result.
    k : int, default 0
        The time of the sample.
    memory : dict, optional
        Kept from step to step, for the sampler's own use.
    saturated : int, default 0
        The sampler adds the number of samples that it clipped.
    sent : bool or ndarray of shape (runs, links), default True
        The sampler clears the entries at which it kept a sample off the link.
    nodes : ndarray of int, optional
        The node of each link that the sampler is given.

    Examples
    --------
    >>> link = rmi.Link(np.random.default_rng(0))
    >>> _ = rmi.BinaryEncoding(4, 1.0).sample(np.array([[[0.5], [3.0]]]), link)
    >>> link.saturated
    1
    """

    rng: np.random.Generator
    k: int = 0
    memory: dict[str, Any] = field(default_factory=dict)
    saturated: int = 0
    sent: Array | bool = True
    nodes: Array | None = None


@dataclass(frozen=True)
class Tuning:
    """A parameter that `cheapest_link` can search.

    `changed(effect, value)` sets it, and `candidates(effects)` lists the values to try, cheapest first.
    """

    parameter: str
    changed: Callable[[Any, Any], Any]
    candidates: Callable[[list[Any]], Sequence[float]]


class ChannelEffect(ABC):
    """Effects act in rising `order`, however they are listed."""

    order: ClassVar[int]
    kind: ClassVar[str] = "custom effect"
    _tuning: ClassVar[Tuning | None] = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(cls)

    @abstractmethod
    def sample(self, signal: Array, link: Link) -> Array:
        """The effect itself, as the simulator applies it.

        Parameters
        ----------
        signal : ndarray, shape (runs, links, outputs)
            What enters the effect, on every link that has this channel.
        link : Link
            The step, the random numbers and the effect's memory.

        Returns
        -------
        ndarray, shape (runs, links, outputs)
            What leaves it.
        """

    def _tabulated(self, count: int, where: str) -> Self:
        """The effect with whatever depends on k checked and stored for `count` steps."""
        if not (tables := self._tables(count, f"{where}: {type(self).__name__}")):
            return self
        effect = copy(self)
        vars(effect).update(tables)
        return effect

    def _tables(self, count: int, where: str) -> dict[str, Any]:
        """Private attributes that hold the parameters which may depend on k, as checked stacks."""
        return {}

    @abstractmethod
    def _term(self, outputs: int) -> Term | None:
        """The effect's term on a link with so many outputs; None if it changes nothing."""


class Effect(ChannelEffect):
    """An effect on the noisy output: ``received = signal + error``. Subclass it to add your own.

    Give `sample`, the effect itself, and `error`, a bound on what it adds. The methods "tight" and "local"
    then cover it in every combination. The toolbox trusts the bound, so test it against the sampler.

    An effect acts on each link by itself. Its sampler is handed together only those links whose channels are equal,
    so a rule that compares links belongs in a `Protocol`.

    Attributes
    ----------
    order : int, default 25
        Where the effect acts: after a delay (0), fading (10) and a quantizer (20), and before a trigger (30)
        and an encoder (40).
    uses_power : bool, default True
        Whether `error` reads the signal's power. If not, the state's moment need not be tracked.
    varies : bool, default True
        Whether `error` depends on k. If not, many steps are computed at once.

    Examples
    --------
    >>> class Offset(rmi.Effect):
    ...     def sample(self, signal, link):
    ...         return signal + 0.1
    ...
    ...     def error(self, power, k):
    ...         return rmi.ErrorTerm.entrywise(np.full(power.shape[-1], 0.1))
    >>> node = rmi.Node(A=0.5, C=1, Q=0.1, R=0.1, channel=[Offset()])
    >>> rmi.synthesize(rmi.Problem(node, 10)).guarantee
    'guaranteed'
    """

    order = 25
    uses_power: ClassVar[bool] = True
    varies: ClassVar[bool] = True

    @abstractmethod
    def error(self, power: Array, k: int) -> ErrorTerm:
        """A bound on the error that the effect adds.

        Parameters
        ----------
        power : ndarray, shape (..., outputs, outputs)
            A bound on ``E[signal signal']``. Leading axes are batch axes.
        k : int
            The time of the sample.

        Returns
        -------
        ErrorTerm
        """

    def decode(self, received: Array, previous: Array, k: int) -> tuple[Array, ErrorTerm] | None:
        """Online, a better value for the signal and a smaller error, from what arrived.

        Only the last error of a channel is asked.

        Parameters
        ----------
        received, previous : ndarray, shape (..., outputs)
            What arrived now and one step earlier. NaN marks a missing entry.
        k : int
            The time of the sample.

        Returns
        -------
        (ndarray, ErrorTerm) or None
            The value, and the error about it. None, the default, keeps `received` and `error`.
        """
        return None

    def disturbances(self) -> int:
        """How many error signals the effect adds to the H-infinity disturbance; 1 by default."""
        return 1

    def assumption(self) -> str | None:
        """In words, what the bound takes for granted about the signal. Every design repeats it."""
        return None

    def check(self, steps: int, where: str) -> None:
        """Raise `ProblemError` if the effect is not defined at every step.

        Parameters
        ----------
        steps : int
            The effect is used for k = 0..steps-1.
        where : str
            The node and the field, to start the message with.
        """
        return None

    def _staircase(self, fine: float, largest: float) -> Staircase | None:
        """A quantizer's steps; see `BoundedError`."""
        return None

    def _sector(self) -> Sector | None:
        """The share of the signal that the error never exceeds, if there is one."""
        return None

    def _span(self) -> Span | None:
        """The range outside which the effect clips, if its error assumes that it does not."""
        return None

    def _tabulated(self, count: int, where: str) -> Self:
        self.check(count, where)
        return super()._tabulated(count, where)

    def _term(self, outputs: int) -> Term | None:
        probe = self.error(np.eye(outputs)[None], 0)
        if not isinstance(probe, ErrorTerm) or np.shape(probe.moment)[-2:] != (outputs, outputs):
            raise ProblemError(
                f"{type(self).__name__}.error: expected an ErrorTerm whose moment ends in the shape "
                f"({outputs}, {outputs}), found {quoted(probe)}"
            )
        shared: dict[str, Any] = {
            "source": self.kind,
            "error": self.error,
            "decode": self.decode,
            "uses_power": self.uses_power,
            "varies": self.varies,
            "disturbances": self.disturbances(),
            "assumption": self.assumption(),
            "span": self._span(),
            # A subclass may have an error of its own.
            "sector": self._sector() if "_sector" in vars(type(self)) else None,
        }
        if probe.white:
            return WhiteError(**shared, exact=probe.least is probe.moment)
        # A subclass may round in its own way.
        return BoundedError(**shared, staircase=self._staircase if "_staircase" in vars(type(self)) else None)


class Protocol:
    """A rule for the whole network's links. Subclass it to add your own.

    For a schedule that is fixed in advance, give `sends` and `period`. The estimator then uses only the fresh
    samples, and nothing is lost in the bound. For a rule that reads the signals, give `sample` and `error`: they
    see every link at once, after each link's own effects.

    Examples
    --------
    >>> class Alternating(rmi.Protocol):
    ...     def sends(self, k, links):
    ...         return np.arange(links) % 2 == k % 2
    ...
    ...     def period(self, links):
    ...         return 2
    >>> network = rmi.Network([rmi.Node(A=0.9, C=1, Q=0.1, R=0.1)] * 4, protocol=Alternating())
    >>> rmi.synthesize(rmi.Problem(network, "infinite")).period
    2
    """

    kind: ClassVar[str] = "custom protocol"

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(cls)

    def sends(self, k: int, links: int) -> ArrayLike:
        """Which links carry a fresh sample.

        Parameters
        ----------
        k : int
            The time of the sample.
        links : int
            How many links the network has: one per sensor, in the order of the outputs.

        Returns
        -------
        array_like of bool, shape (links,)
            By default all do.
        """
        return np.ones(links, dtype=bool)

    def period(self, links: int) -> int:
        """After how many steps the schedule repeats.

        Parameters
        ----------
        links : int
            How many links the network has.

        Returns
        -------
        int
        """
        return 1

    def sample(self, signal: Array, link: Link) -> Array:
        """What the receiver gets, as the simulator applies the rule.

        Parameters
        ----------
        signal : ndarray, shape (runs, links, outputs)
            Every link's signal. One with fewer outputs than the widest is padded with zeros.
        link : Link
            The step, the random numbers and the protocol's memory.

        Returns
        -------
        ndarray, shape (runs, links, outputs)
            By default the signal itself.
        """
        return signal

    def error(self, power: Array, k: int) -> ErrorTerm:
        """A bound on what `sample` adds to each link's signal. The errors may be correlated with anything.

        Parameters
        ----------
        power : ndarray, shape (..., links, outputs, outputs)
            A bound on each link's ``E[signal signal']``.
        k : int
            The time of the sample.

        Returns
        -------
        ErrorTerm
            Its moment broadcasts against `power`.
        """
        raise ProblemError(f"{type(self).__name__}: a protocol that changes the signals needs an `error` too")

    def _term(self, links: int) -> NetworkError | Access | None:
        changes_signals = type(self).sample is not Protocol.sample
        return NetworkError(self.kind, self.error) if changes_signals else None
