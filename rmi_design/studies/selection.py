"""Two questions about the links: which sensors are enough, and how many bits each needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast, get_args

import numpy as np

from ..design.choose import MethodChoice, method_for
from ..design.options import DesignOptions
from ..effects.link.binary import BinaryEncoding
from ..effects.plant.norm_bounded import with_output_left
from ..errors import ProblemError
from ..floors.floors import FEW_NODES
from ..floors.proof import UNCLIPPED
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..model.network import Network
from ..model.node import Sensor, effects_of
from ..numerics.linalg import Array
from ..pulse import Progress, never_silent
from ..report.result import Presentation
from ..system.problem import Problem, StructureName, require_problem
from ..values.series import Series
from .deadline import Deadline
from .lattice import Found, Lattice, Levels
from .searches import Search

MOST_BITS = 24


@dataclass(repr=False, eq=False)
class Selection(Search):
    """A choice for each link, with the design that certifies it. `fewest_sensors` and `allocate_bits` make it.

    It has the attributes of a `Search`. `value` is the total, and `floor` equals it if that is proved least.

    Attributes
    ----------
    sensors : list of str
        The sensors that are kept, or that have an encoder. Each goes by its first output's name.
    nodes : list of int
        The node of each of those.
    bits, ranges : list
        For `allocate_bits`, each of those sensors' word length and range.
    proved : bool
        Whether a floor rules out every smaller total. A floor assumes that no encoder clips, so this is false where
        one is expected to.
    covers : str or None
        The condition of that proof, if it has one.
    exhaustive : bool
        Whether every smaller total was at least tried, and no design for it could be certified.

    Examples
    --------
    >>> sensors = [rmi.Sensor(C=1, R=4, name="cheap"), rmi.Sensor(C=1, R=0.1, name="fine")]
    >>> problem = rmi.Problem(rmi.Node(A=0.9, Q=0.1, sensors=sensors), 10, limit=rmi.VarianceLimit(variances=0.1))
    >>> found = rmi.fewest_sensors(problem)
    >>> found.sensors, found.proved
    (['fine'], True)
    """

    sensors: list[str] = field(default_factory=list)
    nodes: list[int] = field(default_factory=list)
    bits: list[int] = field(default_factory=list)
    ranges: list[Any] = field(default_factory=list)
    proved: bool = False
    exhaustive: bool = False
    covers: str | None = None

    _keys = (*Search._keys, "sensors", "nodes", "bits", "ranges", "proved", "exhaustive", "covers")

    def _presentation(self) -> Presentation:
        shown = self.design._presentation()
        least = "not proved: too many choices to try"
        if self.exhaustive:
            least = "proved" if self.proved else "not proved, but no design with fewer could be certified"
        if self.covers:
            least += f" (the floor holds {self.covers})"
        facts = [(self.parameter, self.value), ("least", least), *shown.summary.facts]
        columns: dict[str, list[Any]] = {"sensor": self.sensors, "node": self.nodes}
        if self.bits:
            columns |= {"bits": self.bits, "range": self.ranges}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return self._titled(shown, title="Selection", facts=facts, rows=rows)


class Candidate(NamedTuple):
    """A link: its node, its sensor, the name of its first output, and where its outputs lie in the network's."""

    node: int
    sensor: Sensor
    name: str
    outputs: Array


def _network_of(problem: Problem) -> Network:
    if not isinstance(problem.network, Network):
        raise ProblemError(
            f"this search changes the sensors of a Network, and this is a {type(problem.network).__name__}; "
            "use sweep, or cheapest_link for all the links together"
        )
    return problem.network


def _candidates(problem: Problem) -> list[Candidate]:
    require_problem(problem)
    if not problem.constraints and problem.hinf is None:
        raise ProblemError("every choice is good enough: the problem has no limit and no gamma")
    if _network_of(problem).arrays:
        raise ProblemError("this search changes single nodes, which `arrays` cannot describe; list the nodes instead")
    sensors = [(i, sensor) for i, node in enumerate(_network_of(problem)._listed()) for sensor in node._sensors()]
    outputs = [np.flatnonzero(problem.system.links.link_of == link) for link in range(len(sensors))]
    return [Candidate(*pair, problem.output_names[own[0]], own) for pair, own in zip(sensors, outputs, strict=True)]


