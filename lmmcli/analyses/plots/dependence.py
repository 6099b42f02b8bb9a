"""How alike residuals are by their lag or distance, beside what the fitted model expects.

Fitting makes residuals correlated even where the errors are not: beside a random intercept, a subject's are negatively
so. The lines allow for that, since they come from the residuals' own covariance and not from R.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli import limits
from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import ACCENT, GREY
from lmmcli.analyses.plots.places import Places
from lmmcli.arrays import Array, groups_by_size, pieces
from lmmcli.engine import stacks
from lmmcli.engine.gaussian.after.moments import upper_cholesky
from lmmcli.plots import Panel, Plot, Series

_MOST_LAGS = 20
_DISTANCE_BINS = 15
_FEWEST_PAIRS = 8  # a mean of fewer shows only noise
_BAND = 0.995  # the quantile at the upper edge of a 99% band
_FITS_ITSELF = 1e-9  # a residual that keeps less than this share of its variance is zero, whatever the data

# For (pairs,) rows and their partners: how far apart they lie, and their bin, which is -1 if they do not count.
_Binning = Callable[[Array, Array], tuple[Array, Array]]


class _Means(NamedTuple):
    """Over the pairs in each bin, for residuals a and b of unit variance."""

    n_pairs: Array
    separation: Array
    product: Array  # a b
    semivariance: Array  # (a - b)^2 / 2
    correlation: Array  # of a and b, under the model


def residual_autocorrelation(context: Context) -> Iterator[Plot]:
    places = context.shared(Places)
    for name in places.lagged:
        panels = []
        for title, means in _means(context, places, partial(_by_lag, places, name), _MOST_LAGS).items():
            lags = np.rint(means.separation)
            series = _beside_model(lags - 1, means.product, means.correlation)
            if title == "Normalized":  # only these are nearly independent, so that a mean has a simple error
                margin = special.ndtri(_BAND) / np.sqrt(means.n_pairs)
                lower, upper = means.correlation - margin, means.correlation + margin
                series.insert(0, Series("band", lags - 1, means.correlation, lower, upper, colour=GREY))
            names = [str(lag + 1) for lag in range(int(lags.max(initial=0)))]
            panels.append(Panel(title, series, names, guides=(0,)))
        if panels and all(panel.categories for panel in panels):
            yield Plot(
                name="residual_autocorrelation",
                term=name,
                title=f"{context.response.label}: autocorrelation of residuals along {name}",
                x_label=f"Lag, in levels of {name}",
                y_label="Correlation",
                panels=panels,
                caption="Normalized residuals have the fitted pattern taken out. If it is right, each of their points "
                "has about a 99% chance to lie in the band.",
            )


def variogram(context: Context) -> Iterator[Plot]:
    places = context.shared(Places)
    if not places.spatial:
        return
    reach = places.diameter() / 2  # pairs that lie further apart are few, and all at the edges
    found = _means(context, places, partial(_by_distance, places, reach), _DISTANCE_BINS) if reach else {}
    if not found or not all(len(means.n_pairs) for means in found.values()):
        return
    panels = [
        Panel(title, _beside_model(means.separation, means.semivariance, 1 - means.correlation), guides=(0,))
        for title, means in found.items()
    ]
    yield Plot(
        name="variogram",
        term=None,
        title=f"{context.response.label}: variogram of residuals",
        x_label=f"Distance in {' and '.join(places.spatial)}",
        y_label="Semivariance",
        panels=panels,
        caption="A rise with distance means that neighbours are alike, and a start above zero is a nugget. Normalized "
        "residuals have the fitted pattern taken out, and stay level if it is right.",
    )


def _beside_model(x: Array, observed: Array, expected: Array) -> list[Series]:
    line = Series("line", x, expected, label="expected under the fit", colour=ACCENT)
    return [line, Series("points", x, observed, label="observed")]


def _by_lag(places: Places, name: str, rows: Array, partners: Array) -> tuple[Array, Array]:
    """Return the lag of each pair of rows and its bin, which is -1 for a pair that does not count.

    In a product, a lag along one time counts between rows that agree in the others.
    """
    lags = np.abs(places.levels[name][rows] - places.levels[name][partners])
    counts = lags <= _MOST_LAGS
    for other, values in (places.positions | places.levels).items():
        if other != name:
            counts &= values[rows] == values[partners]
    return lags, np.where(counts, lags - 1, -1)


def _by_distance(places: Places, reach: float, rows: Array, partners: Array) -> tuple[Array, Array]:
    squares = sum((places.positions[name][rows] - places.positions[name][partners]) ** 2 for name in places.spatial)
    distances = np.sqrt(squares)
    counts = distances < reach
    for other, values in places.levels.items():
        if other not in places.spatial:
            counts &= values[rows] == values[partners]
    return distances, np.where(counts, distances / reach * _DISTANCE_BINS, -1).astype(np.intp)


def _means(context: Context, places: Places, binning: _Binning, n_bins: int) -> dict[str, _Means]:
    """Return the means in each bin, for each kind of residual.

    There are none for a series that is too long to hold its covariance matrix.
    """
    measures = context.shared(Measures)
    model = measures.model
    series, n_series = places.series
    if np.bincount(series).max() > limits.CORRELATED_ROWS:
        return {}
    indices = model.correlated_rows() if model.residual.subject else list(groups_by_size(series, n_series))
    kinds = ["Studentized", "Normalized"] if model.residual.subject else ["Normalized"]  # the same, if R is diagonal
    sums = {kind: np.zeros((len(_Means._fields), n_bins)) for kind in kinds}
    for index, P in zip(indices, measures.projector.blocks(indices)):
        R = model.R_blocks(measures.fit.theta, index)
        for kind in kinds:
            T = R if kind == "Studentized" else upper_cholesky(R)
            values, correlations = _standardised(T, P, measures.projector.a[index])
            for one, other, block in _pairs(series[index], np.isfinite(values)):
                separations, bins = binning(index[one, block], index[other, block])
                a, b = values[one, block], values[other, block]
                terms = [np.ones(len(a)), separations, a * b, (a - b) ** 2 / 2, correlations[one, other, block]]
                sums[kind] += [np.bincount(bins + 1, term, n_bins + 1)[1:] for term in terms]
    means = {}
    for kind, (count, *totals) in sums.items():
        shown = count >= _FEWEST_PAIRS
        means[kind] = _Means(count[shown], *(total[shown] / count[shown] for total in totals))
    return means


def _standardised(T: Array, P: Array, Py: Array) -> tuple[Array, Array]:
    """Return T P y with unit variances, (k, m), and its correlations, (k, k, m). A row that fits itself gets NaN."""
    covariances = stacks.times(stacks.times(T, P), T)
    variances = np.einsum("aam->am", covariances)
    sd = np.sqrt(np.where(variances > _FITS_ITSELF * variances.max(), variances, np.nan))
    return stacks.times(Py[None], T)[0] / sd, covariances / sd / sd[:, None]


def _pairs(series: Array, usable: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield, in pieces, the pairs of rows from one series within (k, m) blocks.

    Each pair is given as its two places in a block, and that block.
    """
    k, m = series.shape
    places = np.arange(k)
    for some in pieces(k, k * m):
        is_pair = (series[some, None] == series) & usable[some, None] & usable
        one, other, block = np.nonzero(is_pair & (places[some, None] < places)[:, :, None])
        yield places[some][one], other, block
