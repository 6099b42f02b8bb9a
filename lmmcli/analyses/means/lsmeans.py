"""Least-squares means, with compact letters."""

import math
from typing import Literal

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import notes
from lmmcli.analyses.means.pairs import Family, require_few_pairs
from lmmcli.analyses.means.slices import Slice, slices
from lmmcli.analyses.means.transforms import back_transform
from lmmcli.analyses.requests import At, find_by, find_factors, located, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.grid import Weighting, is_estimable
from lmmcli.formula.terms import Term, Variable, term_label
from lmmcli.inference.letters import letters
from lmmcli.inference.multiplicity import Adjustment
from lmmcli.options import Options
from lmmcli.tables import T_TEST, Declaration, Table, Tables, concat, repeated

# Means that nobody named are given only if they take seconds. These allow a full 2^8 or 3^6 factorial.
_DEFAULT_AVERAGES = 70_000  # the means of each term average the columns of every term
_DEFAULT_PRODUCTS = 3e10  # and each mean's standard error takes p^2 products


def _explain_letters(table: Table) -> list[str]:
    return ["Within a term and slice, means that share a letter do not differ."] if "letters" in table else []


LSMEANS = Declaration(
    name="lsmeans",
    title="LS-means ({ddf}; {limits})",
    keys=("term", "level", "by", "at"),
    values=("cell", "n", *T_TEST, "note"),
    on_request=("letters", "back_estimate", "back_lower", "back_upper"),
    hidden=("cell",),
    footnotes=_explain_letters,
    plots=("means",),
)


class LsmeansOptions(Options, frozen=True, kw_only=True):
    """Means of each level, averaged over the other factors. `letters` names the adjustment for a letter display."""

    terms: tuple[str, ...] | None = None
    by: tuple[str, ...] = ()
    at: At = {}
    weights: Weighting = "equal"
    letters: bool | Literal["tukey", "bonferroni", "sidak", "holm", "fdr", "none"] = False
    back_transform: bool = False


def reported_means(context: Context) -> list[tuple[Slice, Table]]:
    """For `context.shared`: each slice with its rows of the table, which `run` adds and the plots read."""
    return []


def validate(outline: Outline, options: LsmeansOptions) -> None:
    if options != LsmeansOptions():
        parts = _slices(outline, options)
        if options.letters:
            require_few_pairs(parts)
    if options.back_transform:
        back_transform(outline.response.node, outline.frame, np.ones((3, 1)))


def run(context: Context, options: LsmeansOptions) -> Tables:
    parts = _slices(context, options)
    tables = [_means(context, part, options) for part in parts]
    context.shared(reported_means).extend(zip(parts, tables))
    return {"lsmeans": concat(tables, LSMEANS.columns)}


def _slices(outline: Outline, options: LsmeansOptions) -> list[Slice]:
    result: list[Slice] = []
    with unless_dropped(outline, "lsmeans"):
        by = find_by(outline, options.by)
        terms = _default_terms(outline, by, options) if options.terms is None else _named_terms(outline, options.terms)
        for term in dict.fromkeys(terms):
            result += slices(outline, term, by, options.at, options.weights)
    return result


def _default_terms(outline: Outline, by: list[Variable], options: LsmeansOptions) -> list[Term]:
    """Each term of factors alone, less those under `by`. If there is none, `by` or `at` asks for the grand mean."""
    coding = outline.design.coding
    terms = []
    for term in coding.effects.terms:
        rest = tuple(variable for variable in term if variable not in by)
        if rest and not coding.covariates(term):
            terms.append(rest)
    if not terms and (by or options.at):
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


def _means(context: Context, part: Slice, options: LsmeansOptions) -> Table:
    means = part.means
    estimable = is_estimable(means.defects)
    context.record(part.title("lsmeans"), part.levels, np.where(estimable[:, None], means.L, np.nan))
    estimates = context.fitted.tester.estimates(means.L).only(estimable)
    estimates = estimates._replace(estimate=estimates.estimate + means.offsets)
    columns = estimates.columns(context.settings.confidence)
    factors = [variable.label for variable in part.term]
    keys = part.keys()
    table: Table = {
        **repeated(len(means.cells), term=keys["term"]),
        "level": [level or None for level in part.levels],
        **repeated(len(means.cells), by=keys["by"], at=keys["at"]),
        "cell": [{**dict(zip(factors, cell)), **part.by, **part.at} for cell in means.cells],
        "n": means.counts,
        **columns,
    }
    if options.letters:
        method = "tukey" if options.letters is True else options.letters
        table["letters"] = _letters(context, part, estimates.estimate, method)
    if options.back_transform:
        values = np.array([columns["estimate"], columns["lower"], columns["upper"]])
        estimate, lower, upper = back_transform(context.response.node, context.frame, values)
        table |= {"back_estimate": estimate, "back_lower": lower, "back_upper": upper}
    table["note"] = notes(context, f"means of {term_label(part.term)}", estimable, estimates.std_error)
    return table


def _letters(context: Context, part: Slice, means: Array, method: Adjustment) -> list[str | None]:
    """None for a mean that is not estimable, and for all if two that are cannot be compared."""
    family = Family(context, part, control=None, alternative="two-sided", margin=0)
    p, _ = family.adjusted(method)
    known = ~np.isnan(means)
    result = np.full(len(means), None)
    if np.isnan(p[known[family.first] & known[family.second]]).any():
        return result.tolist()
    alike = np.zeros((len(means), len(means)), bool)
    alike[family.first, family.second] = p >= 1 - context.settings.confidence
    alike |= alike.T
    result[known] = letters(means[known], alike[np.ix_(known, known)])
    return result.tolist()
