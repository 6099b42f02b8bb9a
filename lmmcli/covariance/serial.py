"""Correlations that die away with the lag."""

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import Display, Parameter, correlation_bounds
from lmmcli.covariance.pattern import Pattern

_START = 0.4  # between neighbours. At 0, the derivatives of all higher powers would vanish
_NEARLY_CONSTANT = 0.97  # a second start, at which a series can do the work of a random intercept
_FAINT = 0.02  # a third, at which only the closest rows are correlated


class AutoRegressive(Pattern):
    """rho^lag, with the lag counted in levels of time."""

    name = "ar1"
    curvature = "defined"

    def describe_parameters(self) -> list[Parameter]:
        bounds = self.layout.correlation_bounds
        power = self.layout.gaps.shortest / self.layout.gaps.usual
        others = (_NEARLY_CONSTANT**power, _FAINT if self.layout.positive else -_START)
        return [Parameter("correlation", "rho", start=_START**power, bounds=bounds, other_starts=others)]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return theta[0] ** self.lag(a, b)


class AutoRegressiveInTime(Pattern):
    """rho^lag, with the lag in the units of time.

    So that those units do not matter, theta holds the correlation at the shortest lag, and the correlation at the
    usual lag is shown for it.
    """

    name = "ar-time"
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
            other_starts=(_NEARLY_CONSTANT ** (1 / steps), _FAINT ** (1 / steps), _START, _FAINT),
            lag=usual_lag,
        )
        return [rho]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return theta[0] ** (self.lag(a, b) / self.layout.gaps.shortest)
