"""JSON: every row, at full precision."""

from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache

import msgspec

from lmmcli.batch.results import Results
from lmmcli.report.contents import Files, Report
from lmmcli.report.storage.stored import SCHEMA_VERSION, StoredLayout
from lmmcli.spec.tables import TABLES
from lmmcli.tables import Table, Tables, column_batches

_ENCODER = msgspec.json.Encoder()  # it writes NaN and infinity as null
_BLOCK_BYTES = 2**18


def files(report: Report) -> Files:
    return {"results.json": _joined(_document(report.results, report.only))}


def _joined(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the pieces joined into large blocks.

    Thousands of results have millions of small pieces, and each would be a call to the system.
    """
    block = bytearray()
    for piece in pieces:
        block += piece
        if len(block) >= _BLOCK_BYTES:
            yield bytes(block)
            block.clear()
    yield bytes(block)


def _document(results: Results, only: Collection[str]) -> Iterator[bytes]:
    """Yield the JSON with one row a line, so that the file can be searched and compared as text."""
    yield b'{"schema_version":%d,\n' % SCHEMA_VERSION
    layouts = {
        name: StoredLayout(table.keys, table.on_request + tuple(key for key in table.later if key in table.keys))
        for name, table in TABLES.items()
    }
    yield b'"provenance":%s,\n' % _ENCODER.encode(results.provenance | {"layouts": layouts})
    yield from _tables(results.overall, only)
    yield b',\n"results":['
    separator = b"\n"
    for result in results.results:
        head = {
            "response": result.response,
            "by": result.by,
            "status": result.status,
            "error": result.error._asdict() if result.error else None,
            "warnings": [warning._asdict() for warning in result.warnings],
        }
        yield separator + _ENCODER.encode(head).removesuffix(b"}") + b","
        yield from _tables(result.tables, only)
        yield b"}"
        separator = b",\n"
    yield b"\n]}\n"


def _tables(tables: Tables, only: Collection[str]) -> Iterator[bytes]:
    yield b'"tables":{'
    separator = b"\n "
    for name, table in tables.items():
        if not only or name in only:
            yield separator + b'"%s":[' % name.encode()
            yield from _rows(table)
            yield b"]"
            separator = b",\n "
    yield b"}"


def _rows(table: Table) -> Iterator[bytes]:
    row_type = _row_type(tuple(table))
    separator = b"\n  "
    for columns in column_batches(table):
        lines = _ENCODER.encode_lines(map(row_type, *columns))
        yield separator + lines[:-1].replace(b"\n", b",\n  ")
        separator = b",\n  "


@lru_cache(maxsize=256)
def _row_type(names: tuple[str, ...]) -> type[msgspec.Struct]:
    """Return a struct type for rows with these columns. It is written as a mapping would be, in a third of the time."""
    fields = {f"column_{position}": name for position, name in enumerate(names)}
    return msgspec.defstruct("Row", list(fields), rename=fields, gc=False)
