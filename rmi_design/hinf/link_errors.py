"""What a link's error may know of its own step, and how it is held to its sector. Both add to the state-space form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..loop.state_space import StateSpace
from ..numerics.linalg import Array, joined_columns


def _by_output(loop: StateSpace) -> Array:
    """`seen` on the network's outputs. Under Switching, each mode has them in rows of its own."""
    return loop.seen if loop.modes is None else sum(np.split(loop.seen, loop.modes.gains, axis=-2), np.zeros(()))


def _widened(loop: StateSpace, at: int, count: int) -> StateSpace:
    """With so many idle entries of nu ahead of entry `at`."""
    moved, seen, reads = (np.insert(M, [at] * count, 0.0, axis=-1) for M in (loop.open, loop.seen, loop.reads))
    return replace(loop, open=moved, seen=seen, reads=reads)


def sector_rows(loop: StateSpace, shows: Array, sectors: Array, offset: Array, first: int, filters: bool) -> Array:
    """sector y(k), on the signals.

    Error a is entry `first` + a of nu, and enters the sample by column a of `shows`. Its signal y is what is received,
    less itself and the errors that follow it. What is received is the innovation plus `offset` eta.
    """
    rows = sectors[:, None] * shows.mT @ (_by_output(loop) + offset @ loop.sampled(filters))
    rows[..., first : first + len(sectors)] *= np.tri(len(sectors), k=-1)
    return rows


def with_late(loop: StateSpace, rows: Sequence[Array]) -> StateSpace:
    """With q(k+1) = rows signals(k) as the last entries of eta, so that a term d has |d(k)| <= |q(k+1)|."""
    moved = joined_columns([each.mT for each in (loop.open, *rows)]).mT
    return _widened(replace(loop, open=moved), loop.size, moved.shape[-2] - loop.size)


def with_reactions(loop: StateSpace, errors: Array, reads: Array, C: Array) -> tuple[StateSpace, Array]:
    """Let the links' `errors`, which are entries of nu, depend on the random gains xi of their own step.

        d = d0 + sum_r xi_r d_r + rest,        E|d|^2 = |d0|^2 + sum_r |d_r|^2 + E|rest|^2

    Each d_r is one more disturbance, which enters as d0 does, but times xi_r. The rest is uncorrelated with all else,
    so the slack of d0 covers it. Only a xi that moves the link's signal has a d_r: the others are independent of d.

    `reads[i, j]` says that the error of output i reads output j, and the signals are C eta(k+1) in the filter form.
    Also returns which of the errors each d_r belongs to. In nu they follow the last error.
    """
    xi, seen = np.unique(loop.same, axis=0), np.abs(_by_output(loop)).max(axis=0)
    # A fading of mean zero hides the plant's xi from `seen`, but not from the error.
    moves = seen[..., loop.width :] + np.abs(C @ loop.open[..., loop.width :]).max(axis=0)
    moves = moves * np.abs(loop.reads).max(axis=(0, -1))[..., None, :]
    knows = reads @ moves @ xi.T > 0
    gain, own = np.nonzero((knows.mT @ seen[..., errors]).reshape(-1, len(xi), len(errors)).any(axis=0))
    knows = np.concatenate([knows[..., gain]] * (1 if loop.modes is None else loop.modes.gains), axis=-2)
    moved, shown = loop.open[..., errors[own]], knows * loop.seen[..., errors[own]]
    loop, members = _widened(loop, errors[-1] + 1, len(own)), np.hstack([xi, np.eye(len(xi))[:, gain]])
    picked = np.eye(len(own), loop.width, errors[-1] + 1)
    moved, shown = joined_columns([loop.open, moved]), joined_columns([loop.seen, shown])
    reads = joined_columns([loop.reads.mT, picked.T]).mT
    return replace(loop, open=moved, seen=shown, reads=reads, same=members.T @ members), own
