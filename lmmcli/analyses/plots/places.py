"""Where the rows lie in time or in a field, as the `residual` key says, and a map of the residuals there."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import evenly_spaced
from lmmcli.arrays import Array, combine, groups_by_size
from lmmcli.design.random.effects import group_labels, grouping
from lmmcli.design.residual.patterns import SimpleOptions, group_term
from lmmcli.design.times import read_times
from lmmcli.plots import Panel, Plot, Series

_MOST_FIELDS = 12
_IRREGULAR = 3  # times for each row of the longest series, above which subjects have times of their own


class Places:
    """Of a sum, the first part that has a time or coordinates. Each array has a value for each row."""

    def __init__(self, context: Context) -> None:
        self._frame = frame = context.frame
        pattern = context.candidate.residual
        placed = [part for part in pattern.components if any(f.time or f.coordinates for f in part.factors)]
        component = placed[0] if placed else pattern
        self.subject = group_term(component.subject)
        apart = (*self.subject, *group_term(pattern.by))
        self.series = grouping(frame, apart) if apart else (np.zeros(frame.n, np.intp), 1)  # only these make pairs
        self.levels: dict[str, Array] = {}  # of each time, counted from 0
        self.positions: dict[str, Array] = {}  # along each coordinate or ordered time
        self.lagged: list[str] = []  # the times whose lags mean something
        self.spatial: list[str] = []  # the columns whose distances do
        for factor in component.factors:
            self._add(factor, is_alone=not component.product)
        if len(self.lagged) == 2 and not self.spatial:  # the rows and columns of a field
            self.spatial = self.lagged

    def _add(self, factor: SimpleOptions, is_alone: bool) -> None:
        for name in factor.coordinates:
            self.positions[name] = self._frame.numbers(name)
            self.spatial.append(name)
        if not factor.time or factor.coordinates:
            return
        times = read_times(self._frame, factor.time, factor.kind)
        self.levels[factor.time] = times.codes
        if not (is_alone or factor.kind.needs_order):  # such as the markers that are each measured over time
            return
        values = np.arange(1, len(times.labels) + 1) if times.values is None else times.values
        self.positions[factor.time] = values[times.codes]
        is_irregular = len(times.labels) > _IRREGULAR * np.bincount(self.series[0]).max()
        if factor.kind.numeric_time or (is_irregular and times.values is not None):
            self.spatial.append(factor.time)
        else:
            self.lagged.append(factor.time)

    def diameter(self) -> float:
        """Return the longest diagonal of the box around any one series."""
        squares = [
            np.max(sum(np.ptp(self.positions[name][index], axis=0) ** 2 for name in self.spatial))
            for index in groups_by_size(*self.series)
        ]
        return float(np.sqrt(max(squares)))


def residual_map(context: Context) -> Iterator[Plot]:
    places = context.shared(Places)
    if len(places.spatial) != 2:
        return
    frame = context.frame
    across, up = places.spatial
    x, y = places.positions[across], places.positions[up]
    residuals = context.shared(Measures).rows.studentized
    fields, n_fields = grouping(frame, places.subject) if places.subject else (np.zeros(frame.n, np.intp), 1)
    titles = group_labels(frame, places.subject) if places.subject else []
    panels = []
    for field in evenly_spaced(n_fields, _MOST_FIELDS).tolist():
        rows = (fields == field) & np.isfinite(residuals)
        if rows.any():
            panels.append(Panel(titles[field] if titles else None, [_shades(x[rows], y[rows], residuals[rows])]))
    caption = (
        "Patches or stripes of one colour mean that neighbours are alike, which the residual pattern should model."
    )
    if n_fields > _MOST_FIELDS:
        caption += f" {len(panels)} of the {n_fields:,} fields are shown."
    yield Plot(
        name="residual_map",
        term=None,
        title=f"{context.response.label}: map of residuals",
        x_label=across,
        y_label=up,
        panels=panels,
        caption=caption,
        legend="Studentized residual",
    )


def _shades(x: Array, y: Array, values: Array) -> Series:
    """Return a series that shades each place by the mean of the values there."""
    axes = [np.unique(axis, return_inverse=True) for axis in (x, y)]
    codes, _ = combine([(inverse, len(distinct)) for distinct, inverse in axes])
    _, first = np.unique(codes, return_index=True)
    return Series("shades", x[first], y[first], shade=np.bincount(codes, values) / np.bincount(codes))
