"""p values and limits that allow for a family of tests."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from lmmcli.arrays import Array, in_any_member
from lmmcli.inference.tests import Alternative, extremity, sides, t_quantile

PlainAdjustment = Literal["bonferroni", "sidak", "holm", "fdr", "none"]
Adjustment = Literal["tukey", "dunnett", "mvt", "bonferroni", "sidak", "holm", "fdr", "none"]

MOST_FOR_MVT = 48  # tests in a family; up to here, the integral takes each one's correlations into account


def _bonferroni(p: Array) -> Array:
    return p.shape[-1] * p


def _sidak(p: Array) -> Array:
    """Return 1 - (1 - p)^m, in a form that keeps the digits of a small p."""
    with np.errstate(divide="ignore"):
        return -np.expm1(p.shape[-1] * np.log1p(-p))


def _holm(p: Array) -> Array:
    """Return Holm's (1979) adjusted p: Bonferroni's, over the hypotheses that are not yet rejected."""
    remaining = np.arange(p.shape[-1], 0, -1)
    return np.maximum.accumulate(remaining * p, axis=-1)


def _fdr(p: Array) -> Array:
    """Return Benjamini and Hochberg's (1995) adjusted p: the least m p / rank at this rank or a higher one."""
    m = p.shape[-1]
    from_the_top = (m / np.arange(1, m + 1) * p)[..., ::-1]
    return np.minimum.accumulate(from_the_top, axis=-1)[..., ::-1]


# Each takes the p values in ascending order.
_PLAIN: dict[str, Callable[[Array], Array]] = {
    "bonferroni": _bonferroni,
    "sidak": _sidak,
    "holm": _holm,
    "fdr": _fdr,
    "none": np.copy,
}


def adjust_p(p: Array, method: str) -> Array:
    """Apply one of the adjustments that need only the (..., tests) p values. NaN stays NaN and is not counted."""
    ascending = np.argsort(p, kind="stable")[..., : _family_size(p)]
    adjusted = p.copy()
    np.put_along_axis(adjusted, ascending, np.minimum(_PLAIN[method](np.take_along_axis(p, ascending, -1)), 1), -1)
    return adjusted


def _family_size(p: Array) -> int:
    """Return the number of tests that have a p.

    A member of a cohort that lacks a test which others have is analysed alone, so only the others count.
    """
    return int(np.count_nonzero(~np.isnan(p), axis=-1).max())


def _level_of_each(alpha: float, m: int, method: str) -> float:
    """Return the error rate of each of m limits.

    The stepwise methods have no limits of their own, and take Bonferroni's.
    """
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
    """Return adjusted p values, and the critical t of simultaneous limits, for a family with columns t, df and p.

    `correlation(valid)` gives the (..., m, m) correlations of the estimates that exist, for Dunnett's method and mvt.
    """
    valid = ~np.isnan(tests["p"])
    m = _family_size(tests["p"])
    alpha = 1 - confidence
    if m <= 1:
        method = "none"
    if method in _PLAIN:
        tail = _level_of_each(alpha, m, method) / sides(alternative)
        return adjust_p(tests["p"], method), t_quantile(tail, tests["df"])

    from lmmcli.inference import maxima

    p = np.full(valid.shape, np.nan)
    critical = np.full(valid.shape, np.nan)

    def fill(chosen: Array, maximum: maxima.Maximum) -> None:
        df = tests["df"][chosen]
        family_p = maximum.tail(extremity(tests["t"][chosen], alternative), df)
        p[chosen] = np.maximum(family_p, tests["p"][chosen])  # the quadrature's error must not take it below that p
        critical[chosen] = maximum.quantile(alpha, df)

    if method == "tukey":
        fill(valid, maxima.tukey(n_means))
        return p, critical
    correlations = correlation(in_any_member(valid))
    for member in np.ndindex(valid.shape[:-1]):
        chosen = np.zeros(valid.shape, bool)
        chosen[member] = valid[member]
        if chosen.sum() == m:
            fill(chosen, maxima.dunnett(correlations[member], alternative == "two-sided"))
    return p, critical
