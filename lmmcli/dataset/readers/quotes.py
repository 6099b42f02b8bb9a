"""Quotes that delimited text does not use in the standard way."""

import re
from collections.abc import Sequence

from lmmcli.errors import Notice, listing

# A whole cell in quotes, between any of the usual delimiters. Within it, a quote is doubled.
_QUOTED_CELL = rb'(?<![^,;\t| \n])"(?:[^"]++|"")*+"(?![^,;\t| \n])'


def without_backslash_escapes(data: bytes) -> bytes:
    r"""Return the data with each \" written as "", if that leaves fewer stray quotes.

    R's write.table writes a quote within a cell as \". That is also how a Windows folder ends, as in "C:\data\".
    """
    if b'"' not in data or b'\\"' not in data:
        return data
    doubled = data.replace(b'\\"', b'""')
    return doubled if _stray_quotes(doubled) < _stray_quotes(data) else data


def _stray_quotes(data: bytes) -> int:
    return re.sub(_QUOTED_CELL, b"", data).count(b'"')


def swallowed_row_notices(
    rows: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str, width: int
) -> list[Notice]:
    """Return a warning if a quoted cell spans lines that look like rows.

    Two stray quotes make one cell of all that lies between them. Row i starts on `lines[i]`.
    """
    spans = [
        f"{first} to {following - 1}"
        for row, first, following in zip(rows, lines, lines[1:])
        if following - first > 1 and _looks_like_rows(delimiter.join(row), delimiter, width)
    ]
    if not spans:
        return []
    message = (
        f"A quoted cell spans lines {listing(spans, 5)}, which look like rows of their own but were read as one. If "
        'they are rows, remove the stray quotes, or write each as "" within a cell in quotes.'
    )
    return [Notice("suspicious_quote", message)]


def _looks_like_rows(text: str, delimiter: str, width: int) -> bool:
    """Return whether each line has the cells of a row.

    Spaces also part the words of a note, so they must fit exactly.
    """
    widths = [len(line.split() if delimiter == " " else line.split(delimiter)) for line in text.split("\n") if line]
    if width < 2 or len(widths) < 2:
        return False
    if delimiter == " ":
        return sum(1 for found in widths if found == width) > len(widths) / 2
    return sum(1 for found in widths if found >= width) > len(widths) / 2
