"""Arrange results as titled grids of text. The text and HTML reports differ only in how they draw those."""

import statistics
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from lmmcli.analyses.summary import FIT
from lmmcli.batch.results import Result, Results
from lmmcli.errors import plural, printable
from lmmcli.inference.registry import DF_METHODS
from lmmcli.report.numbers import column_text, decimals_for, p_value
from lmmcli.spec.tables import STATUS, SUMMARY, TABLES, WARNINGS
from lmmcli.tables import Declaration, Table, as_list, is_null, is_number, length, records

DETAILED = 30  # results that a report shows in full, once there are more than MANY
MANY = 100
_GRID_ROWS = 200

_ON_ONE_SCALE = (
    "estimate",
    "std_error",
    "lower",
    "upper",
    "lower_adjusted",
    "upper_adjusted",
    "cond_sd",
    "coefficient",
)


class Grid(NamedTuple):
    name: str
    title: str
    header: list[str]
    rows: list[tuple[str, ...]]
    numeric: list[bool]
    notes: list[str]


def grid(declaration: Declaration, title: str, table: Table, most: int | None = None) -> Grid:
    """The first `most` rows. Columns without any value are left out, and reasons become notes."""
    columns = {name: as_list(column[:most]) for name, column in table.items() if name not in declaration.hidden}
    notes = []
    if most and length(table) > most:
        notes.append(f"The first {most:,} of {length(table):,} rows. The CSV and JSON formats have them all.")
    if declaration.note_is_footnote:
        reasons = dict.fromkeys(columns.pop("note", ()))
        notes += [f"Empty rows: {reason}." for reason in reasons if reason]
    if declaration.footnotes:
        notes += [printable(note) for note in declaration.footnotes(table)]
    for name, retitle in declaration.in_title.items():
        if len(set(columns.get(name, ()))) == 1:
            title = retitle(title, columns.pop(name)[0])
    columns = {name: column for name, column in columns.items() if not all(map(is_null, column))}
    decimals = _decimals(columns, declaration.rounding)
    texts = [column_text(name, column, decimals[name]) for name, column in columns.items()]
    numeric = [any(map(is_number, column)) for column in columns.values()]
    return Grid(declaration.name, title, [printable(name) for name in columns], list(zip(*texts)), numeric, notes)


def _decimals(columns: dict[str, list[Any]], rounding: str) -> dict[str, int | None]:
    """The decimals of each column, or None where each of its numbers is rounded by itself."""
    if rounding == "value":
        return dict.fromkeys(columns)
    decimals = {name: _column_decimals(column, rounding) for name, column in columns.items()}
    errors = [x for x in columns.get("std_error", ()) if not is_null(x) and x]
    if errors:  # estimates and limits are shown to the precision of their standard errors
        largest = max((abs(x) for x in columns.get("estimate", ()) if not is_null(x)), default=0.0)
        decimals |= dict.fromkeys(_ON_ONE_SCALE, decimals_for(errors) if largest < 1e13 else None)
    return decimals


def _column_decimals(column: list[Any], rounding: str) -> int | None:
    sizes = [abs(x) for x in column if isinstance(x, float) and not is_null(x)]
    if not sizes:
        return 0
    if rounding == "median":
        return decimals_for([statistics.median(sizes)])
    negligible = 1e-3 * max(sizes)
    return decimals_for([x for x in sizes if x > negligible], 3 if len(sizes) > 1 else 4)


def facts(result: Result) -> list[tuple[str, str]]:
    """The `fit` table, as labelled lines."""
    fit = records(result.tables[FIT.name])[0]
    shares = [
        (label, fit[key])
        for label, key in (("ICC", "icc"), ("R2 marginal", "r2_marginal"), ("R2 conditional", "r2_conditional"))
    ]
    shares = shares if "|" in fit["formula"] else [("R2", fit["r2_marginal"])]
    lines = [
        ("Model", fit["formula"]),
        *[("Residuals", fit["residual_pattern"])] * (fit["residual_pattern"] != "independent"),
        ("Rows", f"{fit['n_obs']:,} used" + f", {fit['n_dropped']:,} dropped" * bool(fit["n_dropped"])),
        ("Method", f"{fit['method'].upper()}; {DF_METHODS[fit['ddf']].title}"),
        (
            "Fit",
            f"-2 log likelihood {fit['minus2loglik']:.2f}, AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}"
            + ", singular" * fit["singular"],
        ),
        ("Explained", ", ".join(f"{label} {value:.3f}" for label, value in shares if not is_null(value))),
    ]
    return [(label, printable(text)) for label, text in lines if text]


