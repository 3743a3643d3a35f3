"""The modes of a transition that do not decay, and which of them some readings cannot see."""

from collections.abc import Iterator

import numpy as np

from .linalg import Array

# What rounding leaves of an exact zero in a balanced matrix, with a few hundred eps to spare.
ZERO = 1e-13
# A sum counts as zero under this share of its terms. The modes of a Jordan chain are known no better.
CANCELLED = 1e-10


def growing_modes(transition: Array) -> Iterator[tuple[float, Array]]:
    """(|lambda|, eigenvectors as columns) for each eigenvalue that does not decay."""
    values = np.linalg.eigvals(transition)
    while len(values):
        # Rounding splits a repeated eigenvalue, but keeps the mean of its copies.
        copies = np.abs(values - values[0]) < 1e-5
        cluster, values = values[copies], values[~copies]
        if np.abs(cluster).max() < 1 - ZERO:
            continue
        # Where the mean is no eigenvalue, they are distinct ones that lie close together.
        for value in [cluster.mean()] if _eigenvectors(transition, cluster.mean()).size else np.unique(cluster):
            if abs(value) >= 1 - ZERO:
                yield max(abs(value), 1.0), _eigenvectors(transition, value)


def _eigenvectors(transition: Array, value: complex) -> Array:
    _, sizes, rows = np.linalg.svd(transition - value * np.eye(len(transition)))
    return rows[sizes <= ZERO * max(sizes[0], 1.0)].conj().T


def is_truly_unseen(basis: Array, transition: Array, readings: Array) -> bool:
    """Whether the columns stay among themselves, and unread, by cancellation and not by a small entry.

    A small entry says nothing, as it depends on the units. Each sum is held against its own terms.
    """
    basis = basis * (np.abs(basis).max(axis=1, keepdims=True) > ZERO)
    sizes, moved = np.abs(basis).max(axis=1, keepdims=True), transition @ basis
    within = np.linalg.lstsq(basis, moved)[0]
    stays = np.abs(moved - basis @ within) <= CANCELLED * (np.abs(transition) @ sizes + sizes * np.abs(within).max())
    return bool(stays.all() and (np.abs(readings @ basis) <= CANCELLED * np.abs(readings) @ sizes).all())


def unseen(modes: Array, readings: Array) -> Array:
    """As columns, the combinations of the modes that none of the readings shows."""
    lengths = np.linalg.norm(readings, axis=1)
    shown = readings[lengths > 0] / lengths[lengths > 0, None] @ modes
    _, sizes, rows = np.linalg.svd(np.vstack([shown, np.zeros((modes.shape[1],) * 2)]), full_matrices=False)
    return modes @ rows[sizes <= ZERO].conj().T


def span(vectors: Array) -> Array:
    """Real orthonormal columns that span the real and the imaginary parts of these."""
    basis, sizes, _ = np.linalg.svd(np.hstack([vectors.real, vectors.imag]), full_matrices=False)
    return basis[:, sizes > 1e-8 * sizes.max(initial=0.0)]


def unseen_subspace(transition: Array, readings: Array) -> Array:
    """Orthonormal columns that span all that neither decays nor shows in the readings.

    Once the unseen eigenvectors are projected out, the next link of each Jordan chain is an eigenvector.
    """
    basis = np.zeros((len(transition), 0))
    while True:
        kept = np.eye(len(basis)) - basis @ basis.T
        found = [unseen(modes, readings) for _, modes in growing_modes(kept @ transition @ kept)]
        larger = span(np.hstack([basis, *found]))
        if larger.shape[1] <= basis.shape[1]:
            return basis
        basis = larger
