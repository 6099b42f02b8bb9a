"""Plots of the residuals of single rows."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.checks.measures import Measures, covariates
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import QQ_CAPTION, label_extremes, normal_quantiles, outlier_limit, points, smoother
from lmmcli.arrays import Array
from lmmcli.plots import Panel, Plot


def _studentized(measures: Measures, x: Array, smooth: bool) -> Panel:
    t, limit = measures.rows.studentized, outlier_limit(len(x))
    series = [points(x, t), *[smoother(x, t)] * bool(smooth and np.ptp(x) > 1e-9 * np.abs(x).max())]
    return Panel(
        None, series, guides=(-limit, 0, limit), marks=label_extremes(x, t, np.abs(t) > limit, measures.row_label)
    )


_LIMITS = "If the model is right, 19 data sets in 20 stay between the outer lines."


def residual_index(context: Context) -> Iterator[Plot]:
    rows = context.frame.variables.data.origin.rows[context.frame.rows]
    panel = _studentized(context.shared(Measures), rows, smooth=False)
    yield Plot(
        "residual_index",
        None,
        f"{context.response.label}: residuals by row",
        "Row",
        "Studentized residual",
        [panel],
        _LIMITS,
    )


def residual_fitted(context: Context) -> Iterator[Plot]:
    measures, response = context.shared(Measures), context.response.label
    panel = _studentized(measures, measures.fitted, smooth=True)
    caption = f"Look for a curve or a funnel; a gentle rise is normal. {_LIMITS}"
    yield Plot(
        "residual_fitted",
        None,
        f"{response}: residuals against the fit",
        f"Fitted {response}",
        "Studentized residual",
        [panel],
        caption,
    )


def residual_qq(context: Context) -> Iterator[Plot]:
    measures = context.shared(Measures)
    panel = normal_quantiles(None, measures.rows.studentized, measures.row_label)
    yield Plot(
        "residual_qq",
        None,
        f"{context.response.label}: normality of residuals",
        "Normal quantile",
        "Studentized residual",
        [panel],
        QQ_CAPTION,
    )


def marginal_residuals(context: Context) -> Iterator[Plot]:
    measures, fit, response = context.shared(Measures), context.fitted.fit, context.response.label
    for name in covariates(context):
        x, y = context.frame.numbers(name), measures.marginal
        size = np.abs(measures.projector.marginal) / np.sqrt(
            fit.model.V_blocks(fit.theta, np.arange(len(x))[None])[0, 0]
        )
        marks = label_extremes(x, y, size > outlier_limit(len(x)), measures.row_label)
        panel = Panel(None, [points(x, y), smoother(x, y)], guides=(0,), marks=marks)
        caption = f"A smoother that bends away from zero means that the effect of {name} is not as modelled."
        yield Plot(
            "marginal_residuals",
            name,
            f"{response}: marginal residuals against {name}",
            name,
            "Observed less fixed effects",
            [panel],
            caption,
        )