def _on_outputs(effect: Any, problem: Problem, node: int, rows: list[int]) -> Any:
    """An uncertainty of a node that keeps only these outputs."""
    system = problem.system
    outputs = int(system.outputs.valid[node].sum())
    if getattr(effect, "output_left", None) is None or len(rows) == outputs:
        return effect
    stack = Series(effect.output_left, "output_left", system.clock.samples).matrix(outputs, None)[:, rows]
    return with_output_left(effect, None if not rows else stack if len(stack) > 1 else stack[0])


def _with_sensors(problem: Problem, kept: Sequence[Candidate]) -> Problem:
    """The problem with these sensors alone. Its outputs keep their names."""
    nodes, names = [], problem.output_names
    for i, node in enumerate(_network_of(problem)._listed()):
        own = [candidate for candidate in kept if candidate.node == i]
        own_names = [names[j] for candidate in own for j in candidate.outputs] or None
        sensors = [candidate.sensor for candidate in own]
        S = node.S if own else None
        rows = [problem.system.outputs.slot[j] for candidate in own for j in candidate.outputs]
        node = replace(node, uncertainty=[_on_outputs(each, problem, i, rows) for each in effects_of(node.uncertainty)])
        nodes.append(replace(node._with_sensors(sensors), S=S, output_names=own_names))
    changes: dict[str, Any] = {"network": replace(_network_of(problem), nodes=nodes)}
    columns = [j for candidate in kept for j in candidate.outputs]
    if not (isinstance(problem.structure, str) and problem.structure in get_args(StructureName)):
        changes["structure"] = problem.pattern.mask[:, columns] if columns else "full"
    return problem.replace(**changes)


def _may_clip(problem: Problem) -> bool:
    method = method_for(problem, "tight" if problem.system.count <= FEW_NODES else "local", online=True)
    return method.lowering.clipping is None or method.view.clipping


def _selection(problem: Problem, parameter: str, found: Found, chosen: Sequence[Candidate], **more: Any) -> Selection:
    total, encodes = sum(found.levels), problem.system.links.encodes
    proved = found.proved and not (encodes and _may_clip(problem))
    return Selection(
        parameter,
        total,
        found.design,
        floor=total if proved else None,
        covers=UNCLIPPED if found.proved and encodes else None,
        tried=found.tried,
        timed_out=found.timed_out,
        sensors=[candidate.name for candidate in chosen],
        nodes=[candidate.node for candidate in chosen],
        proved=proved,
        exhaustive=found.exhaustive,
        **more,
    )


def _require_removable(problem: Problem) -> None:
    """Whatever has a row or a column for each output would lose its meaning."""
    if getattr(problem.network.protocol, "probabilities", None) is not None:
        raise ProblemError("sensors cannot be taken away while RandomAccess gives each link its own probability")
    fields_by_output = [problem.gain_limit and problem.gain_limit.entries]
    if problem.hinf is not None:
        fields_by_output += [problem.hinf.sensor_weight, problem.hinf.link_weight]
    tied = any(node.S is not None and len(node._sensors()) > 1 for node in _network_of(problem)._listed())
    if tied or any(np.ndim(cast(Any, value)) for value in fields_by_output):
        raise ProblemError(
            "sensors cannot be taken away while a matrix spans several of them; give sensor_weight, link_weight and "
            "the gain limit's entries as numbers, and S only to nodes with one sensor"
        )


