"""A table as every reader hands it over, and how its header is found."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.errors import DataError, Notice

HEAD = 200  # rows that detection looks at


class Sheet(NamedTuple):
    names: list[str]
    cells: Callable[[int], Array]  # column j as trimmed UTF-8 bytes, (n,)
    lines: Array  # the file's line of each row
    sample: list[str]  # the cells of the first rows, for the decimal mark
    notes: list[str]  # how the file was read
    notices: list[Notice]
    categories: Mapping[str, tuple[str, ...]] = {}  # the categorical columns, with their levels if those are ordered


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
        return max(range(len(scores)), key=lambda i: (scores[i], widths[i] > 1))  # a title may be a column's name
    usual = Counter(width for width in widths if width).most_common(1)[0][0]
    # A header may leave row names unnamed. But two cells are more likely a title than the header of three columns.
    least = usual - 1 if usual > 3 else usual
    return next(i for i, width in enumerate(widths) if width >= least)
