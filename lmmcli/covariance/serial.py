"""Correlations that die away with the lag."""

import math
from itertools import pairwise

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet, stack, where
from lmmcli.covariance.parameter import Bounds, Display, Parameter, correlation_bounds
from lmmcli.covariance.pattern import Pattern

_START = 0.4  # between neighbours. At 0, the derivatives of all higher powers would vanish
_NEARLY_CONSTANT = 0.97  # a second start, at which a series can do the work of a random intercept
_FAINT = 0.02  # a third, at which only the closest rows are correlated
_LARGEST_ANGLE = math.asin(1 - 1e-6)  # of a partial autocorrelation: the likelihood has then reached its limit
# Starts for the first autoregressive and moving-average coefficients. At phi = -theta the two cancel, and neither is
# identified. Optima lie on either side of that ridge, and at its ends.
_ARMA_STARTS = [
    (0.999, -0.97),
    (0.9, -0.6),
    (-0.8, 0.5),
    (0.7, -0.95),
    (-0.5, 0.9),
    (0.9, 0.5),
    (-0.9, -0.5),
    (-0.2, 0.6),
    (-0.995, 0.95),
    (0.9999, -0.997),
]


class AutoRegressive(Pattern):
    """rho^lag, with the lag counted in levels of time."""

    name = "ar1"
    markov = True
    curvature = "defined"

    def describe_parameters(self) -> list[Parameter]:
        bounds = self.layout.correlation_bounds
        power = self.layout.gaps.shortest / self.layout.gaps.usual
        others = [_NEARLY_CONSTANT**power, _FAINT if self.layout.positive else -_START]
        if self.may_be_singular:  # a part whose variance is small may then take any correlation
            others += [_FAINT] if self.layout.positive else [_FAINT, -_FAINT, -_NEARLY_CONSTANT]
        return [Parameter("correlation", "rho", start=_START**power, bounds=bounds, other_starts=tuple(others))]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return theta[0] ** self.lag(a, b)


class AutoRegressiveInTime(Pattern):
    """rho^lag, with the lag in the units of time.

    So that those units do not matter, theta holds the correlation at the shortest lag, and the correlation at the
    usual lag is shown for it.
    """

    name = "ar-time"
    markov = True
    numeric_time = True
    curvature = "defined"

    def describe_parameters(self) -> list[Parameter]:
        gaps = self.layout.gaps
        usual_lag = float(f"{gaps.usual:.12g}")  # without the rounding error of a difference of times
        steps = usual_lag / gaps.shortest
        rho = Parameter(
            "correlation",
            "rho",
            start=_START ** (1 / steps),
            bounds=correlation_bounds(positive=True, may_be_singular=self.layout.may_be_singular),
            display=Display(power=steps),
            other_starts=(_NEARLY_CONSTANT ** (1 / steps), _FAINT ** (1 / steps), _START, _FAINT, _FAINT / 10),
            lag=usual_lag,
        )
        return [rho]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return theta[0] ** (self.lag(a, b) / self.layout.gaps.shortest)


class AnteDependence(Pattern):
    """A correlation between each time and the next. Between any two times, those on the way multiply."""

    name = "antedependence"
    markov = True
    counts_lags = False
    heterogeneous_by_default = True
    grows_with_times = True
    curvature = "defined"

    def describe_parameters(self) -> list[Parameter]:
        bounds = self.layout.correlation_bounds
        neighbours = pairwise(self.layout.labels)
        return [Parameter("correlation", one, following, _START, bounds) for one, following in neighbours]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        earlier, later = np.minimum(a, b), np.maximum(a, b)
        product = theta.constant(np.ones(len(a)))
        for step in range(self.size - 1):
            product *= where((earlier > step) | (later <= step), 1.0, theta[step])
        return product


