"""CSV: a file for each table, with every row at full precision."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from lmmcli.batch.results import Results
from lmmcli.report.contents import Files, Report
from lmmcli.spec.tables import CHECKS
from lmmcli.tables import batches, is_null, length

_FORMULA = re.compile(r"\s*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def files(report: Report) -> Files:
    return {f"{name}.csv": _file(report.results, name) for name in report.only or table_names(report.results)}


def table_names(results: Results) -> list[str]:
    """Return the names of all tables, but `checks` only if the spec has rules."""
    return [name for name in results.table_names() if name != CHECKS.name or length(results.overall[name])]


def _file(results: Results, name: str) -> Iterator[bytes]:
    table = results.long_table(name)
    yield _lines([list(table)])
    for batch in batches(table):
        yield _lines(batch)


def _lines(rows: Iterable[Sequence[Any]]) -> bytes:
    buffer = io.StringIO()
    plain = csv.writer(buffer, lineterminator="\n")
    # Not every Python quotes a carriage return that is no part of the line terminator.
    quoting = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        cells = [_cell(value) for value in row]
        has_return = any("\r" in cell for cell in cells if isinstance(cell, str))
        writer = quoting if has_return else plain
        writer.writerow(cells)
    return buffer.getvalue().encode(errors="replace")


def _cell(value: Any) -> Any:
    """Return the value as a CSV cell.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers never do.
    """
    if isinstance(value, str):
        is_formula = _FORMULA.match(value) and not _NUMBER.fullmatch(value)
        return f"'{value}" if is_formula else value
    if isinstance(value, bool):
        return "true" if value else "false"
    return "" if is_null(value) else value
