"""The modes of a transition that do not decay, and which of them some readings cannot see.

Eigenvectors only propose such modes. `is_truly_unseen` decides, for a proof and for a design alike.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from ..fixed_point import spectral_radius
from ..linalg import Array, composed
from .perron import MomentOperator, perron_root

# What arithmetic leaves of an exact zero in a balanced matrix, with a few hundred eps to spare.
ZERO = 1e-13
# A sum counts as zero under this share of its terms, which covers data that were written to 11 digits.
CANCELLED = 1e-10
# The sizes under which an entry of a mode is tried as zero. A nearby eigenvalue magnifies the data's rounding, so the
# first is generous. The later ones keep small entries that are real.
NEGLIGIBLE = (1e-7, CANCELLED, ZERO)
# A steady proof's margin of 1e-11 adds up over 1 / (1 - radius) steps, so nearer to 1 it would cost over 0.1%.
EDGE = 1 - 5e-9


def growing_modes(transition: Array, least: float = 1 - ZERO) -> Iterator[tuple[float, Array]]:
    """(|lambda|, eigenvectors as columns) for each eigenvalue whose size is at least `least`."""
    values = np.linalg.eigvals(transition)
    while len(values):
        # Rounding splits a repeated eigenvalue by up to its square root, but keeps the mean of its copies.
        copies = np.abs(values - values[0]) < 3 * CANCELLED**0.5
        cluster, values = values[copies], values[~copies]
        if np.abs(cluster).max() < least:
            continue
        # Where the mean is no eigenvalue, they are distinct ones that lie close together.
        for value in [cluster.mean()] if _eigenvectors(transition, cluster.mean()).size else np.unique(cluster):
            if abs(value) >= least:
                yield max(abs(value), 1.0), _eigenvectors(transition, value)


def _eigenvectors(transition: Array, value: complex) -> Array:
    _, sizes, rows = np.linalg.svd(transition - value * np.eye(len(transition)))
    return rows[sizes <= CANCELLED * max(sizes[0], 1.0)].conj().T


def cleaned(basis: Array, negligible: float) -> Array:
    """Without the states that hardly take part."""
    return basis * (np.abs(basis).max(axis=1, keepdims=True, initial=0.0) > negligible)


def cancels(readings: Array, basis: Array, share: float = CANCELLED) -> Array:
    """For each reading, whether it is zero on the columns by cancellation, and not by a small entry.

    A small entry says nothing, as it depends on the units. Each sum is held against its own terms.
    """
    sizes = np.abs(basis).max(axis=1, keepdims=True)
    return (np.abs(readings @ basis) <= share * np.abs(readings) @ sizes).all(axis=1)


def is_truly_unseen(basis: Array, transition: Array, readings: Array) -> bool:
    """Whether the columns stay among themselves, and unobservable, in the sense of `cancels`."""
    sizes, moved = np.abs(basis).max(axis=1, keepdims=True), transition @ basis
    within = np.linalg.lstsq(basis, moved)[0]
    stays = np.abs(moved - basis @ within) <= CANCELLED * (np.abs(transition) @ sizes + sizes * np.abs(within).max())
    return bool(stays.all() and cancels(readings, basis).all())


def growth_within(basis: Array, transition: Array) -> float:
    """The spectral radius on columns that stay among themselves."""
    return spectral_radius(np.linalg.lstsq(basis, transition @ basis)[0])


def _null_space(matrix: Array, negligible: float) -> Array:
    _, sizes, rows = np.linalg.svd(np.vstack([matrix, np.zeros((matrix.shape[1],) * 2)]), full_matrices=False)
    return rows[sizes <= negligible].conj().T


def unseen(modes: Array, readings: Array, negligible: float) -> Array:
    """As columns, the combinations of the modes that none of the readings shows."""
    lengths = np.linalg.norm(readings, axis=1)
    return modes @ _null_space(readings[lengths > 0] / lengths[lengths > 0, None] @ modes, negligible)


def span(vectors: Array) -> Array:
    """Real orthonormal columns that span the real and the imaginary parts of these."""
    basis, sizes, _ = np.linalg.svd(np.hstack([vectors.real, vectors.imag]), full_matrices=False)
    return basis[:, sizes > 1e-8 * sizes.max(initial=0.0)]


def unseen_subspace(transition: Array, readings: Array, negligible: float) -> Array:
    """Orthonormal columns that span all that neither shows in the readings, nor decays enough for a steady bound.

    Once the unseen eigenvectors are projected out, the next link of each Jordan chain is an eigenvector.
    """
    basis = np.zeros((len(transition), 0))
    while True:
        kept = np.eye(len(basis)) - basis @ basis.T
        found = [unseen(modes, readings, negligible) for _, modes in growing_modes(kept @ transition @ kept, EDGE)]
        larger = span(cleaned(np.hstack([basis, *found]), negligible))
        if larger.shape[1] <= basis.shape[1]:
            return basis
        basis = larger


def _settles(transitions: Array, chain: Array) -> bool:
    """Whether a Markov chain over `transitions[k, mode]` is stable in mean square."""

    def period(moments: Array) -> Array:
        return reduce(lambda X, A: np.einsum("ij,...iab->...jab", chain, A @ X @ A.mT), transitions, moments)

    each = np.ones(len(chain))  # the modes' shares only guide the search
    T = MomentOperator(period, composed(transitions.mean(axis=1)), each, each / len(chain))
    return not transitions.size or perron_root(T) < EDGE**2


def unseen_in_every_mode(transitions: Array, chain: Array, readings: Array, negligible: float) -> Array:
    """As `unseen_subspace`, for a Markov chain over `transitions[k, mode]`. Every one of them keeps the subspace."""
    size = transitions.shape[-1]
    each = transitions.reshape(-1, size, size)
    hidden, larger = unseen(np.eye(size), readings, negligible), size + 1
    while 0 < hidden.shape[1] < larger:
        leaving, larger = each @ hidden - hidden @ (hidden.T @ each @ hidden), hidden.shape[1]
        hidden = hidden @ _null_space(np.vstack(leaving), negligible)
    if not hidden.size:
        return hidden
    # From here on, in the coordinates of `hidden`: what grows in some mode, and all that this leads to.
    within = hidden.T @ transitions @ hidden
    growing = span(np.hstack([unseen_subspace(A, A[:0], negligible) for A in composed(within)]))
    for _ in range(hidden.shape[1] if growing.size else 0):
        growing = span(np.hstack([growing, *np.concatenate(within @ growing)]))
    for part in (growing[:, :0], growing):
        rest = _null_space(part.T, negligible)
        if _settles(rest.T @ within @ rest, chain):
            return hidden @ part
    return hidden
