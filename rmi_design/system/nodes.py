"""One node's fields as checked stacks, with the bias folded into the state."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import ceilings
from ..effects.base import ChannelEffect, Protocol
from ..effects.plant.base import NodeEffect
from ..effects.plant.domain import Domain
from ..effects.plant.interval import Interval
from ..effects.plant.nonlinearity import Nonlinearity
from ..errors import ProblemError, quoted
from ..model.network import Network
from ..model.node import SENSOR_FIELDS, Bias, Node, Sensor, effects_of
from ..numerics.blocks import enlarge
from ..numerics.clock import Clock
from ..numerics.linalg import Array, diagonal, outer, positive_part
from ..values import series
from ..values.series import Series


class CheckedSensor(NamedTuple):
    """Which of the node's outputs it has, the effects on its link, and its (every, offset).

    `beyond_C` names a field that adds to its signal what C does not show, if there is one.
    """

    slots: slice
    effects: tuple[ChannelEffect, ...]
    rate: tuple[int, int]
    beyond_C: str | None
    h: Nonlinearity | None


@dataclass
class CheckedNode:
    """Stacks on the state [x; b] and the noise [w; beta]. `n` and `noises` count x and w alone.

    `Bw` is B for the disturbances of H-infinity, of which the first `disturbances` are not the bias's.
    """

    n: int
    noises: int
    disturbances: int
    A: Array
    B: Array
    Bw: Array
    Q: Array
    C: Array
    D: Array
    R: Array
    L: Array
    u: Array
    Bu: Array
    Du: Array
    input_bound: Array  # NaN where none is given
    x0: Array
    P0: Array
    xhat0: Array
    bound0: Array | None
    multiplicative: list[Array]
    S: Array | None
    delayed: dict[int, Array]
    uncertainty: list[NodeEffect]
    domain: Domain
    nonlinearity: Nonlinearity | None
    sensors: list[CheckedSensor]

    @property
    def starting_bound(self) -> Array:
        return self.P0 + outer(self.x0 - self.xhat0) if self.bound0 is None else self.bound0


def _placed(shape: tuple[int, int], *parts: tuple[int, int, Array]) -> Array:
    """One stack from stacks, each given with its top left corner."""
    whole = np.zeros((max((len(part) for _, _, part in parts), default=1), *shape))
    for row, column, part in parts:
        whole[:, row : row + part.shape[1], column : column + part.shape[2]] = part
    return whole


def _along_diagonal(*stacks: Array) -> Array:
    corners = np.cumsum([(0, 0), *(stack.shape[1:] for stack in stacks)], axis=0).tolist()
    return _placed(corners[-1], *((i, j, stack) for (i, j), stack in zip(corners, stacks, strict=False)))


class NodeReader:
    """Checks nodes. A value that many nodes share is checked once."""

    def __init__(self, clock: Clock) -> None:
        self.steps, self.samples, self.instants = clock.steps, clock.samples, clock.instants
        self._steps_of_f = clock.steps_of_f
        self._seen: dict[tuple[Any, ...], Any] = {}
        self._node = ""

    def _get(self, field: str, value: Any, count: int | None, how: str = "", *sizes: Any) -> Any:
        key = (id(value), count, how, sizes)
        if key not in self._seen:
            found = Series(value, f"{self._node}, {field}", count)
            # The value is kept so that its id is not reused.
            self._seen[key] = (getattr(found, how)(*sizes) if how else found), value
        return self._seen[key][0]

    def _read(self, owner: Any, field: str, default: float, count: int | None, how: str, *sizes: Any) -> Array:
        value = getattr(owner, field)
        label = f"bias.{field}" if isinstance(owner, Bias) else field
        return self._get(label, default if value is None else value, count, how, *sizes)

    def state_sizes(self, node: Node, where: str) -> list[int]:
        """The sizes that the node's fields imply, the most telling first. Scalars imply none."""
        self._node = where
        if not isinstance(node, Node):
            raise ProblemError(f"{where}: expected a Node, found {type(node).__name__}")
        matrices = [
            ("A", node.A, self.steps, 0),
            *(("C", sensor.C, self.samples, -1) for sensor in self._sensors(node)),
        ]
        matrices += [("B", node.B, self.steps, 0), ("Bu", node.Bu, self.steps, 0)]
        sizes = [
            int(shape[axis])
            for field, value, count, axis in matrices
            if value is not None and (shape := self._get(field, value, count).shape)
        ]
        if sizes:
            return sizes
        for field in ("P0", "x0", "xhat0"):
            if (value := getattr(node, field)) is not None and (shape := self._get(field, value, None).shape):
                return [int(max(shape))]
        if isinstance(node.f, list | tuple):
            return [len(node.f)]
        if node.B is None and node.Q is not None and (shape := self._get("Q", node.Q, self.steps).shape):
            return [int(max(shape))]
        return [len(node.state_names)] if isinstance(node.state_names, list | tuple) else []

    def _dynamics(self, owner: Node | Bias, n: int) -> dict[str, Array]:
        B = self._read(owner, "B", 1.0, self.steps, "matrix", n, None)
        x0 = self._read(owner, "x0", 0.0, None, "vector", n)[0]
        return {
            "A": self._read(owner, "A", 0.0, self.steps, "matrix", n, n),
            "B": B,
            "Q": self._read(owner, "Q", 0.0, self.steps, "covariance", B.shape[2]),
            "P0": self._read(owner, "P0", 0.0, None, "covariance", n),
            "x0": x0,
            "xhat0": x0 if owner.xhat0 is None else self._read(owner, "xhat0", 0.0, None, "vector", n)[0],
        }

    def _with_bias(self, plant: dict[str, Array], bias: Any, n: int) -> dict[str, Array]:
        if not isinstance(bias, Bias):
            raise ProblemError(f"{self._node}, bias: expected a Bias, found {type(bias).__name__}")
        into = self._read(bias, "into", 1.0, self.steps, "matrix", n, None)
        own = self._dynamics(bias, into.shape[2])
        size = n + into.shape[2]
        joint = {name: _along_diagonal(plant[name], own[name]) for name in ("B", "Q", "P0")}
        joint["Bw"] = _along_diagonal(plant["Bw"], own["B"])
        joint |= {name: np.concatenate([plant[name], own[name]]) for name in ("x0", "xhat0")}
        return joint | {"A": _placed((size, size), (0, 0, plant["A"]), (0, n, into), (n, n, own["A"]))}

    def _sensors(self, node: Node) -> list[Sensor]:
        sensors = node._sensors()
        if not all(isinstance(sensor, Sensor) for sensor in sensors):
            raise ProblemError(f"{self._node}, sensors: expected a list of Sensor, found {quoted(node.sensors)}")
        own = (getattr(node, field) for field in SENSOR_FIELDS if field != "channel")
        if node.sensors and (node.channel or any(value is not None for value in own)):
            raise ProblemError(
                f"{self._node}: expected either sensors, or C, D, R and channel; found both. Du, h, every and "
                "offset belong to a Sensor too"
            )
        return sensors

    def _reading(self, sensor: Sensor, n: int, domain: Domain, insists: bool) -> tuple[Array, Nonlinearity | None]:
        """Its C and its h. If the node `insists`, expressions must have bounded slopes."""
        C = None if sensor.C is None else self._read(sensor, "C", 0.0, self.samples, "matrix", None, n)
        if sensor.h is None:
            if C is None or sensor.slopes is not None:
                fault = ": expected a C or an h" if C is None else ", slopes: it describes h, but the sensor has no h"
                raise ProblemError(self._node + fault)
            return C, None
        slopes = "auto" if insists and sensor.slopes is None and not callable(sensor.h) else sensor.slopes
        rows = None if C is None else C.shape[1]
        h = Nonlinearity("h", {"h": sensor.h, "slopes": slopes}, rows, domain, self.samples, self._node)
        if C is None and h.f.variables.isdisjoint(domain.states):
            raise ProblemError(f"{h.where}: it reads no state, and there is no C; a matrix of numbers belongs in C")
        return np.zeros((1, h.rows, n)) if C is None else C, h

    def _outputs(self, node: Node, n: int, inputs: int, domain: Domain) -> dict[str, Any]:
        """The sensors under one another. Their noises are independent."""
        readings, gains, noises, sensors, through = [], [], [], [], []
        label, outputs = self._node, 0
        for field in ("Du", "every", "offset"):
            if getattr(node, field) is not None and not (node._is_own_sensor or node.sensors):
                raise ProblemError(f"{label}, {field}: it is part of a sensor, but the node has no C")
        self._channel(node.channel)
        for index, sensor in enumerate(self._sensors(node)):
            self._node = f"{label}, sensor {index}" if node.sensors else label
            own_C, h = self._reading(sensor, n, domain, insists=isinstance(node.slopes, str))
            own_D = self._read(sensor, "D", 1.0, self.samples, "matrix", own_C.shape[1], None)
            own_R = self._read(sensor, "R", 0.0, self.samples, "covariance", own_D.shape[2])
            self._check_name(sensor.name)
            slots = slice(outputs, outputs := outputs + own_C.shape[1])
            beyond_C = "h" if h else None if sensor.Du is None else "Du"
            sensors.append(CheckedSensor(slots, self._channel(sensor.channel), sensor._rate(self._node), beyond_C, h))
            if sensor.Du is not None:
                through.append((slots.start, 0, self._feedthrough(sensor, own_C.shape[1], inputs)))
            readings.append((slots.start, 0, own_C))
            gains.append(own_D)
            noises.append(own_R)
        self._node = label
        if len(readings) == 1:  # its tables stay shared with other nodes
            C, D, R = own_C, own_D, own_R
        else:
            # D, R and their product are each kept twice: for the node, and in the network's table.
            steps = max(map(len, gains + noises), default=1)
            ceilings.require_memory(f"{label}, sensors: their noises", 6 * steps * outputs**2, "give it fewer sensors")
            C, D, R = _placed((outputs, n), *readings), _along_diagonal(*gains), _along_diagonal(*noises)
        Du = _placed((outputs, inputs), *through)
        return {"C": C, "D": D, "R": R, "Du": Du, "sensors": sensors}

    def _feedthrough(self, sensor: Sensor, outputs: int, inputs: int) -> Array:
        if not inputs:
            raise ProblemError(f"{self._node}, Du: the node has no input; give it a Bu, which may be zero")
        return self._read(sensor, "Du", 0.0, self.samples, "matrix", outputs, inputs)

    def _inputs(self, node: Node, n: int) -> dict[str, Any]:
        Bu = np.zeros((1, n, 0)) if node.Bu is None else self._read(node, "Bu", 0.0, self.steps, "matrix", n, None)
        sizes = np.full(Bu.shape[2], np.nan)
        if node.input_bound is not None:
            if node.Bu is None:
                raise ProblemError(f"{self._node}, input_bound: it describes an input, but the node has no Bu")
            sizes = self._read(node, "input_bound", 0.0, None, "vector", len(sizes))[0]
            if (sizes < 0).any():
                raise ProblemError(f"{self._node}, input_bound: expected numbers from 0 up, found {sizes.min():g}")
        return {"u": self._read(node, "u", 0.0, self.steps, "vector", n)[:, :, None], "Bu": Bu, "input_bound": sizes}

    def _channel(self, channel: Any) -> tuple[ChannelEffect, ...]:
        effects = effects_of(channel)
        for effect in effects:
            if not isinstance(effect, ChannelEffect):
                hint = (
                    f"; {type(effect).__name__} goes in Network(protocol=...)" if isinstance(effect, Protocol) else ""
                )
                raise ProblemError(f"{self._node}, channel: expected channel effects, found {quoted(effect)}{hint}")
        return tuple(effects)

    def _starting_bound(self, node: Node, n: int, error: Array) -> Array:
        given = self._get("bound0", node.bound0, None)
        size = len(error) if given.shape == error.shape else n
        bound = given.covariance(size)[0]
        scale = np.sqrt(np.maximum(diagonal(bound), diagonal(error)[:size])) + 1e-150
        if np.linalg.eigvalsh((bound - error[:size, :size]) / outer(scale))[0] < -1e-9:
            raise ProblemError(
                f"{self._node}, bound0: expected a bound above the initial error P0 + (x0 - xhat0)(x0 - xhat0)', "
                f"whose largest eigenvalue is {np.linalg.eigvalsh(error[:size, :size])[-1]:.6g}; found a smaller one"
            )
        return error + enlarge(positive_part(bound - error[:size, :size], like=bound), len(error))

    def _multiplicative(self, node: Node, n: int) -> list[Array]:
        terms = node.multiplicative
        if not isinstance(terms, list | tuple):
            raise ProblemError(
                f"{self._node}, multiplicative: expected a list of matrices, found {type(terms).__name__}"
            )
        return [self._get(f"multiplicative[{r}]", M, self.steps, "matrix", n, n) for r, M in enumerate(terms)]

    def _correlation(self, node: Node, Q: Array, R: Array) -> Array:
        if not R.shape[1]:
            raise ProblemError(f"{self._node}, S: it ties the process noise to a sensor's, but the node has no sensor")
        w, v = Q.shape[1], R.shape[1]
        given = self._get("S", node.S, self.steps)
        S = given.matrix(w, None if given.shape == (w,) and v == 1 else v)
        joint = _placed((w + v, w + v), (0, 0, Q), (0, w, S), (w, 0, S.mT), (w, w, R[: self.steps]))
        try:
            Series(joint, "", len(joint)).covariance(w + v)
        except ProblemError:
            raise ProblemError(f"{self._node}, S: it is too large: [[Q, S], [S', R]] must be semidefinite") from None
        return S

    def _delayed(self, node: Node, n: int) -> dict[int, Array]:
        if not isinstance(node.delayed, Mapping | None):
            raise ProblemError(
                f"{self._node}, delayed: expected a dict from a delay to a matrix, found {quoted(node.delayed)}"
            )
        found = {}
        for key, matrix in (node.delayed or {}).items():
            lag = series.whole(key, f"{self._node}, delayed, delay", 1, ceilings.LAGS)
            found[lag] = self._get(f"delayed[{lag}]", matrix, self.steps, "matrix", n, n)
        return found

    def _uncertainty(self, node: Node) -> list[NodeEffect]:
        effects = effects_of(node.uncertainty)
        if not all(isinstance(effect, NodeEffect) for effect in effects):
            raise ProblemError(
                f"{self._node}, uncertainty: expected a list of NormBounded, found {quoted(node.uncertainty)}"
            )
        return effects

    def _check_name(self, name: Any) -> None:
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise ProblemError(f"{self._node}, name: expected text, found {quoted(name)}")

    def _check_names(self, node: Node, **counts: int) -> None:
        self._check_name(node.name)
        for field, count in counts.items():
            names = getattr(node, field)
            listed = isinstance(names, Sequence) and not isinstance(names, str)
            if names is not None and not (listed and len(names) == count and all(isinstance(n, str) for n in names)):
                raise ProblemError(f"{self._node}, {field}: expected a list of {count} names, found {quoted(names)}")

    def read(self, node: Node, n: int, where: str, domain: Domain | None) -> CheckedNode:
        """A node that was sampled keeps the `domain` that it had before."""
        self._node = where
        parts: dict[str, Any] = self._dynamics(node, n)
        parts["Bw"] = parts["B"] if node.Bw is None else self._read(node, "Bw", 0.0, self.steps, "matrix", n, None)
        noises, disturbances = parts["B"].shape[2], parts["Bw"].shape[2]
        inputs = self._inputs(node, n)
        domain = domain or Domain.of(node, parts["x0"], inputs["Bu"].shape[2], where)
        nonlinearity = Nonlinearity.of(node, domain, self._steps_of_f, where)
        if node.bias is not None:
            parts = self._with_bias(parts, node.bias, n)
        P0 = parts.pop("P0")[0]
        outputs = self._outputs(node, n, inputs["Bu"].shape[2], domain)
        self._check_names(node, state_names=n, output_names=outputs["C"].shape[1], input_names=inputs["Bu"].shape[2])
        bound0 = None
        if node.bound0 is not None:
            bound0 = self._starting_bound(node, n, P0 + outer(parts["x0"] - parts["xhat0"]))
        return CheckedNode(
            n=n,
            noises=noises,
            disturbances=disturbances,
            P0=P0,
            bound0=bound0,
            L=self._read(node, "L", 1.0, self.instants, "matrix", None, n),
            multiplicative=self._multiplicative(node, n),
            domain=domain,
            nonlinearity=nonlinearity,
            S=None if node.S is None else self._correlation(node, parts["Q"][:, :noises, :noises], outputs["R"]),
            delayed=self._delayed(node, n),
            uncertainty=self._uncertainty(node),
            **outputs,
            **inputs,
            **parts,
        )


