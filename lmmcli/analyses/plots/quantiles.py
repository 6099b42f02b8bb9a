"""Plots of the quantile residuals of a family other than the normal."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.checks.quantiles import Quantiles
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import QQ_CAPTION, label_extremes, normal_quantiles, outlier_limit, points, smoother
from lmmcli.plots import Panel, Plot


def quantile_qq(context: Context) -> Iterator[Plot]:
    if context.candidate.distribution.is_gaussian:  # `residual_qq` shows them
        return
    panel = normal_quantiles(None, context.shared(Quantiles).normal, context.shared(Measures).row_label)
    yield Plot(
        name="quantile_qq",
        term=None,
        title=f"{context.response.label}: fit of the {context.candidate.distribution.family} family",
        x_label="Normal quantile",
        y_label="Quantile residual",
        panels=[panel],
        caption=QQ_CAPTION,
    )


def quantile_fitted(context: Context) -> Iterator[Plot]:
    """Yield them against the fixed part, since the predicted random effects follow the residuals."""
    if context.candidate.distribution.is_gaussian:
        return
    quantiles = context.shared(Quantiles)
    fit, y = quantiles.fit, quantiles.normal
    x = np.where(quantiles.is_known, fit.beta @ fit.plan.X + fit.data.offset, np.nan)
    known = quantiles.is_known
    if not known.any() or np.ptp(x[known]) <= 1e-9 * np.abs(x[known]).max():
        return
    limit = outlier_limit(len(x))
    marks = label_extremes(x, y, np.abs(y) > limit, context.shared(Measures).row_label)
    yield Plot(
        name="quantile_fitted",
        term=None,
        title=f"{context.response.label}: residuals against the fit",
        x_label="Fixed part of the linear predictor",
        y_label="Quantile residual",
        panels=[Panel(None, [points(x, y), smoother(x[known], y[known])], guides=(-limit, 0, limit), marks=marks)],
        caption="Look for a curve or a funnel. If the model is right, 19 data sets in 20 stay between the outer lines.",
    )
