"""JSON and CSV: every row, at full precision."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from lmmcli.batch.results import SCHEMA_VERSION, Results
from lmmcli.tables import Table, Tables, batches, is_null

_ENCODER = msgspec.json.Encoder()  # it writes NaN and infinity as null
_FORMULA = re.compile(r"\s*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def json_document(results: Results, only: Collection[str] = ()) -> Iterator[bytes]:
    """One row a line, so that the file can be searched and compared as text."""
    yield b'{"schema_version":%d,\n"provenance":%s,\n"tables":' % (SCHEMA_VERSION, _ENCODER.encode(results.provenance))
    yield from _json_tables(results.tables, only)
    yield b',\n"results":['
    for position, result in enumerate(results.results):
        head = {
            "response": result.response,
            "by": result.by,
            "status": result.status,
            "error": result.error and result.error._asdict(),
            "warnings": [warning._asdict() for warning in result.warnings],
        }
        yield b",\n"[not position :] + _ENCODER.encode(head)[:-1] + b',"tables":'
        yield from _json_tables(result.tables, only)
        yield b"}"
    yield b"\n]}\n"


def _json_tables(tables: Tables, only: Collection[str]) -> Iterator[bytes]:
    yield b"{"
    for position, name in enumerate(name for name in tables if not only or name in only):
        yield b",\n "[not position :] + b'"%s":[' % name.encode()
        for number, batch in enumerate(batches(tables[name])):
            lines = _ENCODER.encode_lines([dict(zip(tables[name], row)) for row in batch])
            yield b",\n  "[not number :] + lines[:-1].replace(b"\n", b",\n  ")
        yield b"]"
    yield b"}"


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers never do."""
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
    return "" if is_null(value) else str(value).lower() if isinstance(value, bool) else value


def csv_table(table: Table) -> Iterator[bytes]:
    def lines(rows: Any) -> bytes:
        buffer = io.StringIO()
        for row in rows:
            cells = list(map(_cell, row))
            has_return = any("\r" in cell for cell in cells if isinstance(cell, str))
            csv.writer(
                buffer, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
            ).writerow(cells)
        return buffer.getvalue().encode(errors="replace")

    yield lines([table])
    yield from map(lines, batches(table))
