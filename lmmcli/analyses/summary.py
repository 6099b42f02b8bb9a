"""The tables that every result has: fit, variables, variance and coefficients."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor, similar_levels
from lmmcli.design.coding import reference_level
from lmmcli.design.frame import Frame
from lmmcli.errors import Notice, listing
from lmmcli.formula.expressions import column_names
from lmmcli.formula.syntax import backticked
from lmmcli.formula.terms import Variable
from lmmcli.models.parameters import labels, rescaled, splits_variance_arbitrarily
from lmmcli.tables import T_TEST, Declaration, Table, Tables, title_suffix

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
    ),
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
    values=("kind", "estimate", "std_error", "sd", "correlation", "n_levels"),
    plots=("caterpillar",),
    rounding="value",
)
COEFFICIENTS = Declaration(
    name="coefficients",
    title="Coefficients ({ddf}; {limits})",
    keys=("term",),
    values=T_TEST,
)

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "overall"}


def summarise(context: Context, n_dropped: int) -> Tables:
    design, L = context.design, context.design.coefficients
    context.record("coefficients", design.names, L)
    estimates = context.fitted.tester.estimates(L).columns(context.settings.confidence)
    return {
        "fit": _fit(context, n_dropped),
        "variables": variables(context, context.observed),
        "variance": _variance(context),
        "coefficients": {"term": design.names, **{name: values.tolist() for name, values in estimates.items()}},
    }


def _fit(context: Context, n_dropped: int) -> Table:
    fitted, settings = context.fitted, context.settings
    fit, model = fitted.fit, fitted.model
    random = (
        sum(
            float(np.vdot(s.matrix(fit.theta[where]), e.z @ e.z.T))
            for e, (s, where) in zip(model.effects, model.G_parts)
        )
        / model.n
    )
    variances = fit.theta[model.first_R + model.residual.variance]
    residual = float((variances if model.root is None else variances / model.root**2).sum()) / model.n
    centred = model.predict(fit.beta)
    centred -= centred.sum() / model.n
    fixed = float(centred @ centred) / (model.n - 1)
    if splits_variance_arbitrarily(fitted):
        random = np.nan
    row = {
        "formula": f"{context.response.code} ~ {context.candidate.formula.code()}",
        "residual": context.candidate.residual.structure,
        "method": settings.method,
        "ddf": settings.ddf,
        "n_obs": model.n,
        "n_dropped": n_dropped,
        "rank": model.p,
        "n_covariance_parameters": fitted.n_covariance_parameters,
        **fitted.criteria(),
        "converged": True,
        "singular": fit.singular,
        "iterations": fit.iterations,
        "icc": random / (random + residual),
        "r2_marginal": fixed / (fixed + random + residual),
        "r2_conditional": (fixed + random) / (fixed + random + residual),
        "residual_pattern": context.candidate.residual.describe(),
    }
    return {name: [value] for name, value in row.items()}


def _variance(context: Context) -> Table:
    fitted = context.fitted
    fit, model = fitted.fit, fitted.model
    values, jacobian = rescaled(model, fit.theta, fitted.weight_unit, False, True)
    spread = ((jacobian @ fit.observed_covariance) * jacobian).sum(axis=1)
    errors = np.sqrt(np.where(spread > 0, spread, np.nan))
    if fit.n_unidentified:
        arbitrary = fit.is_arbitrary(jacobian)
        values[arbitrary] = errors[arbitrary] = np.nan
    rows, sd = [], {}
    for label, value, error in zip(labels(model), values.tolist(), errors.tolist()):
        own, correlation = np.nan, value if label.kind == "correlation" else np.nan
        if label.kind == "variance":
            sd[label.term] = own = abs(value) ** 0.5
        elif label.kind == "covariance" and sd[label.term] * sd[label.term2] > 0:
            correlation = max(-1.0, min(1.0, value / (sd[label.term] * sd[label.term2])))
        rows.append((*label[:5], value, error, own, correlation, label.n_levels))
    return VARIANCE.from_rows(rows)


def _roles(outline: Outline, name_of_weights: str | None) -> Iterator[tuple[Variable, str]]:
    """Each variable of the right side. The role of a term's variable is left empty: the data decide it."""
    formula, pattern = outline.candidate
    for variable in [*formula.fixed.variables(), *(v for term in formula.random for v in term.effects.variables())]:
        yield variable, ""
    for term in formula.random:
        yield from ((variable, "group") for variable in [*term.group, *filter(None, [term.by])])
    yield from ((variable, "offset") for variable in formula.offsets)
    for column in pattern.columns():
        yield Variable.named(column.name), column.role
    if name_of_weights:
        yield Variable.named(name_of_weights), "weights"


def variables(outline: Outline, observed: Array | None) -> Table:
    frame, coding, rows = outline.frame, outline.design.coding, dict[str, tuple[object, ...]]()
    if observed is not None:
        node = outline.response.node
        for name in column_names(node):
            rows[name] = (name, "response", None, None, _mean(observed if node.kind == "name" else frame.numbers(name)))
    for variable, role in _roles(outline, frame.weights_name):
        value = frame.value(variable)
        if isinstance(value, Factor):
            reference = None if role else reference_level(value.levels, value.reference, coding.scheme)
            rows.setdefault(variable.label, (variable.label, role or "factor", value.size, reference, None))
        else:
            for name in variable.names:
                if not frame.holds_text(name):
                    rows.setdefault(name, (name, role or "covariate", None, None, _mean(frame.numbers(name))))
    return VARIABLES.from_rows(rows.values())


def _mean(values: Array) -> float:
    return float(values.sum()) / len(values)


def reading_notices(outline: Outline) -> list[Notice]:
    """Signs that a column was not read as the user meant it."""
    frame, notices = outline.frame, []
    for variable, role in dict(reversed(list(_roles(outline, None)))).items():
        value, name = frame.value(variable), variable.names[0]
        if isinstance(value, Factor):
            notices += similar_levels(name, value.levels)
            last = value.levels[value.codes[-1]]
            if last.casefold().rstrip(":") in _SUMMARIES and np.count_nonzero(value.codes == value.codes[-1]) == 1:
                message = (
                    f"'{name}' is '{last}' on {frame.place(-1)} alone, and that row is fitted as data. If it sums up "
                    f'the others, leave it out with `filter: {backticked(name)} != "{last}"`.'
                )
                notices.append(Notice("summary_row", message))
        elif not role and variable.node.kind == "name" and (sign := _sign_of_codes(frame, name, value[0])):
            message = (
                f"'{name}' has {sign} and is used as a number, with one slope. If they are codes for groups, add "
                f"`factors: [{name}]`."
            )
            notices.append(Notice("numeric_as_covariate", message))
    return notices[::-1]


def _sign_of_codes(frame: Frame, name: str, values: Array) -> str | None:
    if len(set(values[:200].tolist())) <= 5:
        distinct = np.unique(values)
        if len(distinct) <= 5 and (distinct == distinct.round()).all():
            return f"only the values {listing(f'{x:g}' for x in distinct)}"
    cells = frame.variables.data.column(name).cells[frame.rows[:200]]
    if not np.strings.isdigit(cells).all():
        return None
    padded = cells[np.strings.startswith(cells, b"0") & (np.strings.str_len(cells) > 1)]
    return f"values such as {padded[0].decode()}" if len(padded) else None
