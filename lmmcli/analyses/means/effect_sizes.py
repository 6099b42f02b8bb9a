"""Differences in units of the total SD."""

import math
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, pieces
from lmmcli.inference.tests import Alternative, Estimates
from lmmcli.tables import Table


class _Total(NamedTuple):
    """s_u + s_e, the mean diagonal of V. NaN where the data do not determine it."""

    variance: float
    sampling_variance: float


def _total(context: Context) -> _Total:
    fit = context.fitted.fit
    model = fit.model
    variance = 0.0
    gradient = np.zeros(model.size)
    for piece in pieces(model.n, model.size):
        rows = np.arange(piece.start, piece.stop)
        shares = model.unweighted(np.ones(len(rows)), rows) ** 2 / model.n
        variance += float(model.V_blocks(fit.theta, rows[None])[0, 0] @ shares)
        gradient += model.V_derivatives(fit.theta, rows[None])[:, 0, 0] @ shares
    if fit.is_arbitrary(gradient[None]).any():
        return _Total(math.nan, math.nan)
    return _Total(variance, float(gradient @ fit.observed_covariance @ gradient))


def d_columns(context: Context, differences: Estimates, confidence: float, alternative: Alternative) -> Table:
    """d = difference / s, with s^2 = s_u + s_e. By the delta method, since beta and theta are uncorrelated,

    var d = var(difference) / s^2 + d^2 var(s^2) / (4 s^4).
    """
    total = context.shared(_total)
    d: Array = differences.estimate / math.sqrt(total.variance)
    variance = differences.std_error**2 / total.variance + d**2 * total.sampling_variance / (4 * total.variance**2)
    columns = Estimates(d, np.sqrt(variance), differences.df).columns(confidence, alternative)
    return {"d": d, "d_lower": columns["lower"], "d_upper": columns["upper"]}
