"""The residual variance of a new row. It is NaN where the fit does not give it."""

from collections.abc import Sequence

import numpy as np

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.analyses.predictions.new_rows import NewRows, holds_levels
from lmmcli.arrays import Array
from lmmcli.design.residual.patterns import VarianceOptions
from lmmcli.models.parameters import in_user_terms

_EQUAL = 1e-8  # relative; variances that differ by less are one variance
_EQUAL_AS_SETTLED = 1e-3  # the same where they follow the fitted values, which R has from the update before the last


def residual_variances(context: Context, rows: NewRows, predictions: Array) -> Array:
    """Return the residual variance of each new row.

    A row takes the variance of the fitted rows with its stratum and time, times its own variance function.

    Its prediction stands for its fitted value. Without the column of weights, it has a weight of 1.
    """
    fitted = context.fitted
    in_data = fitted.model.R_diagonal(fitted.mixed.theta) * fitted.weight_unit
    multiples = np.ones(rows.size)
    pattern = context.candidate.residual
    functions = [part.variance for part in [pattern, *pattern.sum] if part.variance and not part.variance.levels]
    if functions:
        function = functions[0]
        if any(part.variance in functions for part in pattern.sum):  # it scales only a part of the variance
            return np.full(rows.size, np.nan)
        if function.follows_fit:
            x, new_x = context.shared(Measures).fitted, predictions
        elif function.column in rows:
            x, new_x = context.frame.numbers(function.column), rows.numbers(function.column)
        else:
            return np.full(rows.size, np.nan)
        values, _ = in_user_terms(fitted.model, fitted.mixed.theta, fitted.weight_unit)
        exponents = values[[parameter.kind == "exponent" for parameter in fitted.mixed.space.parameters]]
        of_rows = exponents[fitted.model.residual.stratum]
        u, new_u = _multiplied_by_exponent(function, x), _multiplied_by_exponent(function, new_x)
        # From the mean of u, since exp(d u) itself overflows for a calendar year.
        in_data = in_data / np.exp(2 * of_rows * (u - u.mean()))
        multiples = np.exp(2 * _carried_over(context, rows, of_rows, _EQUAL) * (new_u - u.mean()))

    weights = context.frame.weights_name
    if weights and weights in rows:
        multiples = multiples / np.where(rows.numbers(weights) > 0, rows.numbers(weights), np.nan)
    return multiples * _carried_over(context, rows, in_data, _EQUAL_AS_SETTLED if pattern.follows_fit else _EQUAL)


def _multiplied_by_exponent(function: VarianceOptions, x: Array) -> Array:
    """Return the u for which the SD is a multiple of exp(d u). No power of zero is an SD."""
    return np.log(np.where(x == 0, np.nan, np.abs(x))) if function.power else x


def _carried_over(context: Context, rows: NewRows, values: Array, tolerance: float) -> Array:
    """Carry values from the fitted rows to the new ones, by the fewest of the pattern's columns that settle them."""
    columns = context.candidate.residual.columns()
    strata = [column.name for column in columns if column.role == "group"]
    times = [column.name for column in columns if column.role == "time"]
    for names in ([], strata, strata + times[:1], strata + times):
        value_of = _as_function(context, names, values, tolerance)
        if value_of is not None and all(name in rows for name in names):
            keys = zip(*map(rows.values, names)) if names else [()] * rows.size
            return np.array([value_of.get(key, np.nan) for key in keys])
    return np.full(rows.size, np.nan)


def _as_function(
    context: Context, names: Sequence[str], values: Array, tolerance: float
) -> dict[tuple[object, ...], float] | None:
    """Return the value for each combination of these columns, if they settle it."""
    if not names:
        return {(): float(values[0])} if np.ptp(values) <= tolerance * np.abs(values).max() else None
    keys = list(zip(*(_fitted_values(context, name) for name in names)))
    value_of = dict(zip(keys, values.tolist()))
    return value_of if np.allclose([value_of[key] for key in keys], values, tolerance, 0) else None


def _fitted_values(context: Context, name: str) -> list[object]:
    frame = context.frame
    if not holds_levels(context, name):
        return frame.numbers(name).tolist()
    factor = frame.variables.factor(name)
    return [factor.levels[code] for code in factor.codes[frame.rows].tolist()]
