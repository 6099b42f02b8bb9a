"""Views that spread one column of a table over rows and columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lmmcli.analyses.account import View
from lmmcli.tables import Declaration, Table


class Cell(NamedTuple):
    row: str
    column: str
    value: Any


def pivoted(title: str, row_heading: str, cells: Sequence[Cell], notes: Sequence[str] = (), *, of: Declaration) -> View:
    """Return a view of some cells `of` a table. Rows and columns come in the order in which the cells name them."""
    rows = list(dict.fromkeys(cell.row for cell in cells))
    columns = list(dict.fromkeys(cell.column for cell in cells))
    values = {(cell.row, cell.column): cell.value for cell in cells}
    headings = {f"column {position}": column for position, column in enumerate(columns)}
    table: Table = {name: [values.get((row, column)) for row in rows] for name, column in headings.items()}
    declaration = Declaration(
        name=of.name, title=title, keys=("name",), values=tuple(headings), plots=of.plots, rounding="table"
    )
    return View(declaration, {"name": rows, **table}, notes, headings={"name": row_heading, **headings})
