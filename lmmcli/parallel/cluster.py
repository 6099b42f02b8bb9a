"""Send jobs to a dask.distributed cluster. Its workers need the same version of lmmcli, and no access to the files."""

import logging
import pickle
import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar

import numpy as np

from lmmcli.errors import SpecError, listing
from lmmcli.parallel.blas import blas_threads
from lmmcli.version import __version__

T = TypeVar("T")
_CONNECT_SECONDS = 10
_CLOSE_SECONDS = 2
# How long a cluster may be without workers, or its scheduler silent. One that scales on demand takes a while to grow.
_PATIENCE_SECONDS = 60
_WATCH_SECONDS = 1  # between two looks at the cluster, while no answer comes
# A task unpickles the data anew, so batches are larger than on one machine, while enough remain to share out.
_BATCH_GROWTH = 20
_ENOUGH_BATCHES = 64
_NUMERICAL = ("numpy", "scipy")
_PACKAGES = ("python", "dask", "distributed", *_NUMERICAL)
_NO_SCHEDULER = "its scheduler stopped answering"


class _Lost(Exception):
    """The cluster can do no more work. The message says why."""


class Cluster:
    """A connection to a scheduler whose workers have this version of lmmcli."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.loss: str | None = None  # why it can do no more work
        self._client = _connect(address)
        self._versions: dict[str, Any] = {}  # of the packages on each machine, as dask reports them
        try:
            self._require_fit_workers()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(Exception):  # it may be gone already
            self._client.close(timeout=_CLOSE_SECONDS)

    def outcomes(self, function: Callable[[int], T], count: int, batch: int) -> Generator[tuple[int, T | None]]:
        """Yield each index with its result, as they finish.

        If the cluster is lost they end early, and `loss` says why.
        """
        if self.loss:
            return
        batch = max(batch, min(_BATCH_GROWTH * batch, count // _ENOUGH_BATCHES))
        with warnings.catch_warnings(action="ignore"):
            for indices, answer in self._answers(pickle.dumps(function), count, batch):
                if isinstance(answer, Exception):
                    raise answer
                yield from zip(indices, answer)

    def _answers(self, pickled: bytes, count: int, batch: int) -> Iterator[tuple[range, Any]]:
        """Yield each batch of indices with the cluster's answer.

        A batch that kills its workers is sent again job by job, so that only the job at fault is lost.
        """
        from distributed import KilledWorker, as_completed

        try:
            payload = self._submit(bytes, pickled)  # unlike scattered data, it outlives a worker
            batches = {}
            for start in range(0, count, batch):
                indices = range(start, min(start + batch, count))
                batches[self._submit(_run, __version__, payload, indices)] = indices
            running = as_completed(list(batches), loop=self._client.loop)
            suspects: list[int] = []
            while batches:
                future = self._watching(running.__next__)
                indices = batches.pop(future)
                try:
                    yield indices, self._watching(future.result)
                except KilledWorker:
                    suspects += indices
            for index in suspects:  # one at a time, since a death counts against every task on that worker
                alone = range(index, index + 1)
                future = self._submit(_run, __version__, self._submit(bytes, pickled), alone)
                try:
                    yield alone, self._watching(future.result)
                except KilledWorker:
                    yield alone, [None]
        except Exception as error:  # those of the jobs come as answers, so this one is the cluster's
            self.loss = self._cause(error)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, pure=False)

    def _require_fit_workers(self) -> None:
        try:
            self._watching(lambda: self._client.wait_for_workers(1))
            self._versions = self._watching(lambda: self._client.get_versions(packages=list(_NUMERICAL)))
            versions = set(self._watching(lambda: self._client.run(_version)).values())
            # A task shows whether their dask understands ours. This one needs no lmmcli, or a worker could die of it.
            self._watching(self._submit(int).result)
        except Exception as error:
            raise SpecError(f"--scheduler {self.address}: {self._cause(error)}.") from None
        if versions != {__version__}:
            raise SpecError(
                f"--scheduler {self.address}: its workers need lmmcli {__version__}, and have "
                f"{listing(sorted(versions))}. Install the same version on every machine."
            )

    def _watching(self, call: Callable[[], T]) -> T:
        """Return call(), which waits for the cluster, or raise if the cluster is lost meanwhile.

        Dask would wait for ever for a worker, or for a silent scheduler.
        """
        answer = _in_thread(call)
        last_with_workers = monotonic()
        while not futures.wait([answer], _WATCH_SECONDS).done:
            try:
                has_workers = bool(self._client.nthreads(callback_timeout=_PATIENCE_SECONDS))
            except Exception:
                raise _Lost(_NO_SCHEDULER) from None
            if has_workers:
                last_with_workers = monotonic()
            elif monotonic() - last_with_workers > _PATIENCE_SECONDS:
                raise _Lost(f"it has had no workers for {_PATIENCE_SECONDS} seconds")
        return answer.result()

    def _cause(self, error: Exception) -> str:
        if isinstance(error, _Lost):
            return ". ".join([str(error), *self._mismatches(_PACKAGES)])
        if self._client.status != "running" or isinstance(error, futures.CancelledError):
            return ". ".join([_NO_SCHEDULER, *self._mismatches(_PACKAGES)])
        first_line = str(error).strip().partition("\n")[0].rstrip(".")
        cause = f"it could not run lmmcli's tasks ({type(error).__name__}: {first_line})"
        cure = f"Every machine needs lmmcli {__version__}, and the same Python and libraries"
        return ". ".join([cause, *self._mismatches(_PACKAGES), cure])

    def numerical_mismatches(self) -> list[str]:
        """Return the differences of version on the cluster that may change the last digits of a result."""
        return self._mismatches(_NUMERICAL, of_scheduler=False)

    def _mismatches(self, packages: tuple[str, ...], of_scheduler: bool = True) -> list[str]:
        """Return a sentence for each version on the cluster that is not ours."""
        if not self._versions:
            return []
        ours = self._versions["client"]["packages"]
        machines = [("A worker", versions) for versions in self._versions["workers"].values()]
        if of_scheduler:
            machines.append(("The scheduler", self._versions["scheduler"]))
        sentences = set()
        for machine, versions in machines:
            for package in packages:
                theirs = versions["packages"].get(package)
                if theirs and theirs != ours.get(package):
                    sentences.add(f"{machine} has {package} {theirs}, and this machine {ours.get(package)}")
        return sorted(sentences)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise SpecError(
            '--scheduler needs the cluster extra. In a copy of lmmcli, run: pip install ".[cluster]"'
        ) from None
    logging.disable()  # several of dask's loggers print a traceback for a lost connection
    try:
        with warnings.catch_warnings(action="ignore"):
            return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"--scheduler {address}: no dask scheduler answers there ({error}). Start one, or check the address."
        ) from None
    except Exception as error:
        raise SpecError(
            f"--scheduler {address}: its answer was not understood ({type(error).__name__}: {error}). "
            f"Check that it has dask {distributed.__version__}, as this machine has."
        ) from None


def _in_thread(call: Callable[[], T]) -> "futures.Future[T]":
    """Start the call in a thread, and return its future.

    Unlike an executor's, the thread does not keep the program from ending.
    """
    answer: futures.Future[T] = futures.Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer


def _version() -> str:
    return __version__


def _run(version: str, payload: bytes, indices: range) -> list[Any] | Exception:
    """Return the pickled function's result for each index, or the exception that it raised.

    Each task unpickles a separate copy, since tasks may share a process and the caches are not thread-safe.
    """
    if version != __version__:  # this worker joined after the others were asked
        raise RuntimeError(f"a worker has lmmcli {__version__}")
    function = pickle.loads(payload)
    blas_threads(1)  # for good: restoring it could affect another task that is still running
    try:
        with np.errstate(all="ignore"):
            return [function(index) for index in indices]
    except Exception as error:
        return error
