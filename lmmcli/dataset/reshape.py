"""Stack wide data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.options import StackOptions
from lmmcli.dataset.table import Dataset
from lmmcli.errors import SpecError


@dataclass
class _Stacked:
    """For each long column, its one source, or its source for each copy of a row, or the names of those."""

    cells: Callable[[int], Array]
    sources: list[int | list[int] | Array]
    n_rows: int
    copies: int

    def __call__(self, j: int) -> Array:
        source = self.sources[j]
        if isinstance(source, int):
            return np.repeat(self.cells(source), self.copies)
        if isinstance(source, list):
            return np.stack([self.cells(column) for column in source], axis=1).ravel()
        return np.tile(source, self.n_rows)


def stack(wide: Dataset, sets: tuple[StackOptions, ...]) -> Dataset:
    """One row for each row and stacked column. Several sets of columns go side by side."""
    try:
        chosen = [wide.select(options.columns) for options in sets]
    except SpecError as error:
        raise error.under("data", "stack") from None
    if len({len(names) for names in chosen}) > 1 or not chosen[0]:
        counts = " and ".join(str(len(names)) for names in chosen)
        raise SpecError(f"Each stack needs the same number of columns, at least one; found {counts}.", "data", "stack")
    positions = [[wide.position(name) for name in names] for names in chosen]
    kept = [j for j in range(len(wide.names)) if not any(j in group for group in positions)]
    added: dict[str, list[int] | Array] = {}
    for options, group in zip(sets, positions):
        if options.values_to in added or options.values_to == options.names_to:
            raise SpecError(f"'{options.values_to}' names two stacked columns. Rename one.", "data", "stack")
        added[options.values_to] = group
        if options.names_to:
            added.setdefault(options.names_to, np.array([wide.names[j].encode() for j in group]))
    names = [wide.names[j] for j in kept]
    if clash := set(names) & set(added):
        raise SpecError(
            f"The file already has a column '{min(clash)}'. Give the stacked one another name.", "data", "stack"
        )
    copies = len(chosen[0])
    origin = wide.origin.take(np.repeat(np.arange(len(wide)), copies))
    origin = origin._replace(stacked=Factor(np.tile(np.arange(copies), len(wide)), chosen[0]))
    cells = _Stacked(wide.cells, [*kept, *added.values()], len(wide), copies)
    return Dataset([*names, *added], cells, origin, wide.options, wide.decimal)
