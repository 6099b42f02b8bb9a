"""The table `summary` as people see it: results down, terms across, and a p in each cell."""

import math
from collections.abc import Iterator
from typing import Any

from lmmcli.batch.results import Result, Results
from lmmcli.batch.summary import variance_shares
from lmmcli.errors import plural, printable
from lmmcli.report.grid import Grid
from lmmcli.report.numbers import p_value
from lmmcli.spec.tables import SUMMARY
from lmmcli.tables import Table, is_null, records

Row = dict[str, Any]
_MOST_RESULTS = 200
_REMOVED = "-"


def overview_grids(results: Results, summary: Table) -> Iterator[Grid]:
    """One for the fixed terms, then one for any random terms' tests, and one for their shares of the variance."""
    rows = records(summary)
    shown = results.results
    notes = []
    if len(shown) > _MOST_RESULTS:
        shown = _by_smallest_p(shown, rows)[:_MOST_RESULTS]
        notes.append(f"The {_MOST_RESULTS} results with the smallest p. `--table summary` has all.")
    title = f"Summary of {plural(len(results.results), 'result')}"
    if results.n_failed:
        title += f", {results.n_failed:,} failed"
    fixed = _with_remarks(_terms_grid(title, "fixed", rows, shown), shown)
    yield fixed._replace(notes=fixed.notes + notes)
    if "random" in summary["kind"]:
        yield _terms_grid("Summary", "random", rows, shown)
    shares = [variance_shares(result.tables) for result in shown]
    if any(len(of_result) > 1 for of_result in shares):
        yield _shares_grid(shown, shares)


def _shares_grid(shown: list[Result], shares: list[dict[str, float]]) -> Grid:
    terms = sorted(
        dict.fromkeys(term for of_result in shares for term in of_result), key=lambda term: term == "Residual"
    )
    lines = []
    for result, of_result in zip(shown, shares):
        texts = [f"{of_result[term]:.1%}" if term in of_result else "" for term in terms]
        lines.append((printable(result.title), *texts))
    header = ["response", *map(printable, terms)]
    return Grid(SUMMARY.name, "Summary: shares of the variance", header, lines, [False] + [True] * len(terms), [])


def _by_smallest_p(results: list[Result], rows: list[Row]) -> list[Result]:
    """Results without any p come last."""
    smallest: dict[tuple[str, str | None], float] = {}
    for row in rows:
        if not is_null(row["p"]):
            key = (row["response"], row["by"])
            smallest[key] = min(row["p"], smallest.get(key, math.inf))
    return sorted(results, key=lambda result: smallest.get((result.response, result.where), math.inf))


def _with_remarks(grid: Grid, shown: list[Result]) -> Grid:
    """Adds a column that says which results failed or have warnings, if any do."""
    remarks = [_remark(result) for result in shown]
    if not any(remarks):
        return grid
    rows = [(*row, remark) for row, remark in zip(grid.rows, remarks)]
    return grid._replace(header=[*grid.header, "notes"], rows=rows, numeric=[*grid.numeric, False])


def _remark(result: Result) -> str:
    if result.error:
        return "failed"
    return ", ".join(dict.fromkeys(warning.code for warning in result.warnings))


def _terms_grid(title: str, kind: str, rows: list[Row], shown: list[Result]) -> Grid:
    rows = [row for row in rows if row["kind"] == kind]
    column = "p" if all(is_null(row.get("p_across")) for row in rows) else "p_across"
    cells = {(row["response"], row["by"], row["term"]): _cell(row, column) for row in rows}
    remaining = {row["term"] for row in rows if row["kept"] is not False}
    by_order = sorted(dict.fromkeys(row["term"] for row in rows), key=lambda term: term.count(":"))
    terms = [term for term in by_order if term in remaining]
    gone = [term for term in by_order if term not in remaining]
    notes = []
    if _REMOVED in cells.values():
        notes.append("A dash marks a term that `step` removed.")
    if gone:
        notes.append(printable(f"Removed from every model: {', '.join(gone)}."))
    lines = []
    for result in shown:
        texts = [cells.get((result.response, result.where, term), "") for term in terms]
        lines.append((printable(result.title), *texts))
    header = ["response", *map(printable, terms)]
    numeric = [False] + [True] * len(terms)
    return Grid(SUMMARY.name, f"{title}: {column} of each {kind} term", header, lines, numeric, notes)


def _cell(row: Row, column: str) -> str:
    if row["kept"] is False:
        return _REMOVED
    return "" if is_null(row[column]) else p_value(row[column])
