"""The residual variance of a new row. It is NaN where the fit does not give it."""

from collections.abc import Sequence

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.predictions.new_rows import NewRows, holds_levels
from lmmcli.arrays import Array
from lmmcli.design.patterns import VarianceOptions

_EQUAL = 1e-8  # relative; variances that differ by less are one variance


def residual_variances(context: Context, rows: NewRows) -> Array:
    """A row takes the variance of the fitted rows with its stratum and time, times its own variance function.

    Without the column of weights, it has a weight of 1.
    """
    fitted = context.fitted
    in_data = fitted.model.R_diagonal(fitted.fit.theta) * fitted.weight_unit
    multiples = np.ones(rows.size)
    pattern = context.candidate.residual
    functions = [part.variance for part in pattern.components if part.variance and not part.variance.levels]
    if functions:
        function = functions[0]
        if pattern.sum or function.follows_fit or function.column not in rows:
            return np.full(rows.size, np.nan)
        in_data = in_data / _multiples(context, function, context.frame.numbers(function.column))
        multiples = _multiples(context, function, rows.numbers(function.column))
    weights = context.frame.weights_name
    if weights and weights in rows:
        multiples = multiples / np.where(rows.numbers(weights) > 0, rows.numbers(weights), np.nan)
    strata = [column.name for column in pattern.columns() if column.role == "group"]
    times = [column.name for column in pattern.columns() if column.role == "time"]
    for names in ([], strata, strata + times[:1], strata + times):
        variance_of = _as_function(context, names, in_data)
        if variance_of is not None and all(name in rows for name in names):
            keys = zip(*map(rows.values, names)) if names else [()] * rows.size
            return multiples * np.array([variance_of.get(key, np.nan) for key in keys])
    return np.full(rows.size, np.nan)


def _multiples(context: Context, function: VarianceOptions, x: Array) -> Array:
    """The squares of |x|^d or exp(d x)."""
    table = context.tables["variance"]
    exponents = [estimate for estimate, kind in zip(table["estimate"], table["kind"]) if kind == "exponent"]
    if len(exponents) > 1:  # one for each stratum
        return np.full(len(x), np.nan)
    return np.abs(x) ** (2 * exponents[0]) if function.power else np.exp(2 * exponents[0] * x)


def _as_function(context: Context, names: Sequence[str], variances: Array) -> dict[tuple[object, ...], float] | None:
    """The variance for each combination of these columns' values, if they settle it."""
    if not names:
        return {(): float(variances[0])} if np.ptp(variances) <= _EQUAL * variances.max() else None
    keys = list(zip(*(_fitted_values(context, name) for name in names)))
    variance_of = dict(zip(keys, variances.tolist()))
    return variance_of if np.allclose([variance_of[key] for key in keys], variances, _EQUAL, 0) else None


def _fitted_values(context: Context, name: str) -> list[object]:
    frame = context.frame
    if not holds_levels(context, name):
        return frame.numbers(name).tolist()
    factor = frame.variables.factor(name)
    return [factor.levels[code] for code in factor.codes[frame.rows].tolist()]
