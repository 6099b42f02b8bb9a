"""Marks that several plots share. Each keeps a plot of a million rows to a few thousand points."""

from collections.abc import Callable

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.plots import Panel, Series

_MANY = 5000


def _bins(values: Array, count: int) -> Array:
    return np.minimum(((values - values.min()) / (np.ptp(values) or 1) * count).astype(np.intp), count - 1)


def points(x: Array, y: Array, colour: int = 0) -> Series:
    """Of many points, one is kept in each cell of a fine grid, so the outline and every outlier remain."""
    kept = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(kept) > _MANY:
        kept = kept[np.sort(np.unique(_bins(x[kept], 200) * 130 + _bins(y[kept], 130), return_index=True)[1])]
    return Series("points", x[kept], y[kept], colour=colour)


def smoother(x: Array, y: Array) -> Series:
    """A local linear fit with a Gaussian kernel, computed from bins, between the 1% and 99% points of x."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    bins = _bins(x, 400)
    counts = np.bincount(bins)
    centres, levels = (np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (x, y))
    grid = np.linspace(np.quantile(x, 0.01), np.quantile(x, 0.99), 60)
    distance = (centres - grid[:, None]) / (np.ptp(grid) / 6 or 1)
    weights = np.exp(-(distance**2) / 2) * counts[counts > 0]
    s0, s1, s2 = ((weights * distance**power).sum(axis=1, keepdims=True) for power in range(3))
    weights = weights * (s2 + 0.05 * s0 - s1 * distance)
    return Series("line", grid, weights @ levels / weights.sum(axis=1), colour=1)


def label_extremes(
    x: Array, y: Array, extreme: Array, name: Callable[[int], str]
) -> tuple[tuple[float, float, str], ...]:
    """Labels for at most six of the points that are `extreme`."""
    chosen = np.flatnonzero(extreme)
    return tuple((float(x[i]), float(y[i]), name(i)) for i in chosen[np.argsort(-np.abs(y[chosen]))[:6]].tolist())


def outlier_limit(n: int) -> float:
    """The size that the largest of n standard normal values exceeds one time in 20."""
    return float(-special.ndtri(0.025 / n))


def normal_quantiles(title: str | None, values: Array, name: Callable[[int], str]) -> Panel:
    """A Q-Q plot of standardised values, in a band that holds each ordered value 99 times in 100."""
    order = np.argsort(values)[: np.count_nonzero(np.isfinite(values))]
    n, ranks = len(order), np.arange(len(order))
    x = special.ndtri((ranks + 0.625) / (n + 0.25))
    if n > _MANY:
        ranks = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], 1500)).clip(0, n - 1))
    x, y, order = x[ranks], values[order[ranks]], order[ranks]
    lower, upper = (special.ndtri(special.betaincinv(ranks + 1, n - ranks, level)) for level in (0.005, 0.995))
    marks = label_extremes(x, y, np.abs(y) > outlier_limit(n), lambda i: name(order[i]))
    return Panel(
        title,
        [Series("band", x, x, lower, upper, colour=-1), Series("guide", x, x), Series("points", x, y)],
        marks=marks,
    )


QQ_CAPTION = "If the model is right, each point has a 99% chance to lie in the band."
