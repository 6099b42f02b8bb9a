"""The functions that log densities are written in. Each private one yields its value and three derivatives."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.taylor import Operand, Taylor

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

# Below these arguments the closed forms lose digits, and the series have converged to the machine's precision.
_SMALL_FOR_LOG1P = 0.03
_SMALL_FOR_STIRLING = 0.1
_LOG1P_SERIES = np.array([(-1) ** j / (j + 1) for j in range(13)])
_STIRLING_SERIES = np.zeros(14)  # Abramowitz and Stegun (1964), 6.1.40
_STIRLING_SERIES[1::2] = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def exp(x: Taylor) -> Taylor:
    return x.through(lambda value: itertools.repeat(np.exp(value)))


def log(x: Taylor) -> Taylor:
    return x.through(lambda value: _logarithm(np.log(value), value))


def log1p(x: Taylor) -> Taylor:
    return x.through(lambda value: _logarithm(np.log1p(value), 1 + value))


def _logarithm(value: Array, argument: Array) -> Iterator[Array]:
    yield value
    inverse = 1 / argument
    yield inverse
    second = -inverse * inverse
    yield second
    yield -2 * second * inverse


def reciprocal(x: Taylor) -> Taylor:
    return x.through(_reciprocal)


def _reciprocal(x: Array) -> Iterator[Array]:
    inverse = derivative = 1 / x
    for k in range(1, 5):
        yield derivative
        derivative = -k * derivative * inverse


def log1p_exp(x: Taylor) -> Taylor:
    """Return log(1 + exp(x)), whose slope is the logistic function."""
    return x.through(_log1p_exp)


def _log1p_exp(x: Array) -> Iterator[Array]:
    odds = np.exp(-np.abs(x))  # of the less likely outcome
    yield np.maximum(x, 0) + np.log1p(odds)
    larger = 1 / (1 + odds)
    smaller = odds * larger
    p = np.where(x > 0, larger, smaller)
    yield p
    variance = smaller * larger
    yield variance
    yield variance * (1 - 2 * p)


def log1m_exp(x: Taylor) -> Taylor:
    """Return log(1 - exp(x)), for x below zero."""
    return x.through(_log1m_exp)


def _log1m_exp(x: Array) -> Iterator[Array]:
    """The two forms of the value are those of Maechler (2012)."""
    p, rest = np.exp(x), -np.expm1(x)
    yield np.where(p > 0.5, np.log(rest), np.log1p(-np.minimum(p, 0.5)))
    odds = p / rest
    yield -odds
    yield -odds / rest
    yield -odds / rest * (1 + 2 * odds)


def log_normal_cdf(x: Taylor) -> Taylor:
    return x.through(_log_normal_cdf)


def _log_normal_cdf(x: Array) -> Iterator[Array]:
    value = special.log_ndtr(x)
    yield value
    mills = np.exp(-x * x / 2 - LOG_ROOT_2PI - value)
    yield mills
    second = -mills * (x + mills)
    yield second
    yield -second * (x + 2 * mills) - mills


def log_gamma(x: Taylor) -> Taylor:
    return x.through(_log_gamma)


def _log_gamma(x: Array) -> Iterator[Array]:
    yield special.gammaln(x)
    yield special.digamma(x)
    yield special.zeta(2, x)
    yield -2 * special.zeta(3, x)


def log1p_ratio(x: Taylor) -> Taylor:
    """Return log(1 + x) / x, which is 1 at zero."""
    return x.through(lambda value: _joined(value, _SMALL_FOR_LOG1P, _LOG1P_SERIES, _log1p_ratio))


def _log1p_ratio(x: Array) -> Iterator[Array]:
    """Since x f = log(1 + x), the k-th derivative of f is that of the log, less k times the one before, over x."""
    derivative: Any = 0.0
    for k, of_log in enumerate(_logarithm(np.log1p(x), 1 + x)):
        derivative = (of_log - k * derivative) / x
        yield derivative


def stirling_error(t: Taylor) -> Taylor:
    """Return log Gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2 at a = 1 / t, which is 0 at t = 0."""
    return t.through(lambda value: _joined(value, _SMALL_FOR_STIRLING, _STIRLING_SERIES, _stirling_error))


def _stirling_error(t: Array) -> Iterator[Array]:
    a, log_a = 1 / t, -np.log(t)
    of_log_gamma = _log_gamma(a)
    yield next(of_log_gamma) - (a - 0.5) * log_a + a - LOG_ROOT_2PI
    first = next(of_log_gamma) - log_a + t / 2  # these three are the derivatives in a
    yield -first * a**2
    second = next(of_log_gamma) - t - t * t / 2
    yield (second * a + 2 * first) * a**3
    third = next(of_log_gamma) + t * t + t**3
    yield -((third * a + 6 * second) * a + 6 * first) * a**4


def _joined(x: Array, small: float, series: Array, closed_form: Callable[[Array], Iterator[Array]]) -> Iterator[Array]:
    """Yield a function's derivatives from its power series where x is small, and from its closed form elsewhere."""
    x = np.asarray(x)
    is_small = x < small
    if not is_small.any():
        yield from closed_form(x)
        return
    is_large = ~is_small
    of_small = x[is_small]
    for of_large in closed_form(x[is_large]):
        values = np.empty(x.shape)
        values[is_large] = of_large
        values[is_small] = _polynomial(of_small, series)
        yield values
        series = series[1:] * np.arange(1, len(series))


def _polynomial(x: Array, coefficients: Array) -> Array:
    """Return its values by Horner's rule. It works in place, which makes it twice as fast as numpy's."""
    total = np.full(x.shape, coefficients[-1])
    for coefficient in coefficients[-2::-1].tolist():
        total *= x
        if coefficient:
            total += coefficient
    return total


def log_rising(alpha: Taylor, y: Operand) -> Taylor:
    """Return log[Gamma(a + y) / Gamma(a) a^y] at a = 1 / alpha. For a whole y, that is sum_j<y log(1 + j alpha).

    It is written with Stirling's formula, so that it keeps its digits as alpha goes to 0, and its derivatives at 0.
    """
    x = alpha * y
    leading = (log1p_ratio(x) - 1.0) * y + log1p(x) * (y - 0.5)
    return leading + stirling_error(alpha * reciprocal(x + 1.0)) - stirling_error(alpha)
