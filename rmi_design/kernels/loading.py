"""When a compiled kernel repays its cost. Loading Numba takes most of a second, and a first compilation several."""

import os
from collections.abc import Callable
from typing import Any

SETTING = "RMI_DESIGN_COMPILED"
# The kernels are loaded once they would have saved this many seconds.
WORTH_LOADING = 0.5

_forgone = 0.0


def repays(saving: float, remember: bool = True) -> bool:
    """Whether to use a kernel that saves about so many seconds now.

    Savings that were passed up count too, so many small jobs load it in the end. Without `remember`, the answer
    depends on this job alone. The environment variable `SETTING`, as 0 or 1, overrules both.
    """
    global _forgone
    if (setting := os.environ.get(SETTING)) in ("0", "1"):
        return setting == "1"
    if not remember and saving < WORTH_LOADING:
        return False
    # A job that loads the kernels by itself counts too, since later ones then get them for nothing.
    _forgone += saving
    return _forgone >= WORTH_LOADING


def compiled_exactly(function: Callable[..., Any], **more: Any) -> Any:
    """Numba's version, cached on disk wherever some folder can be written."""
    from numba import njit

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", **more}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """The same, but a product and a sum may be fused, which changes the last digit."""
    return compiled_exactly(function, fastmath={"contract"})
