"""Unpack gzip, bzip2, xz and zip files, up to a limit."""

import io
from importlib import import_module
from pathlib import PurePosixPath
from typing import IO, TYPE_CHECKING

from lmmcli import limits
from lmmcli.dataset.sheet import named_table
from lmmcli.errors import DataError, LmmError, listing

if TYPE_CHECKING:
    from zipfile import ZipFile

_PIECE = 10_000_000  # bytes
_MODULES = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma"}


def decompress(raw: bytes, kind: str) -> bytes:
    """Return the decompressed bytes. `kind` is gzip, bzip2 or xz."""
    try:
        with import_module(_MODULES[kind]).open(io.BytesIO(raw)) as file:
            return _read_limited(file)
    except (LmmError, MemoryError):
        raise
    except Exception as error:  # each module has exceptions of its own
        raise DataError(f"This {kind} file is damaged ({error}). Compress or copy it again.") from None


def _read_limited(file: IO[bytes]) -> bytes:
    unpacked = io.BytesIO()  # grows in place, and hands its bytes over without a copy
    while piece := file.read(_PIECE):
        if unpacked.tell() + len(piece) > limits.UNPACKED_BYTES:
            raise _too_large()
        unpacked.write(piece)
    return unpacked.getvalue()


def _too_large() -> DataError:
    return DataError(
        f"It unpacks to more than {limits.UNPACKED_BYTES / 1e9:g} GB. Drop unused columns, or use an unpacked CSV file."
    )


def open_archive(raw: bytes) -> "ZipFile":
    import zipfile

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise DataError(f"This zip file or workbook is damaged or cut short ({error}). Copy it again.") from None
    if sum(entry.file_size for entry in archive.infolist()) > limits.UNPACKED_BYTES:
        raise _too_large()
    return archive


def archived_files(archive: "ZipFile") -> list[str]:
    """Return the names in the archive, without folders and the hidden files that macOS and Windows add."""
    paths = {entry.filename: PurePosixPath(entry.filename) for entry in archive.infolist() if not entry.is_dir()}
    return [
        name
        for name, path in paths.items()
        if not path.name.startswith(".") and path.name not in ("Thumbs.db", "desktop.ini")
    ]


def extract(archive: "ZipFile", chosen: str | None) -> tuple[bytes, str]:
    """Return the content and the name of the chosen file, or of the only one."""
    names = archived_files(archive)
    if not names:
        raise DataError("This zip file is empty. Check the export that wrote it.")
    if chosen is None and len(names) > 1:
        raise DataError(f"This zip file holds several files ({listing(names, 8)}). Name one under `data.sheet`.")
    name = names[0] if chosen is None else names[named_table(chosen, names, "file")]
    is_encrypted = archive.getinfo(name).flag_bits & 1
    if is_encrypted:
        raise DataError("This zip file is protected by a password. Unpack it first.")
    try:
        with archive.open(name) as file:
            return _read_limited(file), name
    except (LmmError, MemoryError):
        raise
    except Exception as error:  # each method of compression has exceptions of its own
        raise DataError(f"{name} cannot be unpacked ({error}). Unpack it with another program.") from None
