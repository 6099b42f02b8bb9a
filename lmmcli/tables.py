"""Tables and plot descriptions: all that analyses hand to writers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array

Table = dict[str, list[Any] | Array]  # by column; NaN, infinity and None all stand for null
Tables = dict[str, Table]

# The columns that tell the rows of each table apart.
KEYS = {
    "fit": (),
    "variables": ("name",),
    "variance": ("group", "stratum", "term", "term2"),
    "coefficients": ("term",),
    "step_random": ("group", "term"),
    "step_fixed": ("term",),
    "anova": ("type", "term", "at"),
    "lsmeans": ("term", "level", "by", "at"),
    "differences": ("name", "term", "by", "at", "contrast"),
    "slices": ("name", "term", "by", "at"),
    "contrasts": ("name",),
    "ranova": ("group", "term"),
    "variance_f": ("group", "term"),
    "compare": ("name",),
    "confint": ("group", "stratum", "term", "term2"),
    "simulation": ("test", "alpha"),
    "random_effects": ("group", "stratum", "level", "term"),
    "diagnostics": ("check", "of"),
    "residual_summary": (),
    "residuals": ("row", "stacked"),
    "subjects": ("level",),
    "matrices": ("matrix", "of", "row", "column"),
}


def from_rows(columns: str, rows: Iterable[Sequence[Any]]) -> Table:
    """A table with these space-separated columns."""
    names = columns.split()
    return dict(zip(names, [list(values) for values in zip(*rows)] or [[] for _ in names], strict=True))


def length(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def repeated(n: int, **values: Any) -> Table:
    return {name: [value] * n for name, value in values.items()}


def as_list(column: list[Any] | Array) -> list[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else column


def concat(tables: Sequence[Table], columns: str = "") -> Table:
    """One below the other, with nulls where one lacks a column. `columns` are there even without rows."""
    if len(tables) == 1:
        return tables[0]
    result: dict[str, list[Any]] = {
        name: [] for name in [*(name for table in tables for name in table), *columns.split()]
    }
    for table in tables:
        for name, values in result.items():
            values += as_list(table[name]) if name in table else [None] * length(table)
    return dict(result)


def batches(table: Table, size: int = 20_000) -> Iterator[Iterator[tuple[Any, ...]]]:
    """The rows as tuples, some at a time, so that a long table is never all Python objects at once."""
    n = length(table)
    for start in range(0, n, size):
        yield zip(*map(as_list, table.values() if n <= size else [x[start : start + size] for x in table.values()]))


def records(table: Table) -> list[dict[str, Any]]:
    return [dict(zip(table, row)) for batch in batches(table) for row in batch]


def is_null(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value - value != 0)


def spread_cells(table: Table) -> Table:
    """The table with its `cell` mappings as cell_<name> columns."""
    result: Table = {}
    for name, column in table.items():
        if name == "cell":
            keys = dict.fromkeys(key for cell in column for key in cell)
            result |= {f"cell_{key}": [cell.get(key) for cell in column] for key in keys}
        else:
            result[name] = column
    return result


class Series(NamedTuple):
    """Marks of one kind: points, intervals (points with limits), line, band (between limits) or guide (a thin line)."""

    kind: str
    x: Array
    y: Array
    lower: Array | None = None
    upper: Array | None = None
    label: str | None = None
    colour: int = 0  # in the palette; -1 is grey


class Panel(NamedTuple):
    title: str | None
    series: list[Series]
    categories: list[str] | None = None  # the names of x = 0, 1, ...
    guides: tuple[float, ...] = ()  # values of y to rule off
    marks: tuple[tuple[float, float, str], ...] = ()  # points to label


class Plot(NamedTuple):
    name: str
    term: str | None
    title: str
    x_label: str
    y_label: str
    panels: list[Panel]
    caption: str = ""
    legend: str | None = None
    sideways: bool = False  # x runs down the page, for long category names
    own_scales: bool = False  # panels do not share their axes
