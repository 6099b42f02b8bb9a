"""The mixed assessor model of Brockhoff, Schlich and Skovgaard (2015).

Assessors use more or less of the scale. That part of their interaction with the products is no disagreement, so it is
taken out, by a slope for each assessor on the products' means, before the products are tested.
"""

import numpy as np

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import note_on_term, notes
from lmmcli.analyses.requests import ColumnUse, with_confidence
from lmmcli.analyses.variances.variance_f import VARIANCE_F, f_tests
from lmmcli.arrays import Array
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.design.hypotheses.types import hypotheses
from lmmcli.design.random.effects import RandomEffect, grouping
from lmmcli.errors import DataError, FitError, SpecError, suggestion
from lmmcli.formula.terms import Term, Variable, term_label
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import fit_candidate
from lmmcli.models.needs import Need
from lmmcli.options import Options, Probability
from lmmcli.tables import F_TEST, T_TEST, Declaration, Table, Tables, records

SCALING = Declaration(
    name="scaling",
    title="Mixed assessor model, Type I tests ({ddf})",
    keys=("term",),
    values=(*F_TEST, "note"),
)
SCALING_SLOPES = Declaration(
    name="scaling_slopes",
    title="Each assessor's scaling, tested against the panel's mean of 1 ({ddf}; {limits})",
    keys=("assessor",),
    values=(*T_TEST, "note"),
    on_request=("confidence",),
)
DISAGREEMENT = Declaration(
    name="disagreement",
    title="Disagreement between assessors, net of scaling",
    keys=("term",),
    values=(*F_TEST, "note"),
)

_MEAN = Variable.named("(product mean)")
NET_OF_SCALING = "Disagreement is the interaction of assessors and products that remains once scaling is taken out."
_NO_SPREAD = 1e-10  # of the response's SD: product means that differ by less are equal but for rounding


class ScalingOptions(Options, frozen=True, kw_only=True):
    """The mixed assessor model. `assessor` is the column that names the assessors."""

    assessor: str
    confidence: Probability | None = None


def columns(options: ScalingOptions) -> list[ColumnUse]:
    return [ColumnUse(options.assessor, ("assessor",), is_group=True)]


def validate(outline: Outline, options: ScalingOptions) -> None:
    if not _product_factors(outline, _assessor(outline, options)):
        raise SpecError("The mixed assessor model needs products, and the formula has no other fixed factor.")


def _assessor(outline: Outline, options: ScalingOptions) -> Variable:
    position = outline.frame.variables.data.position
    variables = [variable for variable in outline.original.formula.variables() if variable.node.kind == "name"]
    variables += outline.original.subject
    for variable in variables:
        if position(variable.label) == position(options.assessor):
            return variable
    cure = suggestion(options.assessor, [variable.label for variable in variables], "model's columns")
    raise SpecError(f"'{options.assessor}' must be in the model, as in (1 | {options.assessor}). {cure}", "assessor")


def _product_factors(outline: Outline, assessor: Variable) -> Term:
    coding = outline.design.coding
    return tuple(variable for variable in coding.shapes if coding.is_factor(variable) and variable != assessor)


def run(context: Context, options: ScalingOptions) -> Tables:
    assessor = _assessor(context, options)
    empty = {table.name: table.from_rows([]) for table in ANALYSIS.tables}
    products = _product_factors(context, assessor)
    if not products:
        context.warn("term_dropped", "`step` removed all product terms, so `scaling` has no rows. See `step.keep`.")
        return empty
    try:
        fitted = _with_slopes(context, assessor, _centred_means(context, products))
    except (FitError, DataError) as error:
        context.warn("refit_failed", f"The mixed assessor model could not be fitted. {error}")
        return empty
    slopes = _slopes(context, fitted, assessor, context.confidence(options.confidence))
    return {
        SCALING.name: _tests(context, fitted, assessor),
        SCALING_SLOPES.name: with_confidence(slopes, options),
        DISAGREEMENT.name: _disagreement(context, fitted, assessor, products),
    }


