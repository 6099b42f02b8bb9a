"""Tables, and the declarations that tell writers, `checks`, `across` and `diff` all that they know of each."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import SpecError, suggestion

Table = dict[str, list[Any] | Array]  # by column; NaN, infinity and None all stand for null
# A cohort's table has, where its members differ, a (members, rows) column or a (members,) array in a list.
Tables = dict[str, Table]
# For each text in the columns `by` and `at` of a result's tables, the value of each variable that it names.
Slices = dict[str, dict[str, float | str]]
Rounding = Literal["column", "median", "value", "table"]
Retitle = Callable[[str, Any], str]  # from a title and a value, to the title that mentions the value

_BATCH_ROWS = 20_000

T_TEST = ("estimate", "std_error", "df", "t", "p", "lower", "upper")
F_TEST = ("f", "num_df", "den_df", "p")


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """One kind of table. It stands beside the code that fills it. Only `name`, `title` and `values` are required."""

    name: str
    title: str  # {ddf} becomes the method of the tests, and {limits} the confidence level
    keys: tuple[str, ...] = ()  # the columns that tell the rows apart; they come first, unless `values` places them
    values: tuple[str, ...]  # the other columns that are always there
    on_request: tuple[str, ...] = ()  # the columns that an option adds
    later: tuple[str, ...] = ()  # columns that stand after all those, p_across included, so that none of those moves
    adjusted_across: bool = True  # `across` adjusts the column `p`, if there is one
    key_labels: Mapping[str, str] = field(default_factory=dict)  # how `diff` words a key: {"type": "type {}"}

    # The rest concerns only the reports that people read.
    hidden: tuple[str, ...] = ()  # columns that they leave out
    in_title: Mapping[str, Retitle] = field(default_factory=dict)  # columns that move there if all rows agree
    footnotes: Callable[[Table], list[str]] | None = None
    note_is_footnote: bool = True  # the column `note` says why rows are empty, and goes below the table
    plots: tuple[str, ...] = ()  # the plots that follow the table
    # "column": each column has one number of decimals, and estimates and limits take that of `std_error`.
    # "median": the same, but set by the typical value, for columns with values near zero.
    # "value": each number keeps four digits, for rows in different units.
    # "table": all columns share their decimals, which the typical value sets.
    rounding: Rounding = "column"

    @property
    def columns(self) -> list[str]:
        """The columns that are always there, in order."""
        return [*(key for key in self.keys if key not in self.values + self.later), *self.values]

    @property
    def possible_columns(self) -> list[str]:
        return [*self.columns, *self.on_request, *self.later]

    def in_order(self, table: Table) -> Table:
        """Return the table with its `later` columns last."""
        later = {name: table[name] for name in self.later if name in table}
        return {name: column for name, column in table.items() if name not in later} | later if later else table

    def from_rows(self, rows: Iterable[Sequence[Any]]) -> Table:
        """Return the table, from a value for each of `columns` in each row."""
        rows = list(rows)
        if widths := set(map(len, rows)) - {len(self.columns)}:
            raise ValueError(f"A row of the table {self.name} has {min(widths)} values for the columns {self.columns}")
        columns = list(zip(*rows))
        if not columns:
            return {name: [] for name in self.columns}
        return {name: list(values) for name, values in zip(self.columns, columns, strict=True)}


def title_suffix(template: str, unless: Any = None, words: Mapping[str, str] | None = None) -> Retitle:
    """Return a function for `in_title` that adds the value, in this template, after a semicolon.

    It adds nothing for the value `unless`, which goes without saying.

    `words` has the names of those values that people spell otherwise than a spec does.
    """

    def retitle(title: str, value: Any) -> str:
        if value == unless:
            return title
        return f"{title}; {template.format((words or {}).get(value, value))}"

    return retitle


def no_such_column(table: str, name: str, columns: Iterable[str]) -> SpecError:
    cure = suggestion(name, columns, "columns")
    return SpecError(f"The table {table} has no column '{name}'. If it is a value, put it in quotes. {cure}")


def length(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def repeated(n: int, **values: Any) -> Table:
    return {name: [value] * n for name, value in values.items()}


def as_list(column: list[Any] | Array) -> list[Any]:
    if not isinstance(column, np.ndarray):
        return column
    return column.tolist() if column.ndim == 1 else list(column.T)


def split_by_member(table: Table, count: int) -> list[Table]:
    """Return a cohort's table as one for each member. They share the columns that are the same for all."""
    columns = [_for_each_member(column, count) for column in table.values()]
    return [dict(zip(table, own)) for own in zip(*columns)]


def _for_each_member(column: list[Any] | Array, count: int) -> Iterable[list[Any] | Array]:
    if isinstance(column, np.ndarray):
        return [column] * count if column.ndim == 1 else np.broadcast_to(column, (count, column.shape[1]))
    if not any(isinstance(cell, np.ndarray) for cell in column):
        return [column] * count
    is_numbers = all(isinstance(cell, np.ndarray) and cell.dtype == float for cell in column)
    cells = np.empty((count, len(column)), float if is_numbers else object)
    for row, cell in enumerate(column):
        cells[:, row] = cell
    return cells if is_numbers else cells.tolist()


def concat(tables: Sequence[Table], columns: list[str]) -> Table:
    """Return the tables one below the other, with nulls where one lacks a column.

    `columns` are there even without rows.
    """
    if len(tables) == 1:
        return tables[0]
    names = [name for table in tables for name in table] + columns
    result: dict[str, list[Any]] = {name: [] for name in names}
    for table in tables:
        for name, values in result.items():
            values += as_list(table[name]) if name in table else [None] * length(table)
    return dict(result)


def column_batches(table: Table) -> Iterator[list[list[Any]]]:
    """Yield the columns as lists, some rows at a time, so that a long table is never all Python objects at once."""
    n_rows = length(table)
    if 0 < n_rows <= _BATCH_ROWS:
        yield [column if isinstance(column, list) else column.tolist() for column in table.values()]
        return
    for start in range(0, n_rows, _BATCH_ROWS):
        yield [as_list(column[start : start + _BATCH_ROWS]) for column in table.values()]


def batches(table: Table) -> Iterator[Iterator[tuple[Any, ...]]]:
    """Return an iterator over the table's rows as tuples, some at a time."""
    return (zip(*columns) for columns in column_batches(table))


def records(table: Table) -> list[dict[str, Any]]:
    return [dict(zip(table, row)) for row in zip(*map(as_list, table.values()))]


def is_null(value: Any) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def spread_cells(table: Table) -> Table:
    """Return the table with its `cell` mappings as cell_<name> columns."""
    result: Table = {}
    for name, column in table.items():
        if name == "cell":
            keys = dict.fromkeys(key for cell in column for key in cell)
            result |= {f"cell_{key}": [cell.get(key) for cell in column] for key in keys}
        else:
            result[name] = column
    return result
