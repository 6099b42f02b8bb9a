"""A table of text cells, as every reader hands it over, and how its header is found."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.errors import DataError, Notice, listing, plural

HEAD = 200  # rows that detection looks at


class Sheet(NamedTuple):
    names: list[str]
    cells: Callable[[int], Array]  # column j as trimmed UTF-8 bytes, (n,)
    lines: Array  # the file's line of each row
    sample: list[str]  # the cells of the first rows, for the decimal mark
    notes: list[str]  # how the file was read
    notices: list[Notice]
    categories: Mapping[str, tuple[str, ...]] = {}  # the categorical columns, with their levels if those are ordered


class Cells:
    """The columns of rows that are already split."""

    def __init__(self, names: list[str], rows: Sequence[Sequence[str]]) -> None:
        self.names, self.rows = names, rows

    def __call__(self, j: int) -> Array:
        cells = [row[j].strip().encode() if j < len(row) else b"" for row in self.rows]
        require_short(self.names[j], max(map(len, cells), default=0))
        return np.array(cells, "S")


def require_short(name: str, width: int) -> None:
    if width > limits.CELL_BYTES:
        raise DataError(
            f"Column '{name}' has a cell of {width:,} characters; the limit is {limits.CELL_BYTES:,}. "
            "A quote that is never closed is the usual cause."
        )


def filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def matches(row: Sequence[str], wanted: Collection[str]) -> int:
    """How many of the case-folded names that the spec mentions are in this row."""
    return len({cell.strip().casefold() for cell in row}.intersection(wanted))


def header_position(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """The first row with most of the spec's names; without any, the first that is as wide as the table."""
    scores = [matches(row, wanted) for row in rows[:HEAD]]
    widths = [filled(row) for row in rows[:HEAD]]
    if not any(widths):
        raise DataError("The file is empty. Check the export that wrote it.")
    if max(scores):
        return max(range(len(scores)), key=lambda i: (scores[i], widths[i] > 1, -i))
    usual = Counter(width for width in widths if width).most_common(1)[0][0]
    return next(i for i, width in enumerate(widths) if width >= usual or (width == usual - 1 and width > 2))


def sheet_from_rows(rows: Sequence[Sequence[str]], lines: Sequence[int], header: int, notes: list[str]) -> Sheet:
    """Tidy split rows: empty rows and footnotes go, R's row names get a column, and ragged rows are reported."""
    names = [cell.strip() for cell in rows[header]]
    kept = [i for i in range(header + 1, len(rows)) if "".join(rows[i]).strip()]
    notices, width = [], filled(names)
    footnotes: list[int] = []
    while kept and width > 1 and len(rows[kept[-1]]) == 1:
        footnotes.insert(0, lines[kept.pop()])
    if footnotes:
        message = (
            f"Ignored {plural(len(footnotes), 'line')} of one cell below the table (line {listing(footnotes, 5)})."
        )
        notices.append(Notice("lines_ignored", message))
    body = [rows[i] for i in kept]
    long = [i for i in kept if len(rows[i]) > len(names) and filled(rows[i][len(names) :])]
    if long and all(len(row) == len(names) + 1 for row in body) and len({row[0] for row in body}) == len(body):
        names, notes = ["", *names], [*notes, "row names in the first column"]
    elif long:
        raise DataError(
            f"Line {lines[long[0]]} has {len(rows[long[0]])} cells, but the header (line {lines[header]}) has "
            f"{len(names)}. Put quotes around values that contain the delimiter, or set `data.delimiter` and "
            "`data.skip` if those were misjudged."
        )
    last = max((j for j, name in enumerate(names) if name), default=0)
    if short := [lines[i] for i in kept if len(rows[i]) <= last]:
        message = (
            f"{plural(len(short), 'row')} had fewer cells than the header (line {listing(short, 5)}). The last "
            "columns were read as empty there; check that no earlier cell is the one left out."
        )
        notices.append(Notice("short_rows", message))
    sample = [cell for row in body[:HEAD] for cell in row[:HEAD]]
    return Sheet(names, Cells(names, body), np.array([lines[i] for i in kept], np.intp), sample, notes, notices)
