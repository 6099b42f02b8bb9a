"""The columns that name a table's rows, under the user's own names: a column `visit`, and not `visit=4` in each row."""

import re
from collections.abc import Sequence
from dataclasses import replace

from lmmcli.analyses.accounts.account import Run, View, without
from lmmcli.analyses.summary import VARIABLES
from lmmcli.tables import Table, as_list

_SLICES = ("by", "at")  # their cells read 'Time=1, Cov=140'


def with_named_keys(run: Run, view: View) -> View:
    """A column stays as it is unless all of its rows speak of the same variables."""
    variables = [row["name"] for row in run.rows(VARIABLES)]
    for column in _SLICES:
        if values := _by_variable(as_list(view.table.get(column, [])), variables):
            view = _spread(view, column, values)
    terms = set(as_list(view.table.get("term", [])))
    if "level" in view.table and "group" not in view.table and len(terms) == 1 and all(view.table["level"]):
        view = view._replace(table=without(view.table, "term"), headings={**view.headings, "level": terms.pop()})
    return view


def _by_variable(cells: Sequence[str | None], variables: list[str]) -> dict[str, list[str]]:
    """The values of each variable. Empty if the cells differ in which they have."""
    start = re.compile(f"(?:^|, )({'|'.join(map(re.escape, variables))})=")
    values: dict[str, list[str]] = {}
    for cell in cells:
        before, *parts = start.split(cell or "")
        names = parts[::2]
        if before or not names or len(set(names)) < len(names) or (values and names != list(values)):
            return {}
        for name, value in zip(names, parts[1::2]):
            values.setdefault(name, []).append(value)
    return values


def _spread(view: View, column: str, values: dict[str, list[str]]) -> View:
    """With a column for each variable in the place of `column`."""
    headings = {f"{column} {position}": name for position, name in enumerate(values)}
    table: Table = without(view.table, column) | {key: values[name] for key, name in headings.items()}
    keys = [new for key in view.declaration.keys for new in (headings if key == column else [key])]
    declaration = replace(view.declaration, keys=tuple(keys))
    return view._replace(declaration=declaration, table=table, headings={**view.headings, **headings})
