"""Read delimited text: detect its encoding, delimiter and header, and split it into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from itertools import islice

import numpy as np

from lmmcli import limits
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.encodings import as_utf8
from lmmcli.dataset.readers.grid import split_grid
from lmmcli.dataset.readers.quotes import swallowed_row_notices, without_backslash_escapes
from lmmcli.dataset.readers.rows import quotes_show_row_names, sheet_from_rows
from lmmcli.dataset.sheet import HEAD, Sheet, filled, header_names, header_position, matches
from lmmcli.errors import DataError, plural

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SEP_LINE = re.compile(rb'"?sep=([ -~\t])"?[,;\t]*\n', re.IGNORECASE)  # how Excel is told the delimiter

# Detection looks at the start of a file alone, so that its cost does not grow with the file.
_HEAD_BYTES = 400_000
_CHARACTERS_FOR_DELIMITER = 50_000  # after the first line; each candidate splits them anew
_WEIGHT_OF_SPACES = 0.6  # spaces also occur within cells, so they must fit much better than another delimiter


def read_delimited(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    """Read a table from delimited text.

    `wanted` holds the case-folded names that the spec mentions, which tell the header and the delimiter.
    """
    data, encoding, notices = as_utf8(raw, options.encoding, wanted)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    delimiter = options.separator()
    skipped = options.skip or 0
    if skipped:
        data = data.split(b"\n", min(skipped, len(data)))[-1]
    if sep_line := _SEP_LINE.match(data):
        delimiter = delimiter or sep_line[1].decode()
        data = data[sep_line.end() :]
        skipped += 1
    data = without_backslash_escapes(data)

    head = _head(data)
    delimiter = delimiter or _detect_delimiter(head, wanted)
    rows, lines = _split_head(head, delimiter)
    header = header_position(rows, wanted)
    if options.skip is not None:
        header = next(i for i, row in enumerate(rows) if filled(row))
    names = header_names(rows, header, wanted)
    notes = [encoding, f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}"]
    if titles := skipped + lines[header] - 1:
        notes.append(f"{plural(titles, 'line')} above the header")

    if header + 1 < len(rows) and delimiter != " " and not options.row_names:
        first_line = lines[header + 1]
        if grid := split_grid(data, first_line, delimiter, names):
            sample = [cell for row in rows[header + 1 :] for cell in row[:HEAD]]
            grid_lines = np.flatnonzero(grid.is_row) + skipped + first_line
            return Sheet(names, grid, grid_lines, sample, notes, notices, typed=False)

    row_names = options.row_names
    if row_names is None:
        written = head.split("\n")
        body = [i for i in range(header + 1, len(rows)) if rows[i]]
        if quotes_show_row_names(names, [rows[i] for i in body], [written[lines[i] - 1] for i in body]):
            row_names = True
    _require_few_cells(data, delimiter)
    rows, lines = _split_all(data.decode(), delimiter, skipped)
    notices += swallowed_row_notices(rows[header + 1 :], lines[header + 1 :], delimiter, len(names))
    sheet = sheet_from_rows(rows, lines, header, names, row_names)
    return sheet._replace(notes=notes + sheet.notes, notices=notices + sheet.notices)


def _require_few_cells(data: bytes, delimiter: str) -> None:
    if len(data) <= limits.CELLS:  # each cell takes a byte at least
        return
    count = data.count(b"\n") + (0 if delimiter == " " else data.count(delimiter.encode()))
    if count > limits.CELLS:
        raise DataError(
            f"It has over {limits.CELLS:,} cells, which is the limit for a file with spaces as delimiters, empty "
            "lines, ragged rows, or delimiters within quotes. Drop unused columns, or save it as a plain CSV file."
        )


def _head(data: bytes) -> str:
    """Return the first lines, whole."""
    end = data.find(b"\n", _HEAD_BYTES)
    return data[: max(end, _HEAD_BYTES)].decode(errors="ignore")


def _detect_delimiter(head: str, wanted: Collection[str]) -> str:
    """Return the delimiter that yields most of the spec's names, and then the most rows of equal width."""
    start = head[: _CHARACTERS_FOR_DELIMITER + head.find("\n")]

    def score(delimiter: str) -> tuple[int, float]:
        rows = [row for row in _split_head(start, delimiter)[0] if row]
        n_names = max((matches(row, wanted) for row in rows), default=0)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        share = max(widths.values(), default=0) / max(len(rows), 1)
        return n_names, share * _WEIGHT_OF_SPACES if delimiter == " " else share

    return max((delimiter for delimiter in _DELIMITERS if delimiter in head), key=score, default=",")


def _split_head(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and the line on which each starts. The text may end within a quoted cell."""
    rows, lines, _ = _split(text, delimiter, HEAD, first_line=1)
    return rows, lines


def _split_all(text: str, delimiter: str, skipped: int) -> tuple[list[list[str]], list[int]]:
    # The added line breaks make an empty last row, unless they end up inside a cell whose quote is still open.
    rows, lines, finished = _split(text + "\n\n", delimiter, None, first_line=skipped + 1)
    if not finished or rows[-1]:
        line = lines[len(rows) - 1] if finished else lines[-1]
        raise DataError(f"A quote on line {line} is never closed. Close or remove it.")
    return rows, lines


def _split(text: str, delimiter: str, most: int | None, first_line: int) -> tuple[list[list[str]], list[int], bool]:
    """Split the text into rows of cells.

    Returns the rows; the line on which each starts, and the one after; and whether no endless cell stopped the reading.
    """
    if delimiter == " ":
        text = _without_padding(text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    lines = [first_line]
    try:
        for row in islice(reader, most):
            rows.append(row)
            lines.append(first_line + reader.line_num)
    except csv.Error:
        return rows, lines, False
    return rows, lines, True


def _without_padding(text: str) -> str:
    """Remove the spaces at the ends of lines, which pad aligned columns.

    After numbered rows, a single one ends an empty last cell, and stays.
    """
    lines = text[:_CHARACTERS_FOR_DELIMITER].split("\n", 3)
    numbered = len(lines) > 2 and re.match('"?1"? [^ ]', lines[1]) and re.match('"?2"? [^ ]', lines[2])
    if numbered and not lines[0].endswith(" ") and not re.search("(?m)^ |  $", text):
        return text
    return re.sub(r"(?m)^ +| +$", "", text)
