"""Plots of predicted random effects."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from lmmcli.analyses.checks.measures import Measures, Prediction
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import (
    MOST_INTERVALS,
    NAMED_ACROSS,
    NAMED_DOWN,
    QQ_CAPTION,
    axis_of_levels,
    evenly_spaced,
    label_extremes,
    normal_quantiles,
    outlier_limit,
    points,
)
from lmmcli.plots import Panel, Plot, Series

_ROUNDING = 1e-9  # an effect below this share of the largest is zero, and no outlier even if its spread is zero too


def _predictions(context: Context) -> Iterator[tuple[Prediction, list[str], list[int]]]:
    """Yield each random term that is not zero, with its levels and the positions of its columns that are not zero."""
    measures = context.shared(Measures)
    for prediction in measures.predictions:
        if columns := np.flatnonzero(prediction.spread.any(axis=1)).tolist():
            yield prediction, measures.level_labels(prediction.effect), columns


def caterpillar(context: Context) -> Iterator[Plot]:
    """Yield a plot of each random term's ranked predictions, with their limits.

    Levels with names keep one order in all panels. If there are too many to name, each panel ranks them anew.
    """
    table_options = context.analyses.get("random_effects")
    confidence = context.confidence(table_options.confidence if table_options else None)
    z = special.ndtri(0.5 + confidence / 2)
    for prediction, levels, columns in _predictions(context):
        named = len(levels) <= NAMED_DOWN
        ranks = evenly_spaced(len(levels), MOST_INTERVALS)
        x = ranks if named else ranks + 1
        panels = []
        for j in columns:
            ranked_by = prediction.estimate[columns[0] if named else j]
            order = np.argsort(-ranked_by, kind="stable")[ranks]
            y = prediction.estimate[j, order]
            margin = z * prediction.std_error[j, order]
            series = Series("intervals", x, y, y - margin, y + margin)
            categories = [levels[i] for i in order] if named else None
            panels.append(Panel(prediction.effect.names[j], [series], categories, guides=(0,)))
        caption = f"With {100 * confidence:g}% prediction limits."
        if len(ranks) < len(levels):
            caption += f" {len(ranks)} of {len(levels):,} levels, evenly spaced by rank."
        yield Plot(
            name="caterpillar",
            term=prediction.group,
            title=f"{context.response.label}: predicted effects of {prediction.group}",
            x_label=prediction.group if named else f"Rank of {prediction.group}",
            y_label="Predicted effect",
            panels=panels,
            caption=caption,
            sideways=True,
            separate_scales=True,
        )


def random_effect_index(context: Context) -> Iterator[Plot]:
    for prediction, levels, columns in _predictions(context):
        x = np.arange(len(levels))
        categories = levels if len(levels) <= NAMED_ACROSS else None
        panels = []
        for j in columns:
            y = prediction.estimate[j]
            limit = outlier_limit(len(levels)) * prediction.spread[j] + _ROUNDING * np.abs(y).max()
            marks = label_extremes(x, y, np.abs(y) > limit, levels.__getitem__)
            panels.append(Panel(prediction.effect.names[j], [points(x, y)], categories, guides=(0,), marks=marks))
        yield Plot(
            name="random_effect_index",
            term=prediction.group,
            title=f"{context.response.label}: predicted effects by {prediction.group}",
            x_label=axis_of_levels(prediction.group, len(levels)),
            y_label="Predicted effect",
            panels=panels,
            caption="Outlying levels are labelled.",
            separate_scales=True,
        )


def random_effect_qq(context: Context) -> Iterator[Plot]:
    for prediction, levels, columns in _predictions(context):
        standardised = prediction.estimate / np.where(prediction.spread > 0, prediction.spread, np.nan)
        panels = [normal_quantiles(prediction.effect.names[j], standardised[j], levels.__getitem__) for j in columns]
        caption = QQ_CAPTION
        if not context.candidate.distribution.is_gaussian:
            panels = [panel._replace(series=[one for one in panel.series if one.kind != "band"]) for panel in panels]
            caption = (
                "Where groups have few rows, the predictions are not normal even if the effects are. Look for outliers."
            )
        yield Plot(
            name="random_effect_qq",
            term=prediction.group,
            title=f"{context.response.label}: normality of the effects of {prediction.group}",
            x_label="Normal quantile",
            y_label="Standardised effect",
            panels=panels,
            caption=caption,
        )
