"""What every fit has, and what follows from the optimum of one with covariance parameters.

Each kind of model has a class that is a `Fit`. If it estimates theta, it derives from `MixedFit`.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from lmmcli.arrays import Array, each, plain
from lmmcli.engine.model import Model
from lmmcli.engine.search.chart import ROUNDING, Chart
from lmmcli.engine.search.newton import dormant
from lmmcli.engine.space import Part, uninformed
from lmmcli.linalg import FLAT, positive_inverse

SINGULAR = 1e-8  # of the residual variance: lme4's 1e-4 on the scale of a Cholesky factor
_NO_INFORMATION = 1e-9  # about the degrees of freedom that a variance of R rests on, once it is as good as zero
_ON_WALL = 1e-4  # of the largest eigenvalue: a barrier leaves a zero one near 1e-6
_NEAR_OPEN_BOUND = 1e-6  # a correlation this close to 1 has gone as far as it may
_NEAR_LONGEST_RANGE = 5.0  # in its log: some 70 times the longest distance
_DRIFT = 1e-6  # the share of its size by which a function may change along a flat direction, and still be determined


class Fit(Protocol):
    """Coefficients, their covariance and a likelihood: enough for tests of terms, means and differences.

    beta and Phi refer to the model's orthonormal X. In a cohort, each number has a first axis for the members.
    """

    model: Model
    beta: Array
    value: Any  # -2l, with all its constants
    reml: bool
    n_rows: Any
    iterations: Any

    @property
    def Phi(self) -> Array:
        """The covariance matrix of beta."""

    @property
    def n_other_parameters(self) -> int:
        """The number of parameters that were estimated beside beta."""


class MixedFit(ABC):
    """A `Fit` with covariance parameters. theta refers to the model's scaled random columns and weights."""

    beta: Array
    residuals: Array  # of least squares, in which some warnings look for patterns

    def __init__(
        self, model: Model, theta: Array, value: Any, reml: bool, iterations: Any, flat: Array | None = None
    ) -> None:
        """`flat` has the (directions, parameters) that the data do not identify, if there are any."""
        self.model = model
        self.space = model.space
        self.n_rows: Any = model.n
        self.theta = theta
        self.value = value
        self.reml = reml
        self.iterations = iterations
        self._flat = np.zeros((0, model.size)) if flat is None else flat
        self.n_unidentified = len(self._flat)
        self._wall_stiffness: Array | None = None  # see `Minimum`
        self._resolution = FLAT  # the smallest eigenvalue of the scaled Hessian that is more than rounding error

    @property
    @abstractmethod
    def Phi(self) -> Array:
        """The covariance matrix of beta."""

    @property
    @abstractmethod
    def Phi_slopes(self) -> Array:
        """J, the derivatives of Phi in `others`: (others, p, p)."""

    @property
    @abstractmethod
    def gradient(self) -> Array:
        """The gradient of -2l in theta, with all other parameters at their best."""

    @property
    @abstractmethod
    def hessian(self) -> Array:
        """The Hessian that goes with `gradient`."""

    @property
    @abstractmethod
    def information(self) -> Array:
        """The expected value of `hessian`, or a positive matrix near it."""

    @property
    def n_covariance_parameters(self) -> int:
        return int(np.count_nonzero(~self.space.is_held)) - self.n_unidentified

    @property
    def n_other_parameters(self) -> int:
        return self.n_covariance_parameters

    @property
    def n_coefficients(self) -> int:
        """The number of those that the likelihood depends on."""
        return self.model.p

    @property
    def others(self) -> Array:
        """All parameters beside beta: theta, and then any of the family's own."""
        return self.theta

    def covariance_of_others(self, expected: bool = False) -> Array:
        return self.expected_covariance if expected else self.observed_covariance

    @property
    def cross_covariance(self) -> Array:
        """The covariances of beta with `others`, (p, others). With normal errors they vanish in large samples."""
        return np.zeros((self.model.p, self.space.size))

    @property
    def endless(self) -> Array:
        """The (directions, p + others) in which the estimates have no end, as under separation."""
        return np.zeros((0, self.model.p + self.space.size))

    @property
    def latent_variance(self) -> Any:
        """What stands for the residual variance, where there is no R."""
        return 0.0

    @property
    def yardstick(self) -> Any:
        """The variance against which another counts as zero."""
        return self.space.residual_variance(self.theta)

    @cached_property
    def _zero(self) -> float:
        return SINGULAR * self.yardstick

    @cached_property
    def ranks(self) -> list[Any]:
        """The rank of each G."""
        ranks = []
        for part in self.space.G_parts:
            d = part.eigenvalues(self.theta)
            on_wall = any(wall.where.start in part.positions for wall in self.singular_walls)
            least = np.maximum(each(self._zero), (_ON_WALL if on_wall else ROUNDING) * d[..., -1:])
            ranks.append(plain(np.count_nonzero(d > least, axis=-1)))
        return ranks

    @cached_property
    def singular_walls(self) -> list[Part]:
        """The structures that the optimum leaves singular, among those that no bound or cone describes."""
        if self._wall_stiffness is None:
            return []
        spectra = [wall.eigenvalues(self.theta / self.space.scales) for wall in self.space.walls]
        return [wall for wall, d in zip(self.space.walls, spectra) if d[0] < _ON_WALL * d[-1]]

    @cached_property
    def dormant(self) -> Array:
        """The parameters that have no effect at the optimum, as a range has none where its variance is zero."""
        if self.space.linear:
            return np.zeros(self.space.size, bool)
        return dormant(self.space, self.theta, self.information, _NO_INFORMATION, self.yardstick) & ~self.space.is_held

    @property
    def singular(self) -> Any:
        """Whether a G has a lower rank than its structure allows."""
        return plain(np.any([rank < effect.full_rank for rank, effect in zip(self.ranks, self.model.effects)], axis=0))

    @cached_property
    def zero_variances(self) -> Array:
        """Which parameters are variances, or SDs, that the data put at zero."""
        space = self.space
        is_size = space.is_variance | space.is_of_kind("sd")
        is_zero = is_size & (self.theta <= space.units(self._zero)) & ~space.is_held
        return is_zero & ~self.is_arbitrary(np.eye(space.size))

    def n_groups(self, codes: Array, size: int) -> Any:
        """How many of these groups have rows. In a cohort, that depends on the member."""
        return size

    def mean_squares(self, position: int) -> Array:
        """Return the mean of z z' over the rows, for the random effect at this position."""
        return self.model.effects[position].mean_squares()

    def mean_slopes(self) -> Array:
        """The derivatives of the mean diagonal of V, with each row at its weight."""
        slopes = self.model.mean_R_slopes(self.theta) if self.model.R_parts else np.zeros(self.theta.shape)
        for position, part in enumerate(self.model.G_parts):
            G = part.whole
            entries = self.mean_squares(position)[..., G.rows, G.columns]
            slopes[..., part.where] = entries @ G.jacobian(self.theta[..., part.where]).T
        return slopes

    def fixed_part(self) -> Array:
        """X beta."""
        return self.model.predict(self.beta)

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self.space, self.theta, self.gradient, self.information, self._zero, floor=0)

    @cached_property
    def at_bound(self) -> Array:
        """Which of the chart's coordinates are on a bound. A variance of R only nears it, so its precision judges."""
        flags = (self._chart.lower == 0) | (self._chart.upper == 0)
        flags |= (self.space.degree == 0) & (
            np.minimum(-self._chart.lower, self._chart.upper) < _NEAR_OPEN_BOUND * self._closeness
        )
        variances = self.space.open_variances
        precisions = self.theta[..., variances] ** 2 * self.information[..., variances, variances]
        flags[..., variances] = precisions < _NO_INFORMATION
        return (flags | self.endless_ranges) & ~self.space.is_held

    @property
    def endless_ranges(self) -> Array:
        """The ranges so long that the likelihood has all but reached its limit, where a search simply stops."""
        is_range = self.space.is_of_kind("range")
        return is_range & (self.space.upper - self.theta < _NEAR_LONGEST_RANGE) & ~self.space.is_held

    @property
    def _closeness(self) -> float:
        """How much nearer to 1 a correlation is at the shortest lag than at the usual one."""
        gaps = self.model.residual.gaps
        return gaps.shortest / gaps.usual

    @cached_property
    def _is_estimated(self) -> Array:
        return ~(uninformed(self._flat) | self.space.is_held | self.dormant)

    @cached_property
    def observed_covariance(self) -> Array:
        """2 H^-1, where theta may move along the boundary but not off it."""
        chart = self._chart
        free = chart.movable & ~self.at_bound & self._is_estimated
        H = self.hessian if self._wall_stiffness is None else self.hessian + self._wall_stiffness
        return chart.covariance(H, free, self._resolution)

    @cached_property
    def expected_covariance(self) -> Array:
        """2 I^-1, with the parameters on the boundary left in."""
        return 2 * positive_inverse(
            self.information * np.outer(self._is_estimated, self._is_estimated),
            self._resolution,
        )

    @cached_property
    def flat_directions(self) -> Array:
        """The (directions, parameters) along which the likelihood does not change, each of about theta's size."""
        if not self.n_unidentified:
            return self._flat
        flat = self._flat_at_optimum()
        return flat / np.abs(flat).max(axis=1, keepdims=True) * self._units

    def drifts(self) -> tuple[Array, Array]:
        """Return how beta and Phi move along each flat direction: (p, directions) and (directions, p, p)."""
        return np.zeros((self.model.p, self.n_unidentified)), np.tensordot(self.flat_directions, self.Phi_slopes, 1)

    def _flat_at_optimum(self) -> Array:
        return self._flat

    @cached_property
    def _units(self) -> Array:
        has_units = self.space.degree > 0
        largest_variance = (
            np.abs(self.theta / self.space.scales)[has_units] ** (2 / self.space.degree[has_units])
        ).max()
        return self.space.units(largest_variance or self.yardstick)

    def is_arbitrary(self, jacobian: Array) -> Array:
        """Return which functions of theta the data leave undetermined, from their (functions, parameters) Jacobian."""
        if not self.n_unidentified:
            return np.zeros(jacobian.shape[:-1], bool)
        drift = np.abs(jacobian @ self.flat_directions.T).max(axis=1)
        return drift > _DRIFT * np.abs(jacobian) @ self._units


def as_mixed(fit: Fit) -> MixedFit:
    """Return the fit as one with covariance parameters. Whatever calls this has declared that need."""
    assert isinstance(fit, MixedFit)
    return fit


def is_identified(fit: Fit) -> bool:
    return not (isinstance(fit, MixedFit) and fit.n_unidentified)


def has_endless_effects(fit: Fit) -> bool:
    return isinstance(fit, MixedFit) and bool(len(fit.endless))
