"""The tests of several results: a grid with the results down and the terms across, or its heat map."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.account import distinct
from lmmcli.analyses.means.anova import tests_by_chi_square
from lmmcli.analyses.plots.marks import heat_map
from lmmcli.arrays import Array
from lmmcli.batch.effects import d_tilde
from lmmcli.batch.results import Result, Results
from lmmcli.plots import Plot
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.compose.methods import how_adjusted_across
from lmmcli.report.compose.overview.exhibit import Exhibit, by_result, term_heading
from lmmcli.report.compose.style import Style
from lmmcli.report.numbers import number
from lmmcli.report.significance import name_of_deciding_p
from lmmcli.spec.tables import SUMMARY
from lmmcli.tables import is_null, records

Row = dict[str, Any]
_MOST_TERMS = 12  # across a heat map
_STARS = {0.001: "***", 0.01: "**", 0.05: "*"}
_REMOVED = "-"
D_TILDE = (
    "The effect size d-tilde, as in the R package SensMixed, is the root mean square of the differences between a "
    "term's effects, in residual standard deviations."
)


class Tests(NamedTuple):
    """The rows of `summary` of one kind, with results down and terms across."""

    terms: list[str]  # those that some model has kept
    gone: list[str]
    cells: list[dict[str, Row]]  # for each result, by term
    p_column: str


def tests_of(results: Results, kind: str) -> Tests:
    return _tests(results, [row for row in records(results.overall[SUMMARY.name]) if row["kind"] == kind])


def name_of_statistic(results: Results) -> str:
    """Return what the tests of fixed terms show."""
    return "Chi-square" if tests_by_chi_square(results.spec, results.spec.chosen_analyses().get("anova")) else "F"


def tests_in(results: Results, *tables: str) -> Tests:
    """Return the F tests of these tables, side by side."""
    rows = []
    for result in results.results:
        for row in (row for table in tables for row in records(result.tables.get(table, {}))):
            rows.append(row | {"response": result.response, "by": result.where, "kept": None, "statistic": row["f"]})
    return _tests(results, rows)


def _tests(results: Results, rows: list[Row]) -> Tests:
    by_result: dict[tuple[str, str | None], dict[str, Row]] = {}
    for row in rows:
        by_result.setdefault((row["response"], row["by"]), {})[row["term"]] = row
    remaining = {row["term"] for row in rows if row["kept"] is not False}
    by_order = sorted(dict.fromkeys(row["term"] for row in rows), key=lambda term: term.count(":"))
    return Tests(
        terms=[term for term in by_order if term in remaining],
        gone=[term for term in by_order if term not in remaining],
        cells=[by_result.get((result.response, result.where), {}) for result in results.results],
        p_column="p" if all(is_null(row.get("p_across")) for row in rows) else "p_across",
    )


def of_fixed_terms(results: Results, style: Style) -> Iterator[Exhibit]:
    fixed = tests_of(results, "fixed")
    title = f"{name_of_statistic(results)} of each fixed term"
    table = _with_remarks(_tests_grid(results, style, title, fixed), results.results)
    if len(table.header) > 1:  # or it would only list the results
        statistics = [[_statistic(cells.get(term)) for term in fixed.terms] for cells in fixed.cells]
        shades = np.log(np.maximum(statistics, 1))
        yield _with_heat_map(table, shades, " ".join(["Darker is larger, on a log scale.", *table.notes]))

    terms, sizes = effect_sizes(results, fixed)
    if terms:
        texts = [[f"{size[term]:.2f}" if term in size else "" for term in terms] for size in sizes]
        headings = [term_heading(term, style) for term in terms]
        table = by_result(results, style, "Effect size d-tilde of each fixed term", headings, texts, D_TILDE)
        shades = np.array([[size.get(term, np.nan) for term in terms] for size in sizes])
        yield _with_heat_map(table, shades, "The typical difference between effects, in residual SDs.")


def _statistic(row: Row | None) -> float:
    """Return that of a cell, which is NaN without any text, and zero for a term that was removed."""
    if row and row["kept"] is False:
        return 0.0
    return np.nan if not row or is_null(row["statistic"]) else row["statistic"]


def _with_heat_map(table: TextTable, shades: Array, caption: str) -> Exhibit:
    n_terms = shades.shape[1]
    if n_terms > _MOST_TERMS or not np.isfinite(shades).any():
        return Exhibit("tests", [table])
    names = [row[0] for row in table.rows]
    panel = heat_map(names, table.header[1 : 1 + n_terms], shades, lambda i, j: table.rows[i][1 + j].strip())
    plot = Plot("heat_map", table.title, table.title, "", "", [panel], caption, sideways=True)
    return Exhibit("tests", [table], plot, plot_has_all=True)


def of_random_terms(results: Results, style: Style) -> Iterator[Exhibit]:
    scaling = tests_in(results, "scaling", "disagreement")
    if scaling.terms:
        table = _tests_grid(results, style, "Mixed assessor model: F of each term", scaling)
        note = "A term with the assessor is disagreement: the interaction that remains once scaling is taken out."
        reasons = distinct(row["note"] for cells in scaling.cells for row in cells.values() if is_null(row["f"]))
        empty = [f"Left empty: {reason}." for reason in reasons]
        yield Exhibit("tests", [table._replace(notes=[*table.notes, note, *empty])])
    random = tests_of(results, "random")
    if random.terms or random.gone:
        table = _tests_grid(results, style, "Chi-square of each random term", random)
        notes = ["These tests count scaling as disagreement. Those of the mixed assessor model do not."]
        yield Exhibit("variances", [table._replace(notes=table.notes + notes) if scaling.terms else table])


def _tests_grid(results: Results, style: Style, title: str, tests: Tests) -> TextTable:
    texts = [[cell_text(cells.get(term), tests.p_column) for term in tests.terms] for cells in tests.cells]
    notes = [meaning_of_stars(tests.p_column)] if tests.terms else []
    if tests.p_column == "p_across":
        notes += how_adjusted_across(results)
    if any(_REMOVED in cells for cells in texts):
        notes.append("A dash marks a term that was removed from the model.")
    if tests.gone:
        notes.append(f"Removed from every model: {', '.join(tests.gone)}.")
    aligned = [[with_room_for_stars(text) for text in cells] for cells in texts]
    headings = [term_heading(term, style) for term in tests.terms]
    return by_result(results, style, title if tests.terms else "Results", headings, aligned, *notes)


def effect_sizes(results: Results, fixed: Tests) -> tuple[list[str], list[dict[str, float]]]:
    """Return the terms that have a d-tilde, and each result's values.

    It is the custom for a sensory panel: several attributes, with a random effect of who scores them.
    """
    has_several_responses = len({result.response for result in results.results}) > 1
    if not has_several_responses or results.spec.weights or not results.spec.attempts()[0].formula.random:
        return [], []
    sizes = [d_tilde(result) for result in results.results]
    return [term for term in fixed.terms if any(term in size for size in sizes)], sizes


def meaning_of_stars(p_column: str) -> str:
    levels = ", ".join(f"{stars} below {level}" for level, stars in reversed(_STARS.items()))
    return f"Stars give the {name_of_deciding_p([p_column])}: {levels}."


def cell_text(row: Row | None, p_column: str, decimals: int = 2) -> str:
    if row and row["kept"] is False:
        return _REMOVED
    if not row or is_null(row["statistic"]):
        return ""
    p = row[p_column]
    stars = "" if is_null(p) else next((stars for level, stars in _STARS.items() if p < level), "")
    statistic = row["statistic"]
    return (f"{statistic:z.{decimals}f}" if statistic < 1000 else number(statistic)) + stars


def with_room_for_stars(text: str) -> str:
    return text + " " * (3 - text.count("*")) if text else ""


def _with_remarks(shown: TextTable, results: list[Result]) -> TextTable:
    """Add a column that says which results failed or have warnings, if any do."""
    remarks = [_remark(result) for result in results]
    if not any(remarks):
        return shown
    rows = [(*row, remark) for row, remark in zip(shown.rows, remarks)]
    return shown._replace(header=[*shown.header, "Notes"], rows=rows, numeric=[*shown.numeric, False])


def _remark(result: Result) -> str:
    if result.error:
        return "failed"
    return ", ".join(dict.fromkeys(warning.code.replace("_", " ") for warning in result.warnings))
