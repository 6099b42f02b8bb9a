"""Read a Parquet file, or a folder of them as Spark, Arrow and DuckDB write one."""

import base64
import hashlib
from collections.abc import Collection
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lmmcli.dataset.levels import natural_key
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.frames import read_frame
from lmmcli.dataset.sheet import Sheet, require_few_cells
from lmmcli.errors import DataError, listing, plural

_MAGIC = b"PAR1"
_NOTES = (".md", ".txt", ".json", ".log", ".crc")  # files that may stand beside a table's parts
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    table, factors = _read_table(raw)
    return read_frame(_as_frame(table, factors), "Parquet")


def read_parquet_folder(folder: Path) -> tuple[Sheet, str]:
    """Return the rows of all its files, and a digest of their paths and contents.

    A folder such as arm=B adds a column.
    """
    paths = _data_files(folder)
    digest = hashlib.sha256()
    tables: list[Any] = []
    factors: set[str] = set()
    partitions: set[str] = set()
    n_cells = 0
    for path in paths:
        raw = (folder / path).read_bytes()
        digest.update(path.as_posix().encode(errors="replace") + b"\0" + hashlib.sha256(raw).digest())
        table, file_factors = _read_table(raw)
        factors |= file_factors
        for name, value in _partition_values(path).items():
            if name not in table.column_names:
                table = _with_constant(table, name, value)
                partitions.add(name)
        if tables and (differing := set(table.column_names) ^ set(tables[0].column_names)):
            raise DataError(
                f"{paths[0]} and {path} do not have the same columns ({listing(sorted(differing), 5)}). "
                "Keep one table in the folder."
            )
        n_cells += table.num_rows * table.num_columns
        require_few_cells(n_cells)
        tables.append(table)
    note = f"a folder of {plural(len(paths), 'Parquet file')}"
    return read_frame(_as_frame(_joined(tables), factors), note, partitions), digest.hexdigest()


def _data_files(folder: Path) -> list[Path]:
    """Return the relative paths of the folder's Parquet files, in natural order.

    Names that start with _ or a point are the writers' own records, and are left out.
    """
    if (folder / "_delta_log").exists():
        raise DataError("This is a Delta table, whose folder also holds deleted rows. Export it as plain Parquet.")
    paths = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    paths = [path for path in paths if not any(part.startswith(("_", ".")) for part in path.parts)]
    if not any(_is_parquet(folder / path) for path in paths):
        raise DataError(
            "This is a folder, and holds no Parquet files. Name the data file in it, or several by a glob that ends in "
            "/*.csv."
        )
    tables = [path for path in paths if path.suffix.casefold() not in _NOTES]
    for path in tables:
        if not _is_parquet(folder / path):
            raise DataError(f"{path} is not a Parquet file. Move it out of the folder, or name the data file itself.")
    return sorted(tables, key=lambda path: natural_key(path.as_posix()))


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def _partition_values(path: Path) -> dict[str, str | None]:
    pairs = [part.split("=", 1) for part in path.parent.parts if "=" in part]
    return {unquote(name): None if value == _NO_VALUE else unquote(value) for name, value in pairs}


def _with_constant(table: Any, name: str, value: str | None) -> Any:
    import pyarrow

    return table.append_column(name, pyarrow.repeat(pyarrow.scalar(value, pyarrow.string()), table.num_rows))


def _joined(tables: list[Any]) -> Any:
    import pyarrow

    return pyarrow.concat_tables(tables, promote_options="permissive")


def _read_table(raw: bytes) -> tuple[Any, set[str]]:
    """Return the table, and the columns that were written as categories. pyarrow itself restores only those of text."""
    if not find_spec("pyarrow"):
        raise DataError(
            'Reading Parquet files needs the parquet extra. In a copy of lmmcli, run: pip install ".[parquet]" '
            "(or pip install pyarrow)."
        )
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
    require_few_cells(file.metadata.num_rows * file.metadata.num_columns)
    factors = set()
    if stored := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        schema = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(stored)))
        factors = {field.name for field in schema if pyarrow.types.is_dictionary(field.type)}
    return file.read(use_threads=False), factors


def _as_frame(table: Any, factors: set[str]) -> Any:
    import pandas
    import pyarrow

    # Beside a gap, long identifiers would otherwise become floats, and lose their last digits.
    exact = {pyarrow.int64(): pandas.Int64Dtype(), pyarrow.uint64(): pandas.UInt64Dtype()}
    frame = table.to_pandas(types_mapper=exact.get, use_threads=False)
    for name in factors & set(frame.columns):
        frame[name] = frame[name].astype("category")
    return frame
