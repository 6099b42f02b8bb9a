"""A test of normality for values that are somewhat correlated."""

import math

from scipy import special

from lmmcli.arrays import Array

_FEWEST = 8  # values; below this, the transformation of skewness is not defined
_NO_SPREAD = 1e-9  # the values are standardised, so an SD below this is rounding error
_FLATTEST = 1e-3  # the least denominator of the kurtosis transformation, which two clusters would take below zero


def normality(x: Array, inflation: float) -> tuple[float, float, str]:
    """The more extreme of the z for skewness and the z for kurtosis, its p, and its meaning.

    The values count as len(x) / inflation independent ones. With too few of those there is no test.
    """
    n = len(x) / inflation
    if n < _FEWEST or x.std() < _NO_SPREAD:
        return math.nan, math.nan, ""
    standard = (x - x.mean()) / x.std()
    squares = standard * standard
    skewness = _skewness_z(float(squares @ standard) / len(x), n)
    kurtosis = _kurtosis_z(float(squares @ squares) / len(x), n)
    if abs(skewness) > abs(kurtosis):
        z = skewness
        shape = "skewed to the right" if z > 0 else "skewed to the left"
    else:
        z = kurtosis
        shape = "heavy-tailed" if z > 0 else "flatter than normal, or in two clusters"
    p = float(2 * special.ndtr(-abs(z)))
    return z, p * (2 - p), shape  # Sidak's 1 - (1 - p)^2, for the choice between two tests


def _skewness_z(skewness: float, n: float) -> float:
    """The normal deviate of a sample's skewness (D'Agostino, Belanger and D'Agostino 1990)."""
    y = skewness * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    beta2 = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = math.sqrt(2 * (beta2 - 1)) - 1
    delta = 1 / math.sqrt(math.log(w2) / 2)
    alpha = math.sqrt(2 / (w2 - 1))
    return delta * math.asinh(y / alpha)


def _kurtosis_z(kurtosis: float, n: float) -> float:
    """The normal deviate of a sample's kurtosis (Anscombe and Glynn 1983)."""
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (kurtosis - mean) / math.sqrt(variance)
    third_moment = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    third_moment *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / third_moment * (2 / third_moment + math.sqrt(1 + 4 / third_moment**2))
    denominator = max(1 + x * math.sqrt(2 / (a - 4)), _FLATTEST)
    cube_root = math.cbrt((1 - 2 / a) / denominator)
    return (1 - 2 / (9 * a) - cube_root) / math.sqrt(2 / (9 * a))
