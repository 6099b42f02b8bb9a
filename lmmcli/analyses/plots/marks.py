"""Marks that several plots share. Each keeps a plot of a million rows to a few thousand points."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.plots import Panel, Plot, Series

GREY = -1
ACCENT = 1  # the colour of what should stand out from the data
N_COLOURS = 7  # before grey
NAMED_DOWN = 110  # categories that an axis can still name, down the page
NAMED_ACROSS = 30  # and across it
MOST_ASSESSORS = 24  # that get a panel each, or a column of a heat map
MOST_INTERVALS = 200
FALSE_ALARM = 0.05  # the share of sound data sets in which some point passes an outlier limit
LIMITS = ("estimate", "lower", "upper")
BIPLOT_CAPTION = (
    "Points are scores, and arrows are loadings, to their own scale. A level is high in what points its way."
)
QQ_CAPTION = "If the model is right, each point has a 99% chance to lie in the band."

_QQ_BAND = (0.005, 0.995)
_MOST_POINTS = 5000  # beyond this, points that would overlap are left out
_GRID_WIDTH = 200  # cells of about a point's size, across a plot
_GRID_HEIGHT = 130
_QQ_POINTS = 1500
_MOST_LABELS = 6
_MOST_NAMES_ON_MAP = 30
_MOST_COLUMNS_WITH_TEXT = 24  # of a heat map
_SMOOTHER_BINS = 400
_SMOOTHER_POINTS = 60
_BANDWIDTHS_IN_RANGE = 6
_RIDGE = 0.05  # shrinks the local slope, which is undefined where all near points share one x


def evenly_spaced(n: int, most: int) -> Array:
    """Return at most `most` of the positions in range(n), with the first and the last."""
    return np.unique(np.linspace(0, n - 1, most).astype(np.intp))


def _bins(values: Array, count: int) -> Array:
    shares = (values - values.min()) / (np.ptp(values) or 1)
    return np.minimum((shares * count).astype(np.intp), count - 1)


def points(x: Array, y: Array, colour: int = 0) -> Series:
    """Return a series of the finite points.

    Of many points, one is kept in each cell of a fine grid, so the outline and every outlier remain.
    """
    kept = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(kept) > _MOST_POINTS:
        cells = _bins(x[kept], _GRID_WIDTH) * _GRID_HEIGHT + _bins(y[kept], _GRID_HEIGHT)
        _, first_in_cell = np.unique(cells, return_index=True)
        kept = kept[np.sort(first_in_cell)]
    return Series("points", x[kept], y[kept], colour=colour)


def smoother(x: Array, y: Array) -> Series:
    """Return a local linear fit with a Gaussian kernel, computed from bins, between the 1% and 99% points of x."""
    known = np.isfinite(y)
    x = x[known]
    y = y[known]
    bins = _bins(x, _SMOOTHER_BINS)
    occupied = np.bincount(bins) > 0
    counts = np.bincount(bins)[occupied]
    x_means = np.bincount(bins, x)[occupied] / counts
    y_means = np.bincount(bins, y)[occupied] / counts

    grid = np.linspace(np.quantile(x, 0.01), np.quantile(x, 0.99), _SMOOTHER_POINTS)
    bandwidth = np.ptp(grid) / _BANDWIDTHS_IN_RANGE or 1
    distance = (x_means - grid[:, None]) / bandwidth  # (grid, bins)
    kernel = np.exp(-(distance**2) / 2) * counts
    s0, s1, s2 = ((kernel * distance**power).sum(axis=1, keepdims=True) for power in range(3))
    weights = kernel * (s2 + _RIDGE * s0 - s1 * distance)
    return Series("line", grid, weights @ y_means / weights.sum(axis=1), colour=ACCENT)


def label_extremes(
    x: Array, y: Array, extreme: Array, name: Callable[[int], str]
) -> tuple[tuple[float, float, str], ...]:
    """Return labels for the farthest few of the points that are `extreme`."""
    chosen = np.flatnonzero(extreme)
    farthest = chosen[np.argsort(-np.abs(y[chosen]))[:_MOST_LABELS]]
    return tuple((float(x[i]), float(y[i]), name(i)) for i in farthest.tolist())


def outlier_limit(n: int) -> float:
    """Return the size that the largest of n standard normal values exceeds only by a false alarm."""
    return float(-special.ndtri(FALSE_ALARM / 2 / n))


def normal_quantiles(title: str | None, values: Array, name: Callable[[int], str]) -> Panel:
    """Return a Q-Q plot of standardised values, in a band that holds each ordered value 99 times in 100."""
    n = int(np.count_nonzero(np.isfinite(values)))
    order = np.argsort(values)[:n]
    ranks = np.arange(n)
    quantiles = special.ndtri((ranks + 5 / 8) / (n + 1 / 4))  # Blom's positions, for ranks from 0
    if n > _MOST_POINTS:
        spaced = np.linspace(quantiles[0], quantiles[-1], _QQ_POINTS)
        ranks = np.unique(np.searchsorted(quantiles, spaced).clip(0, n - 1))
    shown = order[ranks]
    x = quantiles[ranks]
    y = values[shown]
    # An ordered uniform value has a beta distribution.
    lower, upper = (special.ndtri(special.betaincinv(ranks + 1, n - ranks, level)) for level in _QQ_BAND)
    series = [Series("band", x, x, lower, upper, colour=GREY), Series("guide", x, x), Series("points", x, y)]
    marks = label_extremes(x, y, np.abs(y) > outlier_limit(n), lambda i: name(shown[i]))
    return Panel(title, series, marks=marks)


def axis_of_levels(group: str, size: int) -> str:
    """Return the label of an axis that runs across the levels of a group."""
    return group if size <= NAMED_ACROSS else f"Position among the levels of {group}"


def heat_map(
    rows: Sequence[str], columns: Sequence[str], shades: Array, text: Callable[[int, int], str], signed: bool = False
) -> Panel:
    """Return a panel of the (rows, columns) shades, with a text in each cell if there is room. NaN leaves one blank."""
    i, j = np.nonzero(np.isfinite(shades))
    cells = Series("signed cells" if signed else "cells", i, j, shade=shades[i, j])
    has_room = len(columns) <= _MOST_COLUMNS_WITH_TEXT
    marks = tuple((row, column, text(row, column)) for row, column in zip(i.tolist(), j.tolist()) if has_room)
    return Panel(None, [cells], categories=list(rows), marks=marks, columns=list(columns))


def biplot_panel(levels: Sequence[str], scores: Array, variables: Sequence[str], loadings: Array) -> Panel:
    """Return the levels as points and the variables as arrows, on two axes.

    The arrows are stretched to the reach of the points. Of many, only those furthest from the origin are named.
    """
    reach = np.linalg.norm(scores, axis=1).max() / (np.linalg.norm(loadings, axis=1).max() or 1)
    tips = loadings * (reach or 1)
    arrows = Series("arrows", tips[:, 0], tips[:, 1], colour=ACCENT, names=_outermost(variables, tips))
    return Panel(None, [arrows, Series("points", scores[:, 0], scores[:, 1], names=_outermost(levels, scores))])


def _outermost(names: Sequence[str], places: Array) -> list[str]:
    named = set(np.argsort(-np.linalg.norm(places, axis=1), kind="stable")[:_MOST_NAMES_ON_MAP].tolist())
    return [name if position in named else "" for position, name in enumerate(names)]


def correlation_plot(name: str, term: str | None, title: str, names: Sequence[str], correlations: Array) -> Plot:
    panel = heat_map(names, names, correlations, lambda i, j: f"{correlations[i, j]:z.2f}", signed=True)
    return Plot(name, term, title, "", "", [panel], "Blue is positive, and red is negative.", sideways=True)


def intervals(
    kind: str, x: Sequence[float], rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = LIMITS
) -> Series:
    """Return a series of these rows' estimates and limits, which `columns` name."""
    estimate, lower, upper = (np.array([row[name] for row in rows], float) for name in columns)
    return Series(kind, np.array(x), estimate, lower, upper)
