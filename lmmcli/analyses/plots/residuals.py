"""Plots of the residuals of single rows."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.checks.measures import Measures, covariates
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import QQ_CAPTION, label_extremes, normal_quantiles, outlier_limit, points, smoother
from lmmcli.arrays import Array
from lmmcli.engine import MixedFit
from lmmcli.plots import Panel, Plot

_LIMITS_CAPTION = "If the model is right, 19 data sets in 20 stay between the outer lines."
_ROUNDING = 1e-9  # values whose range is below this share of their size are all the same


def _studentized(measures: Measures, x: Array, smooth: bool) -> Panel:
    y = measures.rows.studentized
    series = [points(x, y)]
    if smooth and np.ptp(x) > _ROUNDING * np.abs(x).max():
        series.append(smoother(x, y))
    limit = outlier_limit(len(x))
    marks = label_extremes(x, y, np.abs(y) > limit, measures.row_label)
    return Panel(None, series, guides=(-limit, 0, limit), marks=marks)


def residual_index(context: Context) -> Iterator[Plot]:
    rows = context.frame.variables.data.origin.rows[context.frame.rows]
    yield Plot(
        name="residual_index",
        term=None,
        title=f"{context.response.label}: residuals by row",
        x_label="Row",
        y_label="Studentized residual",
        panels=[_studentized(context.shared(Measures), rows, smooth=False)],
        caption=_LIMITS_CAPTION,
    )


def residual_fitted(context: Context) -> Iterator[Plot]:
    measures = context.shared(Measures)
    yield Plot(
        name="residual_fitted",
        term=None,
        title=f"{context.response.label}: residuals against the fit",
        x_label=f"Fitted {context.response.label}",
        y_label="Studentized residual",
        panels=[_studentized(measures, measures.fitted, smooth=True)],
        caption=f"Look for a curve or a funnel; a gentle rise is normal. {_LIMITS_CAPTION}",
    )


def residual_qq(context: Context) -> Iterator[Plot]:
    measures = context.shared(Measures)
    yield Plot(
        name="residual_qq",
        term=None,
        title=f"{context.response.label}: normality of residuals",
        x_label="Normal quantile",
        y_label="Studentized residual",
        panels=[normal_quantiles(None, measures.rows.studentized, measures.row_label)],
        caption=QQ_CAPTION,
    )


def marginal_residuals(context: Context) -> Iterator[Plot]:
    measures = context.shared(Measures)
    for name in covariates(context):
        x = context.frame.numbers(name)
        y = measures.marginal
        standardised = measures.projector.marginal / np.sqrt(_diagonal_of_V(context.fitted.mixed))
        marks = label_extremes(x, y, np.abs(standardised) > outlier_limit(len(x)), measures.row_label)
        yield Plot(
            name="marginal_residuals",
            term=name,
            title=f"{context.response.label}: marginal residuals against {name}",
            x_label=name,
            y_label="Observed less fixed effects",
            panels=[Panel(None, [points(x, y), smoother(x, y)], guides=(0,), marks=marks)],
            caption=f"A smoother that bends away from zero means that the effect of {name} is not as modelled.",
        )


def _diagonal_of_V(fit: MixedFit) -> Array:
    each_row_alone = np.arange(fit.model.n)[None]
    return fit.model.V_blocks(fit.theta, each_row_alone)[0, 0]
