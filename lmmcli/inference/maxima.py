"""The largest of several t statistics: Tukey's and Dunnett's distributions, for arrays of any positive df.

Both are a normal-theory maximum divided by an estimated SD. The tail of that maximum is tabulated once, as a multiple
of the normal tail, and then averaged over the SD. scipy.stats takes 10 ms or more for each value.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from lmmcli.arrays import Array, pieces
from lmmcli.inference.tests import t_quantile

_LAST = 40.0  # the end of the table, where the normal tail underflows
_STEP = 0.001  # of the table; the logarithm of the tail is interpolated linearly, to about 1e-7
_FAR = 12.0  # beyond it, the multiple of the normal tail is taken as constant
_LARGEST_QUADRATURE_DF = 1e9  # stands in for infinite df
_BELOW_ONE = 1 - 1e-16  # the cap on a probability whose complement is logged or inverted
_BISECTIONS = 38  # halve the bracket of a quantile to about 1e-11 of itself
_FEW_DF = 32  # up to this many distinct df, solving for each costs no more than interpolating
_SAME_DF = 1e-6  # relative; df that differ only by the error of the optimum share one quantile
_ONE_FACTOR = 1e-7  # correlations this near to l_i l_j need no correction
_SETTLED = 1e-11  # a change in the loadings l that ends their search
_LARGEST_LOADING = 0.999  # keeps sqrt(1 - l^2), and so the step of the integral, away from zero
_RIDGE = 1e-9  # lets a singular correlation matrix be factorised


class Maximum:
    """max T_i, where `normal_tail(w)` is P(max Z_i > w) for w >= first, and is at most `count` normal tails."""

    def __init__(self, normal_tail: Callable[[Array], Array], first: float, count: int) -> None:
        self.first, self.count = first, count
        multiple = Chebyshev.interpolate(lambda w: np.log(normal_tail(w)) - special.log_ndtr(-w), 110, [first, _FAR])
        w = np.arange(first, _LAST, _STEP)
        self.table = special.log_ndtr(-w) + multiple(_FAR)
        self.table[w < _FAR] += multiple(w[w < _FAR]) - multiple(_FAR)
        self.slopes = np.diff(self.table, append=self.table[-1] - 1)
        self.median = max(float(w[np.argmax(self.table < np.log(0.5))]), 0.5)

    def tail(self, x: Array, df: Array) -> Array:
        """P(max T_i > x)."""
        return np.minimum(np.concatenate([self._tail(x[part], df[part]) for part in pieces(len(x), 1000)]), 1)

    def _tail(self, x: Array, df: Array) -> Array:
        """The trapezoid rule in u = log(SD), with nodes that crowd around the integrand's peak and reach far left."""
        x, df = x[:, None], np.minimum(df, _LARGEST_QUADRATURE_DF)[:, None]
        peak = -0.5 * np.log1p(np.maximum(x, 0) ** 2 / (df + self.median**2))
        width = 1 / np.sqrt(2 * df + 2 * self.median**2)
        low, high = (
            -np.arcsinh((30 / df + 6 / np.sqrt(df)) / width),
            np.arcsinh((np.log1p(8 / np.sqrt(df))) / width + 3),
        )
        t = low + (high - low) * np.linspace(0, 1, 80 if df.min() > 4 else 200)
        u = peak + width * np.sinh(t)
        place = (np.clip(x * np.exp(u), self.first, _LAST - _STEP) - self.first) / _STEP
        node = place.astype(np.intp)
        half = df / 2
        stirling = np.where(
            half > 1e3,
            0.5 * np.log(half / (2 * np.pi)) - 1 / (12 * half),
            half * np.log(half) - half - special.gammaln(half),
        )
        log_density = np.log(2) + stirling - half * (np.expm1(2 * u) - 2 * u)
        values = np.exp(log_density + self.table[node] + (place - node) * self.slopes[node]) * np.cosh(t)
        return values.sum(axis=1) * (width * (t[:, 1:2] - t[:, :1]))[:, 0]

    def quantile(self, alpha: float, df: Array) -> Array:
        """The x at which the tail is alpha. For many df it is interpolated, as a multiple of Bonferroni's."""
        distinct, codes = np.unique(np.minimum(df, _LARGEST_QUADRATURE_DF), return_inverse=True)
        if len(distinct) <= _FEW_DF or distinct[-1] < distinct[0] * (1 + _SAME_DF):
            nodes = distinct if len(distinct) <= _FEW_DF else distinct[:1]
            return np.resize(self._solve(alpha, nodes), len(distinct))[codes]

        def exact_multiple(log_df: Array) -> Array:
            return self._solve(alpha, np.exp(log_df)) / t_quantile(alpha / self.count, np.exp(log_df))

        multiple = Chebyshev.interpolate(exact_multiple, 31, np.log(distinct[[0, -1]]))
        return (multiple(np.log(distinct)) * t_quantile(alpha / self.count, distinct))[codes]

    def _solve(self, alpha: float, df: Array) -> Array:
        low, high = np.arcsinh(t_quantile(alpha, df)), np.arcsinh(t_quantile(alpha / self.count, df)) + 0.01
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = self._tail(np.sinh(middle), df) > alpha
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return np.sinh((low + high) / 2)


def _normal_nodes(step: float) -> tuple[Array, Array]:
    z = np.arange(-_FAR - 6, _FAR + 6, step)
    return z, np.exp(-z * z / 2) * step / np.sqrt(2 * np.pi)


