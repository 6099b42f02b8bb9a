"""CSV: a file for each table, with every row at full precision."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any

from lmmcli.tables import Table, batches, is_null

_FORMULA = re.compile(r"\s*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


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
