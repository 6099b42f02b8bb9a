"""A test of normality for values that are somewhat correlated."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array, each, sum_of_known

_FEWEST = 8  # values; below this, the transformation of skewness is not defined
_NO_SPREAD = 1e-9  # the values are standardised, so an SD below this is rounding error
_FLATTEST = 1e-3  # the least denominator of the kurtosis transformation, which two clusters would take below zero
_SHAPES = np.array(
    ["flatter than normal, or in two clusters", "heavy-tailed", "skewed to the left", "skewed to the right"]
)


def normality(x: Array, inflation: Array | float) -> tuple[Array, Array, Array]:
    """Return the more extreme of the z for skewness and the z for kurtosis, its p, and its meaning.

    x is (..., n), with NaN for unknown values. They count as independent ones, but fewer by the factor `inflation`.
    With too few of those there is no test.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        count = np.count_nonzero(~np.isnan(x), axis=-1)
        centred = np.nan_to_num(x - each(sum_of_known(x) / count))
        squares = centred * centred
        sd = np.sqrt(squares.sum(axis=-1) / count)
        n = np.where((count / inflation >= _FEWEST) & (sd >= _NO_SPREAD), count / inflation, np.nan)
        skewness = _skewness_z(np.vecdot(squares, centred) / count / sd**3, n)
        kurtosis = _kurtosis_z(np.vecdot(squares, squares) / count / sd**4, n)
    is_skewed = np.abs(skewness) > np.abs(kurtosis)
    z = np.where(is_skewed, skewness, kurtosis)
    p = 2 * special.ndtr(-np.abs(z))
    return z, p * (2 - p), np.asarray(_SHAPES[2 * is_skewed + (z > 0)])  # Sidak's 1 - (1 - p)^2, for two tests


def _skewness_z(skewness: Array, n: Array) -> Array:
    """Return the normal deviate of a sample's skewness (D'Agostino, Belanger and D'Agostino 1990)."""
    y = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    beta2 = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = np.sqrt(2 * (beta2 - 1)) - 1
    delta = 1 / np.sqrt(np.log(w2) / 2)
    alpha = np.sqrt(2 / (w2 - 1))
    return delta * np.arcsinh(y / alpha)


def _kurtosis_z(kurtosis: Array, n: Array) -> Array:
    """Return the normal deviate of a sample's kurtosis (Anscombe and Glynn 1983)."""
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (kurtosis - mean) / np.sqrt(variance)
    third_moment = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    third_moment *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / third_moment * (2 / third_moment + np.sqrt(1 + 4 / third_moment**2))
    denominator = np.maximum(1 + x * np.sqrt(2 / (a - 4)), _FLATTEST)
    cube_root = np.cbrt((1 - 2 / a) / denominator)
    return (1 - 2 / (9 * a) - cube_root) / np.sqrt(2 / (9 * a))
