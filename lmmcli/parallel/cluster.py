"""Send jobs to a dask.distributed cluster. Its workers need the same version of lmmcli, and no access to the files."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from lmmcli.errors import SpecError
from lmmcli.parallel.blas import blas_threads
from lmmcli.version import __version__

T = TypeVar("T")


def connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise SpecError(
            '--scheduler needs the cluster extra. In a copy of lmmcli, run: pip install ".[cluster]"'
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"--scheduler {address}: no dask scheduler answers there ({error}). Start one, or check the address."
        ) from None
    try:
        client.wait_for_workers(1, timeout=60)
        versions = set(client.run(_version).values())
    except Exception as error:  # no workers came, or they lack lmmcli
        versions = {f"none: {error}"}
    if versions != {__version__}:
        client.close()
        raise SpecError(
            f"--scheduler {address}: its workers need lmmcli {__version__}, and have {', '.join(sorted(versions))}."
        )
    return client


def on_cluster(address: str, function: Callable[[int], T], count: int, batch: int) -> Iterator[tuple[int, T | None]]:
    """A batch that kills its workers is sent again job by job, so that only the job at fault is lost."""
    with connect(address) as client, warnings.catch_warnings(action="ignore"):
        from distributed import KilledWorker, as_completed

        pickled = pickle.dumps(function)
        payload = client.submit(bytes, pickled, pure=False)  # unlike scattered data, it outlives a worker
        running, jobs = as_completed(loop=client.loop), {}

        def submit(indices: range) -> None:
            future = client.submit(_run, payload, indices, pure=False)
            jobs[future] = indices
            running.add(future)

        batch = max(batch, min(20 * batch, count // 64))
        for start in range(0, count, batch):
            submit(range(start, min(start + batch, count)))
        suspects: list[int] = []
        for future in running:
            indices = jobs.pop(future)
            try:
                yield from zip(indices, future.result())
            except KilledWorker:
                suspects += indices
        for index in suspects:  # one at a time, since a death counts against every task on that worker
            try:
                payload = client.submit(bytes, pickled, pure=False)
                yield index, client.submit(_run, payload, range(index, index + 1), pure=False).result()[0]
            except KilledWorker:
                yield index, None


def _version() -> str:
    return __version__


def _run(payload: bytes, indices: range) -> list[Any]:
    """Each task unpickles a copy of its own, since tasks may share a process and the caches are not thread-safe."""
    function = pickle.loads(payload)
    blas_threads(1)  # for good: restoring it could affect another task that is still running
    with np.errstate(all="ignore"):
        return [function(index) for index in indices]
