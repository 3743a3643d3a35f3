"""A network, a horizon and the requirements, checked as a whole."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from math import lcm
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np

from .. import ceilings
from ..errors import ProblemError, quoted, require_choice, unknown
from ..gains.structure import Structure
from ..model.network import Network
from ..model.node import Node
from ..model.requirements import GainLimit, HInfinity, VarianceLimit
from ..model.sensor_network import SensorNetwork
from ..model.switching import Switching
from ..numerics.clock import FORMS, Clock, FormName, Period, at
from ..numerics.linalg import Array
from ..values import adapters, series
from ..values.series import Matrix
from .continuous import compiled
from .requirements.constraints import Constraints, GainBounds
from .requirements.unobservable import Readings, Unobservable, required, unobservable_modes
from .requirements.weights import Weights
from .shared_target import shared_target_system
from .switching.switched import switched_system
from .system import System

StructureName = Literal["per-node", "neighbors", "full"]


class _Nominal(NamedTuple):
    A: Array
    Bu: Array
    C: Array
    Q: Array
    R: Array
    L: Array


class NetworkMatrices(_Nominal):
    """It unpacks as A, Bu, C, Q, R, L."""

    S: Array
    u: Array
    P0: Array


def checked_horizon(horizon: Any) -> int | Literal["infinite"]:
    word = horizon.strip().lower() if isinstance(horizon, str) else None
    if word in ("infinite", "inf") or (isinstance(horizon, float) and horizon == np.inf):
        return "infinite"
    if word is not None and word.isalpha():
        raise ProblemError(f'horizon: expected a whole number or "infinite", found {quoted(horizon)}')
    return series.whole(horizon, "horizon", 1, ceilings.HORIZON)


@dataclass(frozen=True, eq=False)
class Problem:
    """What to design: a network, a horizon and the requirements. Everything is checked when it is made.

    Parameters
    ----------
    network : Network, Node, SensorNetwork or Switching
        The plant and its links.
    horizon : int or "infinite"
        The number of steps N. There are N gains, and bounds for k = 0..N. With "infinite", the gains repeat for
        ever, and the bounds are the settled ones.
    form : {"filter", "predictor"}, default "filter"
        Whether ``gains[k]`` multiplies y(k+1), after the prediction, or y(k).
    structure : {"per-node", "neighbors", "full"}, mask or graph, default "per-node"
        Which outputs may correct which states. A 0/1 mask is by state and output, or by node and node. In a
        NetworkX graph, an edge from j to i lets node i read node j's outputs as well as its own.
    limit : VarianceLimit or list of them, optional
        Limits on the error's second moment.
    hinf : HInfinity, optional
        A limit on the worst-case energy gain.
    published : dict, optional
        The scalars of ``method="published"``, and under "paper" the paper to use.
    name : str, optional
        The title of reports.
    period : int, default 1
        With an infinite horizon, after how many steps every matrix repeats. A protocol adds its own period.
    gain_limit : GainLimit, optional
        Limits on the gains themselves.
    gain_noise : float, default 0
        Each entry of a gain is applied times ``1 + gain_noise * xi``, for white xi of variance 1.
    noise : {"any", "gaussian"}, default "any"
        "gaussian" promises that the noises and the initial state are Gaussian, which gives a tighter bound behind
        a quantizer.
    decay : float, optional
        With an infinite horizon, requires that each step shrinks a large error's mean square by at least this
        factor, between 0 and 1: ``design.decay <= decay``. The plant must be linear.

    Raises
    ------
    ProblemError
        If a field is wrong. The message names the node, the field and the step.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5)
    >>> rmi.Problem(rmi.Network([node] * 3), 60, limit=rmi.VarianceLimit(variances=0.2))
    Problem(3 nodes, 3 states, 3 outputs, horizon 60, filter form, a variance limit)
    """

    network: Network | SensorNetwork | Switching
    horizon: int | Literal["infinite"]
    _: KW_ONLY
    form: FormName = "filter"
    structure: StructureName | Matrix = "per-node"
    limit: VarianceLimit | Sequence[VarianceLimit] | None = None
    hinf: HInfinity | None = None
    published: Mapping[str, Any] = field(default_factory=dict)
    name: str | None = None
    period: int = 1
    gain_limit: GainLimit | None = None
    gain_noise: float = 0.0
    noise: Literal["any", "gaussian"] = "any"
    decay: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.network, Node):
            vars(self)["network"] = Network([self.network])
        kinds = {
            "network": (Network | SensorNetwork | Switching, "a Network"),
            "hinf": (HInfinity | None, "an HInfinity"),
            "gain_limit": (GainLimit | None, "a GainLimit"),
            "published": (Mapping, "a table of scalars"),
        }
        for name, (kind, expected) in kinds.items():
            if not isinstance(getattr(self, name), cast(type, kind)):
                raise ProblemError(f"{name}: expected {expected}, found {quoted(getattr(self, name))}")
        vars(self)["gain_noise"] = series.number(self.gain_noise, "gain_noise", "a number from 0 up", lambda x: x >= 0)
        vars(self)["period"] = series.whole(self.period, "period", 1, ceilings.PERIOD)
        vars(self)["horizon"] = checked_horizon(self.horizon)
        if self.period > 1 and self.horizon != "infinite":
            raise ProblemError('period: it goes with horizon="infinite"; a finite horizon needs no period')
        if self.decay is not None:
            vars(self)["decay"] = series.number(self.decay, "decay", "a factor between 0 and 1", lambda x: 0 < x < 1)
            if self.horizon != "infinite":
                raise ProblemError('decay: it goes with horizon="infinite"; over a finite one, let a limit depend on k')
            if self.system.nonlinear:
                raise ProblemError(
                    "decay: with a nonlinear f or h the error has no one rate that gains could be held to"
                )
        require_choice("noise", self.noise, ("any", "gaussian"))
        require_choice("form", self.form, get_args(FormName))
        if isinstance(self.network, SensorNetwork) and not (
            isinstance(self.structure, str) and self.structure == "per-node"
        ):
            raise ProblemError("structure: in a SensorNetwork the graph and `exchange` say what each node reads")
        if adapters.is_graph(self.structure) or isinstance(self.structure, adapters.Edges):
            vars(self)["structure"] = self._mask_of(self.structure)
        self._check()

    def _mask_of(self, graph: Any) -> Array:
        system = self.system
        names = [node.name for node in system.nodes]
        is_list = isinstance(graph, adapters.Edges)
        reads = (graph.matrix if is_list else adapters.graph_matrix(graph, names, weighted=False)).toarray()
        if len(reads) != system.count:
            raise ProblemError(f"structure: expected a graph on the {system.count} nodes, found one on {len(reads)}")
        return ((reads != 0) | np.eye(system.count, dtype=bool))[np.ix_(system.states.owner, system.outputs.owner)]

    def _clock(self) -> Clock:
        if self.horizon != "infinite":
            return Clock(self.horizon, FORMS[self.form])
        links, protocol = self.network._link_count(), self.network.protocol
        period = lcm(self.period, protocol.period(links) if protocol and links else 1, *self.network._intervals())
        if period > ceilings.PERIOD:
            raise ProblemError(
                f"network: with its protocol's schedule and its sensors' rates the period is {period:,} steps, over "
                f"the limit of {ceilings.PERIOD:,}; give a finite horizon"
            )
        return Clock(Period(period), FORMS[self.form])

    def _check(self) -> None:
        """Build the tables now, so that bad input fails here and not in the middle of a design."""
        self.system, self.constraints, self.weights, self.gain_bounds  # noqa: B018
        if isinstance(self.structure, str) and not self.structure.lstrip().startswith("["):
            require_choice("structure", self.structure, get_args(StructureName))
        else:
            self.pattern  # noqa: B018

    @cached_property
    def system(self) -> System:
        """The compiled network. Like the other compiled parts, it is not kept stable."""
        if isinstance(self.network, SensorNetwork):
            return shared_target_system(self.network, self._clock(), self.gain_noise)
        compile_one = partial(compiled, clock=self._clock(), gain_noise=self.gain_noise)
        return (
            switched_system(self.network, compile_one)
            if isinstance(self.network, Switching)
            else compile_one(self.network)
        )

    @cached_property
    def constraints(self) -> Constraints:
        """The compiled variance limits."""
        return Constraints(self.limit, self.system)

    @cached_property
    def weights(self) -> Weights:
        """The compiled H-infinity weights."""
        return Weights(self.hinf or HInfinity(1.0), self.system)

    def _required(self) -> Readings | None:
        """What the requirements read; None for every state, as a decay rate does."""
        return None if self.decay else required(self.system, self.constraints, self.hinf is not None)

    @cached_property
    def _unobservable(self) -> Unobservable | None:
        """With an infinite horizon, the modes that no sensor and no requirement reads."""
        return unobservable_modes(self.system, self._required())

    @cached_property
    def gain_bounds(self) -> GainBounds | None:
        """The compiled limits on the gains."""
        return None if self.gain_limit is None else GainBounds(self.gain_limit, self.system)

    def _central(self) -> "Problem":
        """For a sensor network, one estimator with all the sensors and no requirement."""
        network = cast(SensorNetwork, self.network)._central()
        return self.replace(network=network, limit=None, hinf=None, gain_limit=None, decay=None)

    def matrices(self, k: int = 0) -> NetworkMatrices:
        """The whole network as one linear system, without the effects of its links.

        It has no part of an `f`, an `h` or a coupling `through` a function, and every sensor samples at each step.

        ::

            x(k+1) = A x + u + Bu u(k) + noise,    y(k) = C x + noise,    z(k) = L x

        Parameters
        ----------
        k : int, default 0
            The step. In the filter form, ``gains[k]`` goes with the C and R of step k + 1.

        Returns
        -------
        named tuple of ndarray
            A, Bu, C, Q, R and L. Q and R are the covariances of the two noises as they enter, and the coupling
            is in A. The attributes S, u and P0 are the noises' cross-covariance, the known input, and the
            starting bound.
        """
        system = self.system
        if system.switched:
            raise ProblemError("each mode has its own matrices; ask the Problem of one of the Switching's networks")
        system.require_dense(0.1)
        k = series.whole(k, "k", 0, 2**62 if system.clock.infinite else system.horizon)
        stacks = (system.transition, system.inputs.dense, system.C.dense, system.process.dense, system.sensor.dense)
        found = NetworkMatrices(*(at(stack, k).copy() for stack in (*stacks, system.L.dense)))
        found.u, found.P0 = system.input(k), system.starting_bound()
        found.S = (
            np.zeros(found.C.T.shape) if system.correlation is None else at(system.correlation.moment.dense, k).copy()
        )
        return found

    @property
    def per_node(self) -> bool:
        """Whether each node reads only its own outputs."""
        return isinstance(self.structure, str) and self.structure == "per-node" and not self.system.shared_target

    @cached_property
    def pattern(self) -> Structure:
        """The free entries of one lag's gain."""
        system = self.system
        rows, columns = system.states.owner, system.outputs.owner
        if system.shared_target:
            return Structure(system.shared_target.mask())
        if self.per_node:
            return Structure(rows[:, None] == columns)
        if isinstance(self.structure, str) and self.structure == "neighbors":
            return Structure(
                np.any([each.described.coupling.neighbors() for each in system.each_mode], 0)[np.ix_(rows, columns)]
            )
        if isinstance(self.structure, str) and self.structure == "full":
            return Structure(np.ones((len(rows), len(columns))))
        given = series.Series(self.structure, "structure")
        if given.shape == (system.count, system.count) != (len(rows), len(columns)):
            mask = given.matrix(system.count, system.count)[0][np.ix_(rows, columns)]
        else:
            mask = given.matrix(len(rows), len(columns))[0]
        if given.is_scalar or not np.isin(mask, (0, 1)).all():
            raise ProblemError("structure: expected a mask of 0 and 1, found other values")
        return Structure(mask)

    @property
    def state_names(self) -> list[str]:
        """The estimated states in their order, which is node by node, each bias after its node's plant states."""
        return self.system.names.states

    @property
    def output_names(self) -> list[str]:
        """The outputs in their order. In a `SensorNetwork`, the differences along the edges follow the sensors'."""
        return self.system.names.outputs

    @property
    def input_names(self) -> list[str]:
        """The run-time inputs in their order."""
        return self.system.names.inputs

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed.

        Parameters
        ----------
        **changes
            New values, by the names of the arguments.

        Returns
        -------
        Problem
        """
        for name in changes.keys() - self.__dataclass_fields__.keys():
            raise unknown("field", name, self.__dataclass_fields__, "Problem")
        if changes.keys() & {"network", "horizon", "form", "period", "gain_noise"}:
            if checked_horizon(changes.get("horizon", self.horizon)) != "infinite":
                changes.setdefault("period", 1)
            return replace(self, **changes)
        # The plant's tables are the costly part, and a search changes only the requirements.
        copy = object.__new__(Problem)
        vars(copy).update({name: getattr(self, name) for name in self.__dataclass_fields__}, system=self.system)
        vars(copy).update(changes)
        copy.__post_init__()
        return copy

    def __repr__(self) -> str:
        system = self.system
        wanted = ["a variance limit"] if self.constraints else []
        if self.hinf is not None:
            wanted.append(f"gamma {self.hinf.gamma:g}")
        if self.decay is not None:
            wanted.append(f"decay {self.decay:g}")
        return (
            f"Problem({system.members.states.nodes} nodes, {system.states.total} states, "
            f"{system.outputs.total} outputs, horizon {self.horizon}, {self.form} form, "
            f"{' and '.join(wanted) or 'no requirements'})"
        )


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"expected a Problem, found {type(problem).__name__}; load_problem reads a file")
