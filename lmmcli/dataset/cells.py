"""The cells of one column, as a reader hands them over: text, stored numbers, or both."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.levels import distinct


class Cells(NamedTuple):
    """Text is parsed later, if numbers are needed. A stored number never is.

    A cell that has both is a number with a spelling of its own, such as a code with its value label.
    """

    text: Array | None = None  # (n,) trimmed UTF-8 bytes, empty where a cell has none
    numbers: Array | None = None  # (n,) floats, NaN where a cell has none
    declared: bool = False  # the source could have stored a number or a gap, and chose text
    categories: tuple[str, ...] | None = None  # not None for a stored factor; its levels, if they are ordered

    @property
    def size(self) -> int:
        values = self.numbers if self.text is None else self.text
        assert values is not None
        return len(values)

    def take(self, rows: Array | slice | int) -> "Cells":
        text = None if self.text is None else self.text[rows]
        numbers = None if self.numbers is None else self.numbers[rows]
        return Cells(text, numbers, self.declared, self.categories)

    def spelled(self) -> Array:
        """Return all cells as (n,) bytes."""
        if self.numbers is None:
            assert self.text is not None
            return self.text
        spellings, codes = _distinct_numbers(self.numbers)
        if self.text is None:
            return spellings[codes]
        return np.where(self.text == b"", spellings[codes], self.text)

    def distinct(self) -> tuple[Array, Array]:
        """Return the distinct spellings, and each cell's position among them."""
        if self.text is None and self.numbers is not None:
            return _distinct_numbers(self.numbers)
        return distinct(self.spelled())


def spell(number: float) -> str:
    """Return the shortest text that stands for the number, as a level is named."""
    return repr(number + 0.0).removesuffix(".0")  # the sum turns -0 into 0


def _distinct_numbers(numbers: Array) -> tuple[Array, Array]:
    values, codes = np.unique(numbers, return_inverse=True)
    spellings = np.array([spell(value) for value in values.tolist()], "S")
    spellings[np.isnan(values)] = b""
    return spellings, codes


def side_by_side(columns: Sequence[Cells]) -> Cells:
    """Join k columns of n cells as one whose arrays are (n, k)."""
    n = columns[0].size
    text = _matrix([column.text for column in columns], np.zeros(n, "S1"))
    numbers = _matrix([column.numbers for column in columns], np.full(n, np.nan))
    declared = any(column.declared for column in columns)
    categories = {column.categories for column in columns}
    if None in categories:
        return Cells(text, numbers, declared)
    return Cells(text, numbers, declared, categories.pop() if len(categories) == 1 else ())


def _matrix(columns: list[Array | None], blank: Array) -> Array | None:
    if all(column is None for column in columns):
        return None
    return np.stack([blank if column is None else column for column in columns], axis=1)


def interleave(columns: Sequence[Cells]) -> Cells:
    """Return one column with the first cell of each, then the second of each, and so on."""
    matrix = side_by_side(columns)
    text = None if matrix.text is None else matrix.text.ravel()
    numbers = None if matrix.numbers is None else matrix.numbers.ravel()
    return matrix._replace(text=text, numbers=numbers)
