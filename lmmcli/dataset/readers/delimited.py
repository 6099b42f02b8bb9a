"""Read delimited text: detect its encoding, delimiter and header, and split it into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from itertools import islice

from lmmcli.dataset.options import DataOptions
from lmmcli.dataset.readers.encodings import as_utf8
from lmmcli.dataset.readers.grid import split_grid
from lmmcli.dataset.sheet import HEAD, Sheet, filled, header_position, matches, sheet_from_rows
from lmmcli.errors import DataError, plural

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}


def read_delimited(raw: bytes, options: DataOptions, wanted: Collection[str]) -> Sheet:
    data, encoding = as_utf8(raw, options.encoding)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    delimiter, skipped = options.separator(), options.skip or 0
    data = data.split(b"\n", min(skipped, len(data)))[-1] if skipped else data
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE):
        delimiter, data, skipped = delimiter or declared[1].decode(), data[declared.end() :], skipped + 1
    head = data[:400_000].decode(errors="ignore") + data[400_000 : max(data.find(b"\n", 400_000), 0)].decode(
        errors="ignore"
    )
    delimiter = delimiter or _detect_delimiter(head, wanted)
    rows, lines = _split(head, delimiter, HEAD)
    header = header_position(rows, wanted)
    if options.skip is not None:
        header = next(i for i, row in enumerate(rows) if filled(row))
    notes = [encoding, f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}"]
    if titles := skipped + lines[header] - 1:
        notes.append(f"{plural(titles, 'line')} above the header")
    if header + 1 < len(rows) and delimiter != " ":
        names, first = [cell.strip() for cell in rows[header]], lines[header + 1]
        cells = split_grid(data, first, delimiter, names)
        if cells:
            sample = [cell for row in rows[header + 1 :] for cell in row[:HEAD]]
            return Sheet(names, cells, cells.lines + skipped + first, sample, notes, [])
    rows, lines = _split(data.decode(), delimiter, None, skipped)
    return sheet_from_rows(rows, lines, header, notes)


def _split(text: str, delimiter: str, most: int | None, skipped: int = 0) -> tuple[list[list[str]], list[int]]:
    """Rows, and the line on which each starts. Only the whole file (`most` is None) is held to closed quotes."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    ending = "" if most else "\n\n"  # these end up inside the last cell if its quote is still open
    reader = csv.reader(io.StringIO(text + ending), delimiter=delimiter, skipinitialspace=True)
    rows, lines = [], [skipped + 1]
    try:
        for row in islice(reader, most):
            rows.append(row)
            lines.append(skipped + reader.line_num + 1)
    except csv.Error:
        if most:
            return rows, lines
        rows.append(["unclosed"])
    if not most and rows[-1]:
        raise DataError(f"A quote on line {lines[len(rows) - 1]} is never closed. Close or remove it.")
    return rows, lines


def _detect_delimiter(head: str, wanted: Collection[str]) -> str:
    """The one that yields most of the spec's names, and then the most rows of equal width."""

    def score(delimiter: str) -> tuple[int, float]:
        if delimiter not in head:
            return -1, 0
        rows = [row for row in _split(head[: 50_000 + head.find("\n")], delimiter, HEAD)[0] if row]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        share = max(widths.values(), default=0) / max(len(rows), 1)
        return max((matches(row, wanted) for row in rows), default=0), share * (0.6 if delimiter == " " else 1)

    best = max(_DELIMITERS, key=score)
    return best if best in head else ","
