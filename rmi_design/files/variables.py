"""The variables of .mat, .npy and .npz files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .. import ceilings
from ..errors import ProblemError, unknown
from .disk import require_unpackable

ARRAY_SUFFIXES = (".mat", ".npy", ".npz")
# No compression packs more than this.
PACKING = 1100


def _matlab_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The variables' shapes; () for one that cannot be large beside its file."""
    from scipy.io import loadmat, whosmat

    with open(path, "rb") as stream:
        if stream.read(1) == b"#":
            raise ProblemError(f"{path} is in Octave's text format; in Octave, save it again with the -v7 option")
    try:
        listed = whosmat(path)
    except NotImplementedError:
        raise ProblemError(f"{path} is a version 7.3 file; in MATLAB, save it again with the -v7 option") from None
    except (TypeError, ValueError):
        # It fails on a string, a table or a datetime. Those load as opaque objects.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = loadmat(path)
        return {name: () for name, value in loaded.items() if name[0] != "_" and value.dtype.kind in "fiubc"}
    most = PACKING * path.stat().st_size
    # A sparse logical matrix is listed as "logical".
    return {
        name: () if kind == "sparse" or (kind == "logical" and prod(shape) > most) else shape
        for name, shape, kind in listed
    }


class Variables:
    """`load` gives an array as its file stores it, or a sparse matrix."""

    def __init__(self, path: Path) -> None:
        self.path, self.suffix = path, path.suffix.lower()
        self._shapes: dict[str, tuple[int, ...]] = {path.stem: ()}
        with self._reading():
            if self.suffix == ".mat":
                self._shapes = _matlab_shapes(path)
            elif self.suffix == ".npz":
                require_unpackable(path, ceilings.UNPACKED_BYTES)
                with np.load(path, allow_pickle=False) as archive:
                    self._shapes = dict.fromkeys(archive.files, ())
        self.names = list(self._shapes)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except ProblemError:
            raise
        except Exception as error:
            raise ProblemError(f"{self.path}: this is not a readable {self.suffix} file ({error})") from None

    def chosen(self, name: str | None, usual: str, how: str | None = None) -> str:
        """The variable asked for; else the only one, or the one with the usual name."""
        names = self.names
        if self.suffix == ".npy" or (name is None and self._is_sparse):
            return names[0]
        if name is None and len(names) != 1 and usual not in names:
            how = how or f'as in "{self.path.name}:NAME"'
            raise ProblemError(f"{self.path} holds {', '.join(names) or 'nothing'}; say which, {how}")
        name = name or (usual if usual in names else names[0])
        if name not in names:
            raise unknown("variable", name, names, str(self.path))
        return name

    @property
    def _is_sparse(self) -> bool:
        return self.suffix == ".npz" and {"format", "shape", "data"} <= set(self.names)

    def _stored(self, name: str) -> Any:
        if self.suffix == ".mat":
            from scipy.io import loadmat

            ceilings.require_memory(f"{self.path}:{name}", prod(self._shapes[name]), "store a smaller matrix")
            return loadmat(self.path, variable_names=[name])[name]
        if self.suffix == ".npy":
            return np.array(np.load(self.path, allow_pickle=False, mmap_mode="r"))
        if self._is_sparse and name == self.names[0]:
            return scipy.sparse.load_npz(self.path)
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[name]

    def load(self, name: str) -> Any:
        with self._reading():
            value = self._stored(name)
        if value.dtype.kind not in "fiub":
            raise ProblemError(f"{self.path}: expected real numbers in {name}, found complex ones, text or a struct")
        return value
