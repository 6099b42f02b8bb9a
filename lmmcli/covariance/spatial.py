"""Correlations that fall with the distance h, in units of a range. Pinheiro and Bates (2000), table 5.2."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import Bounds, Display, Parameter
from lmmcli.covariance.pattern import Pattern

# Bounds on h^`smoothness`, which is about how far a correlation near 1 lies below it.
_LARGEST_H = 1e6  # at the shortest distance: no kernel leaves any correlation there that data could show
_SMALLEST_H = 1e-4  # at the longest distance: the likelihood has then reached its limit
_MOST_STARTS = 40
_JUST_BEYOND = 1.1  # a multiple of the shortest distance, at which only the closest rows are a little correlated
_FAR_BEYOND = 30.0  # a multiple of the longest distance


class Kernel(Pattern):
    """`layout.positions` is (dimensions, points). theta holds the log of (range / usual gap)^smoothness."""

    needs_time = False
    needs_order = False
    needs_coordinates = True
    smoothness: ClassVar[int] = 1  # near h = 0, the correlation falls with this power of h
    start: ClassVar[float] = 1.0  # a range, in usual gaps, at which neighbours have a moderate correlation
    spacing: ClassVar[float] = 3.0  # the ratio of neighbouring starts

    @abstractmethod
    def correlation(self, h: Jet) -> Jet: ...

    def _theta_at(self, length: float) -> float:
        return self.smoothness * math.log(length / self.layout.gaps.usual)

    def starts(self) -> list[float]:
        """Return the ranges to start from: the usual one, and then the others from long to short."""
        gaps = self.layout.gaps
        longest = self.start * gaps.longest
        shortest = self.start * gaps.usual / 2
        count = math.ceil(math.log(longest / shortest, self.spacing)) + 1
        return [self.start * gaps.usual, *np.geomspace(longest, shortest, np.clip(count, 2, _MOST_STARTS))]

    def describe_parameters(self) -> list[Parameter]:
        gaps = self.layout.gaps
        lower = self._theta_at(gaps.shortest) - math.log(_LARGEST_H)
        upper = self._theta_at(gaps.longest) - math.log(_SMALLEST_H)
        start, *others = map(self._theta_at, self.starts())
        spanning = self.start * (gaps.usual / 2 * gaps.longest**2) ** (1 / 3)  # several distances lie within it
        parameter = Parameter(
            "range",
            "range",
            start=start,
            bounds=Bounds(lower, upper, reaches_lower=True, reaches_upper=True),
            display=Display(unit=gaps.usual, power=1 / self.smoothness, logarithmic=True),
            typical=self._theta_at(max(self.start * gaps.usual, spanning)),
            other_starts=tuple(others),
        )
        return [parameter]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        squares = sum((axis[a] - axis[b]) ** 2 for axis in self.layout.positions)
        per_usual_gap = (theta[0] / -self.smoothness).exp()
        return self.correlation(per_usual_gap * (np.sqrt(squares) / self.layout.gaps.usual))


class Exponential(Kernel):
    name = "exponential"

    def correlation(self, h: Jet) -> Jet:
        return (-h).exp()


class Gaussian(Kernel):
    name = "gaussian"
    smoothness = 2
    spacing = 2.0

    def correlation(self, h: Jet) -> Jet:
        return (-h * h).exp()


class RationalQuadratic(Kernel):
    name = "rational-quadratic"
    smoothness = 2

    def correlation(self, h: Jet) -> Jet:
        return 1 / (1 + h * h)


class Spherical(Kernel):
    """It ends at the range, so the likelihood bends wherever that passes a distance, and has many optima."""

    name = "spherical"
    start = 2.0
    spacing = 1.25

    def correlation(self, h: Jet) -> Jet:
        return (1 - 1.5 * h + 0.5 * h**3.0) * (h.value < 1)


class Linear(Kernel):
    """As the spherical kernel, but with corners. In two dimensions or more, some ranges give no covariance matrix."""

    name = "linear"
    start = 1.5
    spacing = 1.1
    has_corners = True

    def starts(self) -> list[float]:
        """Return the ranges to start from.

        In two dimensions or more, only the very short ranges and the very long ones are sure to give a matrix.
        """
        usual, *others = super().starts()
        if len(self.layout.positions) == 1:
            return [usual, *others]
        gaps = self.layout.gaps
        return [_JUST_BEYOND * gaps.shortest, _FAR_BEYOND * gaps.longest, *others]

    def correlation(self, h: Jet) -> Jet:
        return (1 - h) * (h.value < 1)
