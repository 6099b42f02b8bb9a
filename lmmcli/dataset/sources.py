"""Open a file, standard input or a DataFrame, whatever its format, as a Sheet."""

import datetime
import hashlib
import io
import sys
import warnings
import zlib
from collections.abc import Collection
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.dataset.options import DataOptions
from lmmcli.dataset.readers.delimited import read_delimited
from lmmcli.dataset.readers.rows import sheet_from_rows
from lmmcli.dataset.sheet import HEAD, Sheet, filled, header_position, matches, require_short
from lmmcli.errors import DataError, LmmError, SpecError, listing, suggestion


def read_file(path: Path | None, options: DataOptions, wanted: Collection[str]) -> tuple[Sheet, str]:
    """The sheet and the SHA-256 of the file, or of standard input. Its first bytes tell the format, not its name."""
    raw = _read_bytes(path)
    digest = hashlib.sha256(raw).hexdigest()
    if raw.startswith(b"\x1f\x8b"):
        raw = _gunzip(raw)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an old Excel (.xls) or password-protected file. Save it as .xlsx or CSV.")
    kinds = {b"PK\x03\x04": "xlsx", b"PAR1\x15": "Parquet", b"HEADER RECORD*******LIB": "SAS transport"}
    kind = next((kind for magic, kind in kinds.items() if raw.startswith(magic)), "text")
    applies = {"text": ("delimiter", "encoding", "skip"), "xlsx": ("sheet", "skip"), "SAS transport": ("encoding",)}
    for key in ("delimiter", "encoding", "skip", "sheet"):
        if getattr(options, key) is not None and key not in applies.get(kind, ()):
            raise SpecError(f"`{key}` does not apply to a {kind} file. Remove it.", "data", key)
    if kind == "text":
        return read_delimited(raw, options, wanted), digest
    package, extra = {"xlsx": ("openpyxl", "xlsx"), "Parquet": ("pyarrow", "parquet")}.get(kind, ("pandas", ""))
    if not find_spec(package):
        raise DataError(
            f'Reading {kind} files needs the {extra} extra. In a copy of lmmcli, run: pip install ".[{extra}]" '
            f"(or pip install {package})."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return _read_binary(io.BytesIO(raw), kind, options, wanted), digest
    except LmmError:
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise DataError(f"This {kind} file cannot be read ({error}). Export it again, or as CSV.") from None


def _read_bytes(path: Path | None) -> bytes:
    try:
        return path.read_bytes() if path and path.is_file() else _read_once(path or sys.stdin.buffer)
    except FileNotFoundError:
        assert path
        near = sorted(file.name for file in path.parent.glob("*.*")) if path.parent.is_dir() else []
        hint = suggestion(path.name, near, "files in that folder") if near else "Paths in a spec are relative to it."
        raise DataError(f"There is no such file. {hint}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"The file cannot be read: {getattr(error, 'strerror', error)}. Check its path.") from None


@lru_cache(maxsize=1)
def _read_once(source: Any) -> bytes:
    """Several specs may all read standard input, or one pipe."""
    return source.read_bytes() if isinstance(source, Path) else source.read()


def _gunzip(raw: bytes) -> bytes:
    import gzip

    parts: list[bytes] = []
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while part := file.read(10_000_000):
                parts.append(part)
                if len(parts) * 10_000_000 > limits.UNPACKED_BYTES:
                    raise DataError(f"It unpacks to more than {limits.UNPACKED_BYTES / 1e9:g} GB. Drop unused columns.")
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"This gzip file is damaged ({error}). Compress or copy it again.") from None
    return b"".join(parts)


def _read_binary(file: io.BytesIO, kind: str, options: DataOptions, wanted: Collection[str]) -> Sheet:
    if kind == "xlsx":
        return _read_workbook(file, options, wanted)
    import pandas

    if kind == "Parquet":
        return read_frame(pandas.read_parquet(file), kind)
    frame = pandas.read_sas(file, format="xport", encoding=options.encoding or "cp1252")
    for name in frame.select_dtypes("number"):  # pandas reads an IBM zero as 16^-65
        frame[name] = frame[name].mask(frame[name].abs() < 1e-78, 0.0)
    return read_frame(frame, kind)


def _read_workbook(file: io.BytesIO, options: DataOptions, wanted: Collection[str]) -> Sheet:
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]
    numbered = {str(position + 1): title for position, title in enumerate(titles)}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short

    def read(title: str, last: int | None = None) -> list[list[str]]:
        return [[_text(value) for value in row] for row in book[title].iter_rows(max_row=last, values_only=True)]

    def promise(title: str) -> tuple[int, bool]:
        head = read(title, HEAD)
        return max((matches(row, wanted) for row in head), default=0), sum(filled(row) > 1 for row in head) > 3

    given = options.sheet
    title = max(titles, key=promise) if given is None else given if given in titles else numbered.get(given)
    if title is None:
        cure = suggestion(str(options.sheet), titles, "sheets")
        raise SpecError(f"There is no sheet '{options.sheet}'. {cure}", "data", "sheet")
    rows = read(title)
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows[options.skip or 0 :]]
    header = header_position(rows, wanted)
    lines = range(1 + (options.skip or 0), len(rows) + 1 + (options.skip or 0))
    notes = [f"xlsx, sheet '{title}'" + (f" of {listing(titles)}" if len(titles) > 1 else "")]
    return sheet_from_rows(rows, lines, header if options.skip is None else 0, notes)


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None else str(value).strip()


class _FrameCells:
    def __init__(self, frame: Any) -> None:
        self.frame = frame

    def __call__(self, j: int) -> Array:
        try:
            codes, values = self.frame.iloc[:, j].factorize()
        except (TypeError, NotImplementedError):
            raise DataError(
                f"Column '{self.frame.columns[j]}' holds lists or the like. Give each cell one value."
            ) from None
        cells = np.array([_text(value).encode() for value in values.tolist()] + [b""], "S")  # code -1 is missing
        require_short(str(self.frame.columns[j]), cells.itemsize)
        return cells[codes]


def read_frame(frame: Any, kind: str = "DataFrame") -> Sheet:
    import pandas

    if not isinstance(frame, pandas.DataFrame):
        raise DataError(
            f"`data` is a {type(frame).__name__}, not a pandas DataFrame. A path goes in the spec's `data`."
        )
    if hidden := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(hidden)
    names, categories = [str(name).strip() for name in frame.columns], {}
    for j, (name, dtype) in enumerate(zip(names, frame.dtypes)):
        if isinstance(dtype, pandas.CategoricalDtype):  # unordered ones may be in any order, such as that of the rows
            used = frame.iloc[:, j].cat.remove_unused_categories().cat.categories if dtype.ordered else ()
            categories[name] = tuple(map(_text, used))
    return Sheet(names, _FrameCells(frame), np.arange(1, len(frame) + 1), ["0.5"], [kind], [], categories)


def frame_digest(frame: Any) -> str:
    return hashlib.sha256(frame.to_csv().encode()).hexdigest()
