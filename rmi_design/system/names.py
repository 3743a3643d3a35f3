"""The names of a network's nodes, states, outputs and inputs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from ..model.node import Node
from .nodes import CheckedNode


def _qualified(pairs: list[tuple[str, str, bool]]) -> list[str]:
    """From (node, label, whether the user gave it). A user's label stands alone if nothing else has it."""
    uses = Counter(label for _, label, given in pairs if given)
    return [label if given and uses[label] == 1 else f"{node}.{label}" for node, label, given in pairs]


def _labels(given: Sequence[str] | None, letter: str, count: int) -> list[tuple[str, bool]]:
    return [(label, True) for label in given] if given else [(f"{letter}{j + 1}", False) for j in range(count)]


@dataclass(frozen=True)
class Names:
    """`checked` has an entry for every node."""

    given: Sequence[Node]
    checked: Sequence[CheckedNode]
    shared_input: bool

    @cached_property
    def nodes(self) -> list[str]:
        uses = Counter(node.name for node in self.given)
        return [
            node.name if node.name and uses[node.name] == 1 else f"{node.name or 'node'}{index}"
            for index, node in enumerate(self.given)
        ]

    def _each(self) -> Iterator[tuple[str, Node, CheckedNode]]:
        return zip(self.nodes, self.given, self.checked, strict=True)

    @cached_property
    def states(self) -> list[str]:
        pairs = []
        for name, node, checked in self._each():
            labels = _labels(node.state_names, "x", checked.n) + _labels(None, "b", len(checked.x0) - checked.n)
            pairs += [(name, *label) for label in labels]
        return _qualified(pairs)

    @cached_property
    def outputs(self) -> list[str]:
        pairs: list[tuple[str, str, bool]] = []
        for name, node, checked in self._each():
            for sensor, (slots, *_) in zip(node._sensors(), checked.sensors, strict=True):
                count = slots.stop - slots.start
                if sensor.name is None:
                    pairs += [(name, f"y{j + 1}", False) for j in range(slots.start, slots.stop)]
                else:
                    pairs += [
                        (name, f"{sensor.name}.y{j + 1}" if count > 1 else sensor.name, True) for j in range(count)
                    ]
        usual = iter(_qualified(pairs))
        names: list[tuple[str, str, bool]] = []
        for name, node, checked in self._each():
            own = list(islice(usual, checked.C.shape[1]))
            chosen = node.output_names or ([name] if own == [f"{name}.y1"] else own)
            names += [(name, label, True) for label in chosen]
        return _qualified(names)

    @cached_property
    def inputs(self) -> list[str]:
        if self.shared_input:
            count = max(checked.Bu.shape[2] for checked in self.checked)
            given = next((node.input_names for node in self.given if node.input_names), None)
            return [label for label, _ in _labels(given, "u", count)]
        return _qualified(
            [
                (name, *label)
                for name, node, checked in self._each()
                for label in _labels(node.input_names, "u", checked.Bu.shape[2])
            ]
        )
