"""The largest of several t statistics: Tukey's and Dunnett's distributions, for arrays of any positive df.

Each statistic is T_i = Z_i / S. The Z_i are correlated standard normals. S is an estimated SD over the true one, so
df S^2 is chi-square on df degrees of freedom, independently of the Z_i. Conditioning on S gives

    P(max T_i > x) = E[Q(x S)],    where Q(w) = P(max Z_i > w).

`tukey` and `dunnett` each supply their Q, the "normal tail". `Maximum` tabulates it once and averages it over S.
A two-sided test takes the maximum over both Z_i and -Z_i. Below, Phi and phi are the standard normal distribution
function and density. docs/methods.md has the references.

scipy.stats is not used because it takes 10 ms or more for each value.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from lmmcli.arrays import Array, pieces
from lmmcli.inference.tests import t_quantile

# The table of log Q(w)
_TABLE_END = 40.0  # the normal tail underflows here
_TABLE_STEP = 0.001  # linear interpolation is then good to about 1e-7
_FAR = 12.0  # beyond it, Q(w) is taken as a constant multiple of Phi(-w)
_TABLE_DEGREE = 110  # of the polynomial that interpolates the logarithm of that multiple

# The average over S, and its quantiles
_LARGEST_QUADRATURE_DF = 1e9  # stands in for infinite df
_STIRLING_FROM = 1e3  # above this df / 2, Stirling's series replaces a difference of large terms
_BISECTIONS = 38  # halve the bracket of a quantile to about 1e-11 of itself
_FEW_DF = 32  # up to this many distinct df, solving for each costs no more than interpolating
_SAME_DF = 1e-6  # relative; df that differ only by the error of the optimum share one quantile

# The normal tails
_BELOW_ONE = 1 - 1e-16  # the cap on a probability whose complement is logged or inverted
_ONE_FACTOR = 1e-7  # correlations this near to l_i l_j need no correction
_SETTLED = 1e-11  # a change in the loadings l that ends their search
_MOST_SWEEPS = 300  # of that search
_LARGEST_LOADING = 0.999  # keeps sqrt(1 - l^2), and so the step of the integral, away from zero
_RIDGE = 1e-9  # lets a singular correlation matrix be factorised
_MOST_TERMS = 48  # of a union's probability that are integrated; the others are interpolated


class Maximum:
    """The distribution of max T_i.

    `normal_tail(w)` is Q(w) = P(max Z_i > w) for w >= `lowest`; below that, Q is taken as constant.
    `n_tails` is the number of one-sided statistics, so that Bonferroni's inequality is Q(w) <= n_tails Phi(-w).
    """

    def __init__(self, normal_tail: Callable[[Array], Array], lowest: float, n_tails: int) -> None:
        self._lowest = lowest
        self._n_tails = n_tails

        # Q spans hundreds of orders of magnitude, but Q(w) / Phi(-w) is smooth and lies between 1 and n_tails.
        def exact_log_multiple(w: Array) -> Array:
            return np.log(normal_tail(w)) - special.log_ndtr(-w)

        log_multiple = Chebyshev.interpolate(exact_log_multiple, _TABLE_DEGREE, [lowest, _FAR])
        w = np.arange(lowest, _TABLE_END, _TABLE_STEP)
        is_near = w < _FAR
        self._log_Q = special.log_ndtr(-w) + log_multiple(_FAR)
        self._log_Q[is_near] += log_multiple(w[is_near]) - log_multiple(_FAR)
        self._changes = np.diff(self._log_Q, append=self._log_Q[-1] - 1)  # from each entry to the next

        median = float(w[np.argmax(self._log_Q < np.log(0.5))])  # of max Z_i
        self._typical_maximum = max(median, 0.5)

    def tail(self, x: Array, df: Array) -> Array:
        """Return P(max T_i > x), for x and df of shape (n,)."""
        tails = [self._average_over_sd(x[part], df[part]) for part in pieces(len(x), 1000)]
        return np.minimum(np.concatenate(tails), 1)

    def quantile(self, alpha: float, df: Array) -> Array:
        """Return the critical x with P(max T_i > x) = alpha, for df of shape (n,).

        With many distinct df, its ratio to Bonferroni's critical value is interpolated in log(df).
        """
        distinct_df, positions = np.unique(np.minimum(df, _LARGEST_QUADRATURE_DF), return_inverse=True)
        if len(distinct_df) <= _FEW_DF:
            return self._bisect(alpha, distinct_df)[positions]
        if distinct_df[-1] < distinct_df[0] * (1 + _SAME_DF):
            return np.repeat(self._bisect(alpha, distinct_df[:1]), len(df))

        def exact_ratio(log_df: Array) -> Array:
            return self._bisect(alpha, np.exp(log_df)) / self._bonferroni(alpha, np.exp(log_df))

        ratio = Chebyshev.interpolate(exact_ratio, _FEW_DF - 1, np.log(distinct_df[[0, -1]]))
        critical = ratio(np.log(distinct_df)) * self._bonferroni(alpha, distinct_df)
        return critical[positions]

    def _bonferroni(self, alpha: float, df: Array) -> Array:
        """Return Bonferroni's critical value, which is an upper bound on the exact one."""
        return t_quantile(alpha / self._n_tails, df)

    def _bisect(self, alpha: float, df: Array) -> Array:
        """Return the critical x for each df, by bisection between that of a single t and Bonferroni's.

        The bracket is halved on the scale of arcsinh(x), since few df give very large critical values.
        """
        low = np.arcsinh(t_quantile(alpha, df))
        high = np.arcsinh(self._bonferroni(alpha, df)) + 0.01  # a margin, since the bound can be exact
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_too_low = self._average_over_sd(np.sinh(middle), df) > alpha
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        return np.sinh((low + high) / 2)

    def _average_over_sd(self, x: Array, df: Array) -> Array:
        """Return E[Q(x S)], the integral of Q(x e^u) f(u) du, where f is the density of u = log S.

        It is found by the trapezoid rule in t, where u = peak + width sinh(t). Evenly spaced t then crowd around the
        integrand's peak, and still reach far into the long left tail of f.
        """
        x = x[:, None]  # (n, 1)
        df = np.minimum(df, _LARGEST_QUADRATURE_DF)[:, None]  # (n, 1)

        # The integrand's approximate mode and SD in u, and the distances from the mode at which it is negligible.
        peak = -0.5 * np.log1p(np.maximum(x, 0) ** 2 / (df + self._typical_maximum**2))
        width = 1 / np.sqrt(2 * df + 2 * self._typical_maximum**2)
        reach_left = 30 / df + 6 / np.sqrt(df)
        reach_right = np.log1p(8 / np.sqrt(df))

        first_t = -np.arcsinh(reach_left / width)
        last_t = np.arcsinh(reach_right / width + 3)
        n_nodes = 80 if df.min() > 4 else 200
        t = first_t + (last_t - first_t) * np.linspace(0, 1, n_nodes)  # (n, nodes)
        step = t[:, 1] - t[:, 0]
        u = peak + width * np.sinh(t)

        # Interpolate log Q(x e^u) linearly between the entries of the table.
        w = np.clip(x * np.exp(u), self._lowest, _TABLE_END - _TABLE_STEP)
        position = (w - self._lowest) / _TABLE_STEP
        entry = position.astype(np.intp)
        change_from_entry = (position - entry) * self._changes[entry]

        integrand = np.exp(_log_density_of_log_sd(u, df) + self._log_Q[entry] + change_from_entry)
        return (integrand * np.cosh(t)).sum(axis=1) * (width[:, 0] * step)  # du = width cosh(t) dt