def _disagreement(context: Context, fitted: Fitted, assessor: Variable, products: Term) -> Table:
    """Return the F test of each random intercept of the assessor with some product factors."""

    def is_with_products(column: RandomEffect) -> bool:
        others = set(column.term.group) - {assessor}
        return (
            assessor in column.term.group and bool(others) and others <= set(products) and not column.term.effects.terms
        )

    rows = records(VARIANCE_F.from_rows(f_tests(context, fitted, DISAGREEMENT.name, is_with_products)))
    return DISAGREEMENT.from_rows((row["group"], *(row[name] for name in DISAGREEMENT.values)) for row in rows)


def _centred_means(context: Context, products: Term) -> Array:
    """Return, for each row, the mean response of its product, less the mean of all."""
    codes, _ = grouping(context.frame, products)
    centred = context.fitted.y - context.fitted.y.mean()
    means = (np.bincount(codes, centred) / np.bincount(codes))[codes]
    if means.std() <= _NO_SPREAD * centred.std():
        raise DataError("All products have the same mean, so there is no scale to use.")
    return means


def _with_slopes(context: Context, assessor: Variable, means: Array) -> Fitted:
    """Refit with a common slope on the product means and a slope for each assessor.

    The common slope comes first. The product terms mostly span it; where they do not, it is no part of scaling.
    """
    fixed = context.candidate.formula.fixed
    candidate = context.candidate.with_fixed(fixed._replace(terms=(*fixed.terms, (_MEAN,), (assessor, _MEAN))))
    designs = context.designs.on(context.frame.with_covariate(_MEAN, means))
    return fit_candidate(designs, candidate, context.observed, context.fitted.fit.reml, context.fitted)


def _tests(context: Context, fitted: Fitted, assessor: Variable) -> Table:
    names = {term: term_label(term) for term in context.candidate.formula.fixed.terms if assessor not in term}
    names[assessor, _MEAN] = "scaling"
    L = hypotheses(fitted.design, 1)
    rows = []
    for term, name in names.items():
        test = fitted.tester.of_term(term).f_test(L[term])
        rows.append((name, test.f, test.num_df, test.den_df, test.p, note_on_term(fitted, test)))
    return SCALING.from_rows(rows)


def _slopes(context: Context, fitted: Fitted, assessor: Variable, confidence: float) -> Table:
    """Return the table of scaling slopes: 1, plus each assessor's slope less the mean of them all."""
    coding = fitted.design.standard
    block = coding.blocks[-1]
    levels = list(context.frame.factor(assessor).levels)
    slopes = coding.contrast(assessor, block.omitted[0], np.arange(len(levels))).T
    on_columns = np.zeros((len(levels), coding.width))
    on_columns[:, block.columns] = slopes - slopes.mean(axis=0)
    L, defects = fitted.design.functions(on_columns)
    estimable = is_estimable(defects)
    estimates = fitted.tester.of_term(block.term).estimates(L).only(estimable)
    estimates = estimates._replace(estimate=1 + estimates.estimate)
    reasons = notes(context, "assessors' slopes", estimable, estimates.std_error)
    return {"assessor": levels, **estimates.columns(confidence, margin=1), "note": reasons}


def account(run: Run, options: ScalingOptions) -> Account:
    sentence = (
        f"The mixed assessor model (Brockhoff et al. 2015) added a slope on the product means for each level of "
        f"{options.assessor}, and was tested by Type I."
    )
    source = (
        "LS-means, comparisons of products and all other tests come from the model without those slopes, in which "
        "scaling counts as disagreement."
    )
    slopes = view(
        run, SCALING_SLOPES, "An assessor with a slope above 1 spreads the products more than the panel does."
    )
    views = [
        view(run, SCALING, source),
        view(run, DISAGREEMENT, NET_OF_SCALING),
        slopes._replace(part="assessors", headings={"estimate": "Slope"}, is_in_overview=True),
    ]
    return Account([sentence, source], views)


ANALYSIS = Analysis(
    options=ScalingOptions,
    run=run,
    tables=(SCALING, SCALING_SLOPES, DISAGREEMENT),
    validate=validate,
    columns=columns,
    needs=Need.NORMAL_ERRORS | Need.ONE_FIT,
    part="tests",
    account=account,
)
