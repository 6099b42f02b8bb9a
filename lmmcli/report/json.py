"""JSON: every row, at full precision."""

from collections.abc import Collection, Iterator

import msgspec

from lmmcli.batch.results import SCHEMA_VERSION, Results
from lmmcli.report.contents import Files, Report
from lmmcli.tables import Tables, batches

_ENCODER = msgspec.json.Encoder()  # it writes NaN and infinity as null


def files(report: Report) -> Files:
    return {"results.json": _document(report.results, report.only)}


def _document(results: Results, only: Collection[str] = ()) -> Iterator[bytes]:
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
