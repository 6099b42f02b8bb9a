"""The shares of the variance in several results, and the correlations between their responses."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.account import View
from lmmcli.analyses.pivots import Cell, pivoted
from lmmcli.analyses.plots.marks import correlation_plot
from lmmcli.batch.results import Results
from lmmcli.batch.summary import variance_shares
from lmmcli.errors import printable
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.overview.exhibit import Exhibit, by_result, term_heading
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.compose.style import Style
from lmmcli.spec.tables import RESPONSE_CORRELATIONS
from lmmcli.tables import length, records

_QUANTILES = {"Min.": 0, "Lower quartile": 0.25, "Median": 0.5, "Upper quartile": 0.75, "Max.": 1}
_MOST_IN_MATRIX = 24  # responses


def of_variances(results: Results, style: Style) -> Iterator[Exhibit]:
    """Yield each result's shares, or for a screen their distribution. Without random terms there are none."""
    shares = [variance_shares(result.tables) for result in results.results]
    terms = list(dict.fromkeys(term for share in shares for term in share))
    terms.sort(key=lambda term: (term == "Residual", term.count(":")))
    if len(terms) < 2:
        return
    headings = [term_heading(term, style) for term in terms]
    if not is_screen(len(shares)):
        texts = [[f"{share[term]:.1%}" if term in share else "" for term in terms] for share in shares]
        yield Exhibit("variances", [by_result(results, style, "Shares of the variance", headings, texts)])
        return
    rows = []
    for term, heading in zip(terms, headings):
        values = np.array([share[term] for share in shares if term in share])
        quantiles = [f"{value:.1%}" for value in np.quantile(values, list(_QUANTILES.values()))]
        rows.append((printable(heading), f"{len(values):,}", f"{np.count_nonzero(values == 0):,}", *quantiles))
    header = ["Term", "Results", "With a share of zero", *_QUANTILES]
    numeric = [False] + [True] * (len(header) - 1)
    yield Exhibit("variances", [TextTable("Shares of the variance, over the results", header, rows, numeric, [])])


def of_correlations(results: Results, style: Style) -> Iterator[Exhibit]:
    table = results.overall.get(RESPONSE_CORRELATIONS.name, {})
    if not length(table):
        return
    responses = list(dict.fromkeys(result.response for result in results.results))
    if len(responses) > _MOST_IN_MATRIX:
        yield Exhibit("further", [grid(View(RESPONSE_CORRELATIONS, table), style)])
        return
    matrix = np.eye(len(responses))
    for row in records(table):
        i, j = responses.index(row["response"]), responses.index(row["response2"])
        matrix[i, j] = matrix[j, i] = row["correlation"]
    names = [style.labels(response) for response in responses]
    cells = [
        Cell(f"{i + 1}. {names[i]}", str(j + 1), float(matrix[i, j])) for i, j in zip(*np.tril_indices(len(names)))
    ]
    fewest, most = min(table["n"]), max(table["n"])
    note = f"Pearson's, over the {fewest:,}{f' to {most:,}' if most > fewest else ''} rows that both have."
    title = RESPONSE_CORRELATIONS.title
    square = pivoted(title, "Response", cells, [note], of=RESPONSE_CORRELATIONS)._replace(decimals=2)
    plot = correlation_plot("heat_map", title, title, names, matrix)
    yield Exhibit("further", [grid(square, style)], plot._replace(caption=f"{note} {plot.caption}"), plot_has_all=True)
