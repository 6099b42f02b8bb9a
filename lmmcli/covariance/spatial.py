"""Correlations that fall with the distance h, in units of a range. Pinheiro and Bates (2000), table 5.2."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import Bounds, Display, Parameter
from lmmcli.covariance.pattern import Pattern

_SHORTEST_RANGE = 1e-4  # of the shortest distance: no kernel leaves any correlation there that data could show
_LONGEST_RANGE = 1e4  # of the longest distance: the likelihood has then reached its limit
_MOST_STARTS = 24


class Kernel(Pattern):
    """`layout.positions` is (dimensions, points). theta holds the log of the range over the usual gap."""

    needs_time = False
    needs_order = False
    needs_coordinates = True
    start: ClassVar[float] = 1.0  # a range, in usual gaps, at which neighbours have a moderate correlation
    spacing: ClassVar[float] = 3.0  # the ratio of neighbouring starts

    @abstractmethod
    def correlation(self, h: Jet) -> Jet: ...

    def describe_parameters(self) -> list[Parameter]:
        gaps = self.layout.gaps
        lower = np.log(_SHORTEST_RANGE * gaps.shortest / gaps.usual)
        upper = np.log(_LONGEST_RANGE * gaps.longest / gaps.usual)
        first, last = np.log(self.start / 2), np.log(self.start * gaps.longest / gaps.usual)
        count = int(np.clip(np.ceil((last - first) / np.log(self.spacing)) + 1, 2, _MOST_STARTS))
        parameter = Parameter(
            "range",
            "range",
            start=float(np.log(self.start)),
            bounds=Bounds(lower, upper, reaches_lower=True, reaches_upper=True),
            display=Display(unit=gaps.usual, logarithmic=True),
            typical=float(max(np.log(self.start), (first + 2 * last) / 3)),  # so that several distances lie within it
            other_starts=tuple(np.linspace(last, first, count).tolist()),
        )
        return [parameter]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        squares = sum((axis[a] - axis[b]) ** 2 for axis in self.layout.positions)
        return self.correlation((-theta[0]).exp() * (np.sqrt(squares) / self.layout.gaps.usual))


class Exponential(Kernel):
    name = "exponential"

    def correlation(self, h: Jet) -> Jet:
        return (-h).exp()


class Gaussian(Kernel):
    name = "gaussian"
    spacing = 2.0

    def correlation(self, h: Jet) -> Jet:
        return (-h * h).exp()


class RationalQuadratic(Kernel):
    name = "rational-quadratic"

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
    spacing = 1.15
    has_corners = True

    def correlation(self, h: Jet) -> Jet:
        return (1 - h) * (h.value < 1)