class Arma(Pattern):
    """e_t = phi_1 e_(t-1) + ... + phi_p e_(t-p) + a_t + theta_1 a_(t-1) + ... + theta_q a_(t-q), for white noise a.

    The signs are nlme's. The process is stationary and invertible exactly where both polynomials have partial
    autocorrelations within -1 and 1, so theta holds those. Only if a coefficient is held does it hold coefficients.

    Where phi nears 1 and theta nears -1 with (1 + theta)^2 / (1 - phi) fixed, the process nears compound symmetry, and
    the likelihood may be highest in that limit. So for the autoregression theta holds the arcsines of the partial
    autocorrelations, in which that path is straight, and they have a bound that a search can reach.
    """

    name = "arma"
    has_order = True

    def describe_parameters(self) -> list[Parameter]:
        p, q = self.layout.order
        phi_starts, theta_starts = zip(*_ARMA_STARTS)
        if self.layout.holdable:
            bounds = correlation_bounds(positive=False, may_be_singular=False)
        else:
            bounds = Bounds(-_LARGEST_ANGLE, _LARGEST_ANGLE, reaches_lower=True, reaches_upper=True)
            phi_starts = tuple(map(math.asin, phi_starts))
        autoregressive = self._polynomial("phi", p, bounds)
        moving = self._polynomial("theta", q, correlation_bounds(positive=False, may_be_singular=True))
        if p:
            autoregressive[0] = autoregressive[0]._replace(start=_START, other_starts=phi_starts)
        if q:
            moving[0] = moving[0]._replace(start=0.1, other_starts=theta_starts)
        return autoregressive + moving

    def _polynomial(self, name: str, order: int, bounds: Bounds) -> list[Parameter]:
        if self.layout.holdable and order > 1:
            bounds = Bounds()
        return [Parameter("coefficient", f"{name} {i}", bounds=bounds, typical=0.2 / i) for i in range(1, order + 1)]

    def _predictors(self, theta: Jet) -> tuple[list[list[Jet]], list[Jet]]:
        """Return the autoregression's best predictors, and the moving average's weights.

        The predictors are those from 0, 1, ... p earlier values.
        """
        p, q = self.layout.order
        autoregressive = [theta[i] for i in range(p)]
        negated = [-theta[p + i] for i in range(q)]  # as an autoregression, 1 + theta_1 B + ... has these signs
        if self.layout.holdable:
            _from_coefficients(negated)  # it raises unless the process is invertible
            return _from_coefficients(autoregressive), [-weight for weight in negated]
        partials = [angle.sin() for angle in autoregressive]
        return _from_partials(partials), [-weight for weight in _from_partials(negated)[-1]]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        """Return the correlation between times a[e] and b[e], for each e.

        The process is a moving average of an autoregression, so its covariances are sums of the latter's.
        """
        predictors, moving = self._predictors(theta)
        weights = [theta.constant(1.0), *moving]
        lag = self.lag(a, b).astype(np.intp)
        lags = np.arange(lag.max(initial=0) + 1)
        autoregression = _autocorrelations(predictors, len(lags) + len(moving), weights[0])
        covariances = theta.constant(np.zeros(len(lags)))
        for i, one in enumerate(weights):
            for j, other in enumerate(weights):
                covariances += one * other * autoregression[np.abs(lags + i - j)]
        return (covariances / covariances[0])[lag]

    def report(self, theta: Array) -> tuple[Array, Array]:
        predictors, moving = self._predictors(Jet.of_parameters(theta, order=1))
        coefficients = stack([*predictors[-1], *moving])
        return coefficients.value, coefficients.jacobian(len(theta)).T


def _from_partials(partials: list[Jet]) -> list[list[Jet]]:
    """Return the coefficients of the best predictors from 0, 1, ... p earlier values.

    They come from Durbin and Levinson's recursion.
    """
    predictors: list[list[Jet]] = [[]]
    for partial in partials:
        last = predictors[-1]
        predictors.append([*(one - partial * mirrored for one, mirrored in zip(last, reversed(last))), partial])
    return predictors


def _from_coefficients(phi: list[Jet]) -> list[list[Jet]]:
    """Return the best predictors from 0, 1, ... p earlier values, given the last of them.

    This is Durbin and Levinson's recursion run backwards. Raises LinAlgError unless the process is stationary.
    """
    predictors = [phi]
    while predictors[0]:
        *rest, partial = predictors[0]
        if not abs(partial.value) < 1:
            raise np.linalg.LinAlgError
        scale = 1 - partial * partial
        predictors.insert(0, [(one + partial * mirrored) / scale for one, mirrored in zip(rest, reversed(rest))])
    return predictors


def _autocorrelations(predictors: list[list[Jet]], count: int, one: Jet) -> Jet:
    """Return the autocorrelations at lags 0 to count - 1, by the Yule-Walker equations.

    Up to the first order, they need no recursion.
    """
    if len(predictors[-1]) <= 1:
        phi = predictors[-1][0] if predictors[-1] else one * 0.0
        return phi ** np.arange(count)
    correlations = [one]
    for lag in range(1, count):
        coefficients = predictors[min(lag, len(predictors) - 1)]
        terms = (coefficient * earlier for coefficient, earlier in zip(coefficients, reversed(correlations)))
        correlations.append(sum(terms, start=one * 0.0))
    return stack(correlations)
