"""What a design must achieve."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

from .. import ceilings
from ..errors import ProblemError, require_choice
from ..values import series
from ..values.series import Matrix

# How verdicts name the H-infinity requirement.
HINF_LABEL = "the H-infinity level"
DECAY_LABEL = "the decay rate"
Disturbance = Literal["worst-case", "white"]


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceLimit:
    """A limit on ``M P(k) M'`` for k = 1..N, where P(k) is the bound on the error's second moment.

    Give at least one of `matrix`, `variances` and `trace`. Each may depend on k; entry 0 of a stack is not used.

    Parameters
    ----------
    matrix : matrix, optional
        Limits the matrix in the semidefinite order. A number is that multiple of I.
    variances : float or vector, optional
        Limits the diagonal: one number, one node's vector, or the whole vector. Infinity leaves an entry free.
    trace : float, optional
        Limits the trace.
    on : matrix, shape (any, states), optional
        M. The default picks the plant states, without the biases.
    per_node : bool, default False
        Limit each node's own block instead of the network's. `on` then has one node's columns.
    scale : float, default 1
        A factor on all three limits.
    start : int, optional
        The first step at which the limit must hold. By default that is 1; with an infinite horizon it is whenever
        the error has settled.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5)
    >>> problem = rmi.Problem(node, 30, limit=rmi.VarianceLimit(variances=0.2))
    >>> round(rmi.synthesize(problem).margin, 2)
    0.22
    """

    matrix: Matrix | None = None
    variances: Matrix | None = None
    trace: Matrix | None = None
    on: Matrix | None = None
    per_node: bool = False
    scale: float = 1.0
    start: int | None = None

    def __post_init__(self) -> None:
        if self.matrix is None and self.variances is None and self.trace is None:
            raise ProblemError("limit: expected at least one of matrix, variances and trace, found none")
        series.flag(self.per_node, "limit, per_node")
        vars(self)["scale"] = series.positive(self.scale, "limit, scale")
        if self.start is not None:
            vars(self)["start"] = series.whole(self.start, "limit, start", 0, ceilings.HORIZON)


@dataclass(frozen=True, eq=False)
class HInfinity:
    """A limit on the energy gain from the disturbances to the error.

    ::

        sum_k E|L e(k)|^2  <=  gamma^2 (weighted energy of the disturbances and of the initial error)

    With an infinite horizon the sum has no end, and the initial error is zero. It does not depend on Q or R.
    Each weight is a number, one node's matrix, or the whole network's.

    Parameters
    ----------
    gamma : float
        The level to meet.
    disturbance : {"worst-case", "white"}, default "worst-case"
        Whether every sequence is covered, or only mutually uncorrelated white ones.
    process_weight, sensor_weight, bias_weight : matrix, default 1
        The weights on w, on v, and on the noise of a bias.
    link_weight : matrix, default 1
        The weight on each of the quantization, hold, rounding and bit errors. With ``float("inf")`` a link's error is
        no free disturbance, but is held to its sector. Gamma then follows the density of a `LogQuantizer`, and the
        `relative` of an `EventTrigger` whose threshold is 0, and the state drives the error. No other effect that adds
        an error has a sector.
    initial_weight : matrix, default 1
        The weight on e(0).
    state_weight : matrix, default 1
        The weight on x(0), where the state drives the error.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5)
    >>> rmi.synthesize(rmi.Problem(node, 30, hinf=rmi.HInfinity(1.2))).gamma <= 1.2
    True
    """

    gamma: float
    disturbance: Disturbance = "worst-case"
    _: KW_ONLY
    process_weight: Matrix = 1.0
    sensor_weight: Matrix = 1.0
    bias_weight: Matrix = 1.0
    link_weight: Matrix = 1.0
    initial_weight: Matrix = 1.0
    state_weight: Matrix = 1.0

    def __post_init__(self) -> None:
        expected = "a positive number (from 1e-100 to 1e100)"
        vars(self)["gamma"] = series.number(self.gamma, "hinf, gamma", expected, lambda g: 1e-100 <= g <= 1e100)
        require_choice("hinf disturbance", self.disturbance, get_args(Disturbance))


@dataclass(frozen=True, eq=False, kw_only=True)
class GainLimit:
    """Limits on the gains themselves. Give at least one.

    Parameters
    ----------
    entries : float or matrix, shape (states, outputs), optional
        Limits the size of each entry. Infinity leaves an entry free.
    norm : float, optional
        Limits the largest singular value.
    change : float, optional
        Limits how far each entry moves from one step to the next.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, P0=1)
    >>> design = rmi.synthesize(rmi.Problem(node, 3, gain_limit=rmi.GainLimit(entries=0.5)))
    >>> design.gains.ravel().round(4)
    array([0.5, 0.5, 0.5])
    """

    entries: Matrix | None = None
    norm: float | None = None
    change: float | None = None

    def __post_init__(self) -> None:
        if self.entries is None and self.norm is None and self.change is None:
            raise ProblemError("gain_limit: expected at least one of entries, norm and change, found none")
        for name in ("norm", "change"):
            if getattr(self, name) is not None:
                vars(self)[name] = series.positive(getattr(self, name), f"gain_limit, {name}")
