"""Least-squares means and slopes, with compact letters and the average standard error of a difference."""

import itertools
import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Literal, NamedTuple

import numpy as np
from msgspec import structs

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.family import Family, estimate_means
from lmmcli.analyses.means.notes import ABSENT, NO_PAIRS, notes
from lmmcli.analyses.means.rescaled import rescaled, validate_scale
from lmmcli.analyses.means.scales import SCALE_IN_TITLE, from_link, with_default_back_transform
from lmmcli.analyses.means.schemes import all_pairs, require_few_pairs
from lmmcli.analyses.means.slices import MeansOptions, Slice, find_slope, slices
from lmmcli.analyses.notices.inflation import inflated_rows, marked
from lmmcli.analyses.requests import find_by, find_factors, stacked, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.errors import located
from lmmcli.formula.functions import LEARNERS
from lmmcli.formula.terms import Term, Variable, term_label
from lmmcli.inference.letters import letters
from lmmcli.inference.multiplicity import Adjustment
from lmmcli.inference.tests import t_quantile
from lmmcli.models.candidate import Settings
from lmmcli.models.needs import Need, all_of
from lmmcli.tables import T_TEST, Declaration, Table, Tables, repeated

# Means that nobody named are given only if they take seconds. These allow a full 2^8 or 3^6 factorial.
_DEFAULT_AVERAGES = 70_000  # the means of each term average the columns of every term
_DEFAULT_PRODUCTS = 3e10  # and each mean's standard error takes p^2 products


def _explain_letters(table: Table) -> list[str]:
    return (
        ["Within a term and slice, means that share a letter do not differ significantly."]
        if "letters" in table
        else []
    )


LSMEANS = Declaration(
    name="lsmeans",
    title="LS-means ({ddf}; {limits})",
    keys=("term", "level", "by", "at", "slope", "category"),
    later=("scale", "category"),
    in_title={"scale": SCALE_IN_TITLE},
    values=("cell", "n", *T_TEST, "note", "slope"),
    on_request=("letters", "back_estimate", "back_lower", "back_upper", "confidence"),
    hidden=("cell",),
    footnotes=_explain_letters,
    plots=("means",),
)
SED = Declaration(
    name="sed",
    title="Standard errors of differences, and the least significant difference ({ddf}; {limits})",
    keys=("term", "by", "at", "slope", "category"),
    later=("scale", "category"),
    in_title={"scale": SCALE_IN_TITLE},
    values=("average", "min", "max", "lsd", "df", "n_pairs", "note", "slope"),
    on_request=("confidence",),
)


class LsmeansOptions(MeansOptions, frozen=True, kw_only=True):
    """Means of each level, averaged over the other factors. `letters` names the adjustment for a letter display."""

    terms: tuple[str, ...] | None = None
    letters: bool | Literal["tukey", "bonferroni", "sidak", "holm", "fdr", "none"] = False
    sed: bool = False

    def needs(self) -> Need:
        return super().needs() | (Need.ONE_RESPONSE if self.sed else Need.NOTHING)


Requests = LsmeansOptions | tuple[LsmeansOptions, ...]


class Reported(NamedTuple):
    request: int  # its position
    part: Slice
    table: Table


def reported_means(context: Context) -> list[Reported]:
    """Start the shared list of each slice with its rows of the table.

    `run` adds to it through `context.shared`, and the plots read it.
    """
    return []


def _listed(requests: Requests) -> tuple[LsmeansOptions, ...]:
    return requests if isinstance(requests, tuple) else (requests,)


def needs(requests: Requests) -> Need:
    return all_of(options.needs() for options in _listed(requests))


def completed(requests: Requests, settings: Settings) -> Requests:
    found = tuple(with_default_back_transform(options, settings, of_differences=False) for options in _listed(requests))
    return found if isinstance(requests, tuple) else found[0]


def validate(outline: Outline, requests: Requests) -> None:
    for position, options in enumerate(_listed(requests)):
        with located(position) if isinstance(requests, tuple) else nullcontext():
            if structs.replace(options, back_transform=None) != LsmeansOptions():
                parts = _slices(outline, options)
                validate_scale(outline, parts, options)
                if options.letters or options.sed:
                    require_few_pairs(parts)
            if options.back_transform:
                from_link(outline, np.ones((3, 1)))


def run(context: Context, requests: Requests) -> Tables:
    listed = _listed(requests)
    means = []
    errors = []
    for position, options in enumerate(listed):
        confidence = context.confidence(options.confidence)
        for part in _rescaled_slices(context, options):
            pairs = (
                Family(context, part, all_pairs(part.levels), confidence) if options.letters or options.sed else None
            )
            table = _means(context, part, options, pairs)
            context.shared(reported_means).append(Reported(position, part, table))
            means.append(table)
            if options.sed and pairs:
                errors.append(_sed(pairs))
    tables = {"lsmeans": stacked(LSMEANS, means, listed)}
    if any(options.sed for options in listed):
        tables["sed"] = stacked(SED, errors, listed)
    return tables


def _slices(outline: Outline, options: LsmeansOptions) -> list[Slice]:
    result: list[Slice] = []
    with unless_dropped(outline, "lsmeans"):
        by = find_by(outline, options.by)
        terms = _default_terms(outline, by, options) if options.terms is None else _named_terms(outline, options.terms)
        for term in dict.fromkeys(terms):
            with unless_dropped(outline, "lsmeans"):
                result += slices(outline, term, options)
    return result


