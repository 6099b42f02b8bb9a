"""The findings on the terms of the ANOVA."""

from collections.abc import Iterator
from typing import Any

from lmmcli.analyses.account import joined
from lmmcli.batch.results import Result, Results
from lmmcli.formula.terms import term_label
from lmmcli.report.compose.findings.wording import at_place, modelled, on_link, p_text, with_limits
from lmmcli.report.compose.style import Style
from lmmcli.report.numbers import column_texts
from lmmcli.report.significance import deciding_p
from lmmcli.tables import is_null, records

_Row = dict[str, Any]
_MOST_TERMS = 4  # that get a sentence each
MEANS = ("estimate", "lower", "upper")
_BACK = ("back_estimate", "back_lower", "back_upper")


def main_tests(result: Result) -> list[_Row]:
    """Return the ANOVA's tests of its highest type, at its first point."""
    rows = [row for row in records(result.tables.get("anova", {})) if deciding_p(row)[1] is not None]
    return [row for row in rows if row["type"] == max(one["type"] for one in rows) and row["at"] == rows[0]["at"]]


def is_clear(test: _Row, results: Results) -> bool:
    return (deciding_p(test)[1] or 0) < 1 - results.spec.confidence


def _columns(results: Results, result: Result) -> dict[str, set[str]]:
    """Return the columns of each tested term. One that lost a `by` column has those that its label spells."""
    of_formula = {
        term_label(term): {name for variable in term for name in variable.names}
        for term in results.spec.attempts()[0].formula.fixed.terms
    }
    return {row["term"]: of_formula.get(row["term"], set(row["term"].split(":"))) for row in main_tests(result)}


def _wider_terms(term: str, columns: dict[str, set[str]]) -> list[str]:
    """Return the other terms that have all its columns: its interactions, and its other powers."""
    return [other for other in columns if other != term and columns[term] <= columns[other]]


def _p_and_place(test: _Row, results: Results, result: Result, style: Style) -> str:
    """Return its p. A term that interacts with a covariate is tested at one value of that, which this names."""
    if test["at"]:
        return f"{p_text(test, style)}, at {style.labels(test['at'])}"
    columns = _columns(results, result)
    covariates = {row["name"] for row in records(result.tables["variables"]) if row["role"] == "covariate"}
    own = test["term"].split(":")
    partners = [part for other in _wider_terms(test["term"], columns) for part in other.split(":") if ":" in other]
    at_zero = [part for part in partners if part not in own and columns.get(part, {part}) <= covariates]
    place = f", where {joined(map(style.labels, at_zero))} is 0" if at_zero and test["type"] == 3 else ""
    return p_text(test, style) + place


def of_terms(results: Results, result: Result, compared: set[str], style: Style) -> Iterator[str]:
    """Yield sentences on the terms that no request compares. Beside a request, the other terms are only named."""
    tests, columns = main_tests(result), _columns(results, result)
    order = list(columns)
    significant = {row["term"] for row in tests if is_clear(row, results)}

    def gives_way(term: str) -> bool:
        """Return whether a significant term says more. Of two powers, the later speaks for both."""
        wider = [other for other in _wider_terms(term, columns) if other in significant]
        return any(
            columns[term] < columns[other] or term not in significant or order.index(other) > order.index(term)
            for other in wider
        )

    def named(rows: list[_Row]) -> str:
        return joined(f"{style.labels(row['term'])} ({_p_and_place(row, results, result, style)})" for row in rows)

    tests = [row for row in tests if row["term"] not in compared and not gives_way(row["term"])]
    relevant = [row for row in tests if not compared or set(row["term"].split(":")) & compared]
    clear = sorted((row for row in tests if row["term"] in significant), key=lambda row: row["p"])
    worded = [row for row in clear if row in relevant][:_MOST_TERMS]
    yield from (of_term(row, results, result, style) for row in worded)

    what = modelled(results, result, style, {}, is_transformed=True)
    if others := [row for row in clear if row not in worded]:
        yield at_place(f"{what} depends on {named(others)}.", style=style)
    unclear = [row for row in relevant if row not in clear]
    if plain := [row for row in unclear if ":" not in row["term"]]:
        yield f"The data leave open whether {what} depends on {named(plain)}."
    if crossed := [row for row in unclear if ":" in row["term"]]:
        yield f"The data leave open whether there is an interaction {named(crossed)}."


