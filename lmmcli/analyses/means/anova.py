"""F tests of the fixed terms."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from lmmcli.analyses.account import Account, Run, View, joined, view, without
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import (
    ABSENT,
    BY_RATIO,
    ENDLESS,
    NO_HYPOTHESIS,
    NOT_ESTIMABLE,
    TOO_FEW_DF,
    note_on_term,
)
from lmmcli.analyses.notices.inflation import note_on_f_test
from lmmcli.analyses.points import (
    At,
    Point,
    find_choices,
    labelled,
    levels_at,
    name_slice,
    numbers_at,
    points_of,
)
from lmmcli.analyses.ratios import RatioTest, ratio_test_of
from lmmcli.analyses.summary.tables import VARIABLES
from lmmcli.arrays import Array, plain
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.design.hypotheses.circular import without_circular
from lmmcli.design.hypotheses.simple_effects import simple_effects
from lmmcli.design.hypotheses.types import hypotheses, is_sequential
from lmmcli.errors import FitError, SpecError, listing
from lmmcli.formula.terms import Term, Variable, term_label
from lmmcli.inference.tests import FTest
from lmmcli.models.candidate import Settings
from lmmcli.models.needs import Need
from lmmcli.options import Options
from lmmcli.tables import F_TEST, Declaration, Tables

_NUMERALS = {1: "I", 2: "II", 3: "III"}
_TYPES = {
    1: "Type I tests each term after those above it.",
    2: "Type II tests each term after all others that do not contain it.",
    3: "Type III tests each term after all others.",
}

ANOVA = Declaration(
    name="anova",
    title="ANOVA ({ddf})",
    keys=("type", "term", "at"),
    values=("sum_sq", "mean_sq", *F_TEST, "note"),
    on_request=("partial_eta_squared",),
    later=("chi_sq",),
    key_labels={"type": "type {}"},
    in_title={"type": lambda title, kind: f"Type {_NUMERALS[kind]} {title}"},
)

# Zero is far outside if the nearest value is more ranges than this away from it: so for calendar years or adults'
# heights, but not for the ages 8 to 14 or 30 to 70, where a test at zero is common practice.
_FAR_OUTSIDE = 1.5


class AnovaOptions(Options, frozen=True, kw_only=True):
    """F tests of the fixed terms. `at` tests them at these covariate values, and not at zero, or at these levels."""

    type: tuple[Literal[1, 2, 3], ...] = (3,)
    at: At = {}
    effect_size: bool = False
    test: Literal["wald", "likelihood-ratio"] = "wald"

    def __post_init__(self) -> None:
        if self.effect_size and self.test != "wald":
            raise SpecError("Partial eta squared comes from an F test. Remove it, or `test`.", "effect_size")


def needs(options: AnovaOptions) -> Need:
    found = Need.ONE_RESPONSE if options.at else Need.NOTHING
    if options.effect_size:
        found |= Need.NORMAL_ERRORS
    if options.test == "likelihood-ratio":
        found |= Need.VARIANCES | Need.MAXIMUM | Need.ONE_FIT
    return found


def tests_by_chi_square(settings: Settings, options: AnovaOptions | None) -> bool:
    """Return whether users expect chi-square as the statistic of a term, and not F."""
    if options and options.test == "likelihood-ratio":
        return True
    return settings.ddf == "asymptotic" and not settings.distribution.is_gaussian


def validate(outline: Outline, options: AnovaOptions) -> None:
    if options.at:
        for point in _points(outline, options):
            _hypotheses(outline, 1, numbers_at(point), {})


def _points(outline: Outline, options: AnovaOptions) -> list[Point]:
    points = points_of(find_choices(outline, options.at))
    if levels_at(points[0]) and set(options.type) != {3}:
        raise SpecError("Only Type III can test the other terms at one level of a factor. Use `type: 3`.", "at")
    return points


def run(context: Context, options: AnovaOptions) -> Tables:
    points = _points(context, options)
    kinds = dict.fromkeys(options.type)
    rows = [row for kind in kinds for point in points for row in _rows(context, kind, point, options.test)]
    if set(options.type) != {1}:  # Type I tests a term before its interactions
        _warn_of_distant_zeros(context, numbers_at(points[0]))
    table = ANOVA.from_rows(row[:-1] for row in rows)
    table["chi_sq"] = [row[-1] for row in rows]
    if options.effect_size:
        table["partial_eta_squared"] = list(map(_partial_eta_squared, table["f"], table["num_df"], table["den_df"]))
    return {"anova": table}


def _rows(context: Context, kind: int, point: Point, method: str) -> Iterator[tuple[object, ...]]:
    """Yield a value for each of the table's columns, and then chi_sq."""
    design = context.design
    at = name_slice(context, labelled(point))
    variance = context.fitted.residual_variance()
    levels = {factor: level for factor, level in levels_at(point).items() if factor in design.coding.shapes}
    lacks_level = any(level not in context.frame.factor(factor).levels for factor, level in levels.items())
    stated = _hypotheses(context, kind, numbers_at(point), {} if lacks_level else levels)
    estimable = {term: L for term, L in stated.items() if L is not None}
    tested = without_circular(design, estimable, context.fitted.y)
    if is_sequential(design, kind):
        tested = {term: context.fitted.sequential(L) for term, L in tested.items()}
    elif kind == 2 and context.frame.present is not None:
        context.require_single_response()  # these hypotheses too depend on the rows that a response has
    for term in stated:
        note: str | None
        chi_sq = math.nan
        if lacks_level:
            test, note = FTest(), ABSENT
        elif term not in estimable:
            test, note = FTest(), NOT_ESTIMABLE
        else:
            title = f"anova: type {kind} {term_label(term)}"
            context.record(f"{title} {at}" if at else title, None, tested[term])
            test, note = _test(context, term, tested[term]) if method == "wald" else (FTest(), None)
            chi_sq = plain(np.where(test.den_df == np.inf, test.f * (test.num_df or 0), np.nan))
            is_lost = isinstance(note, str) and note == ENDLESS  # a cohort has a note for each member, and no such one
            if method != "wald" or (is_lost and not context.settings.pool):
                ratio = _ratio_test(context, kind, term, tested)
                test, chi_sq = FTest(num_df=ratio.df, p=ratio.p), ratio.chi_sq
                note = NO_HYPOTHESIS if not ratio.df else BY_RATIO if is_lost else None
        mean_sq = variance * test.unscaled
        sum_sq = (test.num_df or 0) * mean_sq
        yield kind, term_label(term), at, sum_sq, mean_sq, test.f, test.num_df, test.den_df, test.p, note, chi_sq


