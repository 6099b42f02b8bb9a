"""The tables that every result has: fit, variables, variance and coefficients."""

import math
from typing import Any

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.notices.inflation import inflated_rows
from lmmcli.analyses.roles import IN_A_TERM, roles
from lmmcli.arrays import Array, each, plain, sum_of_known
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.coding import reference_level
from lmmcli.engine.fit import MixedFit
from lmmcli.formula.expressions import column_names
from lmmcli.formula.terms import Variable
from lmmcli.models.fitted import Fitted
from lmmcli.models.notices import splits_variance_arbitrarily
from lmmcli.models.parameters import at_edge_of_invertibility, in_user_terms, labels, per_unit_of_time
from lmmcli.models.shares import Contributions, contributions
from lmmcli.tables import T_TEST, Declaration, Table, Tables, as_list, concat, title_suffix

FIT = Declaration(
    name="fit",
    title="fit",
    values=(
        "formula",
        "residual",
        "method",
        "ddf",
        "n_obs",
        "n_dropped",
        "rank",
        "n_covariance_parameters",
        "minus2loglik",
        "aic",
        "bic",
        "aic_sas",
        "bic_nlme",
        "converged",
        "singular",
        "iterations",
        "icc",
        "r2_marginal",
        "r2_conditional",
        "residual_pattern",
        "standard_errors",
        "aicc",
        "bic_sas",
    ),
    on_request=("cluster", "n_clusters", "n_copies"),
    later=("family", "link", "approximation", "event", "zeros", "dispersion"),
    in_title={"method": title_suffix("method: {}")},
)
VARIABLES = Declaration(
    name="variables",
    title="Variables",
    keys=("name",),
    values=("role", "n_levels", "reference", "mean"),
    rounding="value",
)
VARIANCE = Declaration(
    name="variance",
    title="Variance components",
    keys=("group", "stratum", "term", "term2"),
    values=("kind", "estimate", "std_error", "sd", "correlation", "n_levels", "share"),
    on_request=("lag", "lag_correlation"),
    plots=("caterpillar",),
    rounding="value",
)
COEFFICIENTS = Declaration(
    name="coefficients",
    title="Coefficients ({ddf}; {limits})",
    keys=("term",),
    values=T_TEST,
)


FAMILY_PARAMETERS = Declaration(
    name="family_parameters",
    title="The family's own parameters ({limits})",
    keys=("part", "term"),
    values=(*T_TEST, "back_estimate", "back_lower", "back_upper", "note"),
    adjusted_across=False,
    note_is_footnote=False,
    rounding="value",
)


def summarise(context: Context, n_dropped: int) -> Tables:
    return summarise_fit(context, n_dropped) | {"variables": variables(context, context.observed)}


def summarise_fit(context: Context, n_dropped: int | Array) -> Tables:
    """Return the tables that suit a cohort."""
    fit = context.fitted.fit
    parts = contributions(fit) if isinstance(fit, MixedFit) else None
    tables = {
        "fit": _fit(context, n_dropped, parts),
        "variance": _variance(context.fitted, parts) if parts else VARIANCE.from_rows([]),
        "coefficients": _coefficients(context),
    }
    if context.candidate.distribution.has_parameters:
        from lmmcli.analyses.summary.family import family_parameters

        tables[FAMILY_PARAMETERS.name] = concat(family_parameters(context), FAMILY_PARAMETERS.columns)
    return tables


def _coefficients(context: Context) -> Table:
    design, shown = context.design, context.fitted.shown_coefficients
    names, L = design.names[shown], design.coefficients[shown]
    context.record("coefficients", names, L)
    tester = context.fitted.tester.of_terms(design.coefficient_terms[shown])
    columns = tester.estimates(L).columns(context.settings.confidence)
    if "anova" not in context.analyses or not design.effects.terms:  # these are then the only tests of the terms
        inflated_rows(context, "the coefficients", columns["df"], lambda tester: tester.estimates(L).df)
    return {"term": names, **{name: as_list(values) for name, values in columns.items()}}


def _fit(context: Context, n_dropped: int | Array, parts: Contributions | None) -> Table:
    fitted = context.fitted
    formula, pattern, _ = context.candidate
    right_side = formula.code()
    formulas = np.array([f"{member.response.code} ~ {right_side}" for member in context.members], object)
    row = {
        "formula": plain(formulas.reshape(np.shape(n_dropped))),
        "residual": pattern.name,
        "method": context.settings.method,
        "ddf": fitted.ddf,
        "n_obs": fitted.fit.n_rows,
        "n_dropped": n_dropped,
        "rank": fitted.model.p,
        "n_covariance_parameters": fitted.n_covariance_parameters,
        **fitted.criteria(),
        "converged": True,
        "singular": isinstance(fitted.fit, MixedFit) and fitted.fit.singular,
        "iterations": fitted.fit.iterations,
        **_shares_of_variance(fitted, parts),
        "residual_pattern": pattern.describe(),
        "standard_errors": context.settings.standard_errors,
    }
    row |= _distribution(context)
    if context.settings.standard_errors != "model":
        clusters = fitted.units.clusters
        row |= {"cluster": clusters.label, "n_clusters": clusters.size}
    return {name: [row[name]] for name in FIT.possible_columns if name in row}


