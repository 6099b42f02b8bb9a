"""Least-squares means, with compact letters."""

from typing import Literal

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.pairs import Family, notes, require_few_pairs
from lmmcli.analyses.means.transforms import back_transform
from lmmcli.analyses.requests import At, Slice, find_by, find_factors, located, slices, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.grid import Weighting, is_estimable
from lmmcli.formula.terms import term_label
from lmmcli.inference.letters import letters
from lmmcli.options import Options
from lmmcli.tables import T_TEST, Declaration, Table, Tables, concat, repeated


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


def _slices(outline: Outline, options: LsmeansOptions) -> list[Slice]:
    result: list[Slice] = []
    with unless_dropped(outline, "lsmeans"):
        by, coding = find_by(outline, options.by), outline.design.coding
        terms = [tuple(v for v in term if v not in by) for term in coding.effects.terms if not coding.covariates(term)]
        terms = [term for term in terms if term] or [()] * bool(by or options.at)
        if options.terms is not None:
            terms = []
            for position, text in enumerate(options.terms):
                with unless_dropped(outline, "lsmeans"), located("terms", position):
                    terms.append(find_factors(outline, text))
        for term in dict.fromkeys(terms):
            result += slices(outline, term, by, options.at, options.weights)
    return result


def validate(outline: Outline, options: LsmeansOptions) -> None:
    if options != LsmeansOptions():
        parts = _slices(outline, options)
        if options.letters:
            require_few_pairs(parts)
    if options.back_transform:
        back_transform(outline.response.node, outline.frame, np.ones((3, 1)))


def run(context: Context, options: LsmeansOptions) -> Tables:
    parts = [(part, _means(context, part, options)) for part in _slices(context, options)]
    context.shared(reported_means).extend(parts)
    return {"lsmeans": concat([table for _, table in parts], LSMEANS.columns)}


def _means(context: Context, part: Slice, options: LsmeansOptions) -> Table:
    cells, counts, L, defects, offsets = part.means
    estimable = is_estimable(defects)
    estimates = context.fitted.tester.estimates(L).only(estimable)
    columns = estimates._replace(estimate=estimates.estimate + offsets).columns(context.settings.confidence)
    context.record(part.title("lsmeans"), part.levels, np.where(estimable[:, None], L, np.nan))
    keys, names = part.keys(), [variable.label for variable in part.term]
    table: Table = {
        **repeated(len(cells), term=keys["term"]),
        "level": [level or None for level in part.levels],
        **repeated(len(cells), by=keys["by"], at=keys["at"]),
        "cell": [{**dict(zip(names, cell)), **part.by, **part.at} for cell in cells],
        "n": counts,
        **columns,
    }
    if options.letters:
        table["letters"] = _letters(context, part, columns["estimate"], options)
    if options.back_transform:
        limits = np.array([columns["estimate"], columns["lower"], columns["upper"]])
        table |= zip(
            ("back_estimate", "back_lower", "back_upper"), back_transform(context.response.node, context.frame, limits)
        )
    table["note"] = notes(context, f"means of {term_label(part.term)}", estimable, estimates.std_error)
    return table


def _letters(context: Context, part: Slice, means: Array, options: LsmeansOptions) -> list[str | None]:
    family = Family(context, part, None, "two-sided", 0)
    p, _ = family.adjusted(options.letters if isinstance(options.letters, str) else "tukey")
    alike, result = np.zeros((len(means), len(means)), bool), list[str | None]([None] * len(means))
    alike[family.first, family.second] = ~(p < 1 - context.settings.confidence)
    known = np.flatnonzero(~np.isnan(means))
    if not np.isnan(p[np.isin(family.first, known) & np.isin(family.second, known)]).any():
        for position, text in zip(known, letters(means[known], (alike | alike.T)[np.ix_(known, known)])):
            result[position] = text
    return result
