"""Columns by name, each cell traceable to its line in the file."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.column import Column
from lmmcli.dataset.levels import ordinals
from lmmcli.dataset.notation import Notation
from lmmcli.dataset.numbers import decimal_mark
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.origin import Origin
from lmmcli.dataset.sheet import Sheet
from lmmcli.errors import DataError, SpecError, listing, suggestion

_CELLS_FOR_DECIMAL_MARK = 3000  # enough to settle it, and read in a millisecond


class Dataset:
    def __init__(self, names: list[str], cells: Callable[[int], Cells], origin: Origin, notation: Notation) -> None:
        """`cells(j)` gives column j on the rows that `origin` describes."""
        self.names = names
        self.cells = cells
        self.origin = origin
        self.notation = notation
        self.positions: dict[str, list[int]] = {}
        self.folded: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            if name:
                self.positions.setdefault(name, []).append(j)
                self.folded.setdefault(name.casefold(), []).append(j)
        self._columns: dict[int, Column] = {}

    @staticmethod
    def of(sheet: Sheet, file: str, options: FileOptions) -> "Dataset":
        if not len(sheet.lines):
            raise DataError(f"There is a header ({listing(sheet.names, 6)}) but no data rows. Check the export.")
        origin = Origin(file, sheet.lines, np.arange(1, len(sheet.lines) + 1))
        notation = Notation(options, decimal_mark(sheet.sample[:_CELLS_FOR_DECIMAL_MARK]))
        return Dataset(sheet.names, sheet.cells, origin, notation)

    @property
    def options(self) -> FileOptions:
        return self.notation.options

    @property
    def decimal(self) -> str | None:
        """The decimal mark, as given or as detected."""
        return self.options.decimal or self.notation.decimal

    def __len__(self) -> int:
        return len(self.origin.rows)

    def __contains__(self, name: str) -> bool:
        return name.casefold() in self.folded

    def _matches(self, name: str) -> list[int]:
        """A name matches exactly or, failing that, ignoring case."""
        found = self.positions.get(name) or self.folded.get(name.casefold())
        if not found:
            raise SpecError(f"{self.origin.file} has no column '{name}'. {suggestion(name, self.positions, 'columns')}")
        return found

    def position(self, name: str) -> int:
        found = self._matches(name)
        if len(found) > 1:
            raise DataError(
                f"The name '{name}' occurs {len(found)} times in the header of {self.origin.file} "
                f"(columns {listing(j + 1 for j in found)}). Rename all but one."
            )
        return found[0]

    def column(self, name: str, keep: bool = True) -> Column:
        """`keep` remembers it, which is not worth the memory for one of thousands of responses."""
        j = self.position(name)
        column = self._columns.get(j) or Column(name, self.cells(j), self.origin, self.notation)
        if keep:
            self._columns[j] = column
        return column

    def select(self, patterns: Iterable[str], skip: Iterable[str] = ()) -> list[str]:
        """The columns that names, globs and ranges (a..b) stand for. Globs and ranges pass over `skip`."""
        skipped = {self.names[self.position(name)] for name in skip if name in self}
        chosen: dict[str, str] = {}  # from the header's spelling to the spec's
        for pattern in patterns:
            is_pattern = ".." in pattern or any(symbol in pattern for symbol in "*?[")
            if pattern in self or not is_pattern:
                chosen.setdefault(self.names[self._matches(pattern)[0]], pattern)
                continue
            names = [name for name in self._expand(pattern) if name and name not in skipped]
            if not names:
                raise SpecError(
                    f"'{pattern}' matches no column that the model leaves free. "
                    f"The columns are: {listing(self.positions, 25)}."
                )
            for name in names:
                chosen.setdefault(name, name)
        return list(chosen.values())

    def _expand(self, pattern: str) -> list[str]:
        if ".." in pattern:
            first, last = sorted(self.position(end.strip()) for end in pattern.split("..", 1))
            return self.names[first : last + 1]
        exact = [name for name in self.names if fnmatchcase(name, pattern)]
        return exact or [name for name in self.names if fnmatchcase(name.casefold(), pattern.casefold())]

    def take(self, rows: Array) -> "Dataset":
        return Dataset(self.names, _Subset(self.cells, rows), self.origin.take(rows), self.notation)

    def numbers(self, name: str) -> Array:
        return self.column(name).numbers()

    def texts(self, name: str) -> Array:
        return self.column(name).texts()

    def holds_text(self, name: str) -> bool:
        return self.column(name).holds_text()

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return ordinals(one, other, self.options.dates, self.decimal)


@dataclass
class _Subset:
    """A class and not a closure, like every source of cells, since a dataset is pickled for the workers."""

    cells: Callable[[int], Cells]
    rows: Array

    def __call__(self, j: int) -> Cells:
        return self.cells(j).take(self.rows)
