"""Small-matrix arithmetic. Every function takes leading batch axes, and none adds jitter."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, cast

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]

# Eigenvalues of a unit-diagonal matrix below this are rounding, not information.
RANK_TOLERANCE = 1e-14
EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
# A moment past this is reported as an overflow, while its square still fits in a double.
HUGE = 1e150
# So many tiny matrices of a batch fit in the processor's cache together.
CHUNK = 4096
# A matrix with so many entries, of which at most this share is not zero, is quicker to multiply as a sparse one.
LARGE, SPARSE = 100_000, 0.03


def symmetric(a: Array) -> Array:
    return 0.5 * (a + a.mT)


def trace(a: Array) -> Array:
    return a.trace() if a.ndim == 2 else np.einsum("...ii->...", a)


def diagonal(a: Array) -> Array:
    return a.diagonal(0, -2, -1)


def writable_diagonal(a: Array) -> Array:
    return np.einsum("...ii->...i", a)


def diagonal_matrix(entries: Array) -> Array:
    matrix = np.zeros((*entries.shape, entries.shape[-1]), order="F" if entries.shape[-1] <= 8 else "C")
    writable_diagonal(matrix)[...] = entries
    return matrix


def outer(x: Array) -> Array:
    x = batch_inside(x) if is_tiny_batch((*x.shape, x.shape[-1])) else x
    return np.einsum("...i,...j->...ij", x, x)


def inner(a: Array, b: Array) -> Array:
    """tr(a b')."""
    if a.ndim == 2 == b.ndim and a.shape == b.shape:
        return cast(Array, np.vdot(a, b))
    return np.einsum("...ij,...ij->...", a, b)


def apply(a: Array, x: Array) -> Array:
    """a x for vectors x. Many short ones come back with the batch axis innermost, as in `is_tiny_batch`."""
    if a.ndim == 2 and x.ndim == 1:
        return a.dot(x)
    if a.ndim == 2 == x.ndim and is_tiny_batch((*x.shape, 1)):
        return (a @ x.T).T
    if a.ndim == 2:
        return times(x, a.T)
    return np.einsum("...ij,...j->...i", a, x)


def is_tiny_batch(shape: tuple[int, ...]) -> bool:
    """Whether this is the shape of many tiny matrices.

    Those are stored with the batch axis innermost, so that NumPy's loops run along it and not along
    rows of two or three numbers. Only the strides change, and elementwise operations keep them.
    """
    return len(shape) == 3 and shape[0] >= 64 and shape[1] * shape[2] <= 64


def batch_inside(a: Array) -> Array:
    """The same array, stored with its first axis innermost."""
    return a if a.strides[0] in (0, a.itemsize) else np.asfortranarray(a)


def empty_stack(count: int, shape: tuple[int, ...]) -> Array:
    """Room for `count` arrays of this shape, laid out as they are computed so that storing one is a plain copy."""
    if is_tiny_batch(shape):
        return np.moveaxis(np.empty((count, *shape[1:], shape[0])), -1, 1)
    return np.empty((count, *shape))


def _sparse(a: Array) -> Any:
    """The matrix in sparse form; None unless it is large and mostly zero, as a network's matrices and gains are."""
    if a.size < LARGE:
        return None
    if abs(a.strides[0]) < abs(a.strides[1]):
        return None if (transposed := _sparse(a.T)) is None else transposed.T
    # A few rows tell a dense matrix, at next to no cost.
    if np.count_nonzero(rows := a[:: len(a) // 8 + 1]) > 2 * SPARSE * rows.size:
        return None
    if len(used := np.flatnonzero(a != 0)) > SPARSE * a.size:
        return None
    where = np.divmod(used, a.shape[1])
    return scipy.sparse.csr_array((a[where], where), a.shape)


def product(a: Array, b: Array) -> Array:
    """a b, which skips the zeros of a large factor."""
    if max(a.shape[-2] * a.shape[-1], b.shape[-2] * b.shape[-1]) < LARGE:
        return a @ b
    if a.ndim > 2 or b.ndim > 2:
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (np.broadcast_to(each, batch + each.shape[-2:]) for each in (a, b))
        found = [product(a[k], b[k]) for k in np.ndindex(batch)]
        return np.reshape(found[0] if len(found) == 1 else found, (*batch, a.shape[-2], b.shape[-1]))
    if (left := _sparse(a)) is not None:
        return left @ b
    return a @ (b if (right := _sparse(b)) is None else right)


def times(a: Array, b: Array) -> Array:
    """a b. A batch against one matrix goes to BLAS as a few long products instead of many tiny ones."""
    if a.ndim == 2 == b.ndim:
        if a.size >= LARGE or b.size >= LARGE:
            return product(a, b)
        # BLAS is twice as quick on a tall a when b is not transposed.
        return a @ np.ascontiguousarray(b) if len(a) > 64 else a.dot(b)
    if is_tiny_batch(a.shape) and b.ndim == 2:
        return np.matmul(b.T, batch_inside(a).transpose(1, 2, 0)).transpose(2, 0, 1)
    if is_tiny_batch(a.shape) and is_tiny_batch(b.shape):
        return np.einsum("bij,bjk->bik", batch_inside(a), batch_inside(b))
    b = np.ascontiguousarray(b)
    if b.ndim == 2 and a.size:
        return (a.reshape(-1, a.shape[-1]) @ b).reshape(*a.shape[:-1], b.shape[1])
    return a @ b


def joined_columns(parts: Sequence[Array], axes: int = 2) -> Array:
    """Matrices side by side, or with one of their own `axes`, vectors in a row. Batch axes are broadcast."""
    if len({part.shape[:-axes] for part in parts}) > 1:
        batch = np.broadcast_shapes(*(part.shape[:-axes] for part in parts))
        parts = [np.broadcast_to(part, batch + part.shape[-axes:]) for part in parts]
    return np.concatenate(parts, axis=-1)


def joint_moment(first: Array, cross: Array, second: Array) -> Array:
    """[[first, cross], [cross', second]]. Batch axes are broadcast."""
    return joined_columns([joined_columns([first, cross]).mT, joined_columns([cross.mT, second]).mT])


def composed(transitions: Iterable[Array]) -> Array:
    """The one transition that takes these steps in turn."""
    return reduce(lambda earlier, later: later @ earlier, transitions)


def sandwich(a: Array, p: Array) -> Array:
    """a p a' for symmetric p."""
    if a.ndim == 2 == p.ndim:
        return a.dot(p).dot(a.T) if a.size < LARGE else product(a, product(a, p).T)
    if a.ndim == 2 < p.ndim:
        return times(times(p, a.T).mT, a.T)
    return times(times(a, p), a.mT)


def _spectrum(s: Array) -> tuple[Array, Array, Array]:
    """Scale, eigenvalues and eigenvectors of s brought to a unit diagonal, so that units do not matter."""
    size = np.sqrt(np.maximum(diagonal(s), 0.0))
    scale = np.where(size > 0, size, 1.0)
    if s.shape[-1] ** 2 >= LARGE and np.count_nonzero(s) == np.count_nonzero(size):  # it is diagonal
        return scale, (size > 0).astype(float), np.broadcast_to(np.eye(s.shape[-1]), s.shape)
    values, vectors = np.linalg.eigh(s / outer(scale))
    return scale, np.where(values > RANK_TOLERANCE * s.shape[-1], values, 0.0), vectors


def root(s: Array) -> Array:
    """A square F with F F' = s, for positive semidefinite s.

    A zero row of s stays exactly zero. Rounding there would make a silent link a faint sensor with no noise.
    """
    scale, values, vectors = _spectrum(s)
    return (scale * (diagonal(s) > 0))[..., :, None] * vectors * np.sqrt(values)[..., None, :]


def factor(s: Array) -> Array:
    """The root of one matrix, without its zero columns."""
    half = root(s)
    return half[:, half.any(axis=0)]


def conditioning(s: Array) -> tuple[float, Array]:
    """For one matrix s on a unit diagonal: its least nonzero eigenvalue, and columns that span its null space."""
    scale, values, vectors = _spectrum(s)
    return float(values[values > 0].min(initial=1.0)), vectors[:, values == 0] / scale[:, None]


def whitener(s: Array) -> Array:
    """A square W with W s W' = I on the range of s, and zero rows for its null space."""
    scale, values, vectors = _spectrum(s)
    inverse = np.divide(1.0, np.sqrt(values), out=np.zeros_like(values), where=values > 0)
    return inverse[..., :, None] * vectors.mT / scale[..., None, :]


def divide(g: Array, s: Array) -> Array:
    """A solution K of K s = g, for positive semidefinite s whose range holds the rows of g."""
    size = diagonal(s)
    if s.shape[-1] <= 1:
        return divide_diagonal(g, size)
    if not size.all():
        # An output with no variance has a zero column in g, and a 1 here returns that zero.
        s = s + diagonal_matrix(size == 0)
    try:
        if (diagonal(np.linalg.cholesky(s)) ** 2 > 1e-11 * size).all():
            # Pivoting on rows of very different sizes would lose the small ones. Powers of two scale exactly.
            scale = np.ldexp(1.0, -(np.frexp(diagonal(s))[1] // 2))[..., None, :]
            return np.linalg.solve(s * scale * scale.mT, (g * scale).mT).mT * scale
    except np.linalg.LinAlgError:
        pass
    w = whitener(np.where(np.isfinite(s), s, 0.0))
    return g @ w.mT @ w


def divide_diagonal(g: Array, size: Array) -> Array:
    if size.ndim == 1 and min(size.tolist(), default=0.0) > TINY:
        return g / size
    return np.einsum("...ij,...j->...ij", g, 1 / np.where(size > TINY, size, np.inf))


def positive_part(a: Array, like: Array | None = None) -> Array:
    """A semidefinite matrix above a. With `like`, it is taken in units that give `like` a unit diagonal."""
    if like is not None:
        size = np.sqrt(np.maximum(diagonal(like), 0.0))
        scale = outer(np.where(size > 0, size, 1.0))
        return scale * positive_part(a / scale)
    values, vectors = np.linalg.eigh(a)
    return (vectors * np.maximum(values, 0.0)[..., None, :]) @ vectors.mT


def largest_eigenvalue(a: Array) -> Array:
    if a.shape[-1] <= 1:
        return trace(a)
    return np.linalg.eigvalsh(a)[..., -1]


def inverse_root(weight: Array) -> Array:
    """F with F' weight F = I, for positive definite weight."""
    return np.linalg.inv(np.linalg.cholesky(weight)).mT


def symmetric_root(covariance: Array) -> Array:
    """A square root that keeps zero rows and diagonal blocks in place, which eigenvectors alone would not."""
    size = np.sqrt(np.maximum(diagonal(covariance), 0.0))
    values, vectors = np.linalg.eigh(covariance / outer(np.where(size > 0, size, 1.0)))
    values = np.where(values > 1e-14, values, 0.0)
    return size[..., :, None] * (vectors * np.sqrt(values)[..., None, :]) @ vectors.mT


def inflate(P: Array, F: Array) -> Array:
    """(P^-1 - F'F)^-1, without inverting P. It needs F P F' < I."""
    PF = P @ F.mT
    return P + PF @ np.linalg.solve(np.eye(F.shape[-2]) - F @ PF, PF.mT)


def covering_factor(a: Array, b: Array) -> float:
    """The least c with a <= c b, for positive definite b. Of a batch, the largest."""
    scale = outer(np.sqrt(diagonal(b)))
    half = np.linalg.inv(np.linalg.cholesky(b / scale))
    relative = sandwich(half, a / scale)
    return float(largest_eigenvalue(relative).max()) if np.isfinite(relative).all() else np.inf
