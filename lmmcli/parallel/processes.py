"""Send jobs to worker processes on this machine."""

import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from typing import Any, TypeVar

import numpy as np

from lmmcli.parallel.blas import blas_threads
from lmmcli.signals import signals_deferred

T = TypeVar("T")
_MOST_ON_WINDOWS = 63  # workers: the number of pipes that it can wait for at once


def in_processes(
    function: Callable[[int], T], count: int, n_workers: int, batch: int
) -> Generator[tuple[int, T | None]]:
    """Yield each index with its result, computed in worker processes.

    A batch whose worker died is sent again job by job, so that a death costs one job at most.
    """
    if sys.platform == "win32":
        n_workers = min(n_workers, _MOST_ON_WINDOWS)
    waiting = deque(range(start, min(start + batch, count)) for start in range(0, count, batch))
    with closing(_Pool(function)) as pool:
        while waiting or pool.assigned:
            while waiting and len(pool.assigned) < n_workers:
                pool.assign(pool.start_worker(), waiting.popleft())
            for connection in pool.ready():
                indices = pool.assigned.pop(connection)
                try:
                    answer = connection.recv()
                except (EOFError, OSError):  # the worker died
                    if len(indices) == 1:
                        yield indices[0], None
                    else:
                        waiting.extend(range(index, index + 1) for index in indices)
                    continue
                if isinstance(answer, Exception):
                    raise answer
                if waiting:
                    pool.assign(connection, waiting.popleft())
                yield from zip(indices, answer)


class _Pool:
    """Worker processes, each known by our end of its pipe.

    The standard library's pools will not do: when a worker dies, one hangs and the other fails every job.
    """

    def __init__(self, function: Callable[[int], Any]) -> None:
        self.function = function
        self.processes: dict[Any, Any] = {}
        self.assigned: dict[Any, range] = {}  # the batch of each busy worker

    def start_worker(self) -> Any:
        import multiprocessing

        # A fork shares the data for free, but only on Linux are the system's libraries safe after one.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(self.function, theirs), daemon=True)
        # Python ignores what a signal handler raises during a fork, and the run would go on.
        with signals_deferred([signal.SIGINT, signal.SIGTERM]):
            process.start()
            self.processes[ours] = process
        theirs.close()
        return ours

    def assign(self, connection: Any, indices: range) -> None:
        self.assigned[connection] = indices
        with suppress(OSError):  # a dead worker shows when its answer is read
            connection.send(indices)

    def ready(self) -> list[Any]:
        """Wait until some busy workers have answered or died, and return their connections."""
        from multiprocessing.connection import wait

        return wait(list(self.assigned))

    def close(self) -> None:
        for process in self.processes.values():
            process.kill()
        for connection, process in self.processes.items():
            process.join()
            connection.close()


def _serve(function: Callable[[int], Any], connection: Any) -> None:
    """Run as a worker: answer each batch of indices with their results, or with an exception."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process, and the parent ends the rest
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with blas_threads(1), np.errstate(all="ignore"), suppress(EOFError, OSError):
        while True:
            indices = connection.recv()
            try:
                answer: object = [function(index) for index in indices]
            except Exception as error:
                answer = error
            connection.send(answer)


def _exit_with_parent() -> None:
    import multiprocessing

    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
