"""Plots of subjects: their courses over time, and how well the covariance fits each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.checks.measures import Measures, Subjects, covariates, misfit_of
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import (
    ACCENT,
    FALSE_ALARM,
    GREY,
    NAMED_ACROSS,
    axis_of_levels,
    evenly_spaced,
    label_extremes,
    points,
    smoother,
)
from lmmcli.arrays import Array, is_nested
from lmmcli.dataset.levels import Factor
from lmmcli.design.times import read_times
from lmmcli.plots import Panel, Plot, Series

_MOST_PANELS = 30  # with more subjects, all share one panel
_MOST_TRACES = 100
_MOST_TIMES = 200  # with more, a line of means is smoothed


class _Axis(NamedTuple):
    name: str
    x: Array  # of each row
    categories: list[str] | None = None


def subjects(context: Context) -> Iterator[Plot]:
    measures = context.shared(Measures)
    who = measures.subjects
    axis = _time_axis(context, who) if who else None
    if who is None or axis is None:
        return
    x = axis.x
    y = context.observed
    fixed_part = y - measures.marginal
    shown = evenly_spaced(who.size, _MOST_TRACES)
    if who.size <= _MOST_PANELS:
        panels = []
        for code in shown:
            rows = who.codes == code
            series = [
                _mean_line(x[rows], fixed_part[rows], "fixed effects only", GREY),
                _mean_line(x[rows], measures.fitted[rows], "fitted", ACCENT),
                points(x[rows], y[rows])._replace(label="observed"),
            ]
            panels.append(Panel(measures.subject_labels[code], series, axis.categories))
    else:
        traces = [_mean_line(x[who.codes == code], y[who.codes == code], None, GREY, "trace") for code in shown]
        panels = [Panel(None, [*traces, _mean_line(x, fixed_part, "mean of the fit", ACCENT)], axis.categories)]
    response = context.response.label
    yield Plot(
        name="subjects",
        term=None,
        title=f"{response} for each {who.name}",
        x_label=axis.name,
        y_label=response,
        panels=panels,
        caption=f"{len(shown)} of the {who.size:,} levels of {who.name} are shown." if len(shown) < who.size else "",
    )


def _time_axis(context: Context, who: Subjects) -> _Axis | None:
    """Return the residual's time; else a random slope, a covariate or a factor that varies within subjects."""
    frame = context.frame
    formula, pattern, _ = context.candidate
    if pattern.time and frame.variables.is_factor(pattern.time):
        times = read_times(frame, pattern.time)
        return _Axis(pattern.time, times.codes, times.labels)
    names = [pattern.time] if pattern.time else []
    names += [name for term in formula.random for variable in term.effects.variables() for name in variable.names]
    names += covariates(context)
    for name in names:
        if not frame.variables.is_factor(name) and not is_nested(who.codes, who.size, frame.numbers(name)):
            return _Axis(name, frame.numbers(name))
    for variable, value in reversed(context.design.values.items()):
        if isinstance(value, Factor) and not is_nested(who.codes, who.size, value.codes):
            return _Axis(variable.label, value.codes, list(value.levels))
    return None


def _mean_line(x: Array, y: Array, label: str | None, colour: int, kind: str = "line") -> Series:
    times, codes = np.unique(x, return_inverse=True)
    if len(times) > _MOST_TIMES:
        return smoother(x, y)._replace(kind=kind, label=label, colour=colour)
    return Series(kind, times, np.bincount(codes, y) / np.bincount(codes), label=label, colour=colour)


def covariance_misfit(context: Context) -> Iterator[Plot]:
    measures = context.shared(Measures)
    who = measures.subjects
    if who is None:
        return
    order = np.argsort(who.counts, kind="stable")
    counts = who.counts[order]
    misfit = who.misfit[order]
    labels = [measures.subject_labels[i] for i in order]
    x = np.arange(who.size)

    # The two lines are level between the subjects at which the number of rows changes.
    changes = np.flatnonzero(np.diff(counts))
    corners = np.unique(np.concatenate([[0, who.size - 1], changes, changes + 1]))
    tail = FALSE_ALARM / who.size
    series = [
        points(x, misfit),
        Series("line", corners, _misfit_exceeded(counts[corners], 0.5), label="typical", colour=GREY),
        Series("line", corners, _misfit_exceeded(counts[corners], tail), label="limit", colour=ACCENT),
    ]
    marks = label_extremes(x, misfit, misfit > _misfit_exceeded(counts, tail), labels.__getitem__)
    x_label = axis_of_levels(who.name, who.size)
    yield Plot(
        name="covariance_misfit",
        term=None,
        title=f"{context.response.label}: covariance misfit",
        x_label=f"{x_label}, fewest rows first" if len(changes) else x_label,
        y_label="Misfit",
        panels=[Panel(None, series, labels if who.size <= NAMED_ACROSS else None, marks=marks)],
        caption="A few large values are normal. If the model is right, 19 data sets in 20 have none above the limit.",
    )


def _misfit_exceeded(n_rows: Array, probability: float) -> Array:
    """Return the misfit that a subject with so many rows exceeds with this probability.

    Under the model, a subject's Mahalanobis distance is chi-square with as many df as it has rows.
    """
    return misfit_of(n_rows, special.chdtri(n_rows, probability))
