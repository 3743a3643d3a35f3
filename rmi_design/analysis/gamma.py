"""The H-infinity level of given gains, by the backward Riccati recursion of the bounded real lemma."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from ..linalg import Array, largest_eigenvalue
from ..methods.error_loop import ErrorLoop

PRECISION = 1e-9


@dataclass
class Storage:
    """One backward pass: the storage matrices for k = 0..T, and for each step the room
    gamma^2 I - G' Pi G that the disturbances leave and the term that couples them to eta."""

    matrices: list[Array]
    rooms: list[Array]
    couplings: list[Array]
    initial_room: Array


class Certificate:
    """The closed loop under given gains."""

    def __init__(self, loop: ErrorLoop, gains: Array, white: bool | None = None) -> None:
        self.loop, self.white = loop, loop.white if white is None else white
        self._mean, self._random = loop.closed(gains)
        self._output = loop.L.mT @ loop.L
        self._within = (loop.groups[:, None] == loop.groups).astype(float)

    def _pulled_back(self, k: int, storage: Array) -> Array:
        """The matrix of E[eta(k+1)' storage eta(k+1)] as a quadratic form in nu."""
        mean, loop = self._mean[k], self.loop
        form = mean.T.dot(storage.dot(mean))
        if len(loop.same):
            random, reads = self._random[k], loop.reads[k]
            form += reads.T.dot((loop.same * random.T.dot(storage.dot(random))).dot(reads))
        return form

    def white_level(self) -> float:
        """The gain for mutually uncorrelated white disturbances, which is a Lyapunov recursion."""
        size, storage, forms = self.loop.size, self._output[-1], []
        with np.errstate(all="ignore"):
            for k in reversed(range(len(self._mean))):
                form = self._pulled_back(k, storage)
                forms.append(form[size:, size:] * self._within)
                storage = form[:size, :size] + self._output[k]
        if not np.isfinite(storage).all():
            return np.inf
        initial = largest_eigenvalue(self.loop.initial.T @ storage @ self.loop.initial)
        return float(np.sqrt(max(largest_eigenvalue(np.array(forms)).max(), initial, 0.0)))

    def storage(self, gamma: float) -> Storage | None:
        """The proof that the gain is below gamma, or None if it is not."""
        size, storage = self.loop.size, self._output[-1]
        level = gamma**2 * np.eye(len(self.loop.groups))
        matrices, rooms, couplings = [storage], [], []
        for k in reversed(range(len(self._mean))):
            form = self._pulled_back(k, storage)
            room = level - (form[size:, size:] * self._within if self.white else form[size:, size:])
            factor, failed = dpotrf(room, lower=1)
            if failed:
                return None
            storage, coupling = form[:size, :size] + self._output[k], form[size:, :size]
            if not self.white:
                half = dtrtrs(factor, coupling, lower=1)[0]
                storage += half.T.dot(half)
            matrices.append(storage)
            rooms.append(room)
            couplings.append(coupling)
        initial = self.loop.initial
        room = gamma**2 * np.eye(initial.shape[1]) - initial.T @ storage @ initial
        if not np.isfinite(room).all() or dpotrf(room, lower=1)[1]:
            return None
        return Storage(matrices[::-1], rooms[::-1], couplings[::-1], room)

    def holds(self, gamma: float) -> bool:
        with np.errstate(all="ignore"):
            return self.storage(gamma * (1 + PRECISION / 2)) is not None

    def level(self, below: float | None = None) -> float:
        """The least gamma that holds, from above. `below` is a level known to hold."""
        low = self.white_level()
        if self.white or not 0 < low < 1e150:
            return min(low, below or np.inf)
        high = below or 2 * low
        while below is None and not self.holds(high):
            low, high = high, 4 * high
            if high > 1e150:
                return np.inf
        while high - low > PRECISION * high:
            middle = (low + high) / 2
            low, high = (low, middle) if self.holds(middle) else (middle, high)
        return high