@lru_cache(maxsize=32)
def tukey(k: int) -> Maximum:
    """The largest |t| over all pairs of k means: the studentized range over sqrt(2) (Kramer 1956)."""

    def normal_tail(w: Array) -> Array:
        z, weights = _normal_nodes(0.06)  # z is the largest of the k, and another lies more than the range below it
        below = special.ndtr(z)
        share = np.minimum(special.ndtr(z - np.sqrt(2) * w[:, None]) / below, _BELOW_ONE)
        return k * -np.expm1((k - 1) * np.log1p(-share)) @ (below ** (k - 1) * weights)

    return Maximum(normal_tail, 0, k * (k - 1))


def dunnett(correlation: Array, two_sided: bool) -> Maximum:
    """The largest t, or |t|, over comparisons with a control that have these correlations (Dunnett 1955)."""
    return _dunnett(correlation.round(10).tobytes(), len(correlation), two_sided)


@lru_cache(maxsize=32)
def _dunnett(entries: bytes, m: int, two_sided: bool) -> Maximum:
    """Correlations of the form l_i l_j, as against a shared control, need one integral.

    For others, that integral at the nearest such form is corrected by the ratio of two quasi-random estimates made
    from the same fixed points, whose errors mostly cancel.
    """
    correlation = np.frombuffer(entries).reshape(m, m)
    loadings = _one_factor(correlation)
    simple = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    spread, first = np.sqrt(1 - loadings**2), 0.0 if two_sided else -6.0
    correction = Chebyshev([1.0])
    if np.abs(simple - correlation).max() > _ONE_FACTOR:

        def ratio(w: Array) -> Array:
            return _union(correlation, w, two_sided) / _union(simple, w, two_sided)

        correction = Chebyshev.interpolate(ratio, 15 if two_sided else 21, [max(first, -3), 7])

    def normal_tail(w: Array) -> Array:
        z, weights = _normal_nodes(min(0.1, spread.min() / 3))
        inside = np.zeros((len(w), len(z)))
        values, counts = np.unique(loadings.round(9), return_counts=True)
        for loading, count in zip(values, counts):
            outside = special.ndtr((loading * z - w[:, None]) / np.sqrt(1 - loading**2))
            if two_sided:
                outside += special.ndtr((-loading * z - w[:, None]) / np.sqrt(1 - loading**2))
            inside += count * np.log1p(-np.minimum(outside, _BELOW_ONE))
        return np.minimum(-np.expm1(inside) @ weights * correction(np.clip(w, *correction.domain)), 1)

    return Maximum(normal_tail, first, 2 * m if two_sided else m)


def _one_factor(correlation: Array) -> Array:
    """The l for which l_i l_j is nearest to the correlations, by least squares one entry at a time."""
    off = correlation - np.diag(correlation.diagonal())
    anchor = np.abs(off).sum(axis=1).argmax()
    loadings = np.sqrt(np.abs(off).max(axis=1)) * np.where(off[anchor] < 0, -1, 1)
    for _ in range(300):
        before = loadings.copy()
        for i, row in enumerate(off):
            others = loadings @ loadings - loadings[i] ** 2
            best = row @ loadings / others if others else 0.0
            loadings[i] = min(max(best, -_LARGEST_LOADING), _LARGEST_LOADING)
        if np.abs(loadings - before).max() < _SETTLED:
            break
    return loadings


def _lattice(n: int, dimension: int) -> Array:
    """Richtmyer's evenly spread points in the unit cube, folded so that integrands become periodic: (dimension, n)."""
    candidates = np.arange(2, 30 + 12 * dimension)
    primes = [p for p in candidates.tolist() if (p % candidates[: int(p**0.5) - 1]).all()][:dimension]
    return np.clip(np.abs(2 * (np.sqrt(primes)[:, None] * (np.arange(n) + 0.5) % 1) - 1), 1e-12, 1 - 1e-12)


def _union(correlation: Array, w: Array, two_sided: bool) -> Array:
    """P(any Z_i > w), as a multiple of P(Z_1 > w): the sum over i of P(no earlier one exceeds w, given that Z_i does).

    Each term is integrated by separation of variables (Genz 1992). Of very many, an evenly spaced choice is used.
    """
    m, limit = len(correlation), w[:, None]
    chosen = np.unique(np.linspace(0, np.sqrt(m - 1), 48).round(6) ** 2 // 1).astype(int) if m > 48 else np.arange(m)
    points, terms = _lattice(int(np.clip(40_000 // chosen.sum(), 64, 2**13)), m), []
    for i in chosen.tolist():
        order = [i, *range(i)]
        root = np.linalg.cholesky(correlation[np.ix_(order, order)] + _RIDGE * np.eye(i + 1))
        drawn, inside = np.empty((i + 1, len(w), points.shape[1])), np.ones((len(w), points.shape[1]))
        drawn[0] = -special.ndtri(points[0] * special.ndtr(-limit))
        for j in range(1, i + 1):
            mean = np.tensordot(root[j, :j], drawn[:j], 1)
            below = special.ndtr((-limit - mean) / root[j, j]) if two_sided else 0.0
            between = special.ndtr((limit - mean) / root[j, j]) - below
            inside *= between
            drawn[j] = special.ndtri(np.clip(below + points[j] * between, 1e-300, _BELOW_ONE))
        terms.append(inside.mean(axis=1))
    return np.array([np.interp(np.arange(m), chosen, column).sum() for column in np.transpose(terms)])
