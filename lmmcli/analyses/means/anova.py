"""F tests of the fixed terms."""

import math
from typing import Literal

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import TOO_FEW_DF, note_on_term
from lmmcli.analyses.requests import At, describe, find_points
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.circular import without_circular
from lmmcli.design.fixed import FixedDesign
from lmmcli.design.hypotheses import hypotheses
from lmmcli.errors import SpecError, listing
from lmmcli.formula.terms import Term, term_label
from lmmcli.options import Options
from lmmcli.tables import F_TEST, Declaration, Tables

_NUMERALS = {1: "I", 2: "II", 3: "III"}
ANOVA = Declaration(
    name="anova",
    title="ANOVA ({ddf})",
    keys=("type", "term", "at"),
    values=("sum_sq", "mean_sq", *F_TEST, "note"),
    key_labels={"type": "type {}"},
    in_title={"type": lambda title, kind: f"Type {_NUMERALS[kind]} {title}"},
)

# Zero is far outside if the nearest value is more ranges than this away from it: so for calendar years or adults'
# heights, but not for the ages 8 to 14 or 30 to 70, where a test at zero is common practice.
_FAR_OUTSIDE = 1.5


class AnovaOptions(Options, frozen=True, kw_only=True):
    """F tests of the fixed terms. `at` tests factors at these covariate values, and not at zero."""

    type: tuple[Literal[1, 2, 3], ...] = (3,)
    at: At = {}


def validate(outline: Outline, options: AnovaOptions) -> None:
    if options.at:
        for point in find_points(outline, options.at):
            _hypotheses(outline, 1, point)


def run(context: Context, options: AnovaOptions) -> Tables:
    variance = context.fitted.residual_variance()
    points = find_points(context, options.at) if options.at else [{}]
    rows = []
    for kind in dict.fromkeys(options.type):
        for point in points:
            tested = without_circular(context.design, _hypotheses(context, kind, point), context.fitted.y)
            for term, L in tested.items():
                rows.append(_row(context, kind, term_label(term), describe(point), L, variance))
    if set(options.type) != {1}:  # Type I tests a term before its interactions
        _warn_of_distant_zeros(context, points[0])
    return {"anova": ANOVA.from_rows(rows)}


def _row(context: Context, kind: int, term: str, at: str | None, L: Array, variance: float) -> tuple[object, ...]:
    title = f"anova: type {kind} {term}"
    context.record(f"{title} {at}" if at else title, None, L)
    test = context.fitted.tester.f_test(L)
    note = note_on_term(context.fitted, test)
    if note == TOO_FEW_DF:
        context.warn(
            "test_undefined",
            f"The {context.settings.ddf} approximation breaks down for {term}, since too few degrees of "
            "freedom remain. Its test is left empty; try `ddf: satterthwaite` or a simpler model.",
        )
    mean_sq = variance * test.unscaled
    return kind, term, at, len(L) * mean_sq, mean_sq, test.f, test.num_df, test.den_df, test.p, note


def _warn_of_distant_zeros(outline: Outline, point: dict[str, float]) -> None:
    """A term that interacts with a covariate is tested where that is zero, unless `at` moves it to the point."""
    design = outline.design
    terms = design.effects.terms
    for variable, value in design.values.items():
        if isinstance(value, Factor) or any(name in point for name in variable.names):
            continue
        margins = [set(term) - {variable} for term in terms if variable in term and len(term) > 1]
        tested = [term_label(term) for term in terms if set(term) in margins]
        if not tested or not all(map(_is_far_from_zero, value)):
            continue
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
    """To the place of the SD's second digit."""
    decimals = 1 - math.floor(math.log10(values.std() or 1))
    return round(float(values.mean()), decimals)


def _hypotheses(outline: Outline, kind: int, point: dict[str, float]) -> dict[Term, Array]:
    """L for each term, with the origin of the covariates moved to the point."""
    design = outline.design
    covariates = [variable for variable in design.coding.shapes if not design.coding.is_factor(variable)]
    origin = {
        variable: outline.frame.at(variable, point)
        for variable in covariates
        if any(name in point for name in variable.names)
    }
    if not origin:
        return hypotheses(design, kind)
    shifted = FixedDesign(outline.frame, design.effects, "treatment", origin)
    overlap = shifted.overlap(design)
    if overlap is None or shifted.p != design.p:
        raise SpecError(
            f"Moving the origin of {listing(point)} would change the model itself, since a lower-order term or the "
            "intercept is missing. Add those terms, or remove `at`.",
            "at",
        )
    return {term: L @ overlap for term, L in hypotheses(shifted, kind).items()}
