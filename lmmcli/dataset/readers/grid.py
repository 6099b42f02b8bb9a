"""Cut the cells of a rectangular text out with array operations.

This is the path of ordinary files. The csv module takes ten times as long, and reads all others.
"""

from functools import lru_cache

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, pieces
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.sheet import require_short

_NEWLINE = ord("\n")
_MANY_LINE_BREAKS = b"\n" * 4096
_QUOTE = ord('"')
_WORD = np.dtype("<u8")
_WORD_MASKS = np.array([256**length - 1 for length in range(_WORD.itemsize + 1)], _WORD)  # keep that many bytes
_WIDE = 200  # columns. Such a file is read for its many responses, one after the other
_BLOCK = 25  # columns of it that are cut at once
_LONGEST_IN_BLOCK = 30  # characters: numbers are shorter


class DelimitedBody:
    """The cells of a body of n rows and k columns, cut out one column at a time."""

    def __init__(self, buffer: Array, ends: Array, names: list[str], has_quotes: bool, has_blanks: bool) -> None:
        """Find the rows of the body.

        `ends` is (n, k): the position in `buffer` of the delimiter or line break after each cell.
        """
        self.buffer = buffer
        self.names = names
        self.has_quotes = has_quotes
        self.has_blanks = has_blanks
        self.ends = ends
        self._block: tuple[int, Array | None] = (-1, None)  # the last that was cut, with its number
        self.row_starts = np.insert(ends[:-1, -1] + 1, 0, 0)  # keeps the narrow type of `ends`
        row_lengths = ends[:, -1] - self.row_starts
        self.is_row = row_lengths >= len(names)  # the other lines hold nothing but delimiters
        if not self.is_row.all():
            self.row_starts = self.row_starts[self.is_row]
            self.ends = ends[self.is_row]

    def __call__(self, j: int) -> Cells:
        block, place = divmod(j, _BLOCK)
        last_block, cells = self._block
        if block != last_block:
            cells = self._cut_block(block) if len(self.names) >= _WIDE else None
            self._block = block, cells
        column = self._cut(j, j + 1)[:, 0] if cells is None else np.ascontiguousarray(cells[:, place])
        return Cells(np.strings.strip(column) if self.has_blanks else column)

    def _cut_block(self, block: int) -> Array | None:
        """Return the cells of a block of columns, or None for the first block or one with a long cell.

        Neighbouring cells lie together in memory, so cutting them at once is several times quicker.
        """
        first, stop = _BLOCK * block, min(_BLOCK * (block + 1), len(self.names))
        if first == 0 or np.diff(self.ends[:, first - 1 : stop]).max(initial=0) > _LONGEST_IN_BLOCK:
            return None
        return self._cut(first, stop)

    def _cut(self, first: int, stop: int) -> Array:
        """Return the cells of columns `first` to `stop` - 1, (n, columns).

        The first column of the file is cut alone.
        """
        starts = self.ends[:, first - 1 : stop - 1] + 1 if first else self.row_starts[:, None]
        lengths = self.ends[:, first:stop] - starts
        if self.has_quotes:
            quoted = self.buffer[starts] == _QUOTE
            starts = starts + quoted
            lengths = lengths - 2 * quoted
        width = int(lengths.max(initial=1))
        require_short(self.names[first], width)
        if width <= _WORD.itemsize:  # each cell is then one whole number, which numpy moves much faster than text
            words = np.ndarray(len(self.buffer) - _WORD.itemsize + 1, _WORD, self.buffer, strides=1)[starts]
            words &= _WORD_MASKS.take(lengths)
            return words.view(f"S{_WORD.itemsize}").astype(f"S{width}", copy=False)
        windows = np.ndarray(len(self.buffer) - width + 1, f"S{width}", self.buffer, strides=1)
        cells = windows[starts]
        characters = cells.view(np.uint8).reshape(*lengths.shape, width)
        characters *= _masks(width).take(lengths, axis=0)  # blank what follows each cell
        return cells


@lru_cache(maxsize=32)
def _masks(width: int) -> Array:
    """Return a (width + 1, width) array whose row i has ones in its first i places."""
    return np.tri(width + 1, width, -1, np.uint8)


def split_grid(data: bytes, line: int, delimiter: str, names: list[str]) -> DelimitedBody | None:
    """Return the body that starts on that line of the data.

    None unless it is rectangular, with only whole cells in quotes.
    """
    start = 0
    for _ in range(line - 1):
        start = data.index(b"\n", start) + 1
    buffer = _padded_body(data, start)
    ends, n_rows = _cell_ends(buffer, delimiter)
    if len(ends) != n_rows * len(names):
        return None
    table_of_ends = ends.reshape(n_rows, len(names))
    if (buffer[table_of_ends[:, -1]] != _NEWLINE).any():
        return None
    has_quotes = data.find(b'"', start) >= 0
    if has_quotes and 2 * _count_quoted_cells(buffer, ends) != data.count(b'"', start):
        return None
    has_blanks = data.find(b" ", start) >= 0 or data.find(b"\t", start) >= 0
    return DelimitedBody(buffer, table_of_ends, names, has_quotes, has_blanks)


def _padded_body(data: bytes, start: int) -> Array:
    """Return the bytes from `start`, ending in one line break and then zeros.

    The zeros let a window on the last cell fit.
    """
    stop = len(data)
    for line_breaks in (_MANY_LINE_BREAKS, b"\n"):  # rstrip would copy the file
        while data.endswith(line_breaks, start, stop):
            stop -= len(line_breaks)
    length = stop - start
    buffer = np.zeros(length + 1 + limits.CELL_BYTES, np.uint8)
    buffer[:length] = np.frombuffer(data, np.uint8)[start:stop]
    buffer[length] = _NEWLINE
    return buffer


def _cell_ends(buffer: Array, delimiter: str) -> tuple[Array, int]:
    """Return the positions of all delimiters and line breaks, and the number of line breaks."""
    position_type = np.int32 if len(buffer) <= np.iinfo(np.int32).max else np.int64
    found = []
    n_rows = 0
    for part in pieces(len(buffer), 1):
        is_end = buffer[part] == _NEWLINE
        n_rows += int(np.count_nonzero(is_end))
        is_end |= buffer[part] == ord(delimiter)
        positions = np.flatnonzero(is_end) + part.start
        found.append(positions.astype(position_type))
    return np.concatenate(found), n_rows


def _count_quoted_cells(buffer: Array, ends: Array) -> int:
    starts = np.append(0, ends[:-1] + 1)
    enclosed = (buffer[starts] == _QUOTE) & (buffer[ends - 1] == _QUOTE) & (ends - starts > 1)
    return int(np.count_nonzero(enclosed))
