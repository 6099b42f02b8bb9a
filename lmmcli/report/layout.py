"""Arrange results as titled grids of text. The text and HTML reports differ only in how they draw those."""

import statistics
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from lmmcli.batch.results import Result, Results
from lmmcli.errors import plural, printable
from lmmcli.report.formats import column_text, decimals_for, p_value
from lmmcli.tables import Table, as_list, is_null, length, records

DETAILED = 30  # results that a report shows in full, once there are more than MANY
MANY = 100
_GRID_ROWS = 200

_DDF = {
    "satterthwaite": "Satterthwaite df",
    "kenward-roger": "Kenward-Roger df and standard errors",
    "kenward-roger-linear": "Kenward-Roger (linear) df and standard errors",
    "residual": "residual df",
    "asymptotic": "asymptotic tests, without df",
}
_TITLES = {
    "variables": "Variables",
    "variance": "Variance components",
    "coefficients": "Coefficients ({ddf}; {limits})",
    "step_random": "Step-down of random terms (likelihood ratio tests)",
    "step_fixed": "Step-down of fixed terms ({ddf})",
    "anova": "ANOVA ({ddf})",
    "lsmeans": "LS-means ({ddf}; {limits})",
    "differences": "Differences of LS-means ({ddf}; {limits})",
    "slices": "Tests that all levels are equal ({ddf})",
    "contrasts": "Contrasts ({ddf}; {limits})",
    "ranova": "Random terms (likelihood ratio tests; p_mixture allows for the boundary)",
    "variance_f": "Random terms (F tests)",
    "compare": "Models compared",
    "confint": "Confidence intervals ({limits})",
    "simulation": "Simulated rejection rates ({limits})",
    "random_effects": "Predicted random effects ({limits})",
    "diagnostics": "Diagnostics",
    "residual_summary": "Pearson residuals",
    "residuals": "Residuals",
    "subjects": "Subjects",
    "matrices": "Matrices",
    "checks": "Checks",
    "summary": "Summary",
    "response_correlations": "Correlations between responses",
}
_HIDDEN = ("cell", "level1", "level2")
# Columns that move into the title when all rows have the same value.
_IN_TITLE = {
    "type": "",
    "adjust": "adjustment: {}",
    "n_tests": "tests per family: {}",
    "alternative": "alternative: {}",
    "margin": "margin: {:g}",
    "method": "method: {}",
}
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


def grid(name: str, title: str, table: Table, most: int | None = None) -> Grid:
    """Columns without any value are left out, and reasons and messages become notes."""
    total, notes = length(table), []
    columns = {key: as_list(column[:most]) for key, column in table.items() if key not in _HIDDEN}
    if most and total > most:
        notes.append(f"The first {most:,} of {total:,} rows. The CSV and JSON formats have them all.")
    if name == "diagnostics":
        flagged = [row for row in records(table) if row["flagged"]]
        notes += [
            printable(f"{row['check']}{' of ' + row['of'] if row['of'] else ''}: {row['message']}") for row in flagged
        ]
        notes += ["A check without a p had too little to go on."] * any(map(is_null, columns["p"]))
        del columns["message"]
    if name != "compare":
        notes += [f"Empty rows: {note}." for note in dict.fromkeys(columns.pop("note", ())) if note]
    if "letters" in columns:
        notes.append("Within a term and slice, means that share a letter do not differ.")
    constant = {key: columns.pop(key)[0] for key in _IN_TITLE if title and len(set(columns.get(key, ()))) == 1}
    details = [_IN_TITLE[key].format(x) for key, x in constant.items() if x not in ("two-sided", 0) and key != "type"]
    title = (
        (f"Type {'I' * constant['type']} " if "type" in constant else "") + title + "".join(f"; {x}" for x in details)
    )
    columns = {key: column for key, column in columns.items() if not all(map(is_null, column))}
    # Estimates and limits are shown to the precision of their standard errors.
    errors = [x for x in columns.get("std_error", ()) if not is_null(x) and x] if name != "variance" else []
    largest = [max((abs(x) for x in columns.get("estimate", ()) if not is_null(x)), default=0.0)]
    shared = decimals_for(errors) if errors and largest[0] < 1e13 else None
    texts = [
        column_text(key, column, shared if errors and key in _ON_ONE_SCALE else _decimals(name, column))
        for key, column in columns.items()
    ]
    numeric = [
        any(isinstance(x, int | float) and not isinstance(x, bool) for x in column) for column in columns.values()
    ]
    return Grid(name, title, [printable(key) for key in columns], list(zip(*texts)), numeric, notes)


def _decimals(name: str, column: list[Any]) -> int | None:
    sizes = [abs(x) for x in column if isinstance(x, float) and not is_null(x)]
    if name in ("residuals", "subjects", "residual_summary", "diagnostics") and sizes:
        return decimals_for([statistics.median(sizes)])
    return (
        None
        if name in ("variance", "variables", "matrices", "confint")
        else decimals_for([x for x in sizes if x > 1e-3 * max(sizes)], 3 if len(sizes) > 1 else 4)
    )


def facts(result: Result) -> list[tuple[str, str]]:
    """The `fit` table, as labelled lines."""
    fit = records(result.tables["fit"])[0]
    shares = [
        (label, fit[key])
        for label, key in (("ICC", "icc"), ("R2 marginal", "r2_marginal"), ("R2 conditional", "r2_conditional"))
    ]
    shares = shares if "|" in fit["formula"] else [("R2", fit["r2_marginal"])]
    lines = [
        ("Model", fit["formula"]),
        *[("Residuals", fit["residual_pattern"])] * (fit["residual_pattern"] != "independent"),
        ("Rows", f"{fit['n_obs']:,} used" + f", {fit['n_dropped']:,} dropped" * bool(fit["n_dropped"])),
        ("Method", f"{fit['method'].upper()}; {_DDF[fit['ddf']]}"),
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
        if name in only if only else name != "fit" and length(table):
            title = _TITLES.get(name, name).format(
                ddf=_DDF[spec["ddf"]], limits=f"{100 * spec['confidence']:g}% limits"
            )
            yield grid(name, title, table, None if only else most)


def overall_grids(results: Results, only: Collection[str], most: int | None) -> Iterator[Grid]:
    for name, table in results.tables.items():
        if name == "summary" and not only:
            yield from _summary_grids(results, table)
        elif name in only if only else length(table):
            yield grid(name, _TITLES[name], table, None if only else most)
    for name in ("status", "warnings"):
        if name in only:
            yield grid(name, name.capitalize(), results.long_table(name))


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
