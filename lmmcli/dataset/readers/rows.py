"""Make a sheet of rows that are already split, and may be ragged."""

import re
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


def sheet_from_rows(rows: Rows, lines: Sequence[int], header: int, names: list[str], row_names: bool | None) -> Sheet:
    """Build a sheet from the rows below the header.

    Empty rows and footnotes go, R's row names get a column, and ragged rows are reported.

    `row_names` says whether each row starts with a cell that the header does not name. None leaves it to the rows.
    """
    kept = [i for i in range(header + 1, len(rows)) if "".join(rows[i]).strip()]
    footnote_lines: list[int] = []
    if filled(names) > 1:
        while kept and len(rows[kept[-1]]) == 1:
            footnote_lines.append(lines[kept.pop()])
    body = [rows[i] for i in kept]
    body_lines = [lines[i] for i in kept]
    notes = []
    if row_names is None:
        row_names = _has_row_names(names, body)
    if row_names:
        names = ["", *names]
        notes.append("row names in the first column")
    _refuse_long_rows(names, lines[header], body, body_lines)
    notices = _footnote_notices(footnote_lines[::-1]) + _short_row_notices(names, body, body_lines)
    sample = [cell for row in body[:HEAD] for cell in row[:HEAD]]
    return Sheet(names, _RowCells(names, body), np.array(body_lines, np.intp), sample, notes, notices, typed=False)


def _has_row_names(names: list[str], body: Rows) -> bool:
    if not _one_cell_longer(names, body):
        return False
    if any(row[-1].strip() for row in body):
        return True
    # The cell too many is either a row name, before an empty last column, or what follows a final delimiter.
    could_be_names = not any(re.fullmatch(r"|-?[0-9]*[.,][0-9]+", row[0].strip()) for row in body)
    if could_be_names and names[-1] and len(body) > 1:
        raise DataError(
            f"Each row has one cell more than the header, and its last is empty, so '{names[0]}' could be the first "
            f"cell ('{body[0][0]}') or the second ('{body[0][1]}'). If rows start with names, as R's write.table "
            "writes them, set `data.row_names` to true; if they merely end in a delimiter, to false."
        )
    return False


def _one_cell_longer(names: list[str], body: Rows) -> bool:
    """Return whether each row has one cell more than the header, and a first cell of its own."""
    return all(len(row) == len(names) + 1 for row in body) and len({row[0] for row in body}) == len(body) > 0


def quotes_show_row_names(names: list[str], body: Rows, first_lines: Sequence[str]) -> bool:
    """Return whether the quotes show that each row starts with a row name.

    write.table puts quotes around row numbers, and around empty text. A writer of final delimiters does neither.
    """
    if not _one_cell_longer(names, body):
        return False
    quoted_numbers = all(re.match('"[0-9]+"', line) for line in first_lines)
    has_bare_numbers = any(re.search(r'[^"0-9][0-9.]+[^"0-9]', re.sub('"[^"]*"', '""', line)) for line in first_lines)
    return (quoted_numbers and has_bare_numbers) or all(line.endswith('""') for line in first_lines)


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
