"""The findings of several results."""

from collections.abc import Iterator
from typing import Any

from lmmcli.analyses.account import joined
from lmmcli.batch.results import Result, Results
from lmmcli.errors import listing, plural
from lmmcli.report.compose.comparisons import Comparison, comparisons_of
from lmmcli.report.compose.findings.one import of_sensitivity
from lmmcli.report.compose.findings.terms import is_clear, main_tests, of_term
from lmmcli.report.compose.findings.wording import DOUBTS, is_of_equivalence, of_comparison, succeeds
from lmmcli.report.compose.flags import flagged_results
from lmmcli.report.compose.overview.comparisons import main_comparisons
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.compose.style import Style

_MOST_SENTENCES = 6  # on single comparisons
_MOST_TERMS = 3
_MOST_WITH_DROPOUT = 3  # results, for each to get sentences on its sensitivity analysis
_MOST_NAMED = 5


def findings_of_several(results: Results, style: Style) -> Iterator[str]:
    comparisons = {} if is_screen(len(results.results)) else main_comparisons(results, style)
    is_few = sum(map(len, comparisons.values())) <= _MOST_SENTENCES
    for name, by_result in comparisons.items():
        shown = by_result
        if not is_few:
            successes = [position for position, one in by_result.items() if succeeds(one, results)]
            of_equivalence = is_of_equivalence(next(iter(by_result.values())))
            verdict = "shows equivalence" if of_equivalence else "is significant"
            yield f"{name} {verdict} in {len(successes) or 'none'} of {plural(len(by_result), 'result')}."
            shown = {}
            if successes and not of_equivalence:
                clearest = min(successes, key=lambda position: by_result[position].p or 0)
                shown = {clearest: by_result[clearest]}
        yield from (of_comparison(one, results, results.results[i], style) for i, one in shown.items())
    if comparisons:
        yield from _of_other_differences(results, comparisons, style)
    else:
        yield from _of_terms(results, style)
    if len(results.results) <= _MOST_WITH_DROPOUT:
        yield from (sentence for result in results.results for sentence in of_sensitivity(results, result, style))
    if results.n_failed:
        failed = [style.labels.of_result(result) for result in results.results if result.error]
        yield f"The fit failed for {listing(failed, _MOST_NAMED)}."
    for code, doubt in DOUBTS.items():
        if found := [one for one in results.results if any(warning.code == code for warning in one.warnings)]:
            who = (
                "all results"
                if len(found) == len(results.results)
                else listing(map(style.labels.of_result, found), _MOST_NAMED)
            )
            yield f"Caution: for {who}, {doubt}."
    if (flagged := [one.title for one in flagged_results(results)]) and not is_screen(len(results.results)):
        yield f"Caution: a check is flagged for {listing(map(style.labels, flagged), _MOST_NAMED)}."


def _of_other_differences(results: Results, main: dict[str, dict[int, Comparison]], style: Style) -> Iterator[str]:
    """Yield a count of the differences that are not among the main comparisons, such as those of earlier visits."""
    others = []
    for position, result in enumerate(results.results):
        worded = [by_result[position].row for by_result in main.values() if position in by_result]
        _, differences = comparisons_of(result, results.spec.confidence, style)
        places = {(row["name"], row.get("contrast"), row["by"], row["at"]) for row in worded}
        others += [
            one
            for one in differences
            if (one.row["name"], one.row["contrast"], one.row["by"], one.row["at"]) not in places
        ]
    if others and not any(map(is_of_equivalence, others)):
        count = sum(one.is_significant for one in others)
        verb = "are" if count > 1 else "is"
        yield f"Of the {plural(len(others), 'other difference')}, {count or 'none'} {verb} significant."


def _of_terms(results: Results, style: Style) -> Iterator[str]:
    by_term: dict[str, list[tuple[Result, dict[str, Any]]]] = {}
    for result in results.results:
        for row in main_tests(result):
            by_term.setdefault(row["term"], []).append((result, row))
    clear = {term: [one for one in tests if is_clear(one[1], results)] for term, tests in by_term.items()}
    is_adjusted = results.spec.across and results.spec.across.adjust != "none"
    adjusted = "after adjustment across them" if is_adjusted else "without adjustment for their number"
    terms = sorted(by_term, key=lambda term: (-len(clear[term]), -term.count(":")))
    for term in terms[:_MOST_TERMS]:
        tests = by_term[term]
        count = f"{len(clear[term]) or 'none'} of {plural(len(tests), 'result')}"
        sentence = f"{style.labels(term)} is significant in {count}, {adjusted}."
        unclear = [style.labels.of_result(result) for result, row in tests if not is_clear(row, results)]
        if clear[term] and 0 < len(unclear) <= _MOST_NAMED:
            sentence += f" The data leave it open for {joined(unclear)}."
        if clear[term]:
            result, row = min(clear[term], key=lambda one: one[1]["p"])
            sentence += f" The clearest case: {of_term(row, results, result, style)}"
        yield sentence
    if others := [f"{style.labels(term)} in {len(clear[term]):,}" for term in terms[_MOST_TERMS:] if clear[term]]:
        yield f"Also significant: {joined(others)} of the results."
