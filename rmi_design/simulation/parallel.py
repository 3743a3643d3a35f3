"""Running independent tasks on an executor, in order and with few results in memory at once."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pickle import PicklingError
from typing import Any

from ..errors import ProblemError
from ..values import series


def worker_count(workers: int | None) -> int:
    if workers is not None:
        return series.whole(workers, "workers", 1, 10_000)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def processes(count: int) -> Iterator[Executor]:
    """New workers each time: old ones would keep an earlier folder, and an earlier version of the user's modules.

    Threads do not help, since the work is many short NumPy calls. loky needs no `if __name__ == "__main__"` guard in
    the user's script, and can send lambdas.
    """
    from loky import ProcessPoolExecutor

    # One BLAS thread each, because the workers already fill the cores.
    pool = ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"})
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def can_be_sent(task: Any) -> bool:
    """A user's callable may hold something that cannot leave this process, such as an open file."""
    import cloudpickle

    try:
        cloudpickle.dumps(task)
    except Exception:
        return False
    return True


def in_order(task: Callable[[Any], Any], items: Iterable[Any], executor: Executor | None, ahead: int) -> Iterator[Any]:
    """The results in the order of `items`, so that a sum over them does not depend on the workers."""
    if executor is None:
        yield from map(task, items)
        return
    if not hasattr(executor, "submit"):
        raise ProblemError(f"executor: expected a concurrent.futures executor, found {type(executor).__name__}")
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(executor.submit(task, item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except (PicklingError, TypeError, AttributeError) as error:
        if not isinstance(error, PicklingError) and "pickle" not in str(error):
            raise
        raise ProblemError(f"the problem cannot be sent to the workers ({error}); use workers=1") from None
    finally:
        for future in pending:
            future.cancel()
