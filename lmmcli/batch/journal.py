"""The files in which a run keeps its finished work, so that another can go on from there.

A file is a sequence of records: a header with the body's length and checksum, and the body. Reading stops at the first
record that is not whole. Each run appends to a new file, so runs may overlap, and none writes to what it found.
"""

import os
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

_PREFIX = ".lmmcli-resume-"
_HEADER = struct.Struct("<QI")


class Label(NamedTuple):
    """Tells one piece of a run's work from all others."""

    kind: str  # a noun for the user
    name: str


class Journal:
    """The work of all runs that have the same fingerprint. It has none until it is loaded."""

    def __init__(self, folder: Path, fingerprint: str, warn: Callable[[str], None]) -> None:
        self.folder = folder
        self._stem = f"{_PREFIX}{fingerprint}-"
        self._seed = zlib.crc32(fingerprint.encode())  # so that neither zeros nor another run's record pass the check
        self._warn = warn
        self._kept: dict[Label, bytes] = {}
        self._file: BinaryIO | None = None
        self._can_write = True

    def load(self) -> Counter[str]:
        """Read what earlier runs kept, and return its count by kind."""
        for path in _files(self.folder):
            if path.name.startswith(self._stem):
                with suppress(OSError, msgspec.DecodeError):  # what cannot be read is done again
                    self._kept.update(self._records(path))
        return Counter(label.kind for label in self._kept)

    def has_other_runs(self) -> bool:
        return any(not path.name.startswith(self._stem) for path in _files(self.folder))

    def _records(self, path: Path) -> Iterator[tuple[Label, bytes]]:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            while file.tell() + _HEADER.size <= size:
                length, checksum = _HEADER.unpack(file.read(_HEADER.size))
                if file.tell() + length > size:
                    return
                body = file.read(length)
                if zlib.crc32(body, self._seed) != checksum:
                    return
                yield msgspec.msgpack.decode(body, type=tuple[Label, bytes])

    def take(self, label: Label) -> bytes | None:
        """Return what an earlier run kept under that label. It is given once, which frees its memory."""
        return self._kept.pop(label, None)

    def append(self, label: Label, content: bytes) -> None:
        """Add a record to the journal. A journal that cannot be written costs the run nothing but a warning."""
        if not self._can_write:
            return
        body = msgspec.msgpack.encode((label, content))
        try:
            if self._file is None:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._file = (self.folder / f"{self._stem}{os.urandom(4).hex()}").open("xb")
            self._file.write(_HEADER.pack(len(body), zlib.crc32(body, self._seed)) + body)
            self._file.flush()
        except OSError as error:
            self._can_write = False
            self._warn(f"No more work can be kept in {self.folder} for --resume: {error.strerror}. The run goes on.")

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # `append` has reported it
                self._file.close()


def _files(folder: Path) -> list[Path]:
    """Return the journal files in the folder, whichever run wrote them."""
    return sorted(path for path in folder.glob(f"{_PREFIX}*") if path.is_file())


def remove_journals(folder: Path) -> None:
    for path in _files(folder):
        with suppress(OSError):  # on Windows, an overlapping run may hold it
            path.unlink()
