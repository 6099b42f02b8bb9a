"""Plots of subjects and of predicted random effects."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from lmmcli.analyses.checks.measures import Measures, Prediction, Subjects, covariates
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import QQ_CAPTION, label_extremes, normal_quantiles, outlier_limit, points, smoother
from lmmcli.arrays import Array, is_nested
from lmmcli.covariance.structures import Independent
from lmmcli.dataset.levels import Factor
from lmmcli.design.times import read_times
from lmmcli.plots import Panel, Plot, Series

_NAMED, _ACROSS = 110, 30  # levels that an axis can still name, down and across the page


def _axis_name(group: str, size: int) -> str:
    return group if size <= _ACROSS else f"Position among the levels of {group}"


def _time_axis(context: Context, who: Subjects) -> tuple[str, Array, list[str] | None] | None:
    """The residual's time; else a random slope, a covariate or a factor that varies within subjects."""
    frame, (formula, pattern) = context.frame, context.candidate
    if pattern.time and frame.variables.is_factor(pattern.time):
        times = read_times(frame, pattern.time, Independent)
        return pattern.time, times.codes, times.labels
    slopes = [name for term in formula.random for variable in term.effects.variables() for name in variable.names]
    for name in [*filter(None, [pattern.time]), *slopes, *covariates(context)]:
        if not frame.variables.is_factor(name) and not is_nested(who.codes, who.size, frame.numbers(name)):
            return name, frame.numbers(name), None
    for variable, value in reversed(context.design.values.items()):
        if isinstance(value, Factor) and not is_nested(who.codes, who.size, value.codes):
            return variable.label, value.codes, list(value.levels)
    return None


def _mean_line(x: Array, y: Array, label: str | None, colour: int, kind: str = "line") -> Series:
    values, codes = np.unique(x, return_inverse=True)
    if len(values) > 200:
        return smoother(x, y)._replace(kind=kind, label=label, colour=colour)
    return Series(kind, values, np.bincount(codes, y) / np.bincount(codes), label=label, colour=colour)


def subjects(context: Context) -> Iterator[Plot]:
    measures, response = context.shared(Measures), context.response.label
    if not (who := measures.subjects) or not (axis := _time_axis(context, who)):
        return
    (name, x, categories), y, panels = axis, context.observed, []
    fixed = y - measures.marginal
    shown = np.unique(np.linspace(0, who.size - 1, 100).astype(np.intp))
    if who.size <= _ACROSS:
        for code in shown:
            rows = who.codes == code
            lines = [
                _mean_line(x[rows], fixed[rows], "fixed effects only", -1),
                _mean_line(x[rows], measures.fitted[rows], "fitted", 1),
            ]
            panels.append(
                Panel(
                    measures.subject_labels[code],
                    [*lines, points(x[rows], y[rows])._replace(label="observed")],
                    categories,
                )
            )
    else:
        lines = [_mean_line(x[who.codes == code], y[who.codes == code], None, -1, "trace") for code in shown]
        panels = [Panel(None, [*lines, _mean_line(x, fixed, "mean of the fit", 1)], categories)]
    caption = f"{len(shown)} of the {who.size:,} levels of {who.name} are shown." if len(shown) < who.size else ""
    yield Plot("subjects", None, f"{response} for each {who.name}", name, response, panels, caption)


