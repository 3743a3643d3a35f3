"""Keeping SciPy's BLAS from fighting NumPy's for the cores.

Their wheels bring a copy of OpenBLAS each, whose idle threads spin for a while. A loop that calls the two in turn then
runs many times slower than on one thread.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

# Smaller matrices get one thread anyway. Larger ones gain more from threads than they lose.
SMALLEST, LARGEST = 32, 1000

_limiting = Lock()


@cache
def _scipys_own_blas() -> Any:
    """Nothing is selected where the two share one library, as in conda's builds."""
    import scipy.linalg
    from threadpoolctl import ThreadpoolController

    package, found = Path(scipy.__file__).resolve().parent, ThreadpoolController()
    paths = [library["filepath"] for library in found.select(user_api="blas").info()]
    # It lies in scipy.libs beside the package, or in a folder inside it.
    return found.select(filepath=[path for path in paths if path.startswith(str(package))])


@contextmanager
def scipy_on_one_thread(size: int) -> Iterator[None]:
    """For work on matrices of about this size. The limit is the whole process's, so only one caller sets it."""
    if not (SMALLEST <= size <= LARGEST and _limiting.acquire(blocking=False)):
        yield
        return
    try:
        with _scipys_own_blas().limit(limits=1):
            yield
    finally:
        _limiting.release()
