"""The variables of .mat, .npy and .npz files, and the rows of Parquet files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .. import ceilings
from ..errors import ProblemError, unknown
from .disk import require_unpackable
from .matlab import OBJECTS, fields_of, hdf5_variables

ARRAY_SUFFIXES = (".mat", ".npy", ".npz")
PARQUET = (".parquet", ".pq")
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
    except (TypeError, ValueError):
        # It fails on a string, a table or a datetime. Those load as opaque objects.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = loadmat(path)
        plain = {name: () for name, value in loaded.items() if name[0] != "_" and name != "None"}
        if not plain:
            raise ProblemError(f"{path}: {OBJECTS}") from None
        return dict(plain)
    most = PACKING * path.stat().st_size
    # A sparse logical matrix is listed as "logical".
    return {
        name: () if kind == "sparse" or (kind == "logical" and prod(shape) > most) else shape
        for name, shape, kind in listed
    }


def parquet_rows(path: Path) -> list[list[Any]]:
    """The headings, and then the rows. A value that is missing is an empty text."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise ProblemError(f"{path}: install pyarrow to read Parquet, or save the table as CSV") from None
    try:
        file = parquet.ParquetFile(path)
        ceilings.require_memory(str(path), 10 * file.metadata.num_rows * file.metadata.num_columns, "split the file")
        table = file.read()
        columns = [
            ["" if x is None else int(x) if isinstance(x, bool) else x for x in own.to_pylist()] for own in table
        ]
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(f"{path}: this is not a readable Parquet file ({error})") from None
    return [table.column_names, *map(list, zip(*columns, strict=True))]


class Variables:
    """`load` gives an array as its file stores it, or a sparse matrix."""

    def __init__(self, path: Path) -> None:
        self.path, self.suffix = path, path.suffix.lower()
        self._shapes: dict[str, tuple[int, ...]] = {path.stem: ()}
        # Variables that are in memory already.
        self._held: dict[str, Any] = {}
        with self._reading():
            if self.suffix == ".mat":
                try:
                    self._shapes = _matlab_shapes(path)
                except NotImplementedError:
                    self._held = hdf5_variables(path)
                    self._shapes = dict.fromkeys(self._held, ())
            elif self.suffix == ".npz":
                require_unpackable(path, ceilings.UNPACKED_BYTES)
                with np.load(path, allow_pickle=False) as archive:
                    self._shapes = dict.fromkeys(archive.files, ())
        self.names = list(self._shapes)

    def opened(self, name: str | None) -> tuple["Variables", str | None]:
        """If the variable asked for, or the only one, is a struct, then its fields take the variables' place."""
        from scipy.io import loadmat

        only = name or (self.names[0] if len(self.names) == 1 else None)
        if self.suffix != ".mat" or only not in self.names:
            return self, name
        with self._reading():
            if only not in self._held and self._stored(only).dtype.names is None:
                return self, name
            struct = (
                self._held[only] if self._held else loadmat(self.path, variable_names=[only], simplify_cells=True)[only]
            )
            if not isinstance(struct, dict):
                return self, name
            inner = copy(self)
            inner._held = fields_of(struct)
        inner.names = list(inner._held)
        return inner, None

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
        if name in self._held:
            return self._held[name]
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
        if value is None or type(value).__name__ == "MatlabOpaque":
            raise ProblemError(f"{self.path}, {name}: {OBJECTS}")
        if not hasattr(value, "dtype") or value.dtype.kind not in "fiub":
            raise ProblemError(f"{self.path}: expected real numbers in {name}, found complex ones, text or a struct")
        return value
