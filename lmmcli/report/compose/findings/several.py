"""The findings of several results."""

from collections.abc import Iterator
from typing import Any

from lmmcli.analyses.account import joined
from lmmcli.batch.results import Result, Results
from lmmcli.errors import listing, plural
from lmmcli.report.compose.findings.one import main_tests, of_term
from lmmcli.report.compose.findings.wording import DOUBTS, of_comparison
from lmmcli.report.compose.overview.comparisons import main_comparisons
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.compose.style import Style
from lmmcli.report.significance import deciding_p

_MOST_SENTENCES = 6  # on single comparisons
_MOST_TERMS = 3
_MOST_NAMED = 5


def findings_of_several(results: Results, style: Style) -> Iterator[str]:
    comparisons = {} if is_screen(len(results.results)) else main_comparisons(results, style)
    is_few = sum(map(len, comparisons.values())) <= _MOST_SENTENCES
    for name, by_result in comparisons.items():
        shown = by_result
        if not is_few:
            n_significant = sum(one.is_significant for one in by_result.values())
            yield f"{name} is significant in {n_significant or 'none'} of {plural(len(by_result), 'result')}."
            clearest = min(by_result, key=lambda position: by_result[position].p or 0)
            shown = {clearest: by_result[clearest]} if n_significant else {}
        yield from (of_comparison(one, results, results.results[i], style) for i, one in shown.items())
    if not comparisons:
        yield from _of_terms(results, style)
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


def _of_terms(results: Results, style: Style) -> Iterator[str]:
    by_term: dict[str, list[tuple[Result, dict[str, Any]]]] = {}
    for result in results.results:
        for row in main_tests(result):
            by_term.setdefault(row["term"], []).append((result, row))
    alpha = 1 - results.spec.confidence
    clear = {term: [one for one in tests if (deciding_p(one[1])[1] or 0) < alpha] for term, tests in by_term.items()}
    adjusted = "after adjustment across them" if results.spec.across else "without adjustment for their number"
    for term in sorted(by_term, key=lambda term: -len(clear[term]))[:_MOST_TERMS]:
        tests = by_term[term]
        count = f"{len(clear[term]) or 'none'} of {plural(len(tests), 'result')}"
        sentence = f"{style.labels(term)} is significant in {count}, {adjusted}."
        unclear = [style.labels.of_result(result) for result, row in tests if (deciding_p(row)[1] or 0) >= alpha]
        if clear[term] and 0 < len(unclear) <= _MOST_NAMED:
            sentence += f" The data leave it open for {joined(unclear)}."
        if clear[term]:
            result, row = min(clear[term], key=lambda one: one[1]["p"])
            is_part = any(set(term.split(":")) < set(other.split(":")) for other in by_term)
            sentence += f" The clearest case: {of_term(row, results, result, style, is_part)}"
        yield sentence
