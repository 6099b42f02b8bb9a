"""Open a file, a folder, standard input or a DataFrame as a Dataset."""

import hashlib
import re
import sys
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.formats import FORMAT_KEYS, SQLITE, read_content, refusing_damage, require_applicable
from lmmcli.dataset.sheet import Sheet
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, Notice, plural, suggestion

# The options that apply to text alone, and what a cell looks like where they have something to do.
_TEXT_KEYS = {"decimal": rb"[-+]?[0-9 ']*[.,][0-9]", "dates": rb"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]"}


class Opened(NamedTuple):
    data: Dataset
    digest: str  # SHA-256
    description: str  # for the user: the file, and how it was read
    notices: list[Notice]
    labels: Mapping[str, str] = {}  # the file's own, for its columns


def open_file(
    path: Path | None, options: FileOptions | None = None, expected: Iterable[str] = (), key: str = "data"
) -> Opened:
    """Read a table in any format; None is standard input. Names that are `expected` help to find its header.

    Messages place the options under `key`. The key of a SpecError is that of an option alone.
    """
    options = options or FileOptions()
    file = path.name if path else "standard input"
    try:
        sheet, digest = _read(path, options, {name.casefold() for name in expected})
        return _opened(sheet, digest, file, options, key)
    except DataError as error:
        raise DataError(f"{path or file}: {_with_key(str(error), key)}") from None
    except MemoryError:
        cure = "Drop unused columns or rows, or use a machine with more."
        raise DataError(f"{path or file}: There is not enough memory to read it. {cure}") from None


def open_frame(frame: Any, options: FileOptions) -> Opened:
    from lmmcli.dataset.readers.frames import frame_digest, read_frame

    sheet = read_frame(frame)
    for key in FORMAT_KEYS:
        if getattr(options, key) is not None:
            sheet.notices.append(_ignored(key, "it is for files, and the data are a DataFrame"))
    return _opened(sheet, frame_digest(frame), "the DataFrame", options, "data")


def _opened(sheet: Sheet, digest: str, file: str, options: FileOptions, key: str) -> Opened:
    data = Dataset.of(sheet, file, options, key)
    notes = list(sheet.notes)
    notices = list(sheet.notices)
    idle = [
        option for option in _TEXT_KEYS if sheet.typed and getattr(options, option) and not _has_text(sheet, option)
    ]
    for option in idle:
        notices.append(_ignored(option, f"it is for text, and {file} has no such values stored as text"))
    if data.decimal == "," and "decimal" not in idle:
        notes.append("decimal commas")
    if key != "data":
        notices = [Notice(code, f"{file}: {_with_key(message, key)}") for code, message in notices]
    return Opened(data, digest, f"{file} ({plural(len(data), 'row')}; {', '.join(notes)})", notices, sheet.labels)


def _with_key(message: str, key: str) -> str:
    """Return the message with `key` in place of `data`, since the readers word their cures for the main data file."""
    return message.replace("`data.", f"`{key}.")


def _ignored(option: str, reason: str) -> Notice:
    return Notice("option_ignored", f"`data.{option}` has no effect: {reason}. Remove it.")


def _has_text(sheet: Sheet, option: str) -> bool:
    """Return whether any cell is text of the kind to which this option applies."""
    for j in range(len(sheet.names)):
        try:
            text = sheet.cells(j).text
        except DataError:  # it is raised again if the column is used
            continue
        if text is not None and any(re.match(_TEXT_KEYS[option], cell) for cell in np.unique(text).tolist()):
            return True
    return False


def _read(path: Path | None, options: FileOptions, wanted: Collection[str]) -> tuple[Sheet, str]:
    if path and _is_folder(path):
        from lmmcli.dataset.readers.parquet import read_parquet_folder

        with refusing_damage("Parquet"):
            sheet, digest = read_parquet_folder(path)
        require_applicable(options, "Parquet", ())
        return sheet, digest
    if path and _is_database(path):
        from lmmcli.dataset.readers.database import read_database

        require_applicable(options, "SQLite", ("sheet", "query"))
        with refusing_damage("SQLite"):
            return read_database(path, options, wanted)
    raw = _read_bytes(path)
    return read_content(raw, options, wanted), hashlib.sha256(raw).hexdigest()


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:  # reading it says why
        return False


def _is_database(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(len(SQLITE)) == SQLITE
    except OSError:  # reading it says why
        return False


def _read_bytes(path: Path | None) -> bytes:
    try:
        if path and path.is_file():
            return path.read_bytes()
        return _read_once(path or sys.stdin.buffer)
    except FileNotFoundError:
        assert path
        near = sorted(file.name for file in path.parent.glob("*.*")) if path.parent.is_dir() else []
        hint = suggestion(path.name, near, "files in that folder") if near else "Paths in a spec are relative to it."
        raise DataError(f"There is no such file. {hint}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"The file cannot be read: {getattr(error, 'strerror', error)}. Check its path.") from None


@lru_cache(maxsize=1)
def _read_once(source: Any) -> bytes:
    """Return the bytes of a path or a stream, which is read only once.

    Several specs may all read standard input, or one pipe.
    """
    return source.read_bytes() if isinstance(source, Path) else source.read()
