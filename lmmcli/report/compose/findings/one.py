"""The findings of one result."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmcli.analyses.account import Run, distinct, joined
from lmmcli.analyses.dropout.account import NAMES_OF_ASSUMPTIONS, main_rows
from lmmcli.analyses.means.differences.visits import by_request
from lmmcli.batch.results import Result, Results
from lmmcli.report.compose.accounts import account_of
from lmmcli.report.compose.comparisons import Comparison, comparisons_of
from lmmcli.report.compose.findings.wording import DOUBTS, of_comparison, on_link, p_text, with_limits
from lmmcli.report.compose.style import Style
from lmmcli.report.numbers import column_texts
from lmmcli.report.significance import deciding_p
from lmmcli.tables import is_null, records

_Row = dict[str, Any]
_MOST_COMPARISONS = 3  # of one request, that get a sentence each
_MOST_TERMS = 4
_MEANS = ("estimate", "lower", "upper")
_BACK = ("back_estimate", "back_lower", "back_upper")


def findings_of_one(results: Results, style: Style) -> Iterator[str]:
    (result,) = results.results
    if result.error:
        return
    contrasts, differences = comparisons_of(result, results.spec.confidence, style)
    yield from (of_comparison(one, results, result, style) for one in contrasts[: 2 * _MOST_COMPARISONS])
    named = [one.row for one in contrasts]
    for rows in by_request([one.row for one in differences]):
        if not any(row is other for row in rows for other in named):
            request = [
                one for one in differences if (one.row["name"], one.row["term"]) == (rows[0]["name"], rows[0]["term"])
            ]
            yield from _of_request(request, results, result, style)
    compared = {name for one in differences for name in one.row["term"].split(":")}
    yield from _of_terms(results, result, compared, style)
    yield from _of_sensitivity(results, result, style)
    run = Run(results.spec, result.tables, result.slices)
    for name, options in results.spec.chosen_analyses().items():
        yield from account_of(name, run, options).findings
    doubts = distinct(DOUBTS.get(warning.code, "") for warning in result.warnings)
    checks = [row["check"].replace("_", " ") for row in records(result.tables.get("diagnostics", {})) if row["flagged"]]
    if checks:
        doubts.append(f"the checks flag {joined(checks)}")
    if doubts:
        yield f"Caution: {'; '.join(doubts)}."


def _of_request(request: list[Comparison], results: Results, result: Result, style: Style) -> Iterator[str]:
    """Yield a sentence for each of a few differences. Of many, count the significant ones, and word the main ones."""
    shown = request
    if len(request) > _MOST_COMPARISONS:
        n_significant = sum(one.is_significant for one in request)
        verb = "is" if n_significant == 1 else "are"
        term = style.labels(request[0].row["term"])
        yield f"Of the {len(request):,} comparisons of {term}, {n_significant or 'none'} {verb} significant."
        shown = [one for one in request if one.within == request[-1].within]
        if len(shown) > _MOST_COMPARISONS or request[-1].row.get("category"):
            shown = [max(request, key=lambda one: np.nan_to_num(abs(one.row["t"])))]
    shown = sorted(shown, key=lambda one: not one.is_significant)
    yield from (of_comparison(one, results, result, style) for one in shown)


def main_tests(result: Result) -> list[_Row]:
    """Return the ANOVA's tests of its highest type, at its first point."""
    rows = [row for row in records(result.tables.get("anova", {})) if deciding_p(row)[1] is not None]
    return [row for row in rows if row["type"] == max(one["type"] for one in rows) and row["at"] == rows[0]["at"]]


def _of_terms(results: Results, result: Result, compared: set[str], style: Style) -> Iterator[str]:
    """Yield sentences on the terms that no request compares. Beside a request, the other terms are only named."""
    alpha, labels = 1 - results.spec.confidence, style.labels
    tests = main_tests(result)
    factors = {row["term"]: set(row["term"].split(":")) for row in tests}
    interactions = [factors[row["term"]] for row in tests if row["p"] < alpha]
    tests = [row for row in tests if row["term"] not in compared]
    tests = [row for row in tests if not any(factors[row["term"]] < other for other in interactions)]
    clear = sorted((row for row in tests if (deciding_p(row)[1] or 0) < alpha), key=lambda row: row["p"])
    relevant = [row for row in tests if not compared or factors[row["term"]] & compared]
    worded = [row for row in clear if row in relevant][:_MOST_TERMS]
    for row in worded:
        is_part = any(factors[row["term"]] < other for other in factors.values())
        yield of_term(row, results, result, style, is_part)
    if others := [f"{labels(row['term'])} ({p_text(row, style)})" for row in clear if row not in worded]:
        yield f"{labels(result.response)} depends on {joined(others)}."
    unclear = [row for row in relevant if row not in clear]
    if plain := [f"{labels(row['term'])} ({p_text(row, style)})" for row in unclear if ":" not in row["term"]]:
        yield f"The data leave open whether {labels(result.response)} depends on {joined(plain)}."
    if crossed := [f"{labels(row['term'])} ({p_text(row, style)})" for row in unclear if ":" in row["term"]]:
        yield f"The data leave open whether there is an interaction {joined(crossed)}."


