"""Functions of the variances, with limits: a laboratory's precision, a repeatability, a genetic correlation."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.transforms import log_base, log_name
from lmmcli.analyses.variances.expressions import Expression, parse_expression
from lmmcli.arrays import Array, plain
from lmmcli.engine import MixedFit, Model
from lmmcli.errors import DataError, SpecError, located
from lmmcli.models.components import Component, components, find_component
from lmmcli.models.needs import Need
from lmmcli.tables import Declaration, Tables, repeated

DERIVED = Declaration(
    name="derived",
    title="Functions of variances ({limits})",
    keys=("name",),
    values=("estimate", "std_error", "lower", "upper", "df", "sd", "sd_lower", "sd_upper", "cv", "note"),
    on_request=("confidence",),
    rounding="value",
)

DerivedOptions = dict[str, float | str]  # expressions by name, and perhaps a number under `confidence`

_NO_ERROR = 1e-7  # a standard error below this share of its estimate is that of a value held, or on the boundary


class Quantity(NamedTuple):
    """An expression, tied to the fitted model. A component that `step` removed is None, and counts as zero."""

    expression: Expression
    components: list[Component | None]
    weight_unit: float

    def _inputs(self, fit: MixedFit) -> tuple[Array, Array]:
        """Return the components' values, and their Jacobian in theta."""
        values = np.zeros((len(self.components), *fit.theta.shape[:-1]))
        jacobian = np.zeros((len(self.components), *fit.theta.shape))
        for i, component in enumerate(self.components):
            if component:
                values[i], jacobian[i] = component.at(fit.model, fit.theta, self.weight_unit)
        return values, jacobian

    def value(self, fit: MixedFit) -> float:
        """Return the quantity's estimate, or NaN where the data do not determine it."""
        if fit.n_unidentified and fit.is_arbitrary(self._gradient(fit)[None])[0]:
            return math.nan
        values, _ = self._inputs(fit)
        value: float = plain(self.expression.value(values))
        return value

    def _gradient(self, fit: MixedFit) -> Array:
        values, jacobian = self._inputs(fit)
        return self.expression.gradient(values) @ jacobian

    def std_error(self, fit: MixedFit) -> float:
        """Return the quantity's standard error, by the delta method."""
        gradient = self._gradient(fit)
        return float(np.sqrt(gradient @ fit.observed_covariance @ gradient))


def _expressions(options: DerivedOptions) -> dict[str, str]:
    return {name: str(given) for name, given in options.items() if name != "confidence" or isinstance(given, str)}


def _confidence(options: DerivedOptions) -> float | None:
    given = options.get("confidence")
    return given if isinstance(given, float) else None


def validate(outline: Outline, options: DerivedOptions) -> None:
    confidence = _confidence(options)
    if confidence is not None and not 0 < confidence < 1:
        raise SpecError("`confidence` must lie between 0 and 1, such as 0.9.", "confidence")
    if not _expressions(options):
        raise SpecError("Name at least one function of the variances, as in {total: var(id) + var(Residual)}.")
    try:
        model = outline.designs.model(outline.candidate)
    except DataError:  # a fallback pattern may yet serve
        model = None
    for name, text in _expressions(options).items():
        with located(name):
            expression = parse_expression(text)
            if model:
                _find(model, expression)


def _find(model: Model, expression: Expression) -> list[Component]:
    known = list(components(model))
    return [find_component(known, *reference) for reference in expression.references.values()]


def quantities(context: Context) -> dict[str, Quantity | None]:
    """Return the derived quantities by name, for `context.shared`.

    One that needs what this result lacks, such as a stratum, is None.
    """
    model = context.fitted.model
    original = model if context.original == context.candidate else context.designs.model(context.original)
    remaining = {component.key: component for component in components(model)}
    found: dict[str, Quantity | None] = {}
    for name, text in _expressions(context.analyses.get("derived", {})).items():
        expression = parse_expression(text)
        try:
            named = _find(original, expression)
        except SpecError as error:
            context.warn("not_estimable", f"`derived` leaves {name} empty. {error}")
            found[name] = None
            continue
        for component in named:
            if component.key not in remaining:
                context.warn("term_dropped", f"`step` removed {component}, so `derived` takes it for zero.")
        kept = [remaining.get(component.key) for component in named]
        found[name] = Quantity(expression, kept, context.fitted.weight_unit)
    return found


def run(context: Context, options: DerivedOptions) -> Tables:
    given = _confidence(options)
    confidence = context.confidence(given)
    rows = [{"name": name, **_row(context, found, confidence)} for name, found in context.shared(quantities).items()]
    table = DERIVED.from_rows([[row.get(column) for column in DERIVED.columns] for row in rows])
    if given:
        table |= repeated(len(rows), confidence=given)
    return {"derived": table}


def _row(context: Context, quantity: Quantity | None, confidence: float) -> dict[str, object]:
    if quantity is None:
        return {"note": "it needs a variance that this result's model lacks"}
    fit = context.fitted.mixed
    estimate = quantity.value(fit)
    if not math.isfinite(estimate):
        return {"note": "it is undefined at these variances, or the data cannot determine it"}
    row: dict[str, object] = {"estimate": estimate}
    is_sum = quantity.expression.is_sum_of_variances
    if is_sum:
        row |= {"sd": math.sqrt(max(estimate, 0)), "cv": _cv(context, max(estimate, 0))}
    std_error = quantity.std_error(fit)
    if not std_error > _NO_ERROR * abs(estimate) or estimate == 0:
        return row | {"note": "the limits, since its variances are held or estimated as zero"}
    tail = (1 - confidence) / 2
    if not is_sum:
        half_width = -float(special.ndtri(tail)) * std_error
        return row | {"std_error": std_error, "lower": estimate - half_width, "upper": estimate + half_width}
    df = 2 * (estimate / std_error) ** 2  # Satterthwaite's
    lower, upper = (df * estimate / special.chdtri(df, [tail, 1 - tail])).tolist()
    row |= {"std_error": std_error, "lower": lower, "upper": upper}
    return row | {"df": df, "sd_lower": math.sqrt(lower), "sd_upper": math.sqrt(upper)}


def _cv(context: Context, variance: float) -> float:
    """Return the coefficient of variation, as a fraction.

    That of a log response is the lognormal's, on the original scale.
    """
    if not context.candidate.distribution.is_gaussian:
        return math.sqrt(math.expm1(variance)) if context.candidate.distribution.link == "log" else math.nan
    node = context.response.node
    if log_name(node):
        return float(np.sqrt(np.expm1(variance * np.log(log_base(node)) ** 2)))
    mean = float(context.observed.mean())
    return math.sqrt(variance) / mean if mean > 0 else math.nan


def account(run: Run, options: DerivedOptions) -> Account:
    limits = "Limits for a sum of variances use chi-square with Satterthwaite's df, and others the delta method."
    definitions = [f"{name} = {expression}" for name, expression in options.items()]
    sentence = f"These functions of the variances were estimated: {'; '.join(definitions)}."
    return Account([sentence, limits], [view(run, DERIVED, *definitions, limits)])


ANALYSIS = Analysis(
    options=DerivedOptions,
    run=run,
    tables=(DERIVED,),
    validate=validate,
    needs=Need.VARIANCES | Need.ONE_FIT,
    part="variances",
    account=account,
)
