"""The modes of a transition that do not decay, and which of them some readings cannot see."""

from collections.abc import Iterator

import numpy as np

from .linalg import Array

# What rounding leaves of an exact zero in a balanced matrix, with a few hundred eps to spare.
ZERO = 1e-13


def growing_modes(transition: Array) -> Iterator[tuple[float, Array]]:
    """(|lambda|, eigenvectors as columns) for each eigenvalue that does not decay."""
    values = np.linalg.eigvals(transition)
    while len(values):
        # Rounding splits a repeated eigenvalue, but keeps the mean of its copies.
        copies = np.abs(values - values[0]) < 1e-5
        value, values = values[copies].mean(), values[~copies]
        if abs(value) >= 1 - ZERO:
            _, sizes, rows = np.linalg.svd(transition - value * np.eye(len(transition)))
            yield max(abs(value), 1.0), rows[sizes <= ZERO * max(sizes[0], 1.0)].conj().T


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
