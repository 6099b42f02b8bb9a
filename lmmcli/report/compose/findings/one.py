"""The findings of one result."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.account import Run, distinct, joined
from lmmcli.analyses.dropout.account import NAMES_OF_ASSUMPTIONS, main_rows, restriction
from lmmcli.analyses.means.differences.visits import by_request
from lmmcli.batch.results import Result, Results
from lmmcli.report.compose.accounts import account_of
from lmmcli.report.compose.comparisons import Comparison, comparisons_of
from lmmcli.report.compose.findings.terms import MEANS, of_terms, with_texts
from lmmcli.report.compose.findings.wording import (
    DOUBTS,
    capitalised,
    is_of_equivalence,
    of_comparison,
    p_text,
    succeeds,
    with_limits,
)
from lmmcli.report.compose.style import Style
from lmmcli.tables import is_null, records

_MOST_COMPARISONS = 3  # of one request, that get a sentence each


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
    yield from of_terms(results, result, compared, style)
    yield from of_sensitivity(results, result, style)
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
        count = sum(succeeds(one, results) for one in request)
        verdict = "is significant" if count <= 1 else "are significant"
        if is_of_equivalence(request[0]):
            verdict = "shows equivalence" if count <= 1 else "show equivalence"
        term = style.labels(request[0].row["term"])
        yield f"Of the {len(request):,} comparisons of {term}, {count or 'none'} {verdict}."
        shown = [one for one in request if one.within == request[-1].within]
        if len(shown) > _MOST_COMPARISONS or request[-1].row.get("category"):
            shown = [max(request, key=lambda one: np.nan_to_num(abs(one.row["t"])))]
    shown = sorted(shown, key=lambda one: not succeeds(one, results))
    yield from (of_comparison(one, results, result, style) for one in shown)


def of_sensitivity(results: Results, result: Result, style: Style) -> Iterator[str]:
    options = results.spec.chosen_analyses().get("sensitivity")
    rows = records(result.tables.get("sensitivity", {}))
    if not (options and rows):
        return
    confidence = options.confidence or results.spec.confidence
    rows = [
        row for row in with_texts(result, "", style, main_rows(rows, options)) if row["delta"] == options.first_delta
    ]
    for contrast in distinct(row["contrast"] for row in rows):
        tested = [row for row in rows if row["contrast"] == contrast and not is_null(row["p"])]
        if not tested:
            continue
        weakest = max(tested, key=lambda row: row["p"])
        n_significant = sum(row["p"] < 1 - confidence for row in tested)
        size = with_limits([weakest["texts"][key] for key in MEANS], confidence, p_text(weakest, style))
        delta = f" and a delta of {options.first_delta:g}" if options.first_delta else ""
        under = f"under {NAMES_OF_ASSUMPTIONS[weakest['assume']]}{delta}"
        if len(tested) == 1:
            sentence = f"with dropout imputed {under}, {contrast} at the last time is {size}."
        else:
            count = f"{n_significant or 'none'} of the {len(tested)}"
            if n_significant == len(tested):
                count = "both" if len(tested) == 2 else f"all {len(tested)}"
            sentence = (
                f"with dropout imputed, {contrast} at the last time is significant under {count} assumptions. "
                f"It is least clear {under}: {size}."
            )
        sentence += restriction(Run(results.spec, result.tables, result.slices), options)
        yield (
            capitalised(sentence) if len(results.results) == 1 else f"For {style.labels.of_result(result)}, {sentence}"
        )