@never_silent
def fewest_sensors(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    time_limit: float | None = None,
    settings: SolverSettings | None = None,
    progress: Progress | None = None,
) -> Selection:
    """Find the fewest of the problem's sensors that are enough for its requirements.

    Parameters
    ----------
    problem : Problem
        With every candidate sensor. A node that loses its own needs a `structure` that lets it read others.
    method, solver, refine, settings, progress
        As for `synthesize`.
    time_limit : float, optional
        After so many seconds the search returns its best so far. Its first design is always finished.

    Returns
    -------
    Selection
        Its design is for the problem with only those sensors.

    Examples
    --------
    >>> node = rmi.Node(A=0.6, C=1, Q=0.1, R=0.01)
    >>> network = rmi.Network([node] * 3, [[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> problem = rmi.Problem(network, 20, structure="neighbors", limit=rmi.VarianceLimit(variances=0.16))
    >>> rmi.fewest_sensors(problem).sensors
    ['node1']
    """
    candidates = _candidates(problem)
    _require_removable(problem)

    def kept(levels: Levels) -> list[Candidate]:
        return [candidate for candidate, level in zip(candidates, levels, strict=True) if level]

    options, deadline = DesignOptions(method, solver, refine, settings=settings), Deadline(time_limit, progress)
    none, every = (0,) * len(candidates), (1,) * len(candidates)
    # Under a protocol, a sensor also takes turns from the others.
    monotone = problem.network.protocol is None
    found = Lattice(lambda levels: _with_sensors(problem, kept(levels)), none, every, monotone, options, deadline).run()
    return _selection(problem, "sensors", found, kept(found.levels))


def _encoder(candidate: Candidate) -> BinaryEncoding | None:
    return next((e for e in effects_of(candidate.sensor.channel) if isinstance(e, BinaryEncoding)), None)


@never_silent
def allocate_bits(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    time_limit: float | None = None,
    settings: SolverSettings | None = None,
    progress: Progress | None = None,
) -> Selection:
    """Find the word length of each encoder that meets the requirements with the fewest bits in total.

    Each link keeps its own range, and gets from 1 to 24 bits. A link with several outputs sends that many words,
    and counts once.

    Parameters
    ----------
    problem : Problem
        With a variance limit, and a `BinaryEncoding` on the links in question.
    method, solver, refine, settings, progress
        As for `synthesize`.
    time_limit : float, optional
        After so many seconds the search returns its best so far. Its first design is always finished.

    Returns
    -------
    Selection

    Examples
    --------
    >>> nodes = [rmi.Node(A=0.5, C=1, Q=0.1, R=0.01, channel=[rmi.BinaryEncoding(8, span)]) for span in (2, 16)]
    >>> problem = rmi.Problem(rmi.Network(nodes), 10, limit=rmi.VarianceLimit(variances=0.03))
    >>> rmi.allocate_bits(problem).bits
    [4, 7]
    """
    candidates = _candidates(problem)
    encoded = {j: encoder for j, candidate in enumerate(candidates) if (encoder := _encoder(candidate)) is not None}
    if not encoded:
        raise ProblemError("no node's channel has a BinaryEncoding, so there are no bits to allocate")
    if not problem.constraints:
        raise ProblemError(
            "gamma cannot see the size of a link's error, so bits can be allocated only to a variance limit"
        )

    def pose(levels: Levels) -> Problem:
        changed = list(candidates)
        for (j, encoder), bits in zip(encoded.items(), levels, strict=True):
            sensor = candidates[j].sensor
            channel = [replace(e, bits=bits) if e is encoder else e for e in effects_of(sensor.channel)]
            changed[j] = candidates[j]._replace(sensor=replace(sensor, channel=channel))
        return _with_sensors(problem, changed)

    options, deadline = DesignOptions(method, solver, refine, settings=settings), Deadline(time_limit, progress)
    found = Lattice(pose, (1,) * len(encoded), (MOST_BITS,) * len(encoded), True, options, deadline).run()
    chosen, ranges = [candidates[j] for j in encoded], [encoder.range for encoder in encoded.values()]
    return _selection(problem, "bits in total", found, chosen, bits=list(found.levels), ranges=ranges)
