"""What every named pattern shares: the layout of its rows, what it asks of a spec, and how it gets its variances."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.combined import Product
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import NOT_NEGATIVE, POSITIVE, Bounds, Display, Parameter, correlation_bounds
from lmmcli.covariance.structure import Structure


class Gaps(NamedTuple):
    """Lags, or distances, between the rows of one subject."""

    shortest: float = 1.0
    usual: float = 1.0  # the median between neighbours
    longest: float = 1.0


class Layout(NamedTuple):
    """The rows of the matrix (a random term's columns, or a residual pattern's times), and the options for it."""

    labels: list[str]
    positions: Array  # where each row lies in time, or in space
    heterogeneous: bool = True  # each row has a variance
    bands: int | None = None
    positive: bool = False  # no correlation is negative
    gaps: Gaps = Gaps()
    may_be_singular: bool = False  # as a G may, or one part of a sum. R alone must stay regular
    order: tuple[int, int] = (1, 1)  # of an ARMA process
    rank: int = 1  # of a factor-analytic matrix
    holdable: bool = False  # each value in the `variance` table must depend on one parameter alone

    @property
    def correlation_bounds(self) -> Bounds:
        return correlation_bounds(self.positive, self.may_be_singular)

    def variances(self) -> list[Parameter]:
        bounds = NOT_NEGATIVE if self.may_be_singular else POSITIVE
        labels = self.labels if self.heterogeneous else [None]
        return [Parameter("variance", label, start=1.0, bounds=bounds, units=(i, i)) for i, label in enumerate(labels)]


class Pattern(Structure):
    """A correlation matrix that a spec can name. A subclass gives `name`, `describe_parameters` and `entries`."""

    name: ClassVar[str]
    needs_time: ClassVar[bool] = True
    needs_order: ClassVar[bool] = True  # the order of the times matters, and not only which are the same
    counts_lags: ClassVar[bool] = True  # given that order, it also matters how far apart they are
    numeric_time: ClassVar[bool] = False  # lags are in the units of time, and not in its levels
    needs_coordinates: ClassVar[bool] = False
    has_bands: ClassVar[bool] = False
    has_order: ClassVar[bool] = False
    has_rank: ClassVar[bool] = False
    is_correlation: ClassVar[bool] = True  # else it brings its variances with it
    grows_with_times: ClassVar[bool] = False  # it has a parameter for each time, or more
    heterogeneous_by_default: ClassVar[bool] = False

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.size = len(layout.labels)
        self.may_be_singular = layout.may_be_singular
        self.parameters = self.describe_parameters()

    @abstractmethod
    def describe_parameters(self) -> list[Parameter]:
        """Return the parameters of the correlations. `covariance` puts the variances before them."""

    @classmethod
    def covariance(cls, layout: Layout) -> Structure:
        """Return the covariance matrix with these correlations."""
        curvature = "undefined" if layout.may_be_singular else cls.curvature
        return Product([Variances(layout), cls(layout)], curvature)

    def lag(self, a: Array, b: Array) -> Array:
        return np.abs(self.layout.positions[a] - self.layout.positions[b])


class Variances(Structure):
    """sd[a] sd[b], which turns correlations into covariances.

    Where a row's variance may be zero, theta holds the SDs, since a square root has no derivative there.
    """

    markov = True

    def __init__(self, layout: Layout) -> None:
        self.size = len(layout.labels)
        self.heterogeneous = layout.heterogeneous
        self.holds_sds = layout.heterogeneous and layout.may_be_singular
        self.parameters = layout.variances()
        if self.holds_sds:
            self.parameters = [
                variance._replace(kind="sd", units=(i,), display=Display(power=2.0))
                for i, variance in enumerate(self.parameters)
            ]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        if not self.heterogeneous:
            return theta[0] + np.zeros(len(a))
        sd = theta if self.holds_sds else theta.sqrt()
        return sd[a] * sd[b]
