"""The columns that name a table's rows, under the user's own names: a column `visit`, and not `visit=4` in each row."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from lmmcli.analyses.account import Run, View, without
from lmmcli.analyses.points import Value, as_text
from lmmcli.tables import Table, as_list

_SLICES = ("by", "at")  # their cells read 'Time=1, Cov=140'


def with_named_keys(run: Run, view: View) -> View:
    """Return the view with its key columns named after the variables that they hold.

    A column stays as it is unless all of its rows speak of the same variables.
    """
    for column in _SLICES:
        texts = as_list(view.table.get(column, []))
        if texts and view.declaration.name == "predictions":  # each of its rows is a slice, and has the values itself
            slices = list(view.table["cell"])
        else:
            slices = [run.slices.get(text, {}) for text in texts]
        if values := _by_variable(slices):
            view = _spread(view, column, values)

    terms = set(as_list(view.table.get("term", [])))
    if "level" in view.table and "group" not in view.table and len(terms) == 1 and all(view.table["level"]):
        view = view._replace(table=without(view.table, "term"), headings={**view.headings, "level": terms.pop()})
    return view


def _by_variable(slices: Sequence[Mapping[str, Value]]) -> dict[str, list[str]]:
    """Return the values of each variable as text, or nothing if the slices differ in which variables they have."""
    if len(set(map(tuple, slices))) != 1:
        return {}
    return {name: [as_text(values[name]) for values in slices] for name in slices[0]}


def _spread(view: View, column: str, values: dict[str, list[str]]) -> View:
    """Return the view with a column for each variable in the place of `column`."""
    headings = {f"{column} {position}": name for position, name in enumerate(values)}
    table: Table = without(view.table, column) | {key: values[name] for key, name in headings.items()}
    keys = [new for key in view.declaration.keys for new in (headings if key == column else [key])]
    declaration = replace(view.declaration, keys=tuple(keys))
    return view._replace(declaration=declaration, table=table, headings={**view.headings, **headings})