def result_grids(results: Results, result: Result, only: Collection[str], most: int | None) -> Iterator[Grid]:
    spec = results.provenance["spec"]
    for name, table in result.tables.items():
        if name in only if only else name != FIT.name and length(table):
            title = TABLES[name].title.format(
                ddf=DF_METHODS[spec["ddf"]].title, limits=f"{100 * spec['confidence']:g}% limits"
            )
            yield grid(TABLES[name], title, table, None if only else most)


def overall_grids(results: Results, only: Collection[str], most: int | None) -> Iterator[Grid]:
    for name, table in results.tables.items():
        if name == SUMMARY.name and not only:
            yield from _summary_grids(results, table)
        elif name in only if only else length(table):
            yield grid(TABLES[name], TABLES[name].title, table, None if only else most)
    for declaration in (STATUS, WARNINGS):
        if declaration.name in only:
            yield grid(declaration, declaration.title, results.long_table(declaration.name))


def detailed(results: Results, only: Collection[str] = ()) -> list[Result]:
    return results.results if only or len(results.results) <= MANY else results.results[:DETAILED]


def _summary_grids(results: Results, table: Table) -> Iterator[Grid]:
    """Responses down and terms across: the fixed terms, and then any random ones."""
    rows, shown, notes = records(table), results.results, []
    if len(shown) > _GRID_ROWS:
        smallest = {(r["response"], r["by"]): r["p"] for r in sorted(rows, key=lambda r: -r["p"] if r["p"] < 1 else -1)}
        shown = sorted(shown, key=lambda result: smallest.get((result.response, result.where), 2))[:_GRID_ROWS]
        notes = [f"The {_GRID_ROWS} results with the smallest p. `--table summary` has all."]
    failed = sum(bool(result.error) for result in results.results)
    title = f"Summary of {plural(len(results.results), 'result')}" + f", {failed:,} failed" * bool(failed)
    fixed = _terms_grid(title, "fixed", rows, shown)
    remarks = ["failed" if r.error else ", ".join(dict.fromkeys(w.code for w in r.warnings)) for r in shown]
    if any(remarks):
        lines = [(*row, remark) for row, remark in zip(fixed.rows, remarks)]
        fixed = fixed._replace(header=[*fixed.header, "notes"], rows=lines, numeric=[*fixed.numeric, False])
    yield fixed._replace(notes=fixed.notes + notes)
    if "random" in table["kind"]:
        yield _terms_grid("Summary", "random", rows, shown)


def _terms_grid(title: str, kind: str, rows: list[dict[str, Any]], shown: list[Result]) -> Grid:
    rows = [row for row in rows if row["kind"] == kind]
    column = "p" if all(is_null(row.get("p_across")) for row in rows) else "p_across"
    cells = {
        (row["response"], row["by"], row["term"]): "-"
        if row["kept"] is False
        else ""
        if is_null(row[column])
        else p_value(row[column])
        for row in rows
    }
    remaining = {row["term"] for row in rows if row["kept"] is not False}
    ordered = sorted(dict.fromkeys(row["term"] for row in rows), key=lambda term: term.count(":"))
    terms, gone = [term for term in ordered if term in remaining], [term for term in ordered if term not in remaining]
    notes = ["A dash marks a term that `step` removed."] * ("-" in cells.values())
    notes += [printable(f"Removed from every model: {', '.join(gone)}.")] * bool(gone)
    lines = [(printable(r.title), *(cells.get((r.response, r.where, term), "") for term in terms)) for r in shown]
    header = ["response", *map(printable, terms)]
    return Grid(
        "summary", f"{title}: {column} of each {kind} term", header, lines, [False, *[True] * len(terms)], notes
    )
