"""Columns by name, each cell traceable to its line in the file."""

import copy
from collections.abc import Callable, Collection, Iterable, Sequence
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
    def __init__(
        self,
        names: list[str],
        cells: Callable[[int], Cells],
        origin: Origin,
        notation: Notation,
        annotations: Collection[str] = (),
        sides: Sequence["Dataset"] = (),
    ) -> None:
        """Index the columns by name. `cells(j)` gives column j on the rows that `origin` describes.

        `annotations` names the columns that describe the rows of a transposed table, as against its measurements.
        `sides` are joined tables on the same rows. Their columns come last in `names`, and they read those themselves.
        """
        self.names = names
        self.cells = cells
        self.origin = origin
        self.notation = notation
        self.annotations = annotations
        self.sides = sides
        self.positions: dict[str, list[int]] = {}
        self.folded: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            if name:
                self.positions.setdefault(name, []).append(j)
                self.folded.setdefault(name.casefold(), []).append(j)
        self._columns: dict[int, Column] = {}

    @staticmethod
    def of(sheet: Sheet, file: str, options: FileOptions, key: str) -> "Dataset":
        if not len(sheet.lines):
            raise DataError(f"There is a header ({listing(sheet.names, 6)}) but no data rows. Check the export.")
        origin = Origin(file, sheet.lines, np.arange(1, len(sheet.lines) + 1), unit=sheet.unit)
        notation = Notation(options, decimal_mark(sheet.sample[:_CELLS_FOR_DECIMAL_MARK]), key)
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
        """Return the positions of the columns that have this name exactly or, failing that, ignoring case."""
        found = self.positions.get(name) or self.folded.get(name.casefold())
        if not found:
            files = " joined with ".join(dict.fromkeys(table.origin.file for table in (self, *self.sides)))
            raise SpecError(f"{files} has no column '{name}'. {suggestion(name, self.positions, 'columns')}")
        return found

    def position(self, name: str) -> int:
        found = self._matches(name)
        if len(found) == 1:
            return found[0]
        places = [self._home(j) for j in found]
        files = list(dict.fromkeys(table.origin.file for table, _ in places))
        if len(files) > 1:
            raise DataError(f"'{name}' is a column of both {files[0]} and {files[1]}. Rename one, or join on it too.")
        if places[0][0].origin.unit == "column":
            raise DataError(f"The name '{name}' starts {len(found)} rows of {files[0]}. Rename all but one.")
        raise DataError(
            f"The name '{name}' occurs {len(found)} times in the header of {files[0]} "
            f"(columns {listing(j + 1 for _, j in places)}). Rename all but one."
        )

    def _home(self, j: int) -> tuple["Dataset", int]:
        """Return the table that column j comes from, and its position there."""
        start = len(self.names)
        for side in reversed(self.sides):
            start -= len(side.names)
            if j >= start:
                return side, j - start
        return self, j

    def column(self, name: str, keep: bool = True) -> Column:
        """Return the column of this name.

        `keep` remembers it, which is not worth the memory for one of thousands of responses.
        """
        j = self.position(name)
        if j in self._columns:
            return self._columns[j]
        home, position = self._home(j)
        column = Column(name, home.cells(position), home.origin, home.notation, self.options.dates)
        if keep:
            self._columns[j] = column
        return column

    def column_at(self, j: int) -> Column:
        """Return column j, for a table whose columns go by their position, whatever they are called."""
        home, position = self._home(j)
        return Column(self.names[j], home.cells(position), home.origin, home.notation, self.options.dates)

    def select(self, patterns: Iterable[str], skip: Iterable[str] = ()) -> list[str]:
        """Return the columns that names, globs and ranges (a..b) stand for. Globs and ranges pass over `skip`."""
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
        found = [name for name in self.names if fnmatchcase(name, pattern)]
        found = found or [name for name in self.names if fnmatchcase(name.casefold(), pattern.casefold())]
        return [name for name in found if name not in self.annotations] or found

    def take(self, rows: Array) -> "Dataset":
        sides = [side.take(rows) for side in self.sides]
        cells = _Subset(self.cells, rows)
        return Dataset(self.names, cells, self.origin.take(rows), self.notation, self.annotations, sides)

    def part(self, rows: Array, keep: bool = False) -> "Dataset":
        """Return these rows as `take` does, but as one of many parts.

        The parts share the header, and the cells of the columns that this table keeps.

        With `keep`, it keeps every column that a part reads.
        """
        part = copy.copy(self)
        part.cells = _Part(self, rows, keep)
        part.origin = self.origin.take(rows)
        part.sides = [side.part(rows, keep=True) for side in self.sides]
        part._columns = {}
        return part

    def beside(self, side: "Dataset", keys: Iterable[str]) -> "Dataset":
        """Return this table with the columns of another whose rows match, except the keys that they share."""
        shared = {side.position(key) for key in keys}
        added = ["" if j in shared else name for j, name in enumerate(side.names)]
        annotations = {*self.annotations, *added} if self.annotations else ()
        joined = Dataset(self.names + added, self.cells, self.origin, self.notation, annotations, [*self.sides, side])
        joined._columns = dict(self._columns)
        return joined

    def renamed(self, names: list[str]) -> "Dataset":
        return Dataset(names, self.cells, self.origin, self.notation, self.annotations, self.sides)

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


@dataclass
class _Part:
    whole: Dataset
    rows: Array
    keep: bool

    def __call__(self, j: int) -> Cells:
        return self.whole.column(self.whole.names[j], self.keep).source.take(self.rows)