def _log_density_of_log_sd(u: Array, df: Array) -> Array:
    """Return log f(u), where f is the density of u = log S and df S^2 is chi-square on df degrees of freedom.

    With h = df / 2, a change of variable in the chi-square density gives

        log f(u) = log 2 + [h log h - h - log Gamma(h)] - h (e^(2u) - 1 - 2u).

    For large h the terms in square brackets nearly cancel, so Stirling's series is used for their sum.
    """
    h = df / 2
    exact = h * np.log(h) - h - special.gammaln(h)
    by_stirling = 0.5 * np.log(h / (2 * np.pi)) - 1 / (12 * h)
    constant = np.where(h > _STIRLING_FROM, by_stirling, exact)
    return np.log(2) + constant - h * (np.expm1(2 * u) - 2 * u)


def _normal_nodes(step: float) -> tuple[Array, Array]:
    """Return the nodes z and weights phi(z) step of the trapezoid rule for a mean over a standard normal."""
    z = np.arange(-_FAR - 6, _FAR + 6, step)
    weights = np.exp(-z * z / 2) * step / np.sqrt(2 * np.pi)
    return z, weights


@lru_cache(maxsize=32)
def tukey(k: int) -> Maximum:
    """Return the distribution of the largest |t| over all pairs of k means.

    This is the studentized range over sqrt(2), which Kramer (1956) applies to means of unequal precision. The range
    of k independent standard normals exceeds sqrt(2) w if, with the largest at z, another lies below z - sqrt(2) w:

        Q(w) = k * integral of [1 - (1 - r)^(k-1)] Phi(z)^(k-1) phi(z) dz,    r = Phi(z - sqrt(2) w) / Phi(z).
    """

    def normal_tail(w: Array) -> Array:
        z, weights = _normal_nodes(0.06)
        p_below = special.ndtr(z)
        r = np.minimum(special.ndtr(z - np.sqrt(2) * w[:, None]) / p_below, _BELOW_ONE)  # (w, z)
        p_any_far_below = -np.expm1((k - 1) * np.log1p(-r))
        p_all_below = p_below ** (k - 1)
        return (k * p_any_far_below) @ (p_all_below * weights)

    return Maximum(normal_tail, lowest=0, n_tails=k * (k - 1))


