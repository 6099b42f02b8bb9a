"""Run function(0), function(1), ... here or in worker processes, with the same results either way.

The last digits of BLAS results depend on the number of threads, so whatever may be spread over workers always runs
on one thread.
"""

import os
from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from lmmcli.parallel.blas import blas_threads
from lmmcli.parallel.cluster import on_cluster
from lmmcli.parallel.processes import in_processes
from lmmcli.parallel.progress import Progress

T = TypeVar("T")
_WORTH_WORKERS = 0.4  # estimated seconds of work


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
            outcomes = on_cluster(self.scheduler, function, count, batch)
        else:
            outcomes = (
                in_processes(function, count, size, batch) if size > 1 else ((i, function(i)) for i in range(count))
            )
        results: list[T | None] = [None] * count
        with blas_threads(1), closing(outcomes), closing(Progress(label, count, self.show_progress)) as progress:  # type: ignore[type-var]
            for index, result in outcomes:
                results[index] = result
                progress.advance()
        return results
