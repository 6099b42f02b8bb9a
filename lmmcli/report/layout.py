"""What a report for people shows, and in which order. Such reports differ only in how they draw it.

`only` is the tables that the user asked for: they are shown in full, and nothing else is. Otherwise a table is cut to
`most` rows.
"""

from collections.abc import Collection, Iterator
from typing import Any

from lmmcli.analyses.summary import FIT
from lmmcli.batch.results import Result, Results
from lmmcli.errors import printable
from lmmcli.inference.registry import title_of_tests
from lmmcli.report.grid import Grid, grid
from lmmcli.report.overview import overview_grids
from lmmcli.spec.tables import STATUS, SUMMARY, TABLES, WARNINGS
from lmmcli.tables import Table, is_null, length, records

_MANY = 100  # results, up to which a report shows all in detail
_DETAILED_OF_MANY = 30


def n_detailed(n_results: int) -> int:
    return n_results if n_results <= _MANY else _DETAILED_OF_MANY


def detailed(results: Results, only: Collection[str]) -> list[Result]:
    """The results that get a section."""
    return results.results if only else results.results[: n_detailed(len(results.results))]


def overall_grids(results: Results, only: Collection[str], most: int | None) -> Iterator[Grid]:
    """The tables that span results, which come before the sections."""
    for name, table in results.tables.items():
        if only:
            if name in only:
                yield _grid(results, name, table, None)
        elif name == SUMMARY.name:
            yield from overview_grids(results, table)
        elif length(table):
            yield _grid(results, name, table, most)
    for name in (STATUS.name, WARNINGS.name):
        if name in only:
            yield _grid(results, name, results.long_table(name), None)


def result_grids(results: Results, result: Result, only: Collection[str], most: int | None) -> Iterator[Grid]:
    """The tables of one section. `facts` stands in for the table `fit`."""
    for name, table in result.tables.items():
        if only:
            if name in only:
                yield _grid(results, name, table, None)
        elif name != FIT.name and length(table):
            yield _grid(results, name, table, most)


def _grid(results: Results, name: str, table: Table, most: int | None) -> Grid:
    spec = results.provenance["spec"]
    levels = set(table.get("confidence", ())) or {spec["confidence"]}
    limits = "limits at each row's confidence"
    if len(levels) == 1:
        limits = f"{100 * levels.pop():g}% limits"
        table = {column: values for column, values in table.items() if column != "confidence"}
    tests = title_of_tests(spec["ddf"], spec["standard_errors"])
    return grid(TABLES[name], table, most, ddf=tests, limits=limits)


def facts(result: Result) -> list[tuple[str, str]]:
    """The table `fit`, as labelled lines."""
    (fit,) = records(result.tables[FIT.name])
    lines = {"Model": fit["formula"]}
    if fit["residual_pattern"] != "independent":
        lines["Residuals"] = fit["residual_pattern"]
    lines["Rows"] = f"{fit['n_obs']:,} used"
    if fit["n_dropped"]:
        lines["Rows"] += f", {fit['n_dropped']:,} dropped"
    lines["Method"] = f"{fit['method'].upper()}; {title_of_tests(fit['ddf'], fit['standard_errors'])}"
    if "n_clusters" in fit:
        lines["Clusters"] = f"{fit['n_clusters']:,} ({fit['cluster']})"
    if "n_copies" in fit:
        lines["Fit"] = f"pooled over {fit['n_copies']:,} imputed copies of those rows, by Rubin's rules"
    else:
        lines["Fit"] = f"-2 log likelihood {fit['minus2loglik']:.2f}, AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}"
    if fit["singular"]:
        lines["Fit"] += ", singular"
    lines["Explained"] = _explained(fit)
    return [(label, printable(text)) for label, text in lines.items() if text]


def _explained(fit: dict[str, Any]) -> str:
    if "|" in fit["formula"]:
        shares = {"ICC": fit["icc"], "R2 marginal": fit["r2_marginal"], "R2 conditional": fit["r2_conditional"]}
    else:
        shares = {"R2": fit["r2_marginal"]}
    return ", ".join(f"{label} {share:.3f}" for label, share in shares.items() if not is_null(share))
