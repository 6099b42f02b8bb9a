"""What one structure of a residual pattern runs over: the times or places of the rows, and how far apart they lie."""

from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, groups_by_size, pieces, rank_within, renumber
from lmmcli.covariance.pattern import Gaps, Layout
from lmmcli.design.frame import Frame
from lmmcli.design.residual.patterns import SimpleOptions
from lmmcli.design.times import read_times, uneven_steps
from lmmcli.errors import DataError, Notice, plural

Grouping = tuple[Array, int]


class Axis(NamedTuple):
    options: SimpleOptions
    codes: Array  # the time or place of each row
    labels: list[str]
    positions: Array  # (times,), or (dimensions, places)
    gaps: Gaps = Gaps()
    notices: tuple[Notice, ...] = ()

    @property
    def name(self) -> str:
        return self.options.time or ", ".join(self.options.coordinates)

    def describe(self, row: int) -> str:
        return f"{self.name} = {self.labels[self.codes[row]]}"

    def layout(self, rows: Array, heterogeneous: bool, may_be_singular: bool, holdable: bool) -> tuple[Layout, Array]:
        """Return the layout of the times that these rows have, and the place of each row among them."""
        options = self.options
        slots, present = renumber(self.codes[rows], len(self.labels))
        if len(present) > limits.TIMES and (heterogeneous or options.kind.grows_with_times):
            raise DataError(
                f"{options.structure} would have a parameter for each of the {len(present):,} times in '{self.name}'; "
                f"the limit is {limits.TIMES:,}. Use ar1 or cs; if subjects have times of their own, use ar-time.",
                "too_large",
            )
        rank = options.rank or 1
        if options.kind.has_rank and rank >= len(present):
            raise DataError(
                f"A factor-analytic pattern of rank {rank} needs more times than that, and '{self.name}' has "
                f"{plural(len(present), 'level')}. Lower `rank`."
            )
        p, q = options.order or (1, 1)
        layout = Layout(
            [self.labels[i] for i in present.tolist()],
            self.positions[..., present],
            heterogeneous,
            options.bands,
            options.positive,
            self.gaps,
            may_be_singular,
            (p, q),
            rank,
            holdable,
        )
        return layout, slots


def read_axis(frame: Frame, options: SimpleOptions, series: Grouping) -> Axis:
    """Return the times or places along which a structure runs. `series` are the sets of rows that are correlated."""
    if options.kind.needs_coordinates:
        return _places(frame, options, series)
    if not options.time:  # rows are exchangeable, so their order of arrival serves
        ranks = rank_within(*series)
        count = int(ranks.max()) + 1
        return Axis(options, ranks, [""] * count, np.arange(count))
    times = read_times(frame, options.time, options.kind)
    axis = Axis(options, times.codes, times.labels, times.positions)
    if not options.kind.needs_order:
        return axis
    notices = tuple(uneven_steps(options.time, times, options.kind))
    return axis._replace(gaps=_gaps_in_time(times.positions[times.codes], series[0]), notices=notices)


def no_axis(frame: Frame, options: SimpleOptions) -> Axis:
    """Return an axis of one point, for independent rows with one variance."""
    return Axis(options, np.zeros(frame.n, np.intp), [""], np.zeros(1))


def _gaps_in_time(times: Array, series: Array) -> Gaps:
    order = np.lexsort((times, series))
    lags = np.diff(times[order])[np.diff(series[order]) == 0]
    lags = lags[lags > 0]
    return Gaps(float(lags.min()), float(np.median(lags)), float(np.ptp(times))) if len(lags) else Gaps()


def _places(frame: Frame, options: SimpleOptions, series: Grouping) -> Axis:
    coordinates = np.array([frame.numbers(name) for name in options.coordinates])
    places, codes = np.unique(coordinates, axis=1, return_inverse=True)
    labels = [", ".join(f"{x:.15g}" for x in place) for place in places.T.tolist()]
    return Axis(options, codes.ravel(), labels, places, _gaps_in_space(coordinates, series))


def _gaps_in_space(coordinates: Array, series: Grouping) -> Gaps:
    """Return the shortest and the median distance of a row to its nearest neighbour, and the longest distance."""
    nearest, longest = [], 0.0
    for index in groups_by_size(*series):
        k, m = index.shape
        for some in pieces(k, k * m):
            squares = sum((axis[index[some]][:, None] - axis[index]) ** 2 for axis in coordinates)
            longest = max(longest, float(np.max(squares)))
            nearest.append(np.where(squares > 0, squares, np.inf).min(axis=1).ravel())
    distances = np.sqrt(np.concatenate(nearest))
    distances = distances[np.isfinite(distances)]
    if not len(distances):
        return Gaps()
    return Gaps(float(distances.min()), float(np.median(distances)), float(np.sqrt(longest)))
