"""A table as every reader hands it over, and how its header is found."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells
from lmmcli.errors import DataError, Notice, SpecError, suggestion

HEAD = 200  # rows that detection looks at


class Sheet(NamedTuple):
    names: list[str]
    cells: Callable[[int], Cells]  # column j
    lines: Array  # the file's line of each row
    sample: list[str]  # the text in the first rows, for the decimal mark
    notes: list[str]  # how the file was read
    notices: list[Notice]
    typed: bool = True  # false for a text file
    labels: Mapping[str, str] = {}  # the words that the file has for its columns
    unit: str = "line"  # what `lines` counts


def require_short(name: str, width: int) -> None:
    if width > limits.CELL_BYTES:
        raise DataError(
            f"Column '{name}' has a cell of {width:,} characters; the limit is {limits.CELL_BYTES:,}. "
            "A quote that is never closed is the usual cause."
        )


def require_few_cells(count: int) -> None:
    """Refuse a table with too many cells.

    The limit is for formats that are compressed, or whose reader holds each value as an object.
    """
    if count > limits.CELLS:
        raise DataError(
            f"The table has {count:,} cells, and the limit for this format is {limits.CELLS:,}. "
            "Drop unused columns, or save it as CSV."
        )


def named_table(given: str, titles: Sequence[str], noun: str) -> int:
    """Return the position of the sheet, member or file that the option `sheet` names or numbers."""
    if given in titles:
        return titles.index(given)
    for position, title in enumerate(titles):
        if given.casefold() == title.casefold() or given == str(position + 1):
            return position
    raise SpecError(f"There is no {noun} '{given}'. {suggestion(given, titles, noun + 's')}", "sheet")


def filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def matches(row: Sequence[str], wanted: Collection[str]) -> int:
    """Return how many of the case-folded names that the spec mentions are in this row."""
    return len({cell.strip().casefold() for cell in row}.intersection(wanted))


def header_names(rows: Sequence[Sequence[str]], position: int, wanted: Collection[str]) -> list[str]:
    """Return the cells of that row.

    In a header of two rows, some names stand in the upper one with nothing below them.
    """
    names = [cell.strip() for cell in rows[position]]
    if position == 0 or all(names):
        return names
    above = [cell.strip() for cell in rows[position - 1]]
    completed = [name or upper for name, upper in zip(names, above)] + names[len(above) :]
    return completed if matches(completed, wanted) > matches(names, wanted) > 0 else names


def header_position(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """Return the first row with most of the spec's names; without any, the first that is as wide as the table."""
    scores = [matches(header_names(rows, i, wanted), wanted) for i in range(min(len(rows), HEAD))]
    widths = [filled(row) for row in rows[:HEAD]]
    if not any(widths):
        raise DataError("The file is empty. Check the export that wrote it.")
    if max(scores):
        return max(range(len(scores)), key=lambda i: (scores[i], widths[i] > 1))  # a title may be a column's name
    usual = Counter(width for width in widths if width).most_common(1)[0][0]
    # A header may leave row names unnamed. But two cells are more likely a title than the header of three columns.
    least = usual - 1 if usual > 3 else usual
    return next(i for i, width in enumerate(widths) if width >= least)