def covariance_misfit(context: Context) -> Iterator[Plot]:
    measures = context.shared(Measures)
    if not (who := measures.subjects):
        return
    order, x = np.argsort(who.counts, kind="stable"), np.arange(who.size)
    counts, misfit, labels = who.counts[order], who.misfit[order], [measures.subject_labels[i] for i in order]
    corners = np.unique(
        np.concatenate([[0, who.size - 1], *(np.flatnonzero(np.diff(counts)) + side for side in (0, 1))])
    )

    def reference(n: Array, tail: float) -> Array:
        m = special.chdtri(n, tail)
        return n - 2 * m + m * m

    series = [
        points(x, misfit),
        Series("line", corners, reference(counts[corners], 0.5), label="typical", colour=-1),
        Series("line", corners, reference(counts[corners], 0.05 / who.size), label="limit", colour=1),
    ]
    marks = label_extremes(x, misfit, misfit > reference(counts, 0.05 / who.size), labels.__getitem__)
    x_label = _axis_name(who.name, who.size) + ", fewest rows first" * bool(np.ptp(counts))
    caption = "A few large values are normal. If the model is right, 19 data sets in 20 have none above the limit."
    panel = Panel(None, series, labels if who.size <= _ACROSS else None, marks=marks)
    yield Plot(
        "covariance_misfit", None, f"{context.response.label}: covariance misfit", x_label, "Misfit", [panel], caption
    )


def _predictions(context: Context) -> Iterator[tuple[Prediction, str, list[str], list[int]]]:
    """Each random term that is not zero, with its name, its levels and the columns that are not zero."""
    measures = context.shared(Measures)
    for prediction in measures.predictions:
        effect = prediction.effect
        if columns := np.flatnonzero(prediction.spread.any(axis=1)).tolist():
            yield (
                prediction,
                effect.group + f" in {effect.stratum}" * bool(effect.stratum),
                measures.level_labels(effect),
                columns,
            )


def caterpillar(context: Context) -> Iterator[Plot]:
    confidence = context.settings.confidence
    for prediction, group, labels, columns in _predictions(context):
        named, panels = len(labels) <= _NAMED, []
        ranks = np.unique(np.linspace(0, len(labels) - 1, 200).astype(np.intp))
        for j in columns:
            order = np.argsort(-prediction.estimate[columns[0] if named else j], kind="stable")[ranks]
            y, half = (
                prediction.estimate[j, order],
                special.ndtri(0.5 + confidence / 2) * prediction.std_error[j, order],
            )
            series = [Series("intervals", ranks + (not named), y, y - half, y + half)]
            panels.append(
                Panel(prediction.effect.names[j], series, [labels[i] for i in order] if named else None, (0,))
            )
        caption = (
            f"With {100 * confidence:g}% prediction limits."
            + f" {len(ranks)} of {len(labels):,} levels, evenly spaced by rank." * (len(ranks) < len(labels))
        )
        title = f"{context.response.label}: predicted effects of {group}"
        yield Plot(
            "caterpillar",
            group,
            title,
            group if named else f"Rank of {group}",
            "Predicted effect",
            panels,
            caption,
            sideways=True,
            separate_scales=True,
        )


def random_effect_index(context: Context) -> Iterator[Plot]:
    for prediction, group, labels, columns in _predictions(context):
        x, panels = np.arange(len(labels)), []
        for j in columns:
            y = prediction.estimate[j]
            marks = label_extremes(
                x,
                y,
                np.abs(y) > outlier_limit(len(x)) * prediction.spread[j] + 1e-9 * np.abs(y).max(),
                labels.__getitem__,
            )
            panels.append(
                Panel(prediction.effect.names[j], [points(x, y)], labels if len(x) <= _ACROSS else None, (0,), marks)
            )
        title = f"{context.response.label}: predicted effects by {group}"
        yield Plot(
            "random_effect_index",
            group,
            title,
            _axis_name(group, len(x)),
            "Predicted effect",
            panels,
            "Outlying levels are labelled.",
            separate_scales=True,
        )


def random_effect_qq(context: Context) -> Iterator[Plot]:
    for prediction, group, labels, columns in _predictions(context):
        standard = prediction.estimate / np.where(prediction.spread > 0, prediction.spread, np.nan)
        panels = [normal_quantiles(prediction.effect.names[j], standard[j], labels.__getitem__) for j in columns]
        title = f"{context.response.label}: normality of the effects of {group}"
        yield Plot("random_effect_qq", group, title, "Normal quantile", "Standardised effect", panels, QQ_CAPTION)