def _test(context: Context, term: Term, L: Array) -> tuple[FTest, str | None]:
    test = context.fitted.tester.of_term(term).f_test(L)
    if not context.set_aside(np.isnan(test.p)):
        return test, note_on_f_test(context, term_label(term), test.den_df, L)
    note = note_on_term(context.fitted, test)
    if note == TOO_FEW_DF:
        cure = (
            "a simpler model" if context.settings.ddf == "satterthwaite" else "`ddf: satterthwaite` or a simpler model"
        )
        context.warn(
            "test_undefined",
            f"The {context.settings.ddf} approximation breaks down for {term_label(term)}, since too few degrees of "
            f"freedom remain. Its test is left empty; try {cure}.",
        )
    return test, note


def _ratio_test(context: Context, kind: int, term: Term, tested: Mapping[Term, Array]) -> RatioTest:
    """Return the likelihood ratio test of a term.

    Types I and II test it in the model without the terms after it, or without those that contain it.
    """
    fitted = context.fitted
    if not len(tested[term]):
        return RatioTest(math.nan, 0, math.nan)
    if kind == 3:
        return ratio_test_of(context, fitted, tested[term], term_label(term))
    terms = list(tested)
    absent = terms[terms.index(term) + 1 :] if kind == 1 else [other for other in terms if set(term) < set(other)]
    fixed = fitted.candidate.formula.fixed
    smaller = fixed._replace(terms=tuple(other for other in fixed.terms if other not in absent))
    try:
        fitted = context.refit(fitted.candidate.with_fixed(smaller), reml=False)
    except FitError as error:
        context.warn("refit_failed", f"There is no likelihood ratio test of {term_label(term)}. {error}")
        return RatioTest(math.nan, len(tested[term]), math.nan)
    return ratio_test_of(context, fitted, hypotheses(fitted.design, 2)[term], term_label(term))


def _partial_eta_squared(f: float, num_df: int | None, den_df: float) -> Any:
    """Return the share that f would stand for in least squares. The asymptotic test has no df to give one."""
    if not num_df:
        return math.nan
    return plain(np.where(np.isfinite(den_df), f * num_df / (f * num_df + den_df), np.nan))


def _warn_of_distant_zeros(context: Context, point: dict[str, float]) -> None:
    """Warn of terms that are tested at a covariate's zero which lies far from its values.

    A term that interacts with a covariate is tested where that is zero, unless `at` moves it to the point.
    """
    design = context.design
    terms = design.effects.terms
    for variable, value in design.values.items():
        if isinstance(value, Factor) or any(name in point for name in variable.names):
            continue
        margins = [set(term) - {variable} for term in terms if variable in term and len(term) > 1]
        if tested := [term_label(term) for term in terms if set(term) in margins]:
            for member in context.members:
                _warn_if_far_from_zero(member, variable, tested)


