"""The parts of a step, before they become a function of the gain."""

from dataclasses import dataclass, replace

import numpy as np

from ...gains.quadratic import Quadratic
from ...loop.young import Joined
from ...lowering.algebra import Outputs
from ...numerics.linalg import Array
from ...numerics.rounding import Rounding


def _side_by_side(*matrices: Array) -> Array:
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return np.concatenate([np.broadcast_to(matrix, (*batch, *matrix.shape[-2:])) for matrix in matrices], axis=-1)


def _joint(first: Array, cross: Array, second: Array) -> Array:
    """[[first, cross], [cross', second]]."""
    return _side_by_side(_side_by_side(first, cross).mT, _side_by_side(cross.mT, second).mT)


@dataclass(frozen=True)
class Uncorrected:
    """The next error is T e + drift + n - K (H e + the outputs' noises and errors), where E[e e'] <= P.

    T is I if it is None. Q is the moment of the white n.
    """

    P: Array
    outputs: Outputs
    T: Array | None = None
    drift: Array | None = None
    Q: Array | None = None

    def with_correlated_noise(self, cross: Array) -> "Uncorrected":
        """The sensor noise m becomes part of e, and so does n if there is one. `cross` is E[n m'], or else E[e m']."""
        outputs = self.outputs
        size, count = cross.shape[-2:]
        identity, nothing = np.eye(size), np.zeros((size, count))
        if self.T is None or self.Q is None:
            P = _joint(self.P, cross, outputs.inside)
            T, H = _side_by_side(identity, nothing), _side_by_side(outputs.H, np.eye(count))
        else:
            P = _joint(self.P, np.zeros((size, size + count)), _joint(self.Q, cross, outputs.inside))
            T, H = _side_by_side(self.T, identity, nothing), _side_by_side(outputs.H, nothing.T, np.eye(count))
        return Uncorrected(P, replace(outputs, H=H, inside=np.zeros((count, count))), T, self.drift)

    def step(self, rounding: Rounding) -> Quadratic | Joined:
        outputs = self.outputs
        none = np.zeros(outputs.inside.shape[-2:])
        if outputs.errors is not None:
            main = Quadratic(self.P, outputs.H, outputs.inside, self.T, rounding=rounding)
            apart = none if outputs.apart is None else outputs.apart
            return Joined(main, outputs.errors, outputs.owners, V=apart, drift=self.drift, Q=self.Q)
        white = outputs.inside if outputs.apart is None else outputs.inside + outputs.apart
        if self.drift is not None:
            main = Quadratic(self.P, outputs.H, None, self.T, rounding=rounding)
            return Joined(main, none, outputs.owners[:, :0], V=white, drift=self.drift, Q=self.Q)
        return Quadratic(self.P, outputs.H, white, self.T, self.Q, rounding)
