"""Accounts of LS-means, their differences and contrasts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from lmmcli.analyses.account import (
    Account,
    Run,
    View,
    distinct,
    joined,
    requests_of,
    take,
    view,
    without,
)
from lmmcli.analyses.means.contrasts import CONTRASTS, ContrastOptions
from lmmcli.analyses.means.differences.tables import DIFFERENCES, SLICES, DifferenceOptions, is_adjusted
from lmmcli.analyses.means.differences.visits import by_visit
from lmmcli.analyses.means.lsmeans.tables import LSMEANS, SED, LsmeansOptions
from lmmcli.analyses.means.slices import MeansOptions
from lmmcli.analyses.points import Given
from lmmcli.analyses.references import adjusted_by
from lmmcli.analyses.summary.tables import VARIABLES
from lmmcli.inference.multiplicity import MOST_FOR_MVT
from lmmcli.tables import Declaration, Table, is_null, records

_WEIGHTS = {"equal": "with equal weights", "proportional": "in proportion to their counts"}
_STEPWISE = ("holm", "fdr")  # these have no limits of their own
_DIRECTIONS = {"greater": "above", "less": "below"}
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
_FIRST_OF_CONTRASTS = ("estimate", "std_error", "lower", "upper", "rhs", "t")
_OF_EACH_TEST = ("t", "p", "p_across")  # for an LS-mean, they test that it is zero
_SLOPES = replace(
    LSMEANS, title="Slopes ({ddf})", in_title={"slope": lambda title, slope: title.replace(" (", f" in {slope} (", 1)}
)


def lsmeans(run: Run, options: LsmeansOptions | tuple[LsmeansOptions, ...]) -> Account:
    requests = requests_of(options)
    sentences = []
    notes = _how_averaged(run, requests)
    for request in requests:
        sentences.append(_definition(run, request))
        if request.back_transform:
            sentences.append("Means and their limits were transformed back to the scale of the data.")
        if request.letters:
            method = adjusted_by("tukey" if request.letters is True else request.letters)
            alpha = 1 - (request.confidence or run.settings.confidence)
            rule = f"all pairwise tests at the {100 * alpha:.4g}% level, {method}"
            sentences.append(f"Letters (Piepho 2004) summarise {rule}.")
            subject = f"{_subject(request)}: " if len(requests) > 1 else ""
            notes.append(f"{subject}Letters summarise {rule}.")
    sentences += _of_random_levels(run, LSMEANS)
    notes = distinct(notes + _of_random_levels(run, LSMEANS))
    table = _highest_first(run.tables.get(LSMEANS.name, {}))
    slopes = table.get("slope", [])
    means = take(table, [i for i, slope in enumerate(slopes) if not slope])
    trends = take(table, [i for i, slope in enumerate(slopes) if slope])
    lsd = "Average: the root of the mean variance of a difference. The LSD is t times that, and is not adjusted."
    views = [
        View(LSMEANS, without(means, *_OF_EACH_TEST), notes, marks_significant=False, headings={"estimate": "LS-mean"}),
        View(_SLOPES, trends, notes, headings={"estimate": "Slope"}),
        view(run, SED, lsd),
    ]
    return Account(distinct(sentences), views)


def _of_random_levels(run: Run, declaration: Declaration) -> list[str]:
    groups = {row["name"] for row in run.rows(VARIABLES) if row["role"] == "group"}
    terms = distinct(run.tables.get(declaration.name, {}).get("term", ()))
    random = [term for term in terms if groups.intersection(term.split(":"))]
    if not random:
        return []
    return [f"Means of the random levels of {joined(random)} add their predicted effects (Henderson 1975)."]


def _definition(run: Run, request: MeansOptions) -> str:
    what = f"Slopes in {request.slope}" if request.slope else "Least-squares (LS) means"
    return f"{what} average over any other factors {_basis(run, request)}."


def _basis(run: Run, request: MeansOptions) -> str:
    """The weights of the other factors, and the values of the covariates."""
    parts = [_WEIGHTS[request.weights]]
    if request.at:
        parts.append(f"at {joined(_chosen(name, given) for name, given in request.at.items())}")
    if _held(run, request):
        parts.append(f"with {'other ' if request.at else ''}covariates at their means")
    return ", ".join(parts)


def _chosen(name: str, given: Given) -> str:
    if isinstance(given, tuple) and len(given) == 1:
        return f"{name} = {_typed(given[0])}"
    return f"chosen values of {name}"


def _held(run: Run, request: Any) -> dict[str, float]:
    """The covariates that are at their means. Beside factor(x), x follows its levels."""
    rows = run.rows(VARIABLES)
    factors = [row["name"] for row in rows if row["role"] == "factor"]
    held = {}
    for row in rows:
        name = row["name"]
        follows = any(factor.endswith(f"factor({name})") for factor in factors)
        if row["role"] in ("covariate", "offset") and name not in request.at and not follows:
            held[name] = row["mean"]
    return held


def _how_averaged(run: Run, requests: Sequence[Any]) -> list[str]:
    """One note for all requests if they agree, and else one for each."""
    notes = []
    for request in requests:
        note = f"Any other factors are averaged {_WEIGHTS[request.weights]}"
        if held := _held(run, request):
            values = joined(f"{name} = {value:.5g}" for name, value in held.items())
            note += f", and covariates are at their means: {values}"
        notes.append(f"{note}.")
    if len(set(notes)) == 1:
        return notes[:1]
    return [f"{_subject(request)}: {note}" for request, note in zip(requests, notes)]


def _subject(request: Any) -> str:
    """What tells a request's rows from those of the others."""
    if isinstance(request, LsmeansOptions):
        subject = joined(request.terms or ["All terms"])
    else:
        subject = request.name or request.term
    return f"{subject} within {joined(request.by)}" if getattr(request, "by", None) else subject