def _warn_if_far_from_zero(outline: Outline, variable: Variable, tested: list[str]) -> None:
    value = np.asarray(outline.frame.value(variable))
    if not all(map(_is_far_from_zero, value)):
        return
    numeric = [name for name in variable.names if not outline.frame.holds_text(name)]
    means = ", ".join(f"{name}: {_rounded_mean(outline.frame.numbers(name)):.15g}" for name in numeric)
    outline.warn(
        "tested_at_zero",
        f"`anova` tests {listing(tested)} where {variable.label} is 0, far outside its values "
        f"({value[0].min():g} to {value[0].max():g}), since they interact. To test at a typical value, give "
        f"`anova: {{at: {{{means}}}}}`, or centre the covariate.",
    )


def _is_far_from_zero(values: Array) -> bool:
    distance = max(values.min(), -values.max())
    return bool(distance > _FAR_OUTSIDE * np.ptp(values))


def _rounded_mean(values: Array) -> float:
    """Return the mean, rounded to the place of the SD's second digit."""
    decimals = 1 - math.floor(math.log10(values.std() or 1))
    return round(float(values.mean()), decimals)


def _hypotheses(
    outline: Outline, kind: int, point: dict[str, float], levels: dict[Variable, str]
) -> Mapping[Term, Array | None]:
    """Return L for each term, with the origin of the covariates moved to the point.

    A term that has no test at the levels gets None.
    """
    design = outline.design
    covariates = [variable for variable in design.coding.shapes if not design.coding.is_factor(variable)]
    origin = {
        variable: outline.frame.at(variable, point)
        for variable in covariates
        if any(name in point for name in variable.names)
    }
    if not origin:
        return _at_levels(design, kind, levels)
    shifted = FixedDesign(outline.frame, design.effects, "treatment", origin)
    overlap = shifted.overlap(design)
    if overlap is None or shifted.p != design.p:
        raise SpecError(
            f"Moving the origin of {listing(point)} would change the model itself, since a lower-order term or the "
            "intercept is missing. Add those terms, or remove `at`.",
            "at",
        )
    return {term: None if L is None else L @ overlap for term, L in _at_levels(shifted, kind, levels).items()}


def _at_levels(design: FixedDesign, kind: int, levels: dict[Variable, str]) -> Mapping[Term, Array | None]:
    return {**hypotheses(design, kind), **simple_effects(design, levels)}


def account(run: Run, options: AnovaOptions) -> Account:
    kinds = list(dict.fromkeys(options.type))
    notes = [_TYPES[kind] for kind in kinds]
    test = "Wald tests" if run.settings.ddf == "asymptotic" else "F tests"
    if options.test == "likelihood-ratio":
        test = "likelihood ratio tests, between fits by maximum likelihood"
    sentence = f"Fixed terms were tested by Type {joined(_NUMERALS[kind] for kind in kinds)} {test}"
    if options.at:
        sentence += f", at chosen values of {joined(options.at)}"
    interactions = [row["term"] for row in run.rows(ANOVA) if ":" in row["term"]]
    covariates = [row["name"] for row in run.rows(VARIABLES) if row["role"] == "covariate"]
    at_zero = [name for name in covariates if any(name in term.split(":") for term in interactions)]
    at_zero = [name for name in at_zero if name not in options.at]
    if at_zero and kinds != [1]:
        notes.append(f"A term that interacts with {joined(at_zero)} is tested where that is 0.")
    if options.effect_size:
        notes.append("Partial eta squared is F h / (F h + df), with h and df those of the numerator and denominator.")
    sentences = [f"{sentence}."]
    if by_ratio := [row["term"] for row in run.rows(ANOVA) if row["note"] == BY_RATIO]:
        sentences.append(f"Because of separation, the test of {joined(by_ratio)} was a likelihood ratio test.")
    return Account(sentences, [_view(run, options, notes)])


def _view(run: Run, options: AnovaOptions, notes: list[str]) -> View:
    """Return the table with F, or with chi-square where that is what its users expect."""
    shown = view(run, ANOVA, *notes)
    table = shown.table
    if options.test == "wald" and run.settings.distribution.is_gaussian:
        return shown._replace(table=without(table, "chi_sq"))
    table = {name: table[name] for name in ("chi_sq",) if name in table} | table
    if not tests_by_chi_square(run.settings, options):
        return shown._replace(table=table)
    how = "Wald chi-square tests" if options.test == "wald" else "likelihood ratio tests"
    declaration = replace(ANOVA, title=f"ANOVA ({how})")
    return View(declaration, without(table, "f", "den_df"), notes, headings={"num_df": "df"})


ANALYSIS = Analysis(
    options=AnovaOptions,
    run=run,
    tables=(ANOVA,),
    validate=validate,
    needs=needs,
    part="tests",
    account=account,
)
