"""Send jobs to a dask.distributed cluster. Its workers need the same version of lmmcli, and no access to the files."""

import logging
import pickle
import warnings
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from lmmcli.errors import SpecError
from lmmcli.parallel.blas import blas_threads
from lmmcli.version import __version__

T = TypeVar("T")
_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60  # a cluster that scales on demand may have none yet
# A task unpickles the data anew, so batches are larger than on one machine, while enough remain to share out.
_BATCH_GROWTH = 20
_ENOUGH_BATCHES = 64


def connect(address: str) -> Any:
    """A client of that scheduler, once its workers are known to have this version of lmmcli."""
    try:
        import distributed
    except ImportError:
        raise SpecError(
            '--scheduler needs the cluster extra. In a copy of lmmcli, run: pip install ".[cluster]"'
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"--scheduler {address}: no dask scheduler answers there ({error}). Start one, or check the address."
        ) from None
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        versions = set(client.run(_version).values())
    except Exception as error:  # no workers came, or they lack lmmcli
        versions = {f"none: {error}"}
    if versions != {__version__}:
        client.close()
        raise SpecError(
            f"--scheduler {address}: its workers need lmmcli {__version__}, and have {', '.join(sorted(versions))}."
        )
    return client


def on_cluster(address: str, function: Callable[[int], T], count: int, batch: int) -> Generator[tuple[int, T | None]]:
    """A batch that kills its workers is sent again job by job, so that only the job at fault is lost."""
    batch = max(batch, min(_BATCH_GROWTH * batch, count // _ENOUGH_BATCHES))
    with connect(address) as client, warnings.catch_warnings(action="ignore"):
        from distributed import KilledWorker, as_completed

        pickled = pickle.dumps(function)
        payload = client.submit(bytes, pickled, pure=False)  # unlike scattered data, it outlives a worker
        running = as_completed(loop=client.loop)
        batches = {}
        for start in range(0, count, batch):
            indices = range(start, min(start + batch, count))
            future = client.submit(_run, payload, indices, pure=False)
            batches[future] = indices
            running.add(future)
        suspects: list[int] = []
        for future in running:
            indices = batches.pop(future)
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
    """Each task unpickles a separate copy, since tasks may share a process and the caches are not thread-safe."""
    function = pickle.loads(payload)
    blas_threads(1)  # for good: restoring it could affect another task that is still running
    with np.errstate(all="ignore"):
        return [function(index) for index in indices]
