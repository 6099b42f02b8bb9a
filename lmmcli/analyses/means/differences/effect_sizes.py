"""Differences in units of the total SD."""

import math
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.means.slices import Slice
from lmmcli.arrays import Array, pieces
from lmmcli.engine import MixedFit
from lmmcli.inference.tests import Alternative, Estimates
from lmmcli.tables import Table


class _Total(NamedTuple):
    """s_u + s_e, the mean diagonal of V over some rows. NaN where the data do not determine it."""

    variance: float
    sampling_variance: float


def _rows_of(context: Context, part: Slice) -> Array:
    """Return the rows that have the slice's levels of `by` and `at`, wherever `at` picks them."""
    factors = context.frame.factors()
    wanted = {label: [level] for label, level in (part.by | part.at).items() if isinstance(level, str)}
    wanted |= {variable.label: [cell[i] for cell in part.means.cells] for i, variable in enumerate(part.term)}
    inside = np.ones(context.frame.n, bool)
    for label, levels in wanted.items():
        if label in factors:
            inside &= np.isin(factors[label].levels, levels)[factors[label].codes]
    return np.flatnonzero(inside)


def _total(fit: MixedFit, all_rows: Array) -> _Total:
    if not len(all_rows):
        return _Total(math.nan, math.nan)
    model = fit.model
    variance = 0.0
    gradient = np.zeros(model.size)
    for piece in pieces(len(all_rows), model.size):
        rows = all_rows[piece]
        shares = model.unweighted(np.ones(len(rows)), rows) ** 2 / len(all_rows)
        variance += float(model.V_blocks(fit.theta, rows[None])[0, 0] @ shares)
        gradient += model.V_derivatives(fit.theta, rows[None])[:, 0, 0] @ shares
    if fit.is_arbitrary(gradient[None]).any():
        return _Total(math.nan, math.nan)
    return _Total(variance, float(gradient @ fit.observed_covariance @ gradient))


def d_columns(
    context: Context, part: Slice, differences: Estimates, confidence: float, alternative: Alternative
) -> Table:
    """Return the columns of d = difference / s and its limits, with s^2 = s_u + s_e in the slice's own rows.

    By the delta method, since beta and theta are uncorrelated,

    var d = var(difference) / s^2 + d^2 var(s^2) / (4 s^4).
    """
    total = _total(context.fitted.mixed, _rows_of(context, part))
    d: Array = differences.estimate / math.sqrt(total.variance)
    variance = differences.std_error**2 / total.variance + d**2 * total.sampling_variance / (4 * total.variance**2)
    columns = Estimates(d, np.sqrt(variance), differences.df).columns(confidence, alternative)
    return {"d": d, "d_lower": columns["lower"], "d_upper": columns["upper"]}