def _rescaled_slices(context: Context, options: LsmeansOptions) -> Iterator[Slice]:
    for _, of_term in itertools.groupby(_slices(context, options), key=lambda part: part.term):
        yield from rescaled(context, list(of_term), options)


def _default_terms(outline: Outline, by: list[Variable], options: LsmeansOptions) -> list[Term]:
    """Return each term of factors alone, less the factors under `by`.

    If there is none, `by` or `at` asks for the grand mean.

    For slopes, they are the factors of each term that has the covariate.
    """
    coding = outline.design.coding
    slope = find_slope(outline, options.slope)
    terms = []
    for term in coding.effects.terms:
        covariates = coding.covariates(term)
        is_wanted = any(slope in covariate.names for covariate in covariates) if slope else not covariates
        rest = tuple(variable for variable in term if variable not in by and variable not in covariates)
        if rest and is_wanted:
            terms.append(rest)
    if not terms and (by or options.at or slope):
        return [()]
    n_means = sum(math.prod(coding.shapes[variable].size for variable in term) for term in terms)
    if len(terms) * len(coding.blocks) > _DEFAULT_AVERAGES or n_means * outline.design.p**2 > _DEFAULT_PRODUCTS:
        outline.warn(
            "too_large",
            f"LS-means are left out, since this model's {len(terms):,} terms of factors have {n_means:,} of them. "
            "Name the terms that you want under `analyses.lsmeans.terms`.",
        )
        return []
    return terms


def _named_terms(outline: Outline, texts: tuple[str, ...]) -> list[Term]:
    terms = []
    for position, text in enumerate(texts):
        with unless_dropped(outline, "lsmeans"), located("terms", position):
            terms.append(find_factors(outline, text))
    return terms


def _means(context: Context, part: Slice, options: LsmeansOptions, pairs: Family | None) -> Table:
    means = part.means
    count = len(means.cells)
    confidence = context.confidence(options.confidence)
    estimable = is_estimable(means.defects)
    if part.is_linear:
        context.record(part.title("lsmeans"), part.levels, np.where(estimable[:, None], means.L, np.nan))
    estimates = estimate_means(context, part)
    columns = estimates.columns(confidence)
    factors = [variable.label for variable in part.term]
    keys = part.keys()
    table: Table = {
        **repeated(count, term=keys["term"]),
        "level": [level or None for level in part.levels],
        **repeated(count, by=keys["by"], at=keys["at"]),
        "cell": [{**dict(zip(factors, cell)), **part.by, **part.at} for cell in means.cells],
        "n": means.counts,
        **columns,
    }
    if options.letters and pairs:
        method = "tukey" if options.letters is True else options.letters
        table["letters"] = _letters(pairs, estimates.estimate, method)
    if options.back_transform:
        if any(node.is_call(*LEARNERS) for node in context.response.node.walk()):
            context.require_single_response()  # each has a centre and a scale of its own
        values = np.array([columns["estimate"], columns["lower"], columns["upper"]])
        estimate, lower, upper = from_link(context, values)
        table |= {"back_estimate": estimate, "back_lower": lower, "back_upper": upper}
    if part.lacks_level:
        table |= repeated(count, note=ABSENT)
    else:
        table["note"] = notes(context, f"means of {term_label(part.term)}", estimable, estimates.std_error)
    if part.slope:  # unlike a mean, a slope is tested
        in_beta = means.tested[..., : context.design.p]
        label = f"the slope in {part.slope}"
        is_inflated = inflated_rows(context, label, estimates.df, lambda tester: tester.estimates(in_beta).df)
        table["note"] = marked(list(table["note"]), is_inflated)
    return table | repeated(count, slope=part.slope, confidence=confidence) | part.later_columns(count)


def _letters(pairs: Family, means: Array, method: Adjustment) -> Array | list[str | None]:
    """Return the letters of the (..., means) estimates."""
    p, _ = pairs.adjusted(method)
    if means.ndim == 1:
        return _letters_of_one(means, p, 1 - pairs.confidence)
    return np.array([_letters_of_one(*of_member, 1 - pairs.confidence) for of_member in zip(means, p)], object)


def _letters_of_one(means: Array, p: Array, alpha: float) -> list[str | None]:
    """Return None for a mean that is not estimable, and for all if two that are cannot be compared."""
    first, second = np.triu_indices(len(means), 1)
    known = ~np.isnan(means)
    result = np.full(len(means), None)
    if np.isnan(p[known[first] & known[second]]).any():
        return result.tolist()
    alike = np.zeros((len(means), len(means)), bool)
    alike[first, second] = p >= alpha
    alike |= alike.T
    result[known] = letters(means[known], alike[np.ix_(known, known)])
    return result.tolist()


def _sed(pairs: Family) -> Table:
    """Return a row that summarises the standard errors of the pairs that can be compared.

    The LSD takes the mean of their df.
    """
    errors = pairs.estimates.std_error[pairs.tested]
    row: dict[str, object] = {**pairs.part.keys(), **dict.fromkeys(("average", "min", "max", "lsd", "df"), math.nan)}
    if len(errors):
        average = math.sqrt((errors**2).mean())
        df = pairs.estimates.df[pairs.tested].mean()
        lsd = float(t_quantile((1 - pairs.confidence) / 2, df)) * average
        row |= {"average": average, "min": float(errors.min()), "max": float(errors.max()), "lsd": lsd, "df": float(df)}
    note = None if len(errors) else NO_PAIRS
    table = repeated(1, **row, n_pairs=len(errors), note=note, slope=pairs.part.slope, confidence=pairs.confidence)
    return table | pairs.part.later_columns(1)
