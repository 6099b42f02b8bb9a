"""Overlapping runs take turns at a folder. The system drops the lock when its holder dies.

Some network file systems have no locks. The run then goes on without one, and each file is still replaced whole.
"""

import errno
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK_FILE = ".lmmcli-lock"  # on Windows, which cannot lock a folder. It stays, since another run may be waiting on it
_POLL_SECONDS = 0.05


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        import msvcrt

        with (folder / LOCK_FILE).open("ab", buffering=0) as file:
            # Windows locks a range of bytes, which need not exist. Its own way of waiting gives up after ten seconds.
            while _is_refused(lambda: msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)):
                time.sleep(_POLL_SECONDS)
            try:
                yield
            finally:
                with suppress(OSError):
                    msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        try:
            with suppress(OSError):
                fcntl.flock(handle, fcntl.LOCK_EX)
            yield
        finally:
            os.close(handle)


def _is_refused(lock: Callable[[], None]) -> bool:
    """Tries to lock. True if another run holds the lock."""
    try:
        lock()
    except OSError as error:
        return error.errno == errno.EACCES
    return False
