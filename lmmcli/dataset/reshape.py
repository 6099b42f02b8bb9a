"""Stack wide data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells, interleave
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.options import StackOptions
from lmmcli.dataset.table import Dataset
from lmmcli.errors import SpecError

# What a long column is made from: one wide column, a wide column for each copy of a row, or the names of those.
_Source = int | list[int] | Array


@dataclass
class _Stacked:
    cells: Callable[[int], Cells]
    sources: list[_Source]
    n_rows: int
    copies: int

    def __call__(self, j: int) -> Cells:
        source = self.sources[j]
        if isinstance(source, int):
            return self.cells(source).take(np.repeat(np.arange(self.n_rows), self.copies))
        if isinstance(source, list):
            return interleave([self.cells(column) for column in source])
        return Cells(np.tile(source, self.n_rows))


def stack(wide: Dataset, sets: tuple[StackOptions, ...]) -> Dataset:
    """One row for each row and stacked column. Several sets of columns go side by side."""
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
    return Dataset([*kept_names, *added], cells, origin, wide.notation)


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
    return added
