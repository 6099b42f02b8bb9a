"""One parameter of a covariance structure: what it is, where it may lie, and how it is shown."""

import math
from typing import Literal, NamedTuple

from lmmcli.covariance.jet import Jet

Kind = Literal["variance", "covariance", "sd", "correlation", "loading", "range", "exponent", "coefficient", "ratio"]

_ALMOST_ONE = 1 - 1e-12  # the largest correlation that still leaves a matrix regular in double precision


class Bounds(NamedTuple):
    """An estimate may lie on a bound that it `reaches`. Any other bound the search only nears, a share at a time."""

    lower: float = -math.inf
    upper: float = math.inf
    reaches_lower: bool = False
    reaches_upper: bool = False


POSITIVE = Bounds(lower=0.0)
NOT_NEGATIVE = Bounds(lower=0.0, reaches_lower=True)


def correlation_bounds(positive: bool, may_be_singular: bool) -> Bounds:
    largest = 1.0 if may_be_singular else _ALMOST_ONE
    if positive:
        return Bounds(0.0, largest, reaches_lower=True, reaches_upper=may_be_singular)
    return Bounds(-largest, largest, reaches_lower=may_be_singular, reaches_upper=may_be_singular)


class Display(NamedTuple):
    """Tables show unit x^power for the parameter x, or unit exp(x)^power if it is `logarithmic`."""

    unit: float = 1.0
    power: float = 1.0
    logarithmic: bool = False

    def shown(self, x: Jet) -> Jet:
        return ((x * self.power).exp() if self.logarithmic else x**self.power) * self.unit

    def parameter_for(self, shown: float) -> float:
        """Return the inverse of `shown`. NaN where there is none."""
        value = shown / self.unit
        if self.logarithmic:
            return math.log(value) / self.power if value > 0 else math.nan
        return float(value ** (1 / self.power)) if value >= 0 or self.power == 1 else math.nan


class Parameter(NamedTuple):
    kind: Kind
    term: str | None = None  # with `term2`, its name in the `variance` table
    term2: str | None = None
    start: float = 0.0  # for a matrix whose variances are about 1
    bounds: Bounds = Bounds()
    units: tuple[int, ...] = ()  # the rows of the matrix whose units it has: (i, i) for a variance, (i,) for an SD
    display: Display = Display()
    other_starts: tuple[float, ...] = ()  # where the likelihood may have several optima
    typical: float | None = None  # a harmless value without coincidences, if `start` is not one
    lag: float | None = None  # for a correlation in continuous time, the lag that `display` refers to
    is_specific: bool = False  # a variance to which common factors add

    @property
    def degree(self) -> int:
        """The power of the response's unit that it has."""
        return len(self.units)

    @property
    def shown_as(self) -> Kind:
        """The kind of the value that `Structure.report` gives for it."""
        if self.kind == "covariance":
            return "correlation"
        return "variance" if self.kind == "sd" else self.kind
