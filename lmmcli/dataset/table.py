"""Columns by name, read as numbers or as factors on demand, each cell traceable to its line in the file."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor, distinct, natural_order, ordinals
from lmmcli.dataset.numbers import Numbers, decimal_mark, looks_like_amounts, read_numbers
from lmmcli.dataset.options import DataOptions, FactorOptions
from lmmcli.dataset.origin import Origin
from lmmcli.dataset.sheet import Sheet
from lmmcli.errors import DataError, SpecError, listing, suggestion
from lmmcli.lazy import cached_property


class Column:
    def __init__(self, name: str, cells: Array, table: "Dataset") -> None:
        self.name, self.cells, self.table = name, cells, table
        self.missing = np.zeros(len(cells), bool)
        suspects = table.initials.take(np.ascontiguousarray(cells).view(np.uint8)[:: cells.itemsize]).nonzero()[0]
        if len(suspects):
            self.missing[suspects] = (cells[suspects, None] == np.array(list(table.markers))).any(axis=1)
        self.markers = table.markers
        if table.numeric_markers:  # -99 also stands for -99.0, but 99 not for the identifier 099
            equal = np.isin(self._read(cells, self.missing).values, table.numeric_markers)
            self.missing |= equal & ~(np.strings.isdigit(cells) & np.strings.startswith(cells, b"0"))
            self.markers = {*table.markers, *np.unique(cells[self.missing]).tolist()}

    @cached_property
    def parsed(self) -> Numbers:
        return self._read(self.cells, self.missing)

    def _read(self, cells: Array, missing: Array) -> Numbers:
        return read_numbers(cells, missing, self.table.options.decimal, self.table.decimal)

    @cached_property
    def unreadable(self) -> Array:
        """The cells that are neither missing nor, beyond doubt, a finite number."""
        values, ambiguous = self.parsed
        bad = ~(np.isfinite(values) | self.missing)
        return bad if ambiguous is None else bad | ambiguous

    def holds_text(self) -> bool:
        """Whether it is not mostly numbers. Many numbers beside a few words, however often repeated, are numbers."""
        step = len(self.cells) // 5000 + 1  # a sample spares a long text column the attempt
        if (
            step > 1
            and not self.missing[::step].all()
            and np.isnan(self._read(self.cells[::step], self.missing[::step]).values).all()
        ):
            return True
        is_number = ~np.isnan(self.parsed.values)
        is_word = ~is_number & ~self.missing
        if not is_word.any() or np.count_nonzero(is_number) > np.count_nonzero(is_word):
            return False
        return len(np.unique(self.cells[is_number])) <= 12 or len(np.unique(self.cells[is_word])) > 3

    def numbers(self, rows: Array | slice = slice(None)) -> Array:
        """The values in these rows. Anything there but a number or a gap is an error."""
        if self.unreadable[rows].any():
            raise self._not_numbers(np.arange(len(self.cells))[rows][self.unreadable[rows]])
        return self.parsed.values[rows]

    def _not_numbers(self, rows: Array) -> DataError:
        row, (values, ambiguous) = rows[0], self.parsed
        found = f"Column '{self.name}' has '{self.cells[row].decode()}' on {self.table.origin.place(row)}"
        if ambiguous is not None and ambiguous[row]:
            return DataError(
                f"{found}, which could hold a decimal mark or a separator of thousands. "
                'Name the decimal mark: set `data.decimal` to "." or ",".'
            )
        if np.isinf(values[row]):
            return DataError(f"{found}, which is too large a number. Correct the cell.")
        if self.cells[row].decode().casefold() == self.name.casefold():
            return DataError(f"{found}, which repeats the header, as happens when files are joined. Remove that line.")
        others = f" (and {len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
        if self.holds_text():
            return DataError(
                f"{found}{others}, but numbers are needed here. Remove any units or symbols from the cells, "
                "or set `data.decimal` if the decimal mark was misjudged."
            )
        return DataError(
            f"{found}{others}, among numbers. Correct the cell; or, if it marks a gap, give `data.missing` with it and "
            f"the current markers ({listing(map(repr, self.table.options.missing))}); "
            f"or list '{self.name}' under `factors` if its values are labels."
        )

    def texts(self) -> Array:
        levels, codes = distinct(np.where(self.missing, b"", self.cells))
        return np.strings.decode(levels, "utf-8")[codes]

    def factor(self, options: FactorOptions | None = None) -> Factor:
        """`options` is None for a column that is a factor only because it holds text."""
        cells, codes = distinct(self.cells)
        names: list[str | None] = [None if cell in self.markers else cell.decode() for cell in cells.tolist()]
        if options is None and looks_like_amounts([name for name in names if name]):
            raise self._not_numbers(self.unreadable.nonzero()[0])
        options = options or FactorOptions()
        names = [options.recode.get(name, name) if name else name for name in names] if options.recode else names
        levels = [name for name in dict.fromkeys(names) if name is not None]
        if options.levels:
            self._require_listed(options.levels, names, codes)
            levels = list(options.levels)
        elif levels:
            levels = [
                levels[i] for i in natural_order(levels, self.values_of(levels), self.table.options.dates).tolist()
            ]
        if options.reference is not None and options.reference not in names:
            message = (
                f"'{self.name}' has no level '{options.reference}'. {suggestion(options.reference, levels, 'levels')}"
            )
            raise SpecError(message, "factors", self.name, "reference")
        position: dict[str | None, int] = {level: i for i, level in enumerate(levels)}
        return Factor(np.array([position.get(name, -1) for name in names], np.intp)[codes], levels, options.reference)

    def values_of(self, levels: Iterable[str]) -> Array:
        cells = np.array([level.encode() for level in levels], "S")
        return self._read(cells, np.zeros(len(cells), bool)).values

    def _require_listed(self, levels: tuple[str, ...], names: list[str | None], codes: Array) -> None:
        listed = {None, *levels}
        for code, name in enumerate(names):
            if name not in listed:
                raise DataError(
                    f"Column '{self.name}' has '{name}' on {self.table.origin.place(int((codes == code).argmax()))}, "
                    f"which is not among its `levels` ({listing(levels)}). List it, `recode` it, or `filter` it out."
                )


class Dataset:
    """`cells(j)` gives column j on the rows that `origin` describes."""

    def __init__(
        self, names: list[str], cells: Callable[[int], Array], origin: Origin, options: DataOptions, decimal: str | None
    ) -> None:
        self.names, self.cells, self.origin, self.options, self.decimal = names, cells, origin, options, decimal
        self.markers = {marker.strip().encode() for marker in options.missing}
        self.numeric_markers = [
            float(marker.replace(b",", b"."))
            for marker in self.markers
            if re.fullmatch(rb"-?[0-9]+([.,][0-9]{1,2})?", marker)
        ]
        self.initials = np.zeros(256, bool)  # the bytes with which a marker starts
        self.initials[[(marker or b"\0")[0] for marker in self.markers]] = True
        self.positions: dict[str, list[int]] = {}
        self.folded: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            if name:
                self.positions.setdefault(name, []).append(j)
                self.folded.setdefault(name.casefold(), []).append(j)
        self._columns: dict[int, Column] = {}

    @staticmethod
    def of(sheet: Sheet, file: str, options: DataOptions) -> "Dataset":
        if not len(sheet.lines):
            raise DataError(f"There is a header ({listing(sheet.names, 6)}) but no data rows. Check the export.")
        origin = Origin(file, sheet.lines, np.arange(1, len(sheet.lines) + 1), None)
        return Dataset(sheet.names, sheet.cells, origin, options, decimal_mark(sheet.sample[:3000]))

    def __len__(self) -> int:
        return len(self.origin.rows)

    def __contains__(self, name: str) -> bool:
        return name.casefold() in self.folded

    def position(self, name: str) -> int:
        """A name matches exactly or, failing that, ignoring case."""
        found = self.positions.get(name) or self.folded.get(name.casefold())
        if not found:
            raise SpecError(f"{self.origin.file} has no column '{name}'. {suggestion(name, self.positions, 'columns')}")
        if len(found) > 1:
            raise DataError(
                f"The name '{name}' occurs {len(found)} times in the header of {self.origin.file} "
                f"(columns {listing(j + 1 for j in found)}). Rename all but one."
            )
        return found[0]

    def column(self, name: str, keep: bool = True) -> Column:
        """`keep` remembers it, which is not worth the memory for one of thousands of responses."""
        j = self.position(name)
        column = self._columns.get(j) or Column(name, self.cells(j), self)
        if keep:
            self._columns[j] = column
        return column

    def select(self, patterns: Iterable[str], skip: Iterable[str] = ()) -> list[str]:
        """The columns that names, globs and ranges (a..b) stand for. Globs and ranges pass over `skip`."""
        skipped = {self.names[self.position(name)] for name in skip if name in self}
        chosen: dict[str, str] = {}
        for pattern in patterns:
            if pattern in self or not (".." in pattern or set(pattern) & set("*?[")):
                found = self.positions.get(pattern) or self.folded.get(pattern.casefold()) or [self.position(pattern)]
                chosen.setdefault(self.names[found[0]], pattern)
                continue
            if ".." in pattern:
                first, last = sorted(self.position(end.strip()) for end in pattern.split("..", 1))
                names = self.names[first : last + 1]
            else:
                names = [name for name in self.names if fnmatchcase(name, pattern)]
                names = names or [name for name in self.names if fnmatchcase(name.casefold(), pattern.casefold())]
            names = [name for name in names if name and name not in skipped]
            if not names:
                columns = listing(self.positions, 25)
                raise SpecError(
                    f"'{pattern}' matches no column that the model leaves free. The columns are: {columns}."
                )
            chosen |= {name: name for name in names if name not in chosen}
        return list(chosen.values())

    def take(self, rows: Array) -> "Dataset":
        return Dataset(self.names, Subset(self.cells, rows), self.origin.take(rows), self.options, self.decimal)

    def numbers(self, name: str) -> Array:
        return self.column(name).numbers()

    def texts(self, name: str) -> Array:
        return self.column(name).texts()

    def holds_text(self, name: str) -> bool:
        return self.column(name).holds_text()

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return ordinals(one, other, self.options.dates, self.options.decimal or self.decimal)


@dataclass
class Subset:
    cells: Callable[[int], Array]
    rows: Array

    def __call__(self, j: int) -> Array:
        return self.cells(j)[self.rows]
