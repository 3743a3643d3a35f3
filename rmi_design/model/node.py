"""One node, as the user describes it. `Problem` checks it, when its place in the network is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from ..effects.base import ChannelEffect
from ..errors import warn_of
from ..values import adapters
from ..values.series import Matrix

Function: TypeAlias = str | Sequence[Any] | Callable[..., Any]


def effects_of(channel: Any) -> list[Any]:
    """A channel is a list of effects, or one effect."""
    return list(channel) if isinstance(channel, list | tuple) else [channel]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bias:
    """An unknown input with dynamics of its own, which is estimated along with the state.

    ``b(k+1) = A b + B beta``, and ``into @ b`` is added to the node's next state.

    Parameters
    ----------
    A : matrix, shape (m, m)
        The bias's transition.
    into : matrix, shape (n, m), default I
        How the bias enters the node.
    B : matrix, shape (m, any), default I
        How its noise beta enters.
    Q : matrix, default 0
        The covariance of beta.
    x0, P0 : vector and matrix, default 0
        The mean and the covariance of b(0).
    xhat0 : vector, default `x0`
        Where the bias's estimate starts.

    Examples
    --------
    >>> node = rmi.Node(A=0.5, C=1, Q=0.1, R=0.1, bias=rmi.Bias(A=0.99, Q=0.01))
    >>> rmi.Problem(node, 10).state_names
    ['node0.x1', 'node0.b1']
    """

    A: Matrix
    into: Matrix | None = None
    B: Matrix | None = None
    Q: Matrix | None = None
    x0: Matrix | None = None
    P0: Matrix | None = None
    xhat0: Matrix | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Node:
    """One subsystem with n states, and its sensor with m outputs.

    ::

        x(k+1) = A x + f(x, k) + coupling + u + B w + bias + sum_r xi_r M_r x
        y(k)   = C x + D v,  sent through the channel
        z(k)   = L x

    The noises w, v and xi are white and zero-mean. They need not be Gaussian.

    A matrix is a number (that multiple of I), nested lists, an array, a stack with time as its first axis, a
    callable of k, or text such as ``"[0.4 + 0.1*sin(k), 0.6; 0.3, -0.2]"``.

    Parameters
    ----------
    A : matrix, shape (n, n), default 0
        The transition.
    B : matrix, shape (n, any), default I
        How the process noise w enters. It is not an input matrix.
    Q : matrix, default 0
        The covariance of w. It may be singular.
    C : matrix, shape (m, n), optional
        The output matrix. Without it the node has no sensor.
    D : matrix, shape (m, any), default I
        How the sensor noise v enters. It is not a feedthrough.
    R : matrix, default 0
        The covariance of v. It may be singular.
    L : matrix, shape (any, n), default I
        The output whose error H-infinity weighs.
    u : vector, shape (n,), default 0
        An input that is known in advance.
    x0, P0 : vector and matrix, default 0
        The mean and the covariance of the true x(0).
    xhat0 : vector, default `x0`
        Where the estimator starts.
    bound0 : matrix, optional
        A starting bound above the initial error ``P0 + (x0 - xhat0)(x0 - xhat0)'``, which is the default.
    channel : list of effects, optional
        What the link does to y, such as `Fading` or `EventTrigger`. The default is a perfect link.
    bias : Bias, optional
        An unknown input with its own dynamics.
    multiplicative : list of matrices, shape (n, n), optional
        The M_r. Each xi_r has variance 1.
    f : list of str, or callable, optional
        The nonlinear part: expressions in x1, x2, ... and k, or ``f(x, k)``. Keep the linear part in A.
    jacobian : matrix of str, or callable, optional
        The Jacobian of f. By default it is exact for expressions, and from central differences for callables.
    lipschitz : float, optional
        A promise that ``|f(x) - f(y)| <= lipschitz |x - y|``.
    sector_low, sector_high : matrix, shape (n, n), optional
        A promise that ``(d - low e)'(d - high e) <= 0``, for ``d = f(x) - f(y)`` and ``e = x - y``.
    amplitude : vector, shape (n,), optional
        A promise that ``|f_j| <= amplitude[j]``.
    remainder_left, remainder_right : matrix, optional
        A promise that the linearisation error is ``left N right e``, with ``norm(N) <= 1``.
    name : str, optional
        Used in messages, tables and exports. The default is node0, node1, ...
    output_names : list of str, optional
        One per output, to match the columns of a table of measurements.

    Examples
    --------
    >>> node = rmi.Node(A=[[1, 0.1], [0, 1]], C=[[1, 0]], Q=0.01, R=4, P0=10, name="cart")
    >>> rmi.Problem(node, horizon=50).state_names
    ['cart.x1', 'cart.x2']
    """

    A: Matrix | None = None
    B: Matrix | None = None
    Q: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    R: Matrix | None = None
    L: Matrix | None = None
    u: Matrix | None = None
    x0: Matrix | None = None
    P0: Matrix | None = None
    xhat0: Matrix | None = None
    bound0: Matrix | None = None
    channel: Sequence[ChannelEffect] | ChannelEffect = ()
    bias: Bias | None = None
    multiplicative: Sequence[Matrix] = ()
    f: Function | None = None
    jacobian: Function | None = None
    lipschitz: float | None = None
    sector_low: Matrix | None = None
    sector_high: Matrix | None = None
    amplitude: Matrix | None = None
    remainder_left: Matrix | None = None
    remainder_right: Matrix | None = None
    name: str | None = None
    output_names: Sequence[str] | None = None

    @classmethod
    def from_system(cls, system: Any, **fields: Any) -> "Node":
        """A node from a state-space system whose input is the noise w.

        Parameters
        ----------
        system : control.StateSpace or scipy.signal.StateSpace
            In discrete time, with D = 0. It gives A, B and C.
        **fields
            The node's other fields, such as Q and R.

        Returns
        -------
        Node
        """
        if fields.get("u") is not None and "B" not in fields:
            warn_of(["from_system takes the system's B as the noise's matrix, so u bypasses it: pass B @ u as u."])
        return cls(**(adapters.state_space_fields(system) | fields))

    def _with_effects(self, change: Callable[[Any], Any]) -> "Node":
        """The node with each effect of its link changed, or dropped where `change` gives None."""
        return replace(self, channel=[new for old in effects_of(self.channel) if (new := change(old)) is not None])
