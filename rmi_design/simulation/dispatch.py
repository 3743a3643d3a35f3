"""Who runs a job's batches: this thread, a second one, worker processes, or the user's executor."""

import time
from collections.abc import Generator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor, wait
from contextlib import closing
from functools import partial
from threading import Event

from ..pulse import Progress
from .batch import Job, Watch
from .parallel import can_be_sent, in_order, processes
from .tally import Sums

# Seconds of work left at which starting worker processes pays.
WORTH_PROCESSES = 2.0


def _in_pair(job: Job, index: int, watch: Watch) -> list[Sums]:
    """Two batches on two threads. This one only waits, so that it alone calls `watch`, and hears Ctrl-C."""
    stop, shares = Event(), [0.0, 0.0]

    def note(slot: int, share: float) -> None:
        if stop.is_set():
            raise CancelledError
        shares[slot] = share

    with ThreadPoolExecutor(2) as pair:
        try:
            futures = [pair.submit(job, index + slot, watch=partial(note, slot)) for slot in (0, 1)]
            while wait(futures, timeout=0.2).not_done:
                watch(sum(shares))
        finally:
            stop.set()
    return [future.result() for future in futures]


def _batches(job: Job, workers: int, executor: Executor | None, watch: Watch) -> Generator[Sums, None, None]:
    rest = range(job.batches)
    if executor is not None:
        yield from in_order(job, rest, executor, ahead=64)
        return
    if workers == 1:
        yield from map(partial(job, watch=watch), rest)
        return
    # A kernel frees the interpreter for a second batch. A controller may keep a state, so it stays on one thread.
    pairs = job.compiled and not callable(job.inputs)
    with ThreadPoolExecutor(1) as helper:
        while rest:
            start = time.perf_counter()
            done = _in_pair(job, rest[0], watch) if pairs and len(rest) > 1 else [job(rest[0], helper, watch)]
            each, rest = (time.perf_counter() - start) / len(done), rest[len(done) :]
            yield from done
            if len(rest) > 1 and len(rest) * each > WORTH_PROCESSES and can_be_sent(job):
                with processes(workers) as pool:
                    yield from in_order(job, rest, pool, ahead=workers + 1)
                return


def total_of(job: Job, workers: int, executor: Executor | None, progress: Progress | None) -> Sums:
    """The sums over all the batches, added in their order."""
    total: Sums | None = None
    shown = 0

    def watch(share: float) -> None:
        nonlocal shown
        done = 0 if total is None else total.runs
        shown = min(max(shown, done + int(share * job.batch_size)), job.runs)
        if progress:
            progress("simulating", shown, job.runs)

    with closing(_batches(job, workers, executor, watch)) as batches:
        for batch in batches:
            total = batch if total is None else total.plus(batch)
            watch(0.0)
    assert total is not None
    return total
