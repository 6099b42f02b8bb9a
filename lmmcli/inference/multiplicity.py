"""p values and limits that allow for a family of tests."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from lmmcli.arrays import Array
from lmmcli.inference.tests import Alternative, extremity, sides, t_quantile

PlainAdjustment = Literal["bonferroni", "sidak", "holm", "fdr", "none"]
Adjustment = Literal["tukey", "dunnett", "mvt", "bonferroni", "sidak", "holm", "fdr", "none"]

MOST_FOR_MVT = 48  # tests in a family; up to here, the integral takes each one's correlations into account


def _bonferroni(p: Array) -> Array:
    return len(p) * p


def _sidak(p: Array) -> Array:
    """1 - (1 - p)^m, in a form that keeps the digits of a small p."""
    with np.errstate(divide="ignore"):
        return -np.expm1(len(p) * np.log1p(-p))


def _holm(p: Array) -> Array:
    """Holm (1979): Bonferroni's, over the hypotheses that are not yet rejected."""
    remaining = np.arange(len(p), 0, -1)
    return np.maximum.accumulate(remaining * p)


def _fdr(p: Array) -> Array:
    """Benjamini and Hochberg (1995): the least m p / rank at this rank or a higher one."""
    ranks = np.arange(1, len(p) + 1)
    from_the_top = (len(p) / ranks * p)[::-1]
    return np.minimum.accumulate(from_the_top)[::-1]


# Each takes the p values in ascending order.
_PLAIN: dict[str, Callable[[Array], Array]] = {
    "bonferroni": _bonferroni,
    "sidak": _sidak,
    "holm": _holm,
    "fdr": _fdr,
    "none": np.copy,
}


def adjust_p(p: Array, method: str) -> Array:
    """One of the adjustments that need only the p values. NaN stays NaN and is not counted."""
    m = np.count_nonzero(~np.isnan(p))
    ascending = np.argsort(p, kind="stable")[:m]
    adjusted = p.copy()
    adjusted[ascending] = np.minimum(_PLAIN[method](p[ascending]), 1)
    return adjusted


def _level_of_each(alpha: float, m: int, method: str) -> float:
    """The error rate of each of m limits. The stepwise methods have no limits of their own, and take Bonferroni's."""
    if method == "none":
        return alpha
    if method == "sidak":
        return float(-np.expm1(np.log1p(-alpha) / m))
    return alpha / m


def adjust(
    tests: dict[str, Array],
    method: Adjustment,
    confidence: float,
    alternative: Alternative,
    n_means: int,
    correlation: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Adjusted p values, and the critical t of simultaneous limits, for a family with columns t, df and p.

    `correlation(valid)` gives the correlations of the estimates that exist, for Dunnett's method and mvt.
    """
    valid = ~np.isnan(tests["p"])
    m = int(valid.sum())
    alpha = 1 - confidence
    if m <= 1:
        method = "none"
    if method in _PLAIN:
        tail = _level_of_each(alpha, m, method) / sides(alternative)
        return adjust_p(tests["p"], method), t_quantile(tail, tests["df"])

    from lmmcli.inference import maxima

    if method == "tukey":
        maximum = maxima.tukey(n_means)
    else:
        maximum = maxima.dunnett(correlation(valid), alternative == "two-sided")
    df = tests["df"][valid]
    family_p = maximum.tail(extremity(tests["t"][valid], alternative), df)
    p = np.full(len(valid), np.nan)
    p[valid] = np.maximum(family_p, tests["p"][valid])  # the quadrature's error must not take it below the plain p
    critical = np.full(len(valid), np.nan)
    critical[valid] = maximum.quantile(alpha, df)
    return p, critical
