"""The words that a report has for the columns: the spec's, or else those of a SAS, SPSS or Stata file."""

from collections.abc import Iterable, Mapping, Sequence

from lmmcli.dataset.table import Dataset
from lmmcli.errors import located
from lmmcli.formula.functions import column_names
from lmmcli.formula.terms import Response


def find_labels(
    given: Mapping[str, str],
    of_file: Mapping[str, str],
    data: Dataset,
    used: Iterable[str],
    responses: Sequence[Response],
) -> dict[str, str]:
    """Return the label of each name, as the spec spells it. `given` may also name a response such as log(y)."""
    of_responses = {response.label for response in responses}
    by_column = {name: label for name, label in of_file.items() if label}
    for name, label in given.items():
        if name in data or name not in of_responses:
            with located("report", "labels", name):
                by_column[data.names[data.position(name)]] = label
    if not by_column and not given:
        return {}
    names = [*used, *(name for response in responses for name in column_names(response.node))]
    columns = {name: name if name in data.positions else data.names[data.folded[name.casefold()][0]] for name in names}
    labels = {name: by_column[column] for name, column in columns.items() if column in by_column}
    return labels | {name: label for name, label in given.items() if name in of_responses}
