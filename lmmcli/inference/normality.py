"""A test of normality for values that are somewhat correlated."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array


def normality(x: Array, inflation: float) -> tuple[float, float, str]:
    """The more extreme of D'Agostino's z for skewness and Anscombe and Glynn's z for kurtosis, its p, and its meaning.

    The values count as len(x) / inflation independent ones. Below 8 of those there is no test.
    """
    n = len(x) / inflation
    if n < 8 or x.std() < 1e-9:
        return np.nan, np.nan, ""
    x = (x - x.mean()) / x.std()
    square = x * x
    y = (square @ x) / len(x) * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    w2 = np.sqrt(6 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9)) - 2) - 1
    skew = np.arcsinh(y * np.sqrt((w2 - 1) / 2)) / np.sqrt(np.log(w2) / 2)
    y = (square @ square / len(x) - 3 * (n - 1) / (n + 1)) / np.sqrt(
        24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    )
    third = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9)) * np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / third * (2 / third + np.sqrt(1 + 4 / third**2))
    kurtosis = (1 - 2 / (9 * a) - np.cbrt((1 - 2 / a) / max(1 + y * np.sqrt(2 / (a - 4)), 1e-3))) / np.sqrt(2 / (9 * a))
    if abs(skew) > abs(kurtosis):
        z, shape = skew, f"skewed to the {'right' if skew > 0 else 'left'}"
    else:
        z, shape = kurtosis, "heavy-tailed" if kurtosis > 0 else "flatter than normal, or in two clusters"
    each = 2 * special.ndtr(-abs(z))
    return float(z), float(each * (2 - each)), shape
