"""CSV: a file for each table, with every row at full precision."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any

from lmmcli.batch.results import Results
from lmmcli.report.contents import Files, Report
from lmmcli.spec.tables import CHECKS
from lmmcli.tables import batches, is_null, length

_FORMULA = re.compile(r"\s*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def files(report: Report) -> Files:
    results = report.results
    names = results.table_names()
    if not length(results.tables[CHECKS.name]):
        names.remove(CHECKS.name)
    return {f"{name}.csv": _file(results, name) for name in report.only or names}


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers never do."""
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
    return "" if is_null(value) else str(value).lower() if isinstance(value, bool) else value


def _file(results: Results, name: str) -> Iterator[bytes]:
    table = results.long_table(name)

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
