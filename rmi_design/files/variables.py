"""The variables of .mat, .npy and .npz files."""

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
from .matlab import OBJECTS, Opaque, has_objects, hdf5_variables, is_decoded_object, plain, with_objects

ARRAY_SUFFIXES = (".mat", ".npy", ".npz")
# No compression packs more than this.
PACKING = 1100
# SciPy loads every object under this one name.
NAMELESS = "None"


def _matlab_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The variables' shapes; () for one that cannot be large beside its file. A file with objects raises TypeError."""
    from scipy.io import whosmat

    with open(path, "rb") as stream:
        if stream.read(1) == b"#":
            raise ProblemError(f"{path} is in Octave's text format; in Octave, save it again with the -v7 option")
    most = PACKING * path.stat().st_size
    # A sparse logical matrix is listed as "logical".
    return {
        name: () if kind == "sparse" or (kind == "logical" and prod(shape) > most) else shape
        for name, shape, kind in whosmat(path)
        if not name.startswith("__")
    }


def _beside_objects(path: Path) -> dict[str, Any]:
    """What SciPy makes of a file with objects. Of those it keeps only the last, whose record begins with its name."""
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = loadmat(path)
    if NAMELESS in loaded:
        last = loaded.pop(NAMELESS)
        loaded[last.ravel()[0][0].decode(errors="replace")] = last
    return {name: plain(value) for name, value in loaded.items() if not name.startswith("__")}


class Variables:
    """`value` gives a variable of any kind. `load` gives an array as its file stores it, or a sparse matrix."""

    def __init__(self, path: Path) -> None:
        self.path, self.suffix = path, path.suffix.lower()
        self._shapes: dict[str, tuple[int, ...]] = {path.stem: ()}
        # Variables that are in memory already.
        self._held: dict[str, Any] = {}
        with self.reading():
            if self.suffix == ".mat":
                self._open_matlab()
            elif self.suffix == ".npz":
                require_unpackable(path, ceilings.UNPACKED_BYTES)
                with np.load(path, allow_pickle=False) as archive:
                    self._shapes = dict.fromkeys(archive.files, ())
        self.names = list(self._shapes)

    def _open_matlab(self) -> None:
        try:
            self._shapes = _matlab_shapes(self.path)
            return
        except ProblemError:
            raise
        except NotImplementedError:
            self._held = hdf5_variables(self.path)
        except (TypeError, ValueError):
            self._held = _beside_objects(self.path)
        self._held = with_objects(self.path, self._held)
        self._shapes = dict.fromkeys(self._held, ())

    @property
    def plain_names(self) -> list[str]:
        """Of the variables that are no MATLAB objects."""
        objects = [name for name, own in self._held.items() if isinstance(own, Opaque) or is_decoded_object(own)]
        return [name for name in self.names if name not in objects]

    def fields(self, name: str) -> "Variables":
        """The fields of a struct, as if they were the file's variables. Texts and empty ones are left out."""
        inner = copy(self)
        empty = [key for key, own in self.value(name).items() if isinstance(own, str) or getattr(own, "size", 1) == 0]
        inner._held = {key: own for key, own in self.value(name).items() if key not in empty}
        inner.names = list(inner._held)
        return inner

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except ProblemError:
            raise
        except Exception as error:
            raise ProblemError(f"{self.path}: this is not a readable {self.suffix} file ({error})") from None

    def unreadable(self, name: str) -> ProblemError:
        return ProblemError(f"{self.path}, {name}: {OBJECTS}")

    def chosen(self, name: str | None, usual: str, how: str | None = None) -> str:
        """The variable asked for; else the only one, or the one with the usual name."""
        names = self.names
        if self.suffix == ".npy" or (name is None and self._is_sparse):
            return names[0]
        objects = [own for own in names if has_objects(self._held.get(own))]
        if name is None and len(names) != 1 and usual not in names:
            if objects:
                raise self.unreadable(objects[0])
            how = how or f'as in "{self.path.name}:NAME"'
            raise ProblemError(f"{self.path} holds {', '.join(names) or 'nothing'}; say which, {how}")
        name = name or (usual if usual in names else names[0])
        if name not in names:
            error = unknown("variable", name, names, str(self.path))
            raise ProblemError(f"{error}. Besides, {OBJECTS}") if objects else error
        return name

    @property
    def _is_sparse(self) -> bool:
        return self.suffix == ".npz" and {"format", "shape", "data"} <= set(self.names)

    def _stored(self, name: str) -> Any:
        if self.suffix == ".mat":
            from scipy.io import loadmat

            ceilings.require_memory(f"{self.path}:{name}", prod(self._shapes[name]), "store a smaller matrix")
            value = plain(loadmat(self.path, variable_names=[name])[name])
            return with_objects(self.path, {name: value})[name]
        if self.suffix == ".npy":
            return np.array(np.load(self.path, allow_pickle=False, mmap_mode="r"))
        if self._is_sparse and name == self.names[0]:
            return scipy.sparse.load_npz(self.path)
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[name]

    def value(self, name: str) -> Any:
        if name not in self._held:
            with self.reading():
                self._held[name] = self._stored(name)
        return self._held[name]

    def load(self, name: str) -> Any:
        if isinstance(value := self.value(name), Opaque):
            raise self.unreadable(name)
        if getattr(getattr(value, "dtype", None), "kind", "O") not in "fiub":
            raise ProblemError(f"{self.path}: expected real numbers in {name}, found complex ones, text or a struct")
        return value
