"""p values and limits that allow for a family of tests."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from lmmcli.arrays import Array
from lmmcli.inference.tests import Alternative, extremity, t_quantile

PlainAdjustment = Literal["bonferroni", "sidak", "holm", "fdr", "none"]
Adjustment = Literal["tukey", "dunnett", "bonferroni", "sidak", "holm", "fdr", "none"]


def adjust_p(p: Array, method: str) -> Array:
    """One of the adjustments that need only the p values. NaN stays NaN and is not counted."""
    order = np.argsort(p, kind="stable")[: np.count_nonzero(~np.isnan(p))]
    ordered, m = p[order], len(order)
    if method == "bonferroni":
        ordered = m * ordered
    elif method == "sidak":
        ordered = -np.expm1(m * np.log1p(-np.minimum(ordered, 1 - 1e-16)))
    elif method == "holm":
        ordered = np.maximum.accumulate(np.arange(m, 0, -1) * ordered)
    elif method == "fdr":
        ordered = np.minimum.accumulate((m / np.arange(1, m + 1) * ordered)[::-1])[::-1]
    adjusted = p.copy()
    adjusted[order] = np.minimum(ordered, 1)
    return adjusted


def adjust(
    tests: dict[str, Array],
    method: Adjustment,
    confidence: float,
    alternative: Alternative,
    n_means: int,
    correlation: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Adjusted p values, and the critical t of simultaneous limits, for a family with columns t, df and p.

    `correlation(valid)` gives the correlations of the estimates that exist, for Dunnett's method.
    """
    valid = ~np.isnan(tests["p"])
    m, alpha, sides = int(valid.sum()), 1 - confidence, 1 + (alternative == "two-sided")
    if m <= 1 or method not in ("tukey", "dunnett"):
        each = (
            alpha if method == "none" or m <= 1 else -np.expm1(np.log1p(-alpha) / m) if method == "sidak" else alpha / m
        )
        return adjust_p(tests["p"], method), t_quantile(each / sides, tests["df"])
    from lmmcli.inference import maxima

    maximum = maxima.tukey(n_means) if method == "tukey" else maxima.dunnett(correlation(valid), sides == 2)
    p, critical = np.full((2, len(valid)), np.nan)
    p[valid] = np.maximum(
        maximum.tail(extremity(tests["t"][valid], alternative), tests["df"][valid]), tests["p"][valid]
    )
    critical[valid] = maximum.quantile(alpha, tests["df"][valid])
    return p, critical
