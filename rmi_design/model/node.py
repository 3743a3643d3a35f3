"""One node, as the user describes it. `Problem` checks it, when its place in the network is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from .. import ceilings
from ..effects.base import ChannelEffect
from ..effects.plant.base import NodeEffect
from ..errors import ProblemError, warn_of
from ..numerics.linalg import Array
from ..numerics.sampling import sampled
from ..values import adapters, series
from ..values.series import Matrix, Series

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
class Sensor:
    """One of a node's sensors, ``y = C x + h(x, u, k) + Du u + D v``, with a link and a noise of its own.

    Parameters
    ----------
    C : matrix, shape (m, n), optional
        The output matrix. With an `h` it is zero by default.
    D : matrix, shape (m, any), default I
        How the noise v enters.
    R : matrix, default 0
        The covariance of v.
    channel : list of effects, optional
        What this sensor's link does. The default is a perfect link.
    name : str, optional
        The name of its output. Several outputs are called name.y1, name.y2, ...
    Du : matrix, shape (m, inputs), optional
        How the node's run-time input feeds through to this sensor; see `Node`.
    every, offset : int, default 1 and 0
        It samples at the k with ``k % every == offset``. With an infinite horizon, the period follows by itself.
    h : list of str, or callable, optional
        The nonlinear part; see `Node`.
    slopes : "auto" or (matrix, matrix), optional
        A pair (low, high) promises that each entry of the Jacobian of `h` lies between, in the node's `region`.
        Expressions are read without it, and "auto" makes a slope with no bound an error.

    Examples
    --------
    >>> gps = rmi.Sensor(C=[1, 0], R=4, channel=[rmi.PacketLoss(0.3)], name="gps")
    >>> wheel = rmi.Sensor(C=[0, 1], R=0.01, name="wheel")
    >>> rmi.Problem(rmi.Node(A=[[1, 0.1], [0, 1]], Q=0.01, sensors=[gps, wheel]), 10).output_names
    ['gps', 'wheel']
    """

    C: Matrix | None = None
    D: Matrix | None = None
    R: Matrix | None = None
    channel: Sequence[ChannelEffect] | ChannelEffect = ()
    name: str | None = None
    Du: Matrix | None = None
    every: int | None = None
    offset: int | None = None
    h: Function | None = None
    slopes: Literal["auto"] | Sequence[Matrix] | None = None

    def _rate(self, where: str) -> tuple[int, int]:
        """`every` and `offset`, checked."""
        every = series.whole(1 if self.every is None else self.every, f"{where}, every", 1, ceilings.HORIZON)
        return every, series.whole(self.offset or 0, f"{where}, offset (with every = {every})", 0, every - 1)


# The fields by which a node describes one sensor, in place of `sensors`.
SENSOR_FIELDS = ("C", "D", "R", "Du", "channel", "every", "offset", "h")


def changed_effects(channel: Any, change: Callable[[Any], Any]) -> list[ChannelEffect]:
    return [new for old in effects_of(channel) if (new := change(old)) is not None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Node:
    """One subsystem with n states, and its sensor with m outputs.

    ::

        x(k+1) = A x + f(x, u(k), k) + coupling + u + Bu u(k) + B w + bias + sum_r xi_r A_r x
        y(k)   = C x + h(x, u(k), k) + Du u(k) + D v,  sent through the channel
        z(k)   = L x

    The noises w, v and xi are white and zero-mean. They need not be Gaussian.

    A matrix is a number (that multiple of I), nested lists, an array, a stack with time as its first axis, a
    callable of k, or text such as ``"[0.4 + 0.1*sin(k), 0.6; 0.3, -0.2]"``. A flat list as a covariance is its
    diagonal.

    Parameters
    ----------
    A : matrix, shape (n, n), default 0
        The transition.
    B : matrix, shape (n, any), default I
        How the process noise w enters. It is not an input matrix.
    Q : matrix, default 0
        The covariance of w. It may be singular.
    C : matrix, shape (m, n), optional
        The output matrix. Without it or `h` the node has no sensor.
    D : matrix, shape (m, any), default I
        How the sensor noise v enters. It is not a feedthrough.
    R : matrix, default 0
        The covariance of v. It may be singular.
    L : matrix, shape (any, n), default I
        The output whose error H-infinity weighs.
    u : vector, shape (n,), default 0
        An input that is known in advance.
    Bu : matrix, shape (n, inputs), optional
        How an input u(k) that is given at run time enters.
    input_bound : float or vector, shape (inputs,), optional
        A promise that the root mean square of each entry of u(k) is at most this, at every step. It is needed only
        where the error scales with the state, as behind fading, a logarithmic quantizer or an encoder.
    x0, P0 : vector and matrix, default 0
        The mean and the covariance of the true x(0).
    xhat0 : vector, default `x0`
        Where the estimator starts.
    bound0 : matrix, optional
        A starting bound above the initial error ``P0 + (x0 - xhat0)(x0 - xhat0)'``, which is the default. Offsets
        ``x0 - xhat0`` at several nodes are fully correlated, so the network's bound is raised until it covers them.
    channel : list of effects, optional
        What the link does to y, such as `Fading` or `EventTrigger`. The default is a perfect link.
    sensors : list of Sensor, optional
        Several sensors, each with its own link, in place of C, D, R and `channel`.
    S : matrix, shape (entries of w, entries of v), default 0
        ``E[w(k) v(k)']``. In the filter form the estimator then estimates w(k) too, and a gain has rows for it.
    delayed : dict, optional
        From a delay d to a matrix: adds ``delayed[d] x(k - d)``. Before k = 0 it reads x(0).
    uncertainty : list of NormBounded, optional
        Unknown parts of A and C.
    bias : Bias, optional
        An unknown input with its own dynamics.
    multiplicative : list of matrices, shape (n, n), optional
        The A_r. Each xi_r has variance 1.
    f : list of str, or callable, optional
        The nonlinear part: expressions in the states x1, x2, ..., the run-time inputs u1, u2, ... and k. A callable
        is ``f(x)``, ``f(x, k)`` or ``f(x, k, u)``. The columns of `Bu` count the inputs. Keep the linear part in A.
    jacobian : matrix of str, or callable, optional
        The Jacobian of f. By default it is exact for expressions, and from central differences for callables.
    lipschitz : float, optional
        A promise that ``|f(x) - f(y)| <= lipschitz |x - y|``.
    sector_low, sector_high : matrix, shape (n, n), optional
        A promise that ``(d - low e)'(d - high e) <= 0``, for ``d = f(x) - f(y)`` and ``e = x - y``.
    amplitude : vector, shape (n,), optional
        A promise that ``|f_j| <= amplitude[j]``.
    remainder_left, remainder_right : matrix, optional
        A promise that the linearisation error is ``left Delta right e``, with ``norm(Delta) <= 1``.
    name : str, optional
        Used in messages, tables and exports. The default is node0, node1, ...
    state_names, output_names, input_names : list of str, optional
        One per plant state, output or input. The last two match the columns of a table of measurements.
    Bw : matrix, shape (n, any), default `B`
        How the disturbance that gamma weighs enters. Sampling sets it: Q then describes the noise of a whole step,
        while the disturbance is still the w of the continuous model, held over the step.
    sampled_at : float or True, optional
        The node's sampling time, or True if it is in discrete time at an unknown one. `from_system` sets it. Such a
        node is not sampled again, nor coupled to one with another sampling time.
    Du : matrix, shape (m, inputs), optional
        The feedthrough of the run-time input, which the estimator takes off each sample. The link may lose the sample,
        round it to even steps or hold it by an absolute threshold, but have no error that scales with it.
    slopes : "auto" or (matrix, matrix), optional
        Which states f reads and moves, and how steeply. "auto" finds that from f's expressions, as the toolbox also
        does under any other promise on f. A pair (low, high) promises that each entry of the Jacobian lies between.
        A number is that multiple of I. With no f, it describes `h`. Online gains are then the extended Kalman filter's.
    every, offset : int, default 1 and 0
        The sensor samples at the k with ``k % every == offset``.
    h : list of str, or callable, optional
        The sensor's nonlinear part, written as `f` is, with an entry for each output. `C` is then zero by default. The
        slopes of expressions are always read. Its link may do what that of a `Du` may.
    region : dict, optional
        A promise that the true state and the inputs stay within these ranges, such as ``{"x1": (0.15, 0.95),
        "u1": (10, 30)}``. The slopes of f and h need be bounded only there. Under fixed gains, the estimate may
        lie anywhere.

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
    state_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    Bu: Matrix | None = None
    input_bound: Matrix | None = None
    sensors: Sequence[Sensor] = ()
    S: Matrix | None = None
    delayed: Mapping[int, Matrix] | None = None
    uncertainty: Sequence[NodeEffect] | NodeEffect = ()
    Bw: Matrix | None = None
    sampled_at: float | None = None
    Du: Matrix | None = None
    slopes: Literal["auto"] | Sequence[Matrix] | None = None
    every: int | None = None
    offset: int | None = None
    h: Function | None = None
    region: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def from_system(cls, system: Any, *, inputs: Sequence[int] = (), dt: float | None = None, **fields: Any) -> "Node":
        """A node from a state-space system.

        Parameters
        ----------
        system : control.StateSpace or scipy.signal.StateSpace
            It gives A, B and C, and the signals' names. Its D becomes `Du` for the known inputs. Where D carries
            the noise w, that is added to `R` and sets `S`.
        inputs : list of int, optional
            The columns of its B that are known inputs, and become `Bu`. The others carry the noise w. If no
            column is left, w is added to every state.
        dt : float, optional
            The sampling time, for a system in continuous time. The inputs are held over each step, and `Q` is
            then the noise's intensity, which is sampled by Van Loan's method. `R` stays that of one sample. Gamma
            weighs w, held over each step. A w that D carries is held too, with the variance Q / dt.
        **fields
            The node's other fields, such as Q and R.

        Returns
        -------
        Node

        Examples
        --------
        >>> from scipy.signal import StateSpace
        >>> node = rmi.Node.from_system(StateSpace(0, 1, 1, 0), inputs=[0], dt=0.5, Q=2, R=1)
        >>> node.Bu, node.Q
        (array([[0.5]]), array([[1.]]))
        """
        A, B, C, D, own_dt = adapters.state_space(system)
        known = [series.whole(j, "from_system, inputs", 0, B.shape[1] - 1) for j in np.ravel(inputs).tolist()]
        matrices: dict[str, Any] = {"A": A, "Bu": B[:, known], "B": np.delete(B, known, axis=1), "C": C}
        through = np.delete(D, known, axis=1)
        matrices["Du"] = D[:, known] if D[:, known].any() else np.zeros(0)
        if "sensors" in fields:
            del matrices["C"], matrices["Du"]
        if through.any() and (clash := fields.keys() & {"sensors", "S", "B", "C"}):
            raise ProblemError(f"from_system, {min(clash)}: it cannot be given where the system's D carries the noise")
        names = adapters.signal_names(system, known)
        fields = {
            name: own
            for name, own in names.items()
            if name != "output_names" or ("C" in matrices and "C" not in fields)
        } | fields
        if fields.get("u") is not None and "B" not in fields:
            warn_of(
                [
                    "u is added to the state as it is, so it bypasses the system's B. For an input through B, name its "
                    "column in inputs=[...] and give its values when the estimator runs."
                ]
            )
        node = cls(**({name: matrix for name, matrix in matrices.items() if matrix.size} | fields))
        if own_dt:
            if dt is not None and own_dt is not True and not np.isclose(dt, own_dt):
                raise ProblemError(f"from_system, dt: the system is already sampled at {own_dt:g}, and dt is {dt!r}")
            return replace(
                node._with_noise_in_outputs(through), sampled_at=dt if own_dt is True and dt is not None else own_dt
            )
        if dt is None:
            raise ProblemError(
                "from_system: the system is in continuous time; give dt, the sampling time, or sample it yourself "
                "with control.c2d or system.to_discrete"
            )
        if node.S is not None or node.multiplicative:
            raise ProblemError(
                f"from_system, {'multiplicative' if node.S is None else 'S'}: it cannot be sampled with the system; "
                "describe the node in discrete time"
            )
        unsampled = [name for name in ("f", "delayed", "bias", "uncertainty") if getattr(node, name)]
        warn_of(f"from_system does not sample {name}: it acts on the model in discrete time." for name in unsampled)
        dt = series.positive(dt, "from_system, dt")
        if through.any():
            held = node._sampled(dt)
            variance = Series(0.0 if node.Q is None else node.Q, "Q").covariance(through.shape[1])[0] / dt
            return replace(held, B=held.Bw, Q=variance, Bw=None)._with_noise_in_outputs(through)
        return node._sampled(dt)

    def _with_noise_in_outputs(self, through: Array) -> "Node":
        """With y = ... + through w + D v, the sensors' noise has the covariance through Q through' + D R D'."""
        if not through.any():
            return self
        Q = Series(0.0 if self.Q is None else self.Q, "Q").covariance(through.shape[1])[0]
        D = Series(1.0 if self.D is None else self.D, "D").matrix(len(through), None)[0]
        R = Series(0.0 if self.R is None else self.R, "R").covariance(D.shape[1])[0]
        return replace(self, D=None, R=through @ Q @ through.T + D @ R @ D.T, S=Q @ through.T)

    def _sampled(self, dt: float) -> "Node":
        """The node in discrete time, if its A, B, Bu and Q are in continuous time."""
        A = np.asarray(self.A)
        B = Series(1.0 if self.B is None else self.B, "B").matrix(len(A), None)[0]
        intensity = Series(0.0 if self.Q is None else self.Q, "Q").covariance(B.shape[1])[0]
        Bu = np.zeros((len(A), 0)) if self.Bu is None else Series(self.Bu, "Bu").matrix(len(A), None)[0]
        Bw = B if self.Bw is None else Series(self.Bw, "Bw").matrix(len(A), None)[0]
        A, held, Q = sampled(A, np.hstack([Bu, Bw]), B @ intensity @ B.T, dt)
        Bu, Bw = np.hsplit(held, [Bu.shape[1]])
        node = replace(self, A=A, B=None, Q=Q, Bu=Bu if Bu.size else None, Bw=Bw, sampled_at=dt)
        # It is no field, so a changed copy loses it.
        vars(node)["_continuous"] = self
        return node

    @property
    def _is_own_sensor(self) -> bool:
        """Whether its own fields describe a sensor."""
        return self.C is not None or self.h is not None

    def _sensors(self) -> list[Sensor]:
        """Every sensor, whichever way it was given."""
        if self._is_own_sensor:
            slopes = self.slopes if self.f is None and self.h is not None else None
            return [Sensor(**{name: getattr(self, name) for name in SENSOR_FIELDS}, slopes=slopes)]
        return list(self.sensors) if isinstance(self.sensors, list | tuple) else [cast(Sensor, self.sensors)]

    def _with_sensors(self, sensors: Sequence[Sensor]) -> "Node":
        """With these in place of its own."""
        own: dict[str, Any] = dict.fromkeys(SENSOR_FIELDS) | {"channel": (), "sensors": sensors}
        return replace(self, **own, slopes=None if self.f is None else self.slopes)

    def _with_effects(self, change: Callable[[Any], Any]) -> "Node":
        """The node with each effect of its links changed, or dropped where `change` gives None."""
        if self._is_own_sensor:
            return replace(self, channel=changed_effects(self.channel, change))
        return replace(self, sensors=[replace(s, channel=changed_effects(s.channel, change)) for s in self._sensors()])
