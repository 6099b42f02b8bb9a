"""Transpose a table, and stack wide data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells, interleave, side_by_side
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.options import StackOptions
from lmmcli.dataset.origin import Origin
from lmmcli.dataset.table import Dataset
from lmmcli.errors import SpecError


@dataclass
class _Transposed:
    header: Cells
    matrix: Cells  # its arrays are (old rows, old columns)

    def __call__(self, j: int) -> Cells:
        return self.matrix.take(j - 1) if j else self.header


def transpose(data: Dataset, header_name: str) -> Dataset:
    """Return the table with its rows as columns.

    The first column gives the new names, and the old header becomes the column `header_name`.
    """
    columns = {j: data.cells(j) for j in range(len(data.names))}
    in_use = [j for j, cells in columns.items() if data.names[j] or not data.notation.gaps(cells).all()]
    if len(in_use) < 2:
        raise SpecError(f"{data.origin.file} has only one column. Check its delimiter.", "data", "transpose")
    first, *others = in_use
    names = [name.decode() for name in columns[first].spelled().tolist()]
    if header_name in names:
        message = f"A row of {data.origin.file} is already named '{header_name}'. Give the old header another name."
        raise SpecError(message, "data", "transpose")
    header = Cells(np.array([data.names[j].encode() for j in others], "S"))
    matrix = side_by_side([columns[j] for j in others])._replace(categories=None)
    origin = Origin(data.origin.file, np.array(others) + 1, np.arange(1, len(others) + 1), unit="column")
    return Dataset([header_name, *names], _Transposed(header, matrix), origin, data.notation, {header_name})


# What a long column is made from: one wide column, a wide column for each copy of a row, the names of those, or a
# cell for each wide row.
_Source = int | list[int] | Array | Cells


@dataclass
class _Stacked:
    cells: Callable[[int], Cells]
    sources: list[_Source]
    n_rows: int
    copies: int

    def __call__(self, j: int) -> Cells:
        source = self.sources[j]
        if isinstance(source, int | Cells):
            wide = self.cells(source) if isinstance(source, int) else source
            return wide.take(np.repeat(np.arange(self.n_rows), self.copies))
        if isinstance(source, list):
            return interleave([self.cells(column) for column in source])
        return Cells(np.tile(source, self.n_rows))


def stack(wide: Dataset, sets: tuple[StackOptions, ...]) -> Dataset:
    """Return the long table, with one row for each row and stacked column. Several sets of columns go side by side."""
    try:
        chosen = _chosen_columns(wide, sets)
        positions = [[wide.position(name) for name in names] for names in chosen]
        added = _added_columns(wide, sets, positions)
    except SpecError as error:
        raise error.under("data", "stack") from None
    stacked = {j for group in positions for j in group}
    kept = [j for j in range(len(wide.names)) if j not in stacked]
    kept_names = [wide.names[j] for j in kept]
    if clashes := set(kept_names) & set(added):
        message = f"The file already has a column '{min(clashes)}'. Give the stacked one another name."
        raise SpecError(message, "data", "stack")
    copies = len(chosen[0])
    wide_row, copy = np.divmod(np.arange(len(wide) * copies), copies)
    origin = wide.origin.take(wide_row)._replace(stacked=Factor(copy, chosen[0]))
    cells = _Stacked(wide.cells, [*kept, *added.values()], len(wide), copies)
    return Dataset([*kept_names, *added], cells, origin, wide.notation, wide.annotations)


def _chosen_columns(wide: Dataset, sets: tuple[StackOptions, ...]) -> list[list[str]]:
    chosen = [wide.select(options.columns) for options in sets]
    counts = [len(names) for names in chosen]
    if len(set(counts)) > 1 or not counts[0]:
        found = " and ".join(map(str, counts))
        raise SpecError(f"Each stack needs the same number of columns, at least one; found {found}.")
    return chosen


def _added_columns(wide: Dataset, sets: tuple[StackOptions, ...], positions: list[list[int]]) -> dict[str, _Source]:
    added: dict[str, _Source] = {}
    for options, group in zip(sets, positions):
        if options.values_to in added or options.values_to == options.names_to:
            raise SpecError(f"'{options.values_to}' names two stacked columns. Rename one.")
        added[options.values_to] = group
        if options.names_to:
            added.setdefault(options.names_to, np.array([wide.names[j].encode() for j in group]))
    for name in dict.fromkeys(options.rows_to for options in sets if options.rows_to):
        if name in added:
            raise SpecError(f"'{name}' names two stacked columns. Rename one.")
        added[name] = Cells(numbers=wide.origin.rows.astype(float), categories=())
    return added
