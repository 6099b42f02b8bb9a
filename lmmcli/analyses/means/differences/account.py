"""What a report says of differences, and how it shows them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from lmmcli.analyses.account import Account, Run, View, distinct, joined, requests_of, view, without
from lmmcli.analyses.means.differences.tables import DIFFERENCES, SLICES, DifferenceOptions, is_adjusted
from lmmcli.analyses.means.differences.visits import by_visit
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
    table = run.tables.get(DIFFERENCES.name, {})
    methods = set(table.get("adjust", ()))
    sentences = of_random_levels(run, DIFFERENCES)
    averaging = how_averaged(run, requests) + sentences
    notes = list(averaging)
    for request in requests:
        sentences += _comparison(run, request)
        of_scale = on_scale(run, request, "The means that are compared")
        sentences += of_scale + list(_tests_of_slices(run, request))
        notes += of_scale
        if request.equivalence:
            sentences.append(_equivalence(request))
            notes.append(_equivalence(request))
        if request.effect_size:
            sentences.append(_D)
            notes.append(_D)
    if not is_adjusted(run.rows(DIFFERENCES)):
        table = without(table, "p_adjusted", "lower_adjusted", "upper_adjusted")  # they equal the plain ones
        table = without(table, "n_tests") if methods == {"none"} else without(table, "n_tests", "adjust")
    elif methods.intersection(_STEPWISE):
        notes.append("Holm's method and the false discovery rate have no limits: the adjusted ones are Bonferroni's.")
    compared = joined("slopes" if request.slope else "LS-means" for request in requests)
    declaration = replace(
        DIFFERENCES,
        title=f"Differences of {compared} ({{ddf}})",
        in_title={"term": lambda title, term: title.replace(" (", f" of {term} (", 1), **DIFFERENCES.in_title},
    )
    # In a test of equivalence, a difference from zero is not the finding.
    shown = View(
        declaration,
        table,
        distinct(notes),
        marks_significant="p_equivalence" not in table,
        headings={"ratio": name_of_ratio(run)},
    )
    return Account(distinct(sentences), [*by_visit(run, averaging), shown, _slices(run, requests)])


def _slices(run: Run, requests: Sequence[DifferenceOptions]) -> View:
    slices = view(run, SLICES)
    if within := joined(name for request in requests for name in (*request.by, *request.at)):
        note = (
            f"Each row tests the term within one slice, that is, with {within} held at the values shown. "
            "The adjusted p is Bonferroni's: p times the number of slices, whatever the adjustment of the differences."
        )
        slices = view(run, SLICES, note)
    is_one_slice = not any(request.by or request.at or request.interaction for request in requests)
    if is_one_slice or all(row["num_df"] == 1 for row in run.rows(SLICES)):
        # They repeat other tests, and marks by another adjustment would contradict the marks of those.
        return slices._replace(part="details", marks_significant=False)
    return slices


def _tests_of_slices(run: Run, request: DifferenceOptions) -> Iterator[str]:
    within = joined([*request.by, *request.at])
    if within and sum(1 for row in run.rows(SLICES) if row["name"] == request.name) > 1:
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