def _sizes_in_couplings(network: Network, steps: int) -> dict[int, int]:
    """By the id of a node, the size that a coupling block implies for it."""
    nodes, sizes = network._listed(), {}
    for i, j, matrix in network._blocks():
        shape = Series(matrix, f"network, couplings[{i}, {j}]", steps).shape
        if len(shape) == 2:
            sizes[id(nodes[i])], sizes[id(nodes[j])] = shape
    return sizes


def read_nodes(
    nodes: Sequence[Node], labels: Sequence[str], network: Network, clock: Clock, domains: Sequence[Domain | None]
) -> list[CheckedNode]:
    """Check the distinct nodes. One whose fields are all scalars has the size that the rest of the network implies."""
    reader, coupled = NodeReader(clock), _sizes_in_couplings(network, clock.steps)
    implied = [reader.state_sizes(node, label) for node, label in zip(nodes, labels, strict=True)]
    sizes = [own[0] if own else coupled.get(id(node)) for node, own in zip(nodes, implied, strict=True)]
    usual = next((size for size, _ in Counter(filter(None, sizes)).most_common(1)), None)
    if usual is None and network.inner is not None and not isinstance(network.inner, Interval):
        usual = max(Series(network.inner, "network, inner", clock.steps).shape, default=1)
    # Where a node's fields disagree, the error should name the one that also differs from the other nodes.
    sizes = [usual if usual in own[:2] and not coupled else size for size, own in zip(sizes, implied, strict=True)]
    each = zip(nodes, sizes, labels, domains, strict=True)
    return [reader.read(node, size or usual or 1, label, domain) for node, size, label, domain in each]
