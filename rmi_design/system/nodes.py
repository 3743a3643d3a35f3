"""One node's fields as checked stacks, with the bias folded into the state."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..effects.base import ChannelEffect, Protocol
from ..effects.plant.interval import Interval
from ..effects.plant.nonlinearity import Nonlinearity
from ..errors import ProblemError
from ..model.network import Network
from ..model.node import Bias, Node, effects_of
from ..numerics.blocks import enlarge
from ..numerics.clock import Clock
from ..numerics.linalg import Array, diagonal, outer, positive_part
from ..values.series import Series


@dataclass
class CheckedNode:
    """Stacks on the state [x; b] and the noise [w; beta]. `n` and `noises` count x and w alone."""

    n: int
    noises: int
    A: Array
    B: Array
    Q: Array
    C: Array
    D: Array
    R: Array
    L: Array
    u: Array
    x0: Array
    P0: Array
    xhat0: Array
    bound0: Array | None
    multiplicative: list[Array]
    nonlinearity: Nonlinearity | None
    channels: list[tuple[slice, tuple[ChannelEffect, ...]]]  # for each sensor, its outputs and its link's effects

    @property
    def starting_bound(self) -> Array:
        return self.P0 + outer(self.x0 - self.xhat0) if self.bound0 is None else self.bound0

    @property
    def state_labels(self) -> list[str]:
        return [*(f"x{j + 1}" for j in range(self.n)), *(f"b{j + 1}" for j in range(len(self.x0) - self.n))]


def _placed(shape: tuple[int, int], *parts: tuple[int, int, Array]) -> Array:
    """One stack from stacks, each given with its top left corner."""
    whole = np.zeros((max(len(part) for _, _, part in parts), *shape))
    for row, column, part in parts:
        whole[:, row : row + part.shape[1], column : column + part.shape[2]] = part
    return whole


def _diagonal_pair(first: Array, second: Array) -> Array:
    rows, columns = first.shape[1:]
    return _placed((rows + second.shape[1], columns + second.shape[2]), (0, 0, first), (rows, columns, second))


class NodeReader:
    """Checks nodes. A value that many nodes share is checked once."""

    def __init__(self, clock: Clock) -> None:
        self.steps, self.samples, self.instants = clock.steps, clock.samples, clock.instants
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

    def state_size(self, node: Node, where: str) -> int | None:
        """The size that the node's fields imply, or None if they are all scalars."""
        self._node = where
        if not isinstance(node, Node):
            raise ProblemError(f"{where}: expected a Node, found {type(node).__name__}")
        fields = [("A", self.steps, 0), ("C", self.samples, -1), ("B", self.steps, 0), ("P0", None, 0)]
        for field, count, axis in fields:
            if (value := getattr(node, field)) is not None and (shape := self._get(field, value, count).shape):
                return int(shape[axis])
        for field in ("x0", "xhat0"):
            if (value := getattr(node, field)) is not None and (shape := self._get(field, value, None).shape):
                return int(max(shape))
        if isinstance(node.f, list | tuple):
            return len(node.f)
        if node.B is None and node.Q is not None and (shape := self._get("Q", node.Q, self.steps).shape):
            return int(shape[0])
        return None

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
        joint = {name: _diagonal_pair(plant[name], own[name]) for name in ("B", "Q", "P0")}
        joint |= {name: np.concatenate([plant[name], own[name]]) for name in ("x0", "xhat0")}
        return joint | {"A": _placed((size, size), (0, 0, plant["A"]), (0, n, into), (n, n, own["A"]))}

    def _sensor(self, node: Node, n: int) -> tuple[Array, Array, Array]:
        if node.C is None:
            return np.zeros((1, 0, n)), np.zeros((1, 0, 0)), np.zeros((1, 0, 0))
        C = self._read(node, "C", 0.0, self.samples, "matrix", None, n)
        D = self._read(node, "D", 1.0, self.samples, "matrix", C.shape[1], None)
        return C, D, self._read(node, "R", 0.0, self.samples, "covariance", D.shape[2])

    def _channel(self, channel: Any) -> tuple[ChannelEffect, ...]:
        effects = effects_of(channel)
        for effect in effects:
            if not isinstance(effect, ChannelEffect):
                hint = (
                    f"; {type(effect).__name__} goes in Network(protocol=...)" if isinstance(effect, Protocol) else ""
                )
                raise ProblemError(f"{self._node}, channel: expected channel effects, found {effect!r}{hint}")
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

    def _check_names(self, node: Node, outputs: int) -> None:
        names = node.output_names
        if node.name is not None and not (isinstance(node.name, str) and node.name.strip()):
            raise ProblemError(f"{self._node}, name: expected text, found {node.name!r}")
        if names is not None and not (
            isinstance(names, Sequence)
            and not isinstance(names, str)
            and len(names) == outputs
            and all(isinstance(name, str) for name in names)
        ):
            raise ProblemError(f"{self._node}, output_names: expected a list of {outputs} names, found {names!r}")

    def read(self, node: Node, n: int, where: str) -> CheckedNode:
        self._node = where
        parts = self._dynamics(node, n)
        noises = parts["B"].shape[2]
        nonlinearity = Nonlinearity.of(node, n, self.steps, parts["x0"], where)
        if node.bias is not None:
            parts = self._with_bias(parts, node.bias, n)
        P0 = parts.pop("P0")[0]
        C, D, R = self._sensor(node, n)
        effects = self._channel(node.channel)
        self._check_names(node, C.shape[1])
        bound0 = None
        if node.bound0 is not None:
            bound0 = self._starting_bound(node, n, P0 + outer(parts["x0"] - parts["xhat0"]))
        return CheckedNode(
            n=n,
            noises=noises,
            C=C,
            D=D,
            R=R,
            P0=P0,
            bound0=bound0,
            L=self._read(node, "L", 1.0, self.instants, "matrix", None, n),
            u=self._read(node, "u", 0.0, self.steps, "vector", n)[:, :, None],
            multiplicative=self._multiplicative(node, n),
            nonlinearity=nonlinearity,
            channels=[] if node.C is None else [(slice(0, C.shape[1]), effects)],
            **parts,
        )


def read_nodes(nodes: Sequence[Node], labels: Sequence[str], network: Network, clock: Clock) -> list[CheckedNode]:
    """Check the distinct nodes. One whose fields are all scalars has the size that the others or Gamma imply."""
    reader = NodeReader(clock)
    sizes = [reader.state_size(node, label) for node, label in zip(nodes, labels, strict=True)]
    # The commonest size, so that an error names the odd node out.
    usual = next((size for size, _ in Counter(filter(None, sizes)).most_common(1)), None)
    if usual is None and network.inner is not None and not isinstance(network.inner, Interval):
        usual = max(Series(network.inner, "network, inner", clock.steps).shape, default=1)
    checked = []
    for node, label, size in zip(nodes, labels, sizes, strict=True):
        try:
            checked.append(reader.read(node, usual or 1, label))
        except ProblemError as error:
            if size in (None, usual):
                raise
            raise ProblemError(f"{error}; all nodes have the same number of states, here {usual}") from None
    return checked
