"""A problem as a JSON document plus named arrays, for a saved design, and back."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from numbers import Real
from typing import Any

import numpy as np
import scipy

from ..effects.base import KINDS, Protocol
from ..effects.plant.interval import Interval
from ..errors import ProblemError
from ..model.network import Network
from ..model.node import Bias, Node, Sensor
from ..model.requirements import GainLimit, HInfinity, VarianceLimit
from ..model.sensor_network import SensorNetwork
from ..model.switching import Switching
from ..numerics.clock import Period
from ..numerics.linalg import Array
from ..system.problem import Problem
from ..values.series import Series
from .schema import FORMAT, Builder

INLINE = 64


class HoldsCode(Exception):
    """The problem holds something that only Python code can stand for."""


class PerStep:
    """What a callable of k gave over the horizon."""

    def __init__(self, values: Array, repeats: bool) -> None:
        self.values, self.repeats = values, repeats

    def __call__(self, k: int) -> Array:
        if self.repeats:
            return self.values[k % len(self.values)]
        if k >= len(self.values):
            raise IndexError("a saved design holds a callable's values over its own horizon only")
        return self.values[k]


class Packer:
    def __init__(self, horizon: int) -> None:
        self.horizon = horizon
        self.arrays: dict[str, Array] = {}
        self._packed: dict[int, tuple[Any, Any]] = {}

    def _stored(self, array: Array) -> str:
        name = f"problem_{len(self.arrays)}"
        self.arrays[name] = array
        return name

    def _tabulated(self, function: Any) -> Array:
        """A callable need only be defined at the steps that its field uses."""
        if isinstance(self.horizon, Period):
            return Series(function, "", self.horizon, 1).data
        for count, first in ((self.horizon + 1, 0), (self.horizon, 0)):
            try:
                return Series(function, "", count, first).data
            except ProblemError:
                continue
        return Series(function, "", self.horizon + 1, 1).data

    def table(self, owner: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
        out = {}
        for field in fields(owner):
            value = getattr(owner, field.name)
            if field.name in ("f", "jacobian", "h", "through") and callable(value):
                raise HoldsCode(f"a Python function as {field.name}")
            if (
                field.name not in skip
                and value is not None
                and not (isinstance(value, Mapping) and not value)
                and (field.default is MISSING or value is not field.default)
            ):
                out[field.name] = self.pack(value)
        return out

    def pack(self, value: Any) -> Any:
        if id(value) not in self._packed:
            self._packed[id(value)] = self._pack(value), value
        return self._packed[id(value)][0]

    def _pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, str | int | float):
            return value
        if isinstance(value, Real):
            return float(value)
        if isinstance(value, list | tuple | range):
            return [self.pack(entry) for entry in value]
        if type(value) in KINDS.values():
            table = self.table(value)
            return value.kind if isinstance(value, Protocol) and not table else {"kind": value.kind} | table
        if isinstance(value, Node | Sensor | Bias | Interval | VarianceLimit | HInfinity | GainLimit):
            return self.table(value)
        if (
            isinstance(value, Mapping) and value and not isinstance(next(iter(value)), tuple)
        ):  # the delays, a region, or the arrays
            return {str(lag): self.pack(matrix) for lag, matrix in value.items()}
        if isinstance(value, Mapping):  # the coupling blocks
            return [{"to": self.pack(i), "from": self.pack(j), "A": self.pack(A)} for (i, j), A in value.items()]
        if scipy.sparse.issparse(value):
            matrix = scipy.sparse.coo_array(value)
            return {
                "$sparse": [self._stored(part) for part in (matrix.data, matrix.row, matrix.col)],
                "shape": list(map(int, matrix.shape)),
            }
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            return (
                {"$array": self._stored(array)}
                if array.size > INLINE and array.dtype.kind in "fiub"
                else array.tolist()
            )
        if callable(value) and not hasattr(value, "rvs"):
            return {"$steps": self._stored(self._tabulated(value))}
        raise HoldsCode(f"a Python object of the class {type(value).__name__}")


def _pack_network(packer: Packer, network: Network, order: str) -> dict[str, Any]:
    """A node that appears many times is stored once, and the array named `order` says where."""
    # The user's own nodes: the system's are others if it was sampled.
    nodes = network._listed()
    numbers: dict[int, int] = {}
    packer.arrays[order] = np.array([numbers.setdefault(id(node), len(numbers)) for node in nodes])
    firsts = np.unique(packer.arrays[order], return_index=True)[1]
    return {"network": packer.table(network, skip=("nodes",)), "node": [packer.pack(nodes[index]) for index in firsts]}


def pack_problem(problem: Problem) -> tuple[dict[str, Any], dict[str, Array]]:
    """Raises HoldsCode."""
    packer, network = Packer(problem.system.clock.horizon), problem.network
    document = packer.table(problem, skip=("network", "published")) | {
        "format": FORMAT,
        "published": {name: packer.pack(value) for name, value in problem.published.items()},
    }
    if isinstance(network, SensorNetwork):
        sensors: list[Any] = [{} if sensor is None else packer.pack(sensor) for sensor in network.sensors]
        document["sensor_network"] = packer.table(network, skip=("sensors",)) | {"sensors": sensors}
    elif isinstance(network, Switching):
        modes = [_pack_network(packer, each, f"order_{mode}") for mode, each in enumerate(network.networks)]
        document["switching"] = packer.table(network, skip=("networks",)) | {"networks": modes}
    else:
        document |= _pack_network(packer, network, "order")
    return document, packer.arrays


def unpack_problem(document: Any, arrays: Mapping[str, Array]) -> Problem:
    def unpack(value: Any) -> Any:
        if isinstance(value, list):
            return [unpack(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        if "$array" in value:
            return arrays[value["$array"]]
        if "$steps" in value:
            return PerStep(arrays[value["$steps"]], repeats=document["horizon"] == "infinite")
        if "$sparse" in value:
            data, rows, columns = (arrays[name] for name in value["$sparse"])
            return scipy.sparse.coo_array((data, (rows, columns)), shape=tuple(value["shape"]))
        return {key: unpack(entry) for key, entry in value.items()}

    return Builder(None, {name: array.tolist() for name, array in arrays.items() if name.startswith("order")}).problem(
        unpack(document)
    )
