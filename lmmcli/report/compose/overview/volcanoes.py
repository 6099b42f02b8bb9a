"""The pictures of the overview: heat maps of a few results, and volcano plots of very many."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.means.differences.tables import DIFFERENCES
from lmmcli.analyses.means.lsmeans.tables import LSMEANS
from lmmcli.analyses.plots.marks import ACCENT, GREY, points
from lmmcli.analyses.summary.tables import COEFFICIENTS
from lmmcli.batch.effects import term_sizes
from lmmcli.batch.results import Result, Results
from lmmcli.plots import Panel, Plot, Series
from lmmcli.report.compose.overview.tests import (
    Tests,
    cell_text,
    effect_sizes,
    meaning_of_stars,
    name_of_statistic,
    tests_of,
)
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.significance import P_COLUMNS, deciding_p, name_of_deciding_p
from lmmcli.tables import is_null, records

_MOST_TERMS = 12  # across a heat map
_MOST_VOLCANOES = 6
_MOST_NAMED = 8  # points of a volcano
_SMALLEST_P = 1e-300  # a p that has underflowed is drawn here


class _Point(NamedTuple):
    result: str
    effect: float
    p: float
    deciding_p: float | None  # adjusted, where the table has that


class _Volcano(NamedTuple):
    title: str
    axis: str
    decided_by: str  # the p that colours a point, in words


_Found = Iterator[tuple[_Volcano, _Point]]


def overview_plots(results: Results) -> list[Plot]:
    if len(results.results) == 1:
        return []
    fixed = tests_of(results, "fixed")
    if is_screen(len(results.results)):
        return _volcanoes(results, fixed)
    return list(_heat_maps(results, fixed))


def _heat_maps(results: Results, fixed: Tests) -> Iterator[Plot]:
    terms = fixed.terms[:_MOST_TERMS]
    if not terms:
        return
    cut = f" The first {len(terms)} of {len(fixed.terms)} terms." if len(terms) < len(fixed.terms) else ""
    cells = {}
    for i, of_result in enumerate(fixed.cells):
        for j, term in enumerate(terms):
            row = of_result.get(term)
            if row and row["kept"] is not False and not is_null(row["statistic"]):
                cells[i, j] = (math.log(max(row["statistic"], 1)), cell_text(row, fixed.p_column))
    caption = f"Darker is larger, on a log scale. {meaning_of_stars(fixed.p_column)}{cut}"
    if cells:
        yield _heat_map(results, f"{name_of_statistic(results)} of each fixed term", caption, terms, cells)

    terms, sizes = effect_sizes(results, fixed)
    terms = terms[:_MOST_TERMS]
    cells = {}
    for i, size in enumerate(sizes):
        cells |= {(i, j): (size[term], f"{size[term]:.2f}") for j, term in enumerate(terms) if term in size}
    caption = "The typical difference between a term's effects, in residual standard deviations."
    if cells:
        yield _heat_map(results, "Effect size d-tilde of each fixed term", caption, terms, cells)


def _heat_map(
    results: Results, title: str, caption: str, terms: list[str], cells: dict[tuple[int, int], tuple[float, str]]
) -> Plot:
    """Return a heat map of results by terms. `cells` has the shade and the text at each result and term."""
    rows, columns = np.array(list(cells)).T
    shades = np.array([shade for shade, _ in cells.values()])
    panel = Panel(
        None,
        [Series("cells", rows, columns, shade=shades)],
        categories=[result.title for result in results.results],
        marks=tuple((i, j, text) for (i, j), (_, text) in cells.items()),
        columns=terms,
    )
    return Plot("heat_map", None, title, "", "", [panel], caption, sideways=True)


def _volcanoes(results: Results, fixed: Tests) -> list[Plot]:
    """Return volcano plots of the differences that the spec asks for.

    Without any, they show the terms that have LS-means, or else the coefficients.
    """
    by_volcano: dict[_Volcano, list[_Point]] = {}
    for source in (_differences(results), _terms(results, fixed), _coefficients(results)):
        for volcano, point in source:
            if not is_null(point.effect) and not is_null(point.p):
                by_volcano.setdefault(volcano, []).append(point)
        if by_volcano:
            break
    alpha = 1 - results.spec.confidence
    return [_volcano(volcano, found, alpha) for volcano, found in list(by_volcano.items())[:_MOST_VOLCANOES]]


def _differences(results: Results) -> _Found:
    for result in results.results:
        for row in records(result.tables.get(DIFFERENCES.name, {})):
            title = ", ".join(filter(None, [f"{row['term']}: {row['contrast']}", row["by"], row["at"], row["name"]]))
            yield _of_row(result, row, title, "Difference")


def _coefficients(results: Results) -> _Found:
    for result in results.results:
        for row in records(result.tables.get(COEFFICIENTS.name, {})):
            if row["term"] != "(Intercept)":
                yield _of_row(result, row, row["term"], "Coefficient")


def _of_row(result: Result, row: dict[str, float], title: str, axis: str) -> tuple[_Volcano, _Point]:
    volcano = _Volcano(title, axis, name_of_deciding_p([column for column in P_COLUMNS if column in row]))
    return volcano, _Point(result.title, row["estimate"], row["p"], deciding_p(row)[1])


def _terms(results: Results, fixed: Tests) -> _Found:
    if not any(LSMEANS.name in result.tables for result in results.results):
        return
    for result, tests in zip(results.results, fixed.cells):
        sizes = term_sizes(result)
        for term in fixed.terms:
            if term in sizes and term in tests:
                point = _Point(result.title, sizes[term].value, tests[term]["p"], tests[term][fixed.p_column])
                yield _Volcano(term, sizes[term].measure, name_of_deciding_p([fixed.p_column])), point


def _volcano(volcano: _Volcano, found: list[_Point], alpha: float) -> Plot:
    x = np.array([point.effect for point in found])
    y = -np.log10(np.maximum([point.p for point in found], _SMALLEST_P))
    significant = np.array([point.deciding_p for point in found], float) < alpha
    series = [points(x[~significant], y[~significant], GREY), points(x[significant], y[significant], ACCENT)]
    named = [i for i in np.argsort(-y, kind="stable")[:_MOST_NAMED].tolist() if significant[i]]
    panel = Panel(None, series, marks=tuple((float(x[i]), float(y[i]), found[i].result) for i in named))
    caption = f"In colour: the {significant.sum():,} of {len(found):,} with {volcano.decided_by} < {alpha:.4g}."
    return Plot("volcano", volcano.title, volcano.title, volcano.axis, "-log10 p", [panel], caption)
