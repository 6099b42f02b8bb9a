"""What a report says of differences, and how it shows them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from lmmcli.analyses.account import Account, Run, View, distinct, joined, requests_of, view, without
from lmmcli.analyses.means.anova import ANOVA
from lmmcli.analyses.means.differences.tables import DIFFERENCES, SLICES, DifferenceOptions, is_adjusted
from lmmcli.analyses.means.differences.visits import by_request, by_visit, contrast_names
from lmmcli.analyses.means.wording import (
    DIRECTIONS,
    as_typed,
    basis_of,
    how_averaged,
    name_of_ratio,
    of_random_levels,
    on_scale,
)
from lmmcli.analyses.references import adjusted_by
from lmmcli.inference.multiplicity import MOST_FOR_MVT
from lmmcli.tables import Table, is_null

_SAME_P = 1e-6  # relative: two routes to one test differ only by rounding
_STEPWISE = ("holm", "fdr")  # these have no limits of their own
_SCHEMES = {
    "pairs": "in pairs",
    "consecutive": "each with the one before",
    "mean": "each with their mean",
    "polynomial": "by orthogonal polynomials",
}
_D = (
    "The effect size d is a difference over the root of the total variance, random and residual, in the rows of all "
    "the levels that are compared with each other."
)


def account(run: Run, options: DifferenceOptions | tuple[DifferenceOptions, ...]) -> Account:
    requests = requests_of(options)
    sentences = of_random_levels(run, DIFFERENCES)
    for request in requests:
        sentences += [*_comparison(run, request), *_notes(run, request), *_tests_of_slices(run, request)]
    views = []
    for rows in by_request(run.rows(DIFFERENCES)):
        named = [request for request in requests if request.name == rows[0]["name"]]
        own = [request for request in named if request.term == rows[0]["term"]] or named
        notes = [*how_averaged(run, own), *of_random_levels(run, DIFFERENCES)]
        notes += [note for request in own for note in _notes(run, request)]
        if is_adjusted(rows) and any(row["adjust"] in _STEPWISE for row in rows):
            notes.append(
                "Holm's method and the false discovery rate have no limits: the adjusted ones are Bonferroni's."
            )
        views.append(by_visit(run, rows, distinct(notes)) or _differences(run, rows, distinct(notes)))
    return Account(distinct(sentences), [*views, _slices(run, requests)])


def _notes(run: Run, request: DifferenceOptions) -> Iterator[str]:
    yield from on_scale(run, request, "The means that are compared")
    if request.equivalence:
        yield _equivalence(request)
    if request.effect_size:
        yield _D


def _differences(run: Run, rows: list[dict[str, Any]], notes: list[str]) -> View:
    table: Table = {name: [row[name] for row in rows] for name in rows[0]}
    table["same"] = [contrast_names(run, row) for row in rows]
    if not is_adjusted(rows):
        table = without(table, "p_adjusted", "lower_adjusted", "upper_adjusted")  # they equal the plain ones
        table = without(table, "n_tests") if set(table["adjust"]) == {"none"} else without(table, "n_tests", "adjust")
    declaration = replace(
        DIFFERENCES,
        title=f"Differences of {'slopes' if rows[0]['slope'] else 'LS-means'} of {rows[0]['term']} ({{ddf}})",
        hidden=(*DIFFERENCES.hidden, "term"),
    )
    headings = {"ratio": name_of_ratio(run), "same": "Also named"}
    # In a test of equivalence, a difference from zero is not the finding.
    is_of_equivalence = any(row.get("p_equivalence") is not None for row in rows)
    return View(declaration, table, notes, marks_significant=not is_of_equivalence, headings=headings)


def _slices(run: Run, requests: Sequence[DifferenceOptions]) -> View:
    slices = view(run, SLICES)
    if within := joined(name for request in requests for name in (*request.by, *request.at)):
        note = (
            f"Each row tests the term within one slice, that is, with {within} held at the values shown. "
            "The adjusted p is Bonferroni's: p times the number of slices, whatever the adjustment of the differences."
        )
        slices = view(run, SLICES, note)
    is_one_slice = not any(request.by or request.at or request.interaction for request in requests)
    if _repeat_differences(run):  # and their Bonferroni p, which nobody asked for, would seem to contradict those
        return slices._replace(table={})
    if is_one_slice and _repeat_anova(run):
        return slices._replace(table={})
    return slices._replace(part="details", marks_significant=False) if is_one_slice else slices


def _repeat_anova(run: Run) -> bool:
    tests = [row for row in run.rows(ANOVA) if not is_null(row["p"])]
    return all(
        any(test["term"] == row["term"] and math.isclose(test["p"], row["p"] or 0, rel_tol=_SAME_P) for test in tests)
        for row in run.rows(SLICES)
    )


def _repeat_differences(run: Run) -> bool:
    return all(row["num_df"] == 1 for row in run.rows(SLICES))


def _tests_of_slices(run: Run, request: DifferenceOptions) -> Iterator[str]:
    within = joined([*request.by, *request.at])
    if (
        within
        and not _repeat_differences(run)
        and sum(1 for row in run.rows(SLICES) if row["name"] == request.name) > 1
    ):
        yield (
            f"A separate table has an F test of {request.term} at each {within}, "
            f"with p both unadjusted and {adjusted_by('bonferroni')} over these tests."
        )


def _comparison(run: Run, request: DifferenceOptions) -> Iterator[str]:
    rows = [row for row in run.rows(DIFFERENCES) if row["name"] == request.name]
    how = (
        joined(_SCHEMES[scheme] for scheme in request.scheme) if request.control is None else f"with {request.control}"
    )
    what = f"The slopes in {request.slope}" if request.slope else "The LS-means"
    means = f"{what} of {request.term} ({basis_of(run, request)})"
    sentence = f"{means} were compared {how}"
    if request.interaction:
        sentence = f"{means} were compared by products of their factors' contrasts ({how})"
    within = [*request.by, *request.at]
    if request.by:
        sentence += f" at each {joined(request.by)}"
    method = "none" if rows and not is_adjusted(rows) else request.method(1)
    sentence += f"; p values were {adjusted_by(method)}"
    if method not in ("none", request.method(MOST_FOR_MVT + 1)) and any(row["adjust"] == "bonferroni" for row in rows):
        sentence += f" (by Bonferroni's method in a family of more than {MOST_FOR_MVT})"
    if within and method != "none":
        sentence += ", over all of these comparisons" if request.family == "all" else ", separately at each"
    yield f"{sentence}."
    if request.alternative in DIRECTIONS:
        direction = DIRECTIONS[request.alternative]
        yield f"The tests of {request.term} were one-sided, for a difference {direction} {as_typed(request.margin)}."
    elif request.margin:
        yield f"The tests of {request.term} were against a difference of {as_typed(request.margin)}."
    if request.back_transform:
        ratios = f"{name_of_ratio(run).lower()}s"
        yield f"Any {ratios} are differences of logarithms, transformed back with their limits, after any adjustment."


def _equivalence(request: DifferenceOptions) -> str:
    limits = " and ".join(map(as_typed, request.equivalence or ()))
    what = "a ratio" if request.back_transform else "a difference"
    return f"Equivalence in {request.term}, as {what} between {limits}, was tested by two one-sided tests, unadjusted."