def of_term(test: _Row, results: Results, result: Result, style: Style) -> str:
    """Return a sentence on a significant term, with its extreme means or its slope."""
    labels, term = style.labels, test["term"]
    what, p = modelled(results, result, style, {}, is_transformed=True), _p_and_place(test, results, result, style)
    compared = result.tables.get("differences", {}).get("term", ())
    first, *others = sorted(term.split(":"), key=lambda name: name not in compared)
    sentence = f"{what} differs with {labels(term)} ({p})."
    if others:
        sentence = f"the effect of {labels(first)} on {what} depends on {joined(map(labels, others))} ({p})."
    slope = next((row for row in with_texts(result, "coefficients", style) if row["term"] == term), None)
    has_one_slope = not (others or _wider_terms(term, _columns(results, result)))
    if extremes := _extreme_means(term, results, result, style):
        sentence += f" {extremes}"
    elif slope and has_one_slope and not is_null(slope["estimate"]):
        size = with_limits([slope["texts"][key] for key in MEANS], results.spec.confidence, p)
        rises = (slope["estimate"] > 0) != (results.spec.distribution.link == "inverse")
        sentence = f"{what} {'rises' if rises else 'falls'} with {labels(term)}: the slope{on_link(results)} is {size}."
    return at_place(sentence, result.where, style=style)


def _extreme_means(term: str, results: Results, result: Result, style: Style) -> str | None:
    means = [row for row in with_texts(result, "lsmeans", style) if row["term"] == term]
    means = [row for row in means if not (row["by"] or row["at"] or row.get("category") or is_null(row["estimate"]))]
    if not means:
        return None
    keys = MEANS if is_null(means[0].get("back_estimate")) else _BACK
    means = [row for row in means if row.get("scale") == means[0].get("scale") and not is_null(row[keys[0]])]
    if len(means) < 2:
        return None
    is_on_link = keys == MEANS and means[0].get("scale", "link") == "link"
    what = modelled(results, result, style, means[0], is_transformed=is_on_link)
    scale = on_link(results) if is_on_link else ""
    subject = "The probability" if results.spec.distribution.response == "events" and not scale else "The mean"
    if results.spec.distribution.zeros or what != modelled(results, result, style, {}, is_transformed=True):
        subject += f" of {what}"
    offsets = [row for row in records(result.tables["variables"]) if row["role"] == "offset"]
    if offsets and means[0].get("scale") != "population":
        scale += " at " + joined(f"{style.labels(row['name'])} = {row['mean']:.5g}" for row in offsets)
    high, low = (
        f"{row['level']}, at "
        f"{with_limits([row['texts'][key] for key in keys], row.get('confidence') or results.spec.confidence)}"
        for row in (extreme(means, key=lambda row: row[keys[0]]) for extreme in (max, min))
    )
    return f"{subject}{scale} is highest for {high}, and lowest for {low}."


def with_texts(result: Result, table: str, style: Style, rows: list[_Row] | None = None) -> list[_Row]:
    """Return the table's rows, or these of them, each with its estimates as the report prints them under `texts`."""
    rows = rows or [row for row in records(result.tables.get(table, {})) if not row.get("slope")]
    columns = {name: [row.get(name) for row in rows] for name in (*MEANS, "std_error", *_BACK)}
    texts = column_texts(columns, "column", of_estimates=style.decimals)
    return [row | {"texts": dict(zip(columns, of_row))} for row, of_row in zip(rows, zip(*texts))]
