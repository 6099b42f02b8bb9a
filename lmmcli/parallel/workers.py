"""Run function(0), function(1), ... here or in worker processes, with the same results either way.

The last digits of BLAS results depend on the number of threads, so whatever may be spread over workers always runs
on one thread.
"""

import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from lmmcli.parallel.blas import blas_threads
from lmmcli.parallel.cluster import Cluster
from lmmcli.parallel.processes import in_processes
from lmmcli.parallel.progress import Progress

T = TypeVar("T")
_WORTH_WORKERS = 0.4  # estimated seconds of work, below which starting processes costs more than it saves
_BATCH_SECONDS = 0.1  # of work sent at once: much more than a message costs, and little enough for a lively bar
_BATCHES_PER_WORKER = 8  # at least, so that all workers end at about the same time


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def serial_map(
    function: Callable[[int], T], count: int, seconds: float, label: str, sizes: Sequence[int] | None = None
) -> list[T | None]:
    """Return function(i) for each i below count, in this process.

    This is for work inside a job that is itself one of many.
    """
    return [function(index) for index in range(count)]


class Store(Protocol[T]):
    """Keeps results from one run to the next."""

    def get(self, index: int) -> T | None: ...

    def put(self, index: int, outcome: T) -> None: ...


def _call_on(function: Callable[[int], T], indices: Sequence[int], position: int) -> T:
    return function(indices[position])


@dataclass(frozen=True)
class Workers:
    jobs: int | None = 1  # processes; None is one for each core, where that pays
    cluster: Cluster | None = None  # to use instead
    show_progress: bool = False
    label_prefix: str = ""  # in front of every bar

    @property
    def are_lost(self) -> bool:
        """Whether the cluster can do no more work."""
        return bool(self.cluster and self.cluster.loss)

    def __call__(
        self,
        function: Callable[[int], T],
        count: int,
        seconds: float,
        label: str,
        store: Store[T] | None = None,
        sizes: Sequence[int] | None = None,
    ) -> list[T | None]:
        """Return function(i) for each i below count, in order. Each takes about `seconds`.

        A result is None if its worker died, or if the workers were lost before it was done. Those that `store` has are
        not computed, and it is given the others as they finish.
        """
        results = [store.get(index) if store else None for index in range(count)]

        def keep(index: int, result: T) -> None:
            results[index] = result
            if store:
                store.put(index, result)

        pending = [index for index, result in enumerate(results) if result is None]
        self.each(function, pending, seconds, label, keep, [sizes[index] for index in pending] if sizes else None)
        return results

    def each(
        self,
        function: Callable[[int], T | None],
        indices: Sequence[int],
        seconds: float,
        label: str,
        keep: Callable[[int, T], None],
        sizes: Sequence[int] | None = None,
    ) -> None:
        """Call keep(i, function(i)) as each finishes, unless that is None. The bar counts each as its size, or 1."""
        if not indices or self.are_lost:
            return
        outcomes = self._outcomes(partial(_call_on, function, indices), len(indices), seconds)
        progress = Progress(self.label_prefix + label, sum(sizes) if sizes else len(indices), self.show_progress)
        with blas_threads(1), closing(outcomes), closing(progress):
            for position, result in outcomes:
                if result is not None:
                    keep(indices[position], result)
                progress.advance(sizes[position] if sizes else 1)

    def _outcomes(self, function: Callable[[int], T], count: int, seconds: float) -> Generator[tuple[int, T | None]]:
        """Return a generator of each index with its result, as they finish."""
        wanted = self._wanted(count * seconds)
        n_workers = min(count, wanted)
        batch = max(1, min(int(_BATCH_SECONDS / seconds), count // (_BATCHES_PER_WORKER * n_workers)))
        if self.cluster:
            return self.cluster.outcomes(function, count, batch)
        if wanted > 1:  # even one job then gets a worker, whose death the run survives
            return in_processes(function, count, n_workers, batch)
        return ((index, function(index)) for index in range(count))

    def _wanted(self, total_seconds: float) -> int:
        if self.jobs:
            return self.jobs
        return cores() if total_seconds > _WORTH_WORKERS else 1
