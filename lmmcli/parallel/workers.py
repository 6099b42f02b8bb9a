"""Run function(0), function(1), ... here or in worker processes, with the same results either way.

The last digits of BLAS results depend on the number of threads, so whatever may be spread over workers always runs
on one thread.
"""

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_WORTH_WORKERS = 0.4  # estimated seconds of work


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


def blas_threads(count: int | None) -> AbstractContextManager[Any]:
    """None leaves the number as the environment set it."""
    return _blas().limit(limits=count)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serial_map(function: Callable[[int], T], count: int, seconds: float, label: str) -> list[T | None]:
    """For work inside a job that is itself one of many."""
    return [function(index) for index in range(count)]


class Workers:
    """`jobs` None means all cores, where that pays. `scheduler` is the address of a dask cluster to use instead."""

    def __init__(self, jobs: int | None = 1, scheduler: str | None = None, show_progress: bool = False) -> None:
        self.jobs, self.scheduler, self.show_progress = jobs, scheduler, show_progress

    def __call__(self, function: Callable[[int], T], count: int, seconds: float, label: str) -> list[T | None]:
        size = min(count, self.jobs or (cores() if count * seconds > _WORTH_WORKERS else 1))
        batch = max(1, min(int(0.1 / seconds), count // (8 * max(size, 1))))
        if self.scheduler and count:
            from lmmcli.parallel.cluster import on_cluster

            outcomes = on_cluster(self.scheduler, function, count, batch)
        else:
            outcomes = (
                _in_processes(function, count, size, batch) if size > 1 else ((i, function(i)) for i in range(count))
            )
        results: list[T | None] = [None] * count
        with blas_threads(1), closing(outcomes), closing(_Progress(label, count, self.show_progress)) as progress:  # type: ignore[type-var]
            for index, result in outcomes:
                results[index] = result
                progress.advance()
        return results


class _Progress:
    """A bar on standard error, once the work has taken half a second."""

    def __init__(self, label: str, count: int, visible: bool) -> None:
        self.label, self.count, self.visible, self.done = label[:30], count, visible, 0
        self.start = self.drawn = time.monotonic()

    def advance(self) -> None:
        self.done += 1
        if self.visible and (now := time.monotonic()) > max(self.start + 0.5, self.drawn + 0.1):
            self.drawn, share = now, self.done / self.count
            left = (now - self.start) * (1 / share - 1)
            line = f"{self.label} [{'#' * round(20 * share):20}] {self.done:,}/{self.count:,}, {left:.0f} s left"
            sys.stderr.write(f"\r\x1b[?7l{line}\x1b[K\x1b[?7h")  # unwrapped, so that it stays on one line
            sys.stderr.flush()

    def close(self) -> None:
        if self.drawn > self.start:
            sys.stderr.write("\r\x1b[K")


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Python ignores what a signal handler raises during a fork, and the run would go on."""
    caught: list[int] = []
    handlers = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def _in_processes(function: Callable[[int], T], count: int, size: int, batch: int) -> Iterator[tuple[int, T | None]]:
    """A batch whose worker died is sent again job by job, so that a death costs one job at most."""
    import multiprocessing
    from multiprocessing.connection import wait

    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting = deque(range(start, min(start + batch, count)) for start in range(0, count, batch))
    processes: dict[Any, Any] = {}
    assigned: dict[Any, range] = {}

    def assign(connection: Any) -> None:
        assigned[connection] = waiting.popleft()
        with suppress(OSError):  # a dead worker shows when its answer is read
            connection.send(assigned[connection])

    try:
        while waiting or assigned:
            while waiting and len(assigned) < size:
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(function, theirs), daemon=True)
                with _signals_deferred():
                    process.start()
                    processes[ours] = process
                theirs.close()
                assign(ours)
            ready: list[Any] = wait(list(assigned))
            for connection in ready:
                indices = assigned.pop(connection)
                try:
                    results = connection.recv()
                except (EOFError, OSError):
                    if len(indices) == 1:
                        yield indices[0], None
                    else:
                        waiting.extend(range(index, index + 1) for index in indices)
                    continue
                if isinstance(results, Exception):
                    raise results
                if waiting:
                    assign(connection)
                yield from zip(indices, results)
    finally:
        for process in processes.values():
            process.kill()
        for connection, process in processes.items():
            process.join()
            connection.close()


def _serve(function: Callable[[int], Any], connection: Any) -> None:
    import multiprocessing

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()
    with blas_threads(1), np.errstate(all="ignore"), suppress(EOFError, OSError):
        while True:
            indices = connection.recv()
            try:
                results: object = [function(index) for index in indices]
            except Exception as error:
                results = error
            connection.send(results)
