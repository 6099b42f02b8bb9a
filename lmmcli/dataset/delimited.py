"""Read delimited text: detect its encoding, delimiter and header, and split it into cells."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from itertools import islice

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, pieces
from lmmcli.dataset.options import DataOptions
from lmmcli.dataset.sheet import HEAD, Sheet, filled, header_position, matches, require_short, sheet_from_rows
from lmmcli.errors import DataError, SpecError, plural

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_NEWLINE, _QUOTE = b'\n"'


def read_delimited(raw: bytes, options: DataOptions, wanted: Collection[str]) -> Sheet:
    data, encoding = _as_utf8(raw, options.encoding)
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
        cells = _Grid.split(data, first, delimiter, names)
        if cells:
            sample = [cell for row in rows[header + 1 :] for cell in row[:HEAD]]
            return Sheet(names, cells, cells.lines + skipped + first, sample, notes, [])
    rows, lines = _split(data.decode(), delimiter, None, skipped)
    return sheet_from_rows(rows, lines, header, notes)


def _as_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text in UTF-8, with invisible characters made plain, and the name of the encoding that it had."""
    if encoding is None and raw.isascii() and b"\0" not in raw:
        return raw, "UTF-8"
    for name in [encoding] if encoding else _likely_encodings(raw):
        try:
            text = raw.decode(name)
            if "\0" not in text:
                text = re.sub("[\ufeff\u200b]", "", re.sub("[\u00a0\u202f]", " ", text))
                return unicodedata.normalize("NFC", text).encode(), name
        except LookupError:
            raise SpecError(
                f"There is no encoding '{name}'. Try utf-8, utf-16 or cp1252.", "data", "encoding"
            ) from None
        except ValueError:
            continue
    raise DataError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "Save it as CSV in UTF-8, or name its encoding under `data.encoding`."
    )


def _likely_encodings(raw: bytes) -> list[str]:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["UTF-16"]
    if b"\0" in raw[:100]:
        return ["UTF-16-LE" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "UTF-16-BE"]
    return ["UTF-8", "Windows-1252"]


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


@lru_cache(maxsize=32)
def _masks(width: int) -> Array:
    return np.tri(width + 1, width, -1, np.uint8)


class _Grid:
    """The cells of a rectangular body, found with array operations and cut out one column at a time.

    This is the path of ordinary files. The csv module takes ten times as long, and reads all others.
    """

    def __init__(self, buffer: Array, ends: Array, names: list[str], extras: set[str]) -> None:
        self.buffer, self.names, self.extras = buffer, names, extras  # blanks and quotes, if the body has them
        self.starts = np.append(0, ends[:-1, -1] + 1)
        self.lines = (ends[:, -1] - self.starts >= len(names)).nonzero()[0]
        self.ends = ends
        if len(self.lines) < len(ends):
            self.starts, self.ends = self.starts[self.lines], ends[self.lines]

    @staticmethod
    def split(data: bytes, line: int, delimiter: str, names: list[str]) -> "_Grid | None":
        """The body starts on that line of the data. None unless it is rectangular, with only whole cells in quotes."""
        start, stop, found, n_rows = 0, len(data), [], 0
        for _ in range(line - 1):
            start = data.index(b"\n", start) + 1
        while stop > start and data[stop - 1] == _NEWLINE:
            stop -= 1
        buffer = np.zeros(stop - start + 1 + limits.CELL_BYTES, np.uint8)
        buffer[: stop - start], buffer[stop - start] = np.frombuffer(data, np.uint8)[start:stop], _NEWLINE
        for part in pieces(len(buffer), 1):
            is_end = buffer[part] == _NEWLINE
            n_rows += int(np.count_nonzero(is_end))
            is_end |= buffer[part] == ord(delimiter)
            found.append((is_end.nonzero()[0] + part.start).astype(np.int32 if stop < 2e9 else np.int64))
        ends = np.concatenate(found)
        if len(ends) != n_rows * len(names) or (buffer[ends[len(names) - 1 :: len(names)]] != _NEWLINE).any():
            return None
        if data.find(b'"', start) >= 0:
            starts = np.append(0, ends[:-1] + 1)
            enclosed = (buffer[starts] == _QUOTE) & (buffer[ends - 1] == _QUOTE) & (ends - starts > 1)
            if 2 * np.count_nonzero(enclosed) != data.count(b'"', start):
                return None
        return _Grid(
            buffer, ends.reshape(n_rows, len(names)), names, {c for c in ' \t"' if data.find(c.encode(), start) >= 0}
        )

    def __call__(self, j: int) -> Array:
        starts = self.ends[:, j - 1] + 1 if j else self.starts
        lengths = self.ends[:, j] - starts
        if '"' in self.extras:
            quoted = self.buffer[starts] == _QUOTE
            starts, lengths = starts + quoted, lengths - 2 * quoted
        width = int(lengths.max(initial=1))
        require_short(self.names[j], width)
        windows = np.ndarray(len(self.buffer) - width + 1, f"S{width}", self.buffer, strides=1)
        cells = windows[starts]
        characters = cells.view(np.uint8).reshape(len(cells), width)
        characters *= _masks(width).take(lengths, axis=0)  # blank what follows each cell
        return np.strings.strip(cells) if self.extras - {'"'} else cells
