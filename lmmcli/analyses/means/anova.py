"""F tests of the fixed terms."""

from typing import Literal

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.requests import At, describe, find_points
from lmmcli.arrays import Array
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
    values=("sum_sq", "mean_sq", *F_TEST),
    key_labels={"type": "type {}"},
    in_title={"type": lambda title, kind: f"Type {_NUMERALS[kind]} {title}"},
)


class AnovaOptions(Options, frozen=True, kw_only=True):
    """F tests of the fixed terms. `at` tests factors at these covariate values, and not at zero."""

    type: tuple[Literal[1, 2, 3], ...] = (3,)
    at: At = {}


def _hypotheses(outline: Outline, kind: int, point: dict[str, float]) -> dict[Term, Array]:
    design = outline.design
    moved = [v for v in design.coding.shapes if not design.coding.is_factor(v) and point.keys() & set(v.names)]
    if not moved:
        return hypotheses(design, kind)
    origin = {variable: outline.frame.at(variable, point) for variable in moved}
    shifted = FixedDesign(outline.frame, design.effects, "treatment", origin)
    overlap = shifted.overlap(design)
    if overlap is None or shifted.p != design.p:
        raise SpecError(
            f"Moving the origin of {listing(point)} would change the model itself, since a lower-order term or the "
            "intercept is missing. Add those terms, or remove `at`.",
            "at",
        )
    return {term: L @ overlap for term, L in hypotheses(shifted, kind).items()}


def validate(outline: Outline, options: AnovaOptions) -> None:
    if options.at:
        for point in find_points(outline, options.at):
            _hypotheses(outline, 1, point)


def run(context: Context, options: AnovaOptions) -> Tables:
    fitted, rows = context.fitted, []
    known = fitted.model.residual.n_parameters == 1 and not fitted.fit.is_arbitrary(np.eye(fitted.model.size)[-1:])[0]
    variance = float(fitted.fit.theta[-1]) * fitted.weight_unit if known else np.nan
    for kind in dict.fromkeys(options.type):
        for point in find_points(context, options.at) if options.at else [{}]:
            at = describe(point)
            for term, L in _hypotheses(context, kind, point).items():
                label, test = term_label(term), fitted.tester.f_test(L)
                context.record(f"anova: type {kind} {label}" + f" {at}" * bool(at), None, L)
                rows.append((kind, label, at, len(L) * variance * test.unscaled, variance * test.unscaled, *test[:4]))
                if len(L) and test.p != test.p and not fitted.fit.n_unidentified:
                    context.warn(
                        "test_undefined",
                        f"The {context.settings.ddf} approximation breaks down for {label}, since too few degrees of "
                        "freedom remain. Its test is left empty; try `ddf: satterthwaite` or a simpler model.",
                    )
    return {"anova": ANOVA.from_rows(rows)}