def _highest_first(table: Table) -> Table:
    """Within each set of means that has letters. Others keep the order of their levels."""
    if "letters" not in table:
        return table
    rows = records(table)
    sets: list[list[int]] = []
    last_keys = None
    levels: set[str] = set()
    for position, row in enumerate(rows):
        keys = (row["term"], row["by"], row["at"], row["slope"])
        if keys != last_keys or row["level"] in levels:  # the second, if two requests ask for the same means
            sets.append([])
            levels.clear()
        sets[-1].append(position)
        levels.add(row["level"])
        last_keys = keys
    for positions in sets:
        if any(rows[i]["letters"] for i in positions):
            positions.sort(key=lambda i: math.inf if is_null(rows[i]["estimate"]) else -rows[i]["estimate"])
    return take(table, [position for positions in sets for position in positions])


def differences(run: Run, options: DifferenceOptions | tuple[DifferenceOptions, ...]) -> Account:
    requests = requests_of(options)
    table = run.tables.get(DIFFERENCES.name, {})
    methods = set(table.get("adjust", ()))
    sentences = _of_random_levels(run, DIFFERENCES)
    averaging = _how_averaged(run, requests) + sentences
    notes = list(averaging)
    for request in requests:
        sentences += _comparison(run, request)
        sentences += _tests_of_slices(run, request)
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
    shown = View(declaration, table, distinct(notes), marks_significant="p_equivalence" not in table)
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
    means = f"{what} of {request.term} ({_basis(run, request)})"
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
    if request.alternative in _DIRECTIONS:
        direction = _DIRECTIONS[request.alternative]
        yield f"The tests of {request.term} were one-sided, for a difference {direction} {_typed(request.margin)}."
    elif request.margin:
        yield f"The tests of {request.term} were against a difference of {_typed(request.margin)}."
    if request.back_transform:
        yield "Any ratios are differences of logarithms, transformed back with their limits, after any adjustment."


def _equivalence(request: DifferenceOptions) -> str:
    limits = " and ".join(map(_typed, request.equivalence or ()))
    what = "a ratio" if request.back_transform else "a difference"
    return f"Equivalence in {request.term}, as {what} between {limits}, was tested by two one-sided tests, unadjusted."


def _typed(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def contrasts(run: Run, options: ContrastOptions | tuple[ContrastOptions, ...]) -> Account:
    requests = requests_of(options)
    notes = []
    by_method: dict[str, list[str]] = {}
    for request in requests:
        sums = [_weighted_sum(weights) for weights in (*request.coefficients, *request.levels)]
        of = "the coefficients"
        if request.term:
            of = f"the {f'slopes in {request.slope}' if request.slope else 'LS-means'} of {request.term}"
        notes.append(f"{request.name}: {'; '.join(sums)}, in {of}.")
        side = " (one-sided)" if request.alternative in _DIRECTIONS else ""
        family_sizes = {row.get("n_tests") for row in run.rows(CONTRASTS) if row["name"] == request.name}
        method = "none" if family_sizes == {1} else request.adjust
        by_method.setdefault(method, []).append(request.name + side)
    if of_means := [request for request in requests if request.term]:
        notes += _how_averaged(run, of_means)
    sentences = [
        f"The p values of the contrasts {joined(names)} were {adjusted_by(method)}."
        if len(names) > 1
        else f"The contrast {names[0]} was tested, and its p was {adjusted_by(method)}."
        for method, names in by_method.items()
    ]
    table = run.tables.get(CONTRASTS.name, {})
    table = {name: table[name] for name in _FIRST_OF_CONTRASTS if name in table} | table
    headings = {}
    if set(table.get("rhs", ())) == {0}:
        table = without(table, "rhs")
    if set(table.get("num_df", ())) == {1}:  # each F is the square of its t
        table = without(table, "f", "num_df")
        headings["den_df"] = "df"
    if set(table.get("alternative", ())) == {"two-sided"}:
        table = without(table, "alternative")
    return Account(sentences, [View(CONTRASTS, table, notes, headings=headings)])


def _weighted_sum(weights: dict[str, float]) -> str:
    parts = []
    for name, weight in weights.items():
        size = "" if abs(weight) == 1 else f"{abs(weight):g} x "
        parts.append(f"{'-' if weight < 0 else '+'} {size}{name}")
    text = " ".join(parts)
    return f"-{text[2:]}" if text.startswith("- ") else text.removeprefix("+ ")