def _distribution(context: Context) -> dict[str, object]:
    distribution = context.candidate.distribution
    approximation = None  # without random effects, or with normal errors, the likelihood is exact
    if not distribution.is_gaussian and (context.candidate.formula.random or context.fitted.fit.reml):
        approximation = "laplace" if distribution.quadrature == 1 else "quadrature"
    has_formula = "dispersion" in dict(distribution.formulas)
    return {
        "family": distribution.family,
        "link": distribution.link,
        "approximation": approximation,
        "event": context.members[0].designs.outcomes.event,
        "zeros": f"{distribution.zeros} ~ {distribution.effects_of('zeros').code()}" if distribution.zeros else None,
        "dispersion": f"~ {distribution.effects_of('dispersion').code()}" if has_formula else None,
    }


def _shares_of_variance(fitted: Fitted, parts: Contributions | None) -> dict[str, float]:
    """Return the intraclass correlation and the two R^2, as "Likelihood" in docs/methods.md defines them."""
    if parts is None or (isinstance(fitted.fit, MixedFit) and fitted.fit.endless[:, : fitted.model.p].any()):
        return dict.fromkeys(("icc", "r2_marginal", "r2_conditional"), math.nan)
    fixed = _variance_of_fixed_part(fitted.mixed)
    random = math.nan if splits_variance_arbitrarily(fitted) else parts.random
    residual = parts.residual
    total = fixed + random + residual
    return {
        "icc": plain(random / (random + residual)),
        "r2_marginal": plain(fixed / total),
        "r2_conditional": plain((fixed + random) / total),
    }


def _variance_of_fixed_part(fit: MixedFit) -> Array:
    predicted = fit.fixed_part()
    centred = predicted - each(sum_of_known(predicted) / fit.n_rows)
    return sum_of_known(centred * centred) / (fit.n_rows - 1)


def _variance(fitted: Fitted, parts: Contributions) -> Table:
    names = labels(fitted.model, fit=fitted.mixed)
    estimates, errors = _covariance_parameters(fitted)
    at_lags = as_list(estimates)
    for i, label in enumerate(names):
        if label.lag:
            rho = per_unit_of_time(estimates[i], label.lag)
            errors[i] *= rho / (label.lag * estimates[i])  # the delta method
            estimates[i] = rho
    total = math.nan if splits_variance_arbitrarily(fitted) else parts.random + parts.residual
    sd_of: dict[str | None, float] = {}  # by term: each structure lists its variances before its covariances
    rows = []
    for label, estimate, error, share in zip(names, *map(as_list, (estimates, errors, parts.each / each(total)))):
        sd = math.nan
        correlation = math.nan
        if label.kind == "variance":
            sd = plain(np.sqrt(abs(estimate)))
            sd_of[label.term] = sd
        elif label.kind == "correlation":
            correlation = estimate
        elif label.kind == "covariance":
            correlation = _correlation(estimate, sd_of[label.term] * sd_of[label.term2])
        if label.kind not in ("variance", "covariance", "loading"):
            share = math.nan
        rows.append((*label.keys, label.kind, estimate, error, sd, correlation, label.n_levels, share))
    table = VARIANCE.from_rows(rows)
    if any(label.lag for label in names):
        table["lag"] = [label.lag for label in names]
        table["lag_correlation"] = [value if label.lag else None for label, value in zip(names, at_lags)]
    return table


def _correlation(covariance: float, product_of_sds: float) -> Any:
    return plain(np.clip(covariance / np.where(product_of_sds > 0, product_of_sds, np.nan), -1, 1))


def _covariance_parameters(fitted: Fitted) -> tuple[Array, Array]:
    """Return the covariance parameters in the user's terms, and their standard errors by the delta method.

    Both are NaN where the data do not determine them.
    """
    fit = fitted.mixed
    estimates, jacobian = in_user_terms(fit.model, fit.theta, fitted.weight_unit)
    variances = ((jacobian @ fit.observed_covariance) * jacobian).sum(axis=-1)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    has_no_effect = fit.dormant & (fit.space.degree == 0) & ~at_edge_of_invertibility(fit)
    arbitrary = fit.is_arbitrary(jacobian) | has_no_effect
    estimates[arbitrary] = np.nan
    errors[arbitrary] = np.nan
    return estimates, errors


def variables(outline: Outline, observed: Array | None) -> Table:
    """Return the table of how each column was read. Without `observed`, the response is left out."""
    frame = outline.frame
    rows: dict[str, tuple[object, ...]] = {}
    if observed is not None:
        node = outline.response.node
        for name in column_names(node):
            if node.kind == "name" and outline.designs.outcomes.categories:
                mean = math.nan
            elif node.kind == "name":
                mean = _mean(observed)
            else:
                mean = math.nan if frame.holds_text(name) else _mean(frame.numbers(name))
            rows[name] = (name, "response", None, None, mean)
    used = list(roles(outline.candidate))
    if frame.weights_name:
        used.append((Variable.named(frame.weights_name), "weights"))
    if isinstance(outline.settings.trials, str):
        used.append((Variable.named(outline.settings.trials), "trials"))
    for variable, role in used:
        value = frame.value(variable)
        if isinstance(value, Factor):
            rows.setdefault(variable.label, _factor_row(outline, variable, role, value))
            continue
        shown_role = "covariate" if role == IN_A_TERM else role
        for name in variable.names:
            if name not in rows and not frame.holds_text(name):
                rows[name] = (name, shown_role, None, None, _mean(frame.numbers(name)))
    return VARIABLES.from_rows(rows.values())


def _factor_row(outline: Outline, variable: Variable, role: str, factor: Factor) -> tuple[object, ...]:
    if role != IN_A_TERM:
        return variable.label, role, factor.size, None, None
    reference = reference_level(factor.levels, factor.reference, outline.settings.coding)
    return variable.label, "factor", factor.size, reference, None


def _mean(values: Array) -> float:
    """Return the mean, several times faster than `values.mean()` on a few rows."""
    return float(values.sum()) / len(values)
