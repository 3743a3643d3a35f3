"""Each node's own numbers as arrays, which are checked all at once."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from ..errors import ProblemError, quoted, require_choice
from ..numerics.linalg import Array
from ..values.series import Series
from .network import Network

ARRAY_FIELDS = ("A", "B", "Q", "C", "D", "R", "P0", "x0", "xhat0")


def _checked(name: str, value: Any, like: Array, count: int) -> Array:
    """[node, ...], with the shape that the repeated node gives the field. A number per node is that multiple of I."""
    where = f"network, arrays, {name}"
    try:
        given = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"{where}: expected an array of numbers") from None
    shape = like.shape[-1:] if name in ("x0", "xhat0") else like.shape[-2:]
    if given.size == count and (len(shape) == 1 or shape[0] == shape[1]):
        given = given.reshape(count, *[1] * len(shape)) * (np.eye(shape[0]) if len(shape) == 2 else np.ones(shape))
    flat = given.ndim == 2 and 1 in shape and given.shape == (count, prod(shape))
    if not (flat or given.shape == (count, *shape)):
        raise ProblemError(f"{where}: expected shape {(count, *shape)}, with the node first, found {given.shape}")
    # The checks of a stack over time serve for a stack over nodes.
    stack = Series(given.reshape(count, -1, shape[-1]), where, count)
    try:
        found = stack.covariance(shape[0]) if name in ("Q", "R", "P0") else stack.matrix(*stack.shape)
    except ProblemError as error:
        raise ProblemError(str(error).replace(" at step ", " of node ")) from None
    return found.reshape(count, *shape)


def node_arrays(network: Network, kinds: Sequence[Any], count: int) -> dict[str, Array]:
    """`kinds` are the checked distinct nodes, of which there must be one."""
    if not network.arrays:
        return {}
    if not isinstance(network.arrays, Mapping):
        raise ProblemError(f"network, arrays: expected a dict from fields to arrays, found {quoted(network.arrays)}")
    node = network.nodes[0]
    obstacles = {
        "nodes that differ: repeat one Node, as in [node] * count": len(kinds) > 1,
        "a bias, S or bound0": any(field is not None for field in (node.bias, node.S, node.bound0)),
        "shared noises": bool({"process", "sensor"} & set(network._shared())),
    }
    if obstacle := next((text for text, present in obstacles.items() if present), None):
        raise ProblemError(f"network, arrays: they cannot be combined with {obstacle}")
    for name in network.arrays:
        require_choice("field of arrays", name, ARRAY_FIELDS)
    found = {name: _checked(name, value, getattr(kinds[0], name), count) for name, value in network.arrays.items()}
    if "x0" in found and node.xhat0 is None:
        found.setdefault("xhat0", found["x0"])
    return found
