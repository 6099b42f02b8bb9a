"""Volcano plots of very many results."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.means.differences.tables import DIFFERENCES
from lmmcli.analyses.means.lsmeans.tables import LSMEANS
from lmmcli.analyses.plots.marks import ACCENT, GREY, points
from lmmcli.analyses.summary.tables import COEFFICIENTS
from lmmcli.batch.effects import term_sizes
from lmmcli.batch.results import Result, Results
from lmmcli.plots import Panel, Plot
from lmmcli.report.compose.overview.tests import (
    Tests,
    tests_of,
)
from lmmcli.report.significance import P_COLUMNS, deciding_p, name_of_deciding_p
from lmmcli.tables import is_null, records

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


def volcanoes(results: Results) -> list[Plot]:
    """Return volcano plots of the differences that the spec asks for.

    Without any, they show the terms that have LS-means, or else the coefficients.
    """
    by_volcano: dict[_Volcano, list[_Point]] = {}
    for source in (_differences(results), _terms(results, tests_of(results, "fixed")), _coefficients(results)):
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
