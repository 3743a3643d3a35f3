"""When a compiled kernel repays its cost. Loading Numba takes most of a second, and a first compilation several."""

import os
import sys
import zlib
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from threading import Lock
from typing import Any

from ..errors import warn_of

SETTING = "RMI_DESIGN_COMPILED"
# The kernels are loaded once they would have saved this many seconds.
WORTH_LOADING = 0.5

_forgone = 0.0
_failed, _failing = False, Lock()


class Unavailable(Exception):
    """A kernel could not be loaded or compiled, so the NumPy code has to take the step."""


def repays(saving: float, remember: bool = True) -> bool:
    """Whether to use a kernel that saves about so many seconds now.

    Savings that were passed up count too, so many small jobs load it in the end. Without `remember`, the answer
    depends on this job alone. The environment variable `SETTING`, as 0 or 1, overrules both.
    """
    global _forgone
    if _failed:
        return False
    if (setting := os.environ.get(SETTING)) in ("0", "1"):
        return setting == "1"
    if not remember and saving < WORTH_LOADING:
        return False
    # A job that loads the kernels by itself counts too, since later ones then get them for nothing.
    _forgone += saving
    return _forgone >= WORTH_LOADING and _is_installed()


@cache
def _is_installed() -> bool:
    """Numba is left out where it has no wheel, which is no fault to warn of."""
    return "numba" in sys.modules or find_spec("numba") is not None


class Kernel:
    """A function of this folder, which is imported and compiled when it is first called. It may raise Unavailable."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name
        self._function: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        global _failed
        if _failed:
            raise Unavailable
        try:
            if self._function is None:
                self._function = getattr(import_module(f".{self._module}", __package__), self._name)
            return self._function(*arguments)
        except Exception as error:  # a damaged cache raises whatever its bytes lead pickle to
            with _failing:
                first, _failed = not _failed, True
            if first:
                warn_of([f"Numba failed ({type(error).__name__}: {error}), so the slower NumPy code runs instead."])
            raise Unavailable from error


def _constants_of(function: Callable[..., Any]) -> str:
    """A digest of the numbers that the function's file defines or imports."""
    numbers = sorted((name, value) for name, value in function.__globals__.items() if isinstance(value, int | float))
    return f"{zlib.crc32(repr(numbers).encode()):08x}"


def compiled_exactly(function: Callable[..., Any], **more: Any) -> Any:
    """Numba's version, cached on disk wherever some folder can be written."""
    from numba import njit

    # Numba compiles constants in, but watches only the kernel's own file. The name selects the cache's entry.
    function.__qualname__ += f"_{_constants_of(function)}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", **more}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """The same, but a product and a sum may be fused, which changes the last digit."""
    return compiled_exactly(function, fastmath={"contract"})