def dunnett(correlation: Array, two_sided: bool) -> Maximum:
    """Return the distribution of the largest t, or |t|, over m comparisons with these (m, m) correlations.

    For comparisons with a control, this is Dunnett's (1955) distribution.
    """
    entries = correlation.round(10).tobytes()  # a key for the cache that ignores rounding error
    return _cached_dunnett(entries, len(correlation), two_sided)


@lru_cache(maxsize=32)
def _cached_dunnett(entries: bytes, m: int, two_sided: bool) -> Maximum:
    """Return `dunnett` for the correlation matrix that has these bytes.

    Correlations of the form l_i l_j, as against a shared control, need only one integral. For others, that integral
    is taken at the nearest such form, and multiplied by a correction.
    """
    correlation = np.frombuffer(entries).reshape(m, m)
    loadings = _one_factor_loadings(correlation)
    lowest = 0.0 if two_sided else -6.0
    correction = _correction(correlation, loadings, lowest, two_sided)

    def normal_tail(w: Array) -> Array:
        multiple = correction(np.clip(w, *correction.domain))
        return np.minimum(_one_factor_tail(loadings, w, two_sided) * multiple, 1)

    return Maximum(normal_tail, lowest, n_tails=2 * m if two_sided else m)


def _one_factor_tail(loadings: Array, w: Array, two_sided: bool) -> Array:
    """Return Q(w) for normals whose correlations are l_i l_j (Dunnett 1955).

    Such normals are Z_i = l_i z + sqrt(1 - l_i^2) e_i, with z and the e_i independent standard normals. Given z, the
    Z_i are independent, so

        Q(w) = integral of [1 - prod_i (1 - p_i)] phi(z) dz,    p_i = Phi((l_i z - w) / sqrt(1 - l_i^2)).

    For a two-sided test, p_i also includes the probability that Z_i < -w.
    """
    smallest_sd = np.sqrt(1 - loadings**2).min()
    z, weights = _normal_nodes(min(0.1, smallest_sd / 3))
    log_p_none_exceeds = np.zeros((len(w), len(z)))
    distinct_loadings, counts = np.unique(loadings.round(9), return_counts=True)
    for loading, count in zip(distinct_loadings, counts):
        sd = np.sqrt(1 - loading**2)
        p_exceeds = special.ndtr((loading * z - w[:, None]) / sd)
        if two_sided:
            p_exceeds += special.ndtr((-loading * z - w[:, None]) / sd)
        log_p_none_exceeds += count * np.log1p(-np.minimum(p_exceeds, _BELOW_ONE))
    p_any_exceeds = -np.expm1(log_p_none_exceeds)
    return p_any_exceeds @ weights


def _one_factor_loadings(correlation: Array) -> Array:
    """Return the loadings l for which l_i l_j is nearest to the correlations r_ij, by least squares.

    Each loading in turn is set to its best value given the others: sum_j r_ij l_j / sum_j l_j^2, over j other than i.
    """
    off_diagonal = correlation - np.diag(correlation.diagonal())
    most_correlated = np.abs(off_diagonal).sum(axis=1).argmax()
    signs = np.where(off_diagonal[most_correlated] < 0, -1, 1)
    loadings = np.sqrt(np.abs(off_diagonal).max(axis=1)) * signs
    for _ in range(_MOST_SWEEPS):
        before = loadings.copy()
        for i, row in enumerate(off_diagonal):
            squares_of_others = loadings @ loadings - loadings[i] ** 2
            best = row @ loadings / squares_of_others if squares_of_others else 0.0
            loadings[i] = min(max(best, -_LARGEST_LOADING), _LARGEST_LOADING)
        if np.abs(loadings - before).max() < _SETTLED:
            break
    return loadings


