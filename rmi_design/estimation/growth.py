"""Noticing, in constant memory, that a running bound grows without limit."""

import numpy as np

from ..bounds.recursion import divergence
from ..numerics.linalg import Array, trace

# So many traces are kept at most, and half as many are needed: fewer would take a start from P0 = 0 for a divergence.
KEPT = 64
DIVERGES = (
    "The bound diverges: it has passed 1,000 times its early size by step {k:,}, and may become infinite. The "
    "estimates go on, and their error may be far smaller. "
)
FOR_ONLINE = "Fixed gains may have a bound that settles: try synthesize(problem), or the command design."
FOR_FIXED = "The design's own bound can be lower, but holds only with no restart and no sample missing."


class Growth:
    """It keeps the bound's trace at evenly spaced steps, of which the next is `due`."""

    def __init__(self, k: int, online: bool) -> None:
        self._first, self._stride, self._advice = k, 1, FOR_ONLINE if online else FOR_FIXED
        self._traces: list[float] = []
        self.due: float = k + 1

    def warnings(self, k: int, bounds: Array) -> list[str]:
        """From the bounds up to that at step k, which is the last. It warns only once."""
        while self.due <= k:
            self._traces.append(float(trace(bounds[max(int(self.due) - k - 1, -len(bounds))]).sum()))
            if len(self._traces) >= KEPT // 2 and divergence(np.array(self._traces)) is not None:
                return self._warned(int(self.due))
            if len(self._traces) == KEPT:
                self._traces, self._stride = self._traces[1::2], 2 * self._stride
            self.due = self._first + (len(self._traces) + 1) * self._stride
        return self._warned(k) if self.due < np.inf and np.isinf(bounds[-1]).any() else []

    def _warned(self, k: int) -> list[str]:
        self.due = np.inf
        return [DIVERGES.format(k=k) + self._advice]
