"""Cut the cells of a rectangular text out with array operations."""

from functools import lru_cache

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, pieces
from lmmcli.dataset.sheet import require_short

_NEWLINE, _QUOTE = b'\n"'


@lru_cache(maxsize=32)
def _masks(width: int) -> Array:
    return np.tri(width + 1, width, -1, np.uint8)


class Grid:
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
    def split(data: bytes, line: int, delimiter: str, names: list[str]) -> "Grid | None":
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
        return Grid(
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