def _correction(correlation: Array, loadings: Array, lowest: float, two_sided: bool) -> Chebyshev:
    """Return the ratio of Q(w) at the true correlations to Q(w) at l_i l_j, as a polynomial in w.

    Both are quasi-random estimates made from the same fixed points, so their errors mostly cancel.
    """
    one_factor = np.outer(loadings, loadings) + np.diag(1 - loadings**2)

    def ratio(w: Array) -> Array:
        return _union_multiple(correlation, w, two_sided) / _union_multiple(one_factor, w, two_sided)

    if np.abs(one_factor - correlation).max() > _ONE_FACTOR:
        degree = 15 if two_sided else 21
        return Chebyshev.interpolate(ratio, degree, domain=[max(lowest, -3), 7])
    return Chebyshev([1.0])


def _union_multiple(correlation: Array, w: Array, two_sided: bool) -> Array:
    """Return P(any Z_i exceeds w) / P(Z_1 exceeds w). For a two-sided test, read |Z_i| for Z_i.

    Splitting the event by the first Z_i that exceeds w gives

        sum over i of P(no earlier one exceeds w, given that Z_i does).

    If there are very many terms, only some are integrated, evenly spaced in sqrt(i), and the rest are interpolated.
    """
    m = len(correlation)
    if m > _MOST_TERMS:
        roots = np.linspace(0, np.sqrt(m - 1), _MOST_TERMS).round(6)
        integrated = np.unique(roots**2 // 1).astype(int)
    else:
        integrated = np.arange(m)
    n_points = int(np.clip(40_000 // integrated.sum(), 64, 2**13))  # term i costs i steps at each point
    points = _lattice(n_points, m)
    terms = [_p_none_earlier(correlation, i, w, points, two_sided) for i in integrated.tolist()]  # (integrated, w)
    return np.array([np.interp(np.arange(m), integrated, at_one_w).sum() for at_one_w in np.transpose(terms)])


def _p_none_earlier(correlation: Array, i: int, w: Array, points: Array, two_sided: bool) -> Array:
    """Return P(no Z_j with j < i exceeds w, given that Z_i does), by separation of variables (Genz 1992).

    With Z_i put first, write Z = C e, where C is the Cholesky factor and e holds independent standard normals. Given
    the earlier e, each bound on a Z is an interval for its own e. At each of the `points` in the unit cube, the e are
    drawn in turn within their intervals. The estimate is the mean product of those intervals' probabilities.
    """
    order = [i, *range(i)]
    C = np.linalg.cholesky(correlation[np.ix_(order, order)] + _RIDGE * np.eye(i + 1))
    limit = w[:, None]
    n_points = points.shape[1]
    e = np.empty((i + 1, len(w), n_points))
    e[0] = -special.ndtri(points[0] * special.ndtr(-limit))  # Z_i, drawn from above w
    p_all_within = np.ones((len(w), n_points))
    for j in range(1, i + 1):
        mean = np.tensordot(C[j, :j], e[:j], 1)  # of this Z, given the earlier ones
        sd = C[j, j]
        p_below = special.ndtr((-limit - mean) / sd) if two_sided else 0.0
        p_within = special.ndtr((limit - mean) / sd) - p_below
        p_all_within *= p_within
        e[j] = special.ndtri(np.clip(p_below + points[j] * p_within, 1e-300, _BELOW_ONE))
    return p_all_within.mean(axis=1)


def _lattice(n: int, dimension: int) -> Array:
    """Return n of Richtmyer's evenly spread points in the unit cube, (dimension, n).

    Coordinate j of point k is the fractional part of (k + 1/2) sqrt(j-th prime). It is then folded by
    x -> |2 x - 1|, which makes integrands periodic.
    """
    candidates = np.arange(2, 30 + 12 * dimension)

    def is_prime(number: int) -> bool:
        divisors = candidates[: int(number**0.5) - 1]  # 2 to sqrt(number)
        return bool((number % divisors).all())

    primes = [number for number in candidates.tolist() if is_prime(number)][:dimension]
    fractions = (np.sqrt(primes)[:, None] * (np.arange(n) + 0.5)) % 1
    folded = np.abs(2 * fractions - 1)
    return np.clip(folded, 1e-12, 1 - 1e-12)
