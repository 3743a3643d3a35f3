"""Running independent tasks on an executor, in order and with few results in memory at once."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

from ..errors import ProblemError
from ..model import series


def worker_count(workers: int | None) -> int:
    if workers is not None:
        return series.whole(workers, "workers", 1, 10_000)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    finally:
        for future in pending:
            future.cancel()