def of_term(test: _Row, results: Results, result: Result, style: Style, is_part: bool = False) -> str:
    """Return a sentence on a significant term: its extreme means, or its slope.

    A term that `is_part` of an interaction has no single slope.
    """
    labels, term, confidence = style.labels, test["term"], results.spec.confidence
    response, p = labels.of_result(result), p_text(test, style)
    compared = result.tables.get("differences", {}).get("term", ())
    first, *others = sorted(term.split(":"), key=lambda name: name not in compared)
    lead = f"{response} differs with {labels(term)} ({p})"
    if others:
        lead = f"The effect of {labels(first)} on {response} depends on {joined(map(labels, others))} ({p})"
    means = [
        row for row in _with_texts(result, "lsmeans", style) if row["term"] == term and not is_null(row["estimate"])
    ]
    means = [row for row in means if not (row["by"] or row["at"] or row["slope"] or row.get("category"))]
    if len(means) > 1:
        keys = _MEANS if is_null(means[0].get("back_estimate")) else _BACK
        scale = on_link(results) if keys == _MEANS and means[0].get("scale") == "link" else ""
        means = [
            row for row in means if row.get("scale") == means[0].get("scale") and not is_null(row[keys[0]])
        ] or means
        high, low = (
            f"{row['level']}, at "
            f"{with_limits([row['texts'][key] for key in keys], row.get('confidence') or confidence)}"
            for row in (extreme(means, key=lambda row: row[keys[0]]) for extreme in (max, min))
        )
        mean = "probability" if results.spec.distribution.response == "events" and not scale else "mean"
        return f"{lead}. The {mean}{scale} is highest for {high}, and lowest for {low}."
    slope = next((row for row in _with_texts(result, "coefficients", style) if row["term"] == term), None)
    if slope and not (others or is_part or is_null(slope["estimate"])):
        size = with_limits([slope["texts"][key] for key in _MEANS], confidence, p)
        rises = (slope["estimate"] > 0) != (results.spec.distribution.link == "inverse")
        return f"{response} {'rises' if rises else 'falls'} with {labels(term)}: the slope{on_link(results)} is {size}."
    return f"{lead}."


def _with_texts(result: Result, table: str, style: Style, rows: list[_Row] | None = None) -> list[_Row]:
    """Return the table's rows, or these of them, each with its estimates as the report prints them under `texts`."""
    rows = rows or [row for row in records(result.tables.get(table, {})) if not row.get("slope")]
    columns = {name: [row.get(name) for row in rows] for name in (*_MEANS, "std_error", *_BACK)}
    texts = column_texts(columns, "column", of_estimates=style.decimals)
    return [row | {"texts": dict(zip(columns, of_row))} for row, of_row in zip(rows, zip(*texts))]


def _of_sensitivity(results: Results, result: Result, style: Style) -> Iterator[str]:
    options = results.spec.chosen_analyses().get("sensitivity")
    rows = records(result.tables.get("sensitivity", {}))
    if not (options and rows):
        return
    confidence = options.confidence or results.spec.confidence
    rows = [
        row for row in _with_texts(result, "", style, main_rows(rows, options)) if row["delta"] == options.first_delta
    ]
    for contrast in distinct(row["contrast"] for row in rows):
        tested = [row for row in rows if row["contrast"] == contrast and not is_null(row["p"])]
        if not tested:
            continue
        weakest = max(tested, key=lambda row: row["p"])
        n_significant = sum(row["p"] < 1 - confidence for row in tested)
        size = with_limits([weakest["texts"][key] for key in _MEANS], confidence, p_text(weakest, style))
        delta = f" and a delta of {options.first_delta:g}" if options.first_delta else ""
        under = f"under {NAMES_OF_ASSUMPTIONS[weakest['assume']]}{delta}"
        if len(tested) == 1:
            yield f"With dropout imputed {under}, {contrast} at the last time is {size}."
        else:
            count = "all" if n_significant == len(tested) else f"{n_significant or 'none'} of the"
            yield (
                f"With dropout imputed, {contrast} at the last time is significant under {count} {len(tested)} "
                f"assumptions. It is least clear {under}: {size}."
            )
