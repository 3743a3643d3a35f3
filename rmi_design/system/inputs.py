"""The inputs that are given at run time: x(k+1) = ... + Bu u(k)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..errors import ProblemError
from ..numerics.blocks import Grid, Layout, Table, padded
from ..numerics.joining import entrywise
from ..numerics.linalg import Array, sandwich
from .nodes import CheckedNode


class Inputs:
    """u lists every node's inputs in turn, unless they are `shared`: all nodes then read the same u.

    `sizes` bounds the root mean square of each entry of u, and is NaN where the user gave none.
    """

    def __init__(
        self, kinds: Sequence[CheckedNode], which: Array, states: Layout, shared: bool, labels: Sequence[str]
    ) -> None:
        counts = np.array([kind.Bu.shape[2] for kind in kinds])
        self.layout = layout = Layout.of_sizes(counts[which])
        self.Bu = Table(padded([kind.Bu for kind in kinds], states.width, layout.width), which, Grid(states, layout))
        if shared and (odd := (counts > 0) & (counts != layout.width)).any():
            raise ProblemError(
                f"{labels[int(np.argmax(odd))]}, Bu: the input is shared, so every Bu has its {layout.width} columns"
            )
        # The entry of u that each column of the block-diagonal Bu reads.
        self.source = layout.slot if shared else np.arange(layout.total)
        self.count = layout.width if shared else layout.total
        given = padded([kind.input_bound[None, None] for kind in kinds], 1, layout.width)[0, which, 0]
        self.sizes = np.full(self.count, np.nan)
        np.fmin.at(self.sizes, self.source, layout.flatten(given))

    @property
    def bounded(self) -> bool:
        return not np.isnan(self.sizes).any()

    @cached_property
    def dense(self) -> Array:
        """The network's Bu, as a stack."""
        return self.Bu.dense @ np.eye(self.count)[self.source]

    def apply(self, k: int, u: Array) -> Array:
        return self.Bu.apply(k, u[..., self.source])

    def node_moments(self, k: int) -> Array:
        """A bound on each node's second moment of Bu u, whatever the correlation within u."""
        return sandwich(self.Bu.each(k), entrywise(self.layout.split(self.sizes[self.source])))
