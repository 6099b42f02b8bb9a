"""Make a sheet of rows that are already split, and may be ragged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmmcli.dataset.cells import Cells
from lmmcli.dataset.sheet import HEAD, Sheet, filled, require_short
from lmmcli.errors import DataError, Notice, listing, plural

Rows = Sequence[Sequence[str]]


@dataclass
class _RowCells:
    names: list[str]
    rows: Rows

    def __call__(self, j: int) -> Cells:
        cells = [row[j].strip().encode() if j < len(row) else b"" for row in self.rows]
        require_short(self.names[j], max(map(len, cells), default=0))
        return Cells(np.array(cells, "S"))


def sheet_from_rows(rows: Rows, lines: Sequence[int], header: int, names: list[str]) -> Sheet:
    """Empty rows and footnotes go, R's row names get a column, and ragged rows are reported."""
    kept = [i for i in range(header + 1, len(rows)) if "".join(rows[i]).strip()]
    footnote_lines: list[int] = []
    if filled(names) > 1:
        while kept and len(rows[kept[-1]]) == 1:
            footnote_lines.append(lines[kept.pop()])
    body = [rows[i] for i in kept]
    body_lines = [lines[i] for i in kept]
    notes = []
    if _has_row_names(names, body):
        names = ["", *names]
        notes.append("row names in the first column")
    _refuse_long_rows(names, lines[header], body, body_lines)
    notices = _footnote_notices(footnote_lines[::-1]) + _short_row_notices(names, body, body_lines)
    sample = [cell for row in body[:HEAD] for cell in row[:HEAD]]
    return Sheet(names, _RowCells(names, body), np.array(body_lines, np.intp), sample, notes, notices, typed=False)


def _has_row_names(names: list[str], body: Rows) -> bool:
    if any(len(row) != len(names) + 1 for row in body) or len({row[0] for row in body}) < len(body):
        return False
    return any(row[-1].strip() for row in body)


def _refuse_long_rows(names: list[str], header_line: int, body: Rows, lines: list[int]) -> None:
    for row, line in zip(body, lines):
        if len(row) > len(names) and filled(row[len(names) :]):
            raise DataError(
                f"Line {line} has {len(row)} cells, but the header (line {header_line}) has {len(names)}. Put quotes "
                "around values that contain the delimiter, or set `data.delimiter` and `data.skip` if those were "
                "misjudged."
            )


def _footnote_notices(lines: list[int]) -> list[Notice]:
    if not lines:
        return []
    message = f"Ignored {plural(len(lines), 'line')} of one cell below the table (line {listing(lines, 5)})."
    return [Notice("lines_ignored", message)]


def _short_row_notices(names: list[str], body: Rows, lines: list[int]) -> list[Notice]:
    last_named = max((j for j, name in enumerate(names) if name), default=0)
    short = [line for row, line in zip(body, lines) if len(row) <= last_named]
    if not short:
        return []
    message = (
        f"{plural(len(short), 'row')} had fewer cells than the header (line {listing(short, 5)}). The last "
        "columns were read as empty there; check that no earlier cell is the one left out."
    )
    return [Notice("short_rows", message)]
