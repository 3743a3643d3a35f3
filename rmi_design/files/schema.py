"""From the tables of a problem file to the model's objects. The keys are the Python argument names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

from .. import ceilings
from ..effects.base import ChannelEffect, Protocol, kinds_of
from ..effects.plant.base import NodeEffect
from ..effects.plant.interval import Interval
from ..errors import ProblemError, quoted, unknown
from ..model.arrays import ARRAY_FIELDS
from ..model.network import Network
from ..model.node import SENSOR_FIELDS, Bias, Node, Sensor
from ..model.requirements import GainLimit, HInfinity, VarianceLimit
from ..model.sensor_network import SensorNetwork
from ..model.switching import Switching
from ..system.problem import Problem
from ..values import adapters, series
from .matrices import SUFFIXES, Reading, matrix_readings
from .tables.edges import read_edges

FORMAT = 1
TOP_KEYS = (
    "format",
    "name",
    "horizon",
    "form",
    "structure",
    "network",
    "defaults",
    "node",
    "limit",
    "hinf",
    "published",
    "period",
    "gain_limit",
    "gain_noise",
    "noise",
    "decay",
    "sensor_network",
    "switching",
)
_TEXT = {"name", "output_names", "state_names", "input_names"}
_WORDS = {"form", "disturbance", "paper", "shared", "exchange"}
REFERENCE = re.compile(rf"(.+(?:{'|'.join(map(re.escape, SUFFIXES))}))(?::([^:]+))?", re.IGNORECASE)


def spelling(key: Any) -> str:
    """Keys match whatever their case, and with -, _ or a space between words."""
    return re.sub(r"[-_\s]", "", str(key)).casefold()


def keyed(table: Any, known: Iterable[str], where: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ProblemError(f"{where}: expected a table of keys, found {type(table).__name__}")
    proper, out = {spelling(name): name for name in known}, {}
    for key, value in table.items():
        if key == "F" and "f" in proper and "x" not in str(value).lower():
            raise ProblemError(
                f"{where}: unknown key 'F'; did you mean 'A' (the transition) or 'B' (the noise's input)?"
            )
        if "h" in proper and (spelling(key) == "g" or (key == "H" and "x" not in str(value).lower())):
            raise ProblemError(f"{where}: unknown key {key!r}; a sensor is y = C x + h(x) + D v, so give 'C' or 'h'")
        if spelling(key) not in proper:
            raise unknown("key", key, proper.values(), where)
        if proper[spelling(key)] in out:
            raise ProblemError(f"{where}: the key {key!r} is given twice")
        out[proper[spelling(key)]] = value
    return out


def names_of(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def _word(value: Any) -> Any:
    if isinstance(value, list):
        return [_word(entry) for entry in value]
    return re.sub(r"[_\s]+", "-", value.strip().lower()) if isinstance(value, str) else value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _class_of(kind: Any, base: type, what: str, where: str) -> Any:
    """The built-in effect or protocol that a file names."""
    known = kinds_of(base)
    for name, cls in known.items():
        if spelling(name) == spelling(kind):
            return cls
    raise unknown(what, kind, known, where)


def require_format(found: Any, newest: int, what: str) -> None:
    version = series.whole(found, "format", 1, 10**9)
    if version > newest:
        raise ProblemError(
            f"this {what} has format {version}, and this release reads formats up to {newest}; upgrade rmi_design"
        )


class Builder:
    """`folder` is where referenced files are. None refuses references, as a saved design must.

    A saved design also has `orders`, which list for each node which of the document's nodes it is.
    """

    def __init__(self, folder: Path | None, orders: Mapping[str, Sequence[int]] | None = None) -> None:
        self.folder, self._orders = folder, orders or {}
        # By (path, variable, field), the readings of each file that are still open. The first is in use.
        self._files: dict[tuple[Any, ...], list[Reading]] = {}
        self._edge_notes: list[str] = []
        # Each guess that was made in reading the files.
        self.notes: list[str] = []

    def _path(self, name: Any, where: str) -> Path:
        if self.folder is None or not isinstance(name, str):
            raise ProblemError(f"{where}: expected the name of a file beside a problem file, found {quoted(name)}")
        return self.folder / name.strip().replace("\\", "/")

    def _value(self, field: str, value: Any, where: str) -> Any:
        if field in _TEXT:
            return str(value) if type(value) is int else value
        if field == "region":
            return value
        if field in _WORDS:
            return _word(value)
        if field in ("multiplicative", "slopes") and isinstance(value, list):
            return [self._value("M", term, where) for term in value]
        if isinstance(value, Mapping):
            reference = keyed(value, ("file", "name"), f"{where}, {field}")
            file, name = reference.get("file"), reference.get("name")
        elif isinstance(value, str) and len(value) < 1000 and (match := REFERENCE.fullmatch(value.strip())):
            file, name = match[1], match[2]
        else:
            return None if field == "C" and isinstance(value, str) and _word(value) == "none" else value
        key = (self._path(file, f"{where}, {field}"), str(name) if name else None, field)
        try:
            if key not in self._files:
                self._files[key] = matrix_readings(*key)
        except ProblemError as error:
            raise ProblemError(f"{where}, {field}: {error}") from None
        return self._files[key][0].value

    def _object(self, kind: Any, table: Any, where: str) -> Any:
        given = keyed(table, names_of(kind), where)
        for field in fields(kind):
            if field.default is MISSING and field.name not in given:
                raise ProblemError(f"{where}: the key {field.name!r} is missing")
        values = {name: self._value(name, value, where) for name, value in given.items()}
        try:
            return kind(**values)
        except ProblemError as error:
            raise ProblemError(f"{where}: {error}" if issubclass(kind, ChannelEffect) else str(error)) from None

    def _effect(self, table: Any, where: str, base: type = ChannelEffect) -> Any:
        if isinstance(table, Mapping) and len(kinds_of(base)) == 1 and "kind" not in map(spelling, table):
            table = {"kind": next(iter(kinds_of(base))), **table}
        if not isinstance(table, Mapping) or "kind" not in map(spelling, table):
            raise ProblemError(f'{where}: expected tables such as {{ kind = "fading", ... }}, found {quoted(table)}')
        kind = next(value for key, value in table.items() if spelling(key) == "kind")
        effect = _class_of(kind, base, "kind", where)
        return self._object(effect, {key: value for key, value in table.items() if spelling(key) != "kind"}, where)

    def _node_fields(self, given: dict[str, Any], where: str) -> dict[str, Any]:
        out = {
            name: self._value(name, value, where)
            for name, value in given.items()
            if name not in ("channel", "bias", "sensors", "uncertainty", "delayed")
        }
        if "channel" in given:
            out["channel"] = [self._effect(table, f"{where}, channel") for table in _listed(given["channel"])]
        if "uncertainty" in given:
            tables = _listed(given["uncertainty"])
            out["uncertainty"] = [self._effect(table, f"{where}, uncertainty", NodeEffect) for table in tables]
        if "delayed" in given:
            if not isinstance(given["delayed"], Mapping):
                raise ProblemError(
                    f"{where}, delayed: expected a table such as {{ 3 = 0.2 }}, found {quoted(given['delayed'])}"
                )
            out["delayed"] = {lag: self._value("A", matrix, where) for lag, matrix in given["delayed"].items()}
        if "sensors" in given:
            listed = enumerate(_listed(given["sensors"]))
            out["sensors"] = [self._sensor(table, f"{where}, sensor {index}") for index, table in listed]
        if "bias" in given:
            out["bias"] = keyed(given["bias"], names_of(Bias), f"{where}, bias")
        return out

    def _sensor(self, table: Any, where: str) -> Sensor:
        given = self._node_fields(keyed(table, names_of(Sensor), where), where)
        if not given.keys() & {"C", "h"}:
            raise ProblemError(f"{where}: the key 'C' is missing, and so is 'h'")
        return Sensor(**given)

    def _couplings(self, tables: Any) -> dict[tuple[Any, Any], Any]:
        where, found = "network, couplings", {}
        for table in _listed(tables):
            given = keyed(table, ("to", "from", "A"), where)
            if len(given) < 3 or not all(isinstance(given[end], int | str) for end in ("to", "from")):
                raise ProblemError(
                    f"{where}: expected tables such as {{ to = 0, from = 1, A = ... }}, found {quoted(table)}"
                )
            if (pair := (given["to"], given["from"])) in found:
                raise ProblemError(f"{where}: the block to {pair[0]!r} from {pair[1]!r} is given twice")
            found[pair] = self._value("A", given["A"], where)
        return found

    def _nodes(self, top: dict[str, Any]) -> list[Node]:
        defaults = self._node_fields(keyed(top.get("defaults", {}), names_of(Node), "defaults"), "defaults")
        if not top.get("node"):
            raise ProblemError("there are no nodes: add a [[node]] table for each")
        nodes: list[Node] = []
        for table in _listed(top["node"]):
            where = f"node {len(nodes)}"
            given = keyed(table, [*names_of(Node), "count", "names"], where)
            count = series.whole(given.pop("count", 1), f"{where}, count", 1, ceilings.NODES - len(nodes))
            names = given.pop("names", None)
            if names is not None and (not isinstance(names, list) or count > 1 or "name" in given):
                raise ProblemError(f"{where}, names: expected a list with one name per node, and no count or name")
            own = self._node_fields(given, where)
            # A node that describes its sensors one way does not inherit the other way.
            other_way: tuple[str, ...] = (
                SENSOR_FIELDS if own.get("sensors") else ("sensors",) if own.keys() & {"C", "h"} else ()
            )
            if "C" in own and own["C"] is None:  # C = "none" takes the whole sensor away
                other_way += ("h", "every", "offset")
            merged = {name: value for name, value in defaults.items() if name not in other_way} | own
            if "bias" in merged:
                merged["bias"] = self._object(Bias, defaults.get("bias", {}) | own.get("bias", {}), f"{where}, bias")
            node = Node(**merged)
            nodes += [node] * count if names is None else [replace(node, name=str(name)) for name in names]
        return nodes

    def _edges(self, table: Any, nodes: Sequence[Node], where: str = "network, outer") -> tuple[Any, Any]:
        given = keyed(table, ("edges", "weight", "directed", "first", "laplacian"), where)
        source = given["edges"] if isinstance(given["edges"], list) else self._path(given["edges"], where)
        names = {str(node.name).casefold(): index for index, node in enumerate(nodes) if node.name}
        first = series.whole(given.get("first", 0), f"{where}, first", 0, 1)
        outer, notes = read_edges(
            source, len(nodes), names, first, series.flag(given.get("directed", False), f"{where}, directed")
        )
        self._edge_notes += notes
        return outer * series.number(
            given.get("weight", 1.0), f"{where}, weight", "a number", lambda _: True
        ), given.get("laplacian")

    def _network(self, table: Any, nodes: Sequence[Node]) -> Network:
        given = keyed(table, names_of(Network)[1:], "network")
        out: dict[str, Any] = {}
        for name, value in given.items():
            inside = set(map(spelling, value)) if isinstance(value, Mapping) else set()
            if name == "outer" and inside and "file" not in inside:
                out[name], laplacian = self._edges(
                    {"edges": None} | dict(value) if "edges" not in inside else value, nodes
                )
                if laplacian is not None:
                    out["laplacian"] = laplacian
            elif name == "inner" and inside and "file" not in inside:
                out[name] = self._object(Interval, value, "network, inner")
            elif name == "arrays":
                listed = keyed(value, ARRAY_FIELDS, "network, arrays")
                out[name] = {field: self._value(field, array, "network, arrays") for field, array in listed.items()}
            elif name == "couplings":
                out[name] = self._couplings(value)
            elif name == "protocol":
                out[name] = (
                    self._effect(value, "network, protocol", Protocol)
                    if inside
                    else _class_of(value, Protocol, "protocol", "network")()
                )
            else:
                out.setdefault(name, self._value(name, value, "network"))
        return Network(nodes, **out)

    def _plain_network(self, top: dict[str, Any], order: str = "order") -> Network:
        nodes = self._nodes(top)
        return self._network(top.get("network", {}), [nodes[j] for j in self._orders.get(order, range(len(nodes)))])

    def _sensor_network(self, table: Any) -> SensorNetwork:
        where = "sensor_network"
        given = keyed(table, names_of(SensorNetwork), where)
        for name in {"target", "sensors", "graph"} - given.keys():
            raise ProblemError(f"{where}: the key {name!r} is missing")
        sensors = [
            None if own in ({}, None, "none") else self._sensor(own, f"{where}, sensor {index}")
            for index, own in enumerate(_listed(given["sensors"]))
        ]
        graph = given["graph"]
        if isinstance(graph, Mapping) and "edges" in map(spelling, graph):
            named = [Node(name=None if sensor is None else sensor.name) for sensor in sensors]
            graph, _ = self._edges(graph, named, f"{where}, graph")
        link = [self._effect(own, f"{where}, link") for own in _listed(given.get("link", []))]
        target = self._nodes({"node": [keyed(given["target"], names_of(Node), f"{where}, target")]})[0]
        exchange = _word(given.get("exchange", "estimates"))
        return SensorNetwork(target, sensors, self._value("graph", graph, where), exchange, link)

    def _switching(self, top: dict[str, Any]) -> Switching:
        """Each mode has what the top level has, but for the keys of its own."""
        given, networks = keyed(top["switching"], names_of(Switching), "switching"), []
        for name in {"networks", "transitions"} - given.keys():
            raise ProblemError(f"switching: the key {name!r} is missing")
        for mode, table in enumerate(_listed(given.pop("networks"))):
            try:
                own = keyed(table, ("network", "defaults", "node"), "switching, networks")
                for name, known in (("network", names_of(Network)[1:]), ("defaults", names_of(Node))):
                    own[name] = keyed(top.get(name, {}), known, name) | keyed(own.get(name, {}), known, name)
                networks.append(self._plain_network(top | own, f"order_{mode}"))
            except ProblemError as error:
                raise ProblemError(f"mode {mode}, {error}") from None
        return Switching(networks, **{name: self._value(name, value, "switching") for name, value in given.items()})

    def _any_network(self, top: dict[str, Any]) -> Network | SensorNetwork | Switching:
        if "sensor_network" not in top:
            return self._switching(top) if "switching" in top else self._plain_network(top)
        for name in top.keys() & {"network", "defaults", "node", "switching"}:
            raise ProblemError(f"a sensor_network describes the whole network, so it cannot be combined with {name!r}")
        return self._sensor_network(top["sensor_network"])

    def problem(self, document: Any) -> Problem:
        """Where a file can be read in several ways and the shape does not fit, the next way is tried."""
        first_error = None
        while True:
            try:
                problem = self._problem(document)
                break
            except ProblemError as error:
                first_error = first_error or error
                blamed = [
                    ways for key, ways in self._files.items() if ways[1:] and re.search(rf"\b{key[2]}\b", str(error))
                ]
                if not blamed:
                    raise (error if self._is_other_fault(error, first_error) else first_error) from None
                del blamed[0][0]
        notes = [*self._edge_notes, *filter(None, (ways[0].note for ways in self._files.values()))]
        self.notes = list(dict.fromkeys(notes))
        problem.system.cautions.extend(self.notes)
        return problem

    @staticmethod
    def _is_other_fault(error: ProblemError, first: ProblemError) -> bool:
        """Errors start with the node and the field."""
        return str(error).split(":")[0] != str(first).split(":")[0]

    def _problem(self, document: Any) -> Problem:
        if isinstance(document, Mapping):
            require_format(
                next((v for key, v in document.items() if spelling(key) == "format"), 1),
                FORMAT,
                "problem file",
            )
        top = {key: value for key, value in keyed(document, TOP_KEYS, "the top level").items() if value is not None}
        if "horizon" not in top:
            raise ProblemError("the key 'horizon' is missing; it belongs above the first [table]")
        network = self._any_network(top)
        by_edges = isinstance(top.get("structure"), Mapping) and "edges" in map(spelling, top["structure"])
        if by_edges and not isinstance(network, SensorNetwork):
            nodes = (network.networks[0] if isinstance(network, Switching) else network).nodes
            reads, _ = self._edges(top["structure"], nodes, "structure")
            top["structure"] = adapters.Edges(reads)
        plain = ("form", "structure", "name", "period", "gain_noise", "noise", "decay")
        out: dict[str, Any] = {name: self._value(name, top[name], "the top level") for name in plain if name in top}
        if isinstance(out.get("structure"), str) and "[" not in out["structure"]:
            out["structure"] = _word(out["structure"])
        if "limit" in top:
            limits = [self._object(VarianceLimit, table, "limit") for table in _listed(top["limit"])]
            out["limit"] = limits if isinstance(top["limit"], list) else limits[0]
        if "gain_limit" in top:
            out["gain_limit"] = self._object(GainLimit, top["gain_limit"], "gain_limit")
        if "hinf" in top:
            out["hinf"] = self._object(HInfinity, top["hinf"], "hinf")
        if isinstance(published := top.get("published", {}), Mapping):
            published = {
                spelling(key): _word(value) if spelling(key) == "paper" else value for key, value in published.items()
            }
        return Problem(network, top["horizon"], published=published, **out)
