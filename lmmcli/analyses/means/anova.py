"""F tests of the fixed terms."""

import math
from typing import Literal

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import TOO_FEW_DF, note_on_term
from lmmcli.analyses.requests import At, describe, find_points
from lmmcli.arrays import Array
from lmmcli.design.fixed import FixedDesign
from lmmcli.design.hypotheses import hypotheses
from lmmcli.errors import SpecError, listing
from lmmcli.formula.terms import Term, term_label
from lmmcli.models.fitted import Fitted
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


class AnovaOptions(Options, frozen=True, kw_only=True):
    """F tests of the fixed terms. `at` tests factors at these covariate values, and not at zero."""

    type: tuple[Literal[1, 2, 3], ...] = (3,)
    at: At = {}


def validate(outline: Outline, options: AnovaOptions) -> None:
    if options.at:
        for point in find_points(outline, options.at):
            _hypotheses(outline, 1, point)


def run(context: Context, options: AnovaOptions) -> Tables:
    variance = _residual_variance(context.fitted)
    points = find_points(context, options.at) if options.at else [{}]
    rows = []
    for kind in dict.fromkeys(options.type):
        for point in points:
            for term, L in _hypotheses(context, kind, point).items():
                rows.append(_row(context, kind, term_label(term), describe(point), L, variance))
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


def _residual_variance(fitted: Fitted) -> float:
    """sigma^2 for a row of weight 1. NaN if R has several parameters, or if the data do not determine it."""
    if fitted.model.residual.n_parameters > 1:
        return math.nan
    gradient = np.eye(fitted.model.size)[-1:]
    if fitted.fit.is_arbitrary(gradient)[0]:
        return math.nan
    return float(fitted.fit.theta[-1]) * fitted.weight_unit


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
