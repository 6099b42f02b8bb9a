"""The pieces of an overview, and the two shapes that most of them have: results down, and something across."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from lmmcli.analyses.account import Part
from lmmcli.batch.results import Results
from lmmcli.errors import printable
from lmmcli.plots import Plot
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.compose.style import Style

_RANDOM_INTERCEPT = re.compile(r"^\(1 \| (.*)\)$")  # its group is heading enough


class Exhibit(NamedTuple):
    """Some tables, a plot, or both."""

    part: Part
    tables: Sequence[TextTable] = ()
    plot: Plot | None = None
    plot_has_all: bool = False  # so where a format shows the plot, it leaves out the tables


def result_names(results: Results, style: Style) -> list[str]:
    """Return what tells the results apart. A response that all share goes without saying."""
    names = [style.labels.of_result(result) for result in results.results]
    if result_heading(results) == "Group":
        names = [style.labels(result.where or "") for result in results.results]
    return list(map(printable, names))


def result_heading(results: Results) -> str:
    is_one_response = len({result.response for result in results.results}) == 1
    return "Group" if is_one_response and results.spec.by else "Response"


def term_heading(term: str, style: Style) -> str:
    return style.labels(_RANDOM_INTERCEPT.sub(r"\1", term))


def by_result(
    results: Results, style: Style, title: str, headings: Sequence[str], texts: Sequence[Sequence[str]], *notes: str
) -> TextTable:
    """Return a table with these cells for each result."""
    rows = [(name, *cells) for name, cells in zip(result_names(results, style), texts)]
    header = [result_heading(results), *map(printable, headings)]
    return TextTable(title, header, rows, [False] + [True] * len(headings), [printable(note) for note in notes])
