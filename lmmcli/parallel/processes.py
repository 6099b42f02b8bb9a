"""Send jobs to worker processes on this machine."""

import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from lmmcli.parallel.blas import blas_threads

T = TypeVar("T")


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


def in_processes(function: Callable[[int], T], count: int, size: int, batch: int) -> Iterator[tuple[int, T | None]]:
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
