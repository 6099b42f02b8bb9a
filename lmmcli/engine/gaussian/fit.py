"""A fitted model: the optimum, and what follows from it without a pass over the rows."""

from typing import Any

import numpy as np

from lmmcli.arrays import Array, plain
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.likelihood.sensitivity import Sensitivity
from lmmcli.engine.gaussian.optimum.identify import resolution, without_noise
from lmmcli.engine.search.chart import ROUNDING, Chart
from lmmcli.engine.search.newton import Minimum, dormant
from lmmcli.engine.space import Part, uninformed
from lmmcli.lazy import cached_property
from lmmcli.linalg import eigen, positive_inverse

SINGULAR = 1e-8  # of the residual variance: lme4's 1e-4 on the scale of a Cholesky factor
_NO_INFORMATION = 1e-9  # about the degrees of freedom that a variance of R rests on, once it is as good as zero
_ON_WALL = 1e-4  # of the largest eigenvalue: a barrier leaves a zero one near 1e-6
_NEAR_OPEN_BOUND = 1e-6  # a correlation this close to 1 has gone as far as it may
_NEAR_LONGEST_RANGE = 5.0  # in its log: some 70 times the longest distance
_DRIFT = 1e-6  # the share of its size by which a function may change along a flat direction, and still be determined


class Fit:
    """beta and Phi refer to the model's orthonormal X, and theta to its scaled random columns and weights."""

    def __init__(
        self,
        minimum: Minimum[Derivatives],
        least_squares_beta: Array,
        residuals: Array,
        flat: Array,
        optimal: bool = True,
    ) -> None:
        """The engine worked on `residuals`, which is y less its least-squares fit."""
        point = minimum.point
        self.point = point
        self.plan = point.plan
        self.model = point.plan.model
        self.space = point.plan.model.space
        self.n_rows: Any = self.model.n  # an array in a cohort, as are the other single numbers
        self.reml = point.reml
        self.optimal = optimal
        self.iterations = minimum.iterations
        self.theta = point.theta
        self.value = point.value
        self.beta = least_squares_beta + point.beta
        self.residuals = residuals
        self._wall_stiffness = minimum.wall_stiffness
        self._flat = flat
        self.n_unidentified = len(self._flat)

    @property
    def Phi(self) -> Array:
        return self.point.factor.of_P.Phi

    @property
    def hessian(self) -> Array:
        return self.point.hessian

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.point)

    @cached_property
    def _zero(self) -> float:
        return SINGULAR * self.space.residual_variance(self.theta)

    @cached_property
    def ranks(self) -> list[int]:
        """The rank of each G."""
        ranks = []
        for part in self.space.G_parts:
            d = part.eigenvalues(self.theta)
            on_wall = any(wall.where.start in part.positions for wall in self.singular_walls)
            ranks.append(int(np.count_nonzero(d > max(self._zero, (_ON_WALL if on_wall else ROUNDING) * d[-1]))))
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
        return dormant(self.point, self.point.expected, _NO_INFORMATION) & ~self.space.is_held

    @property
    def singular(self) -> Any:
        """Whether a G has a lower rank than its structure allows."""
        return plain(np.any([rank < effect.full_rank for rank, effect in zip(self.ranks, self.model.effects)], axis=0))

    @cached_property
    def zero_variances(self) -> Array:
        """Which parameters are variances, or SDs, that the data put at zero."""
        space = self.space
        is_size = space.is_variance | np.array([parameter.kind == "sd" for parameter in space.parameters])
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
        slopes = self.model.mean_R_slopes(self.theta)
        for effect, part in zip(self.model.effects, self.model.G_parts):
            G = part.whole
            slopes[part.where] = G.jacobian(self.theta[part.where]) @ effect.mean_squares()[G.rows, G.columns]
        return slopes

    def fixed_part(self) -> Array:
        """X beta."""
        return self.model.predict(self.beta)

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self.space, self.theta, self.point.gradient, self.point.expected, self._zero, floor=0)

    @cached_property
    def at_bound(self) -> Array:
        """Which of the chart's coordinates are on a bound. A variance of R only nears it, so its precision judges."""
        flags = (self._chart.lower == 0) | (self._chart.upper == 0)
        flags |= (self.space.degree == 0) & (
            np.minimum(-self._chart.lower, self._chart.upper) < _NEAR_OPEN_BOUND * self._closeness
        )
        variances = self.space.open_variances
        flags[variances] = self.theta[variances] ** 2 * self.point.expected[variances, variances] < _NO_INFORMATION
        return (flags | self.endless_ranges) & ~self.space.is_held

    @property
    def endless_ranges(self) -> Array:
        """The ranges so long that the likelihood has all but reached its limit, where a search simply stops."""
        is_range = np.array([parameter.kind == "range" for parameter in self.space.parameters])
        return is_range & (self.space.upper - self.theta < _NEAR_LONGEST_RANGE) & ~self.space.is_held

    @property
    def _closeness(self) -> float:
        """At the shortest lag, a correlation is this much nearer to 1 than at the usual one."""
        gaps = self.model.residual.gaps
        return gaps.shortest / gaps.usual

    @cached_property
    def _is_estimated(self) -> Array:
        return ~(uninformed(self._flat) | self.space.is_held | self.dormant)

    @cached_property
    def observed_covariance(self) -> Array:
        """2 H^-1, where theta may move along the boundary but not off it. Away from the optimum, I stands for H."""
        chart = self._chart
        free = chart.movable & ~self.at_bound & self._is_estimated
        H = self.point.hessian if self.optimal else self.point.expected
        if self._wall_stiffness is not None:
            H = H + self._wall_stiffness
        return chart.covariance(H, free, resolution(self.model, self.n_unidentified))

    @cached_property
    def expected_covariance(self) -> Array:
        """2 I^-1, with the parameters on the boundary left in."""
        return 2 * positive_inverse(
            self.point.expected * np.outer(self._is_estimated, self._is_estimated),
            resolution(self.model, self.n_unidentified),
        )

    @cached_property
    def flat_directions(self) -> Array:
        """The (directions, parameters) along which the likelihood does not change, each of about theta's size."""
        flat = self._flat
        if not len(flat):
            return flat
        if not self.space.linear:  # they turn as theta moves, so those of the start will not do
            by_reml = self.point if self.reml else Derivatives(self.plan, self.point.data, self.theta, reml=True)
            informed = ~uninformed(flat) & ~self.space.is_held
            information = by_reml.expected * np.outer(informed, informed) + np.diag(
                self.space.is_held | (self.dormant & informed)
            )
            scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
            _, vectors = eigen(information * scale * scale[:, None])
            flat = without_noise(vectors[:, : len(flat)].T) * scale / self._units
        return flat / np.abs(flat).max(axis=1, keepdims=True) * self._units

    @cached_property
    def _units(self) -> Array:
        has_units = self.space.degree > 0
        largest_variance = (
            np.abs(self.theta / self.space.scales)[has_units] ** (2 / self.space.degree[has_units])
        ).max()
        return self.space.units(largest_variance)

    def is_arbitrary(self, jacobian: Array) -> Array:
        """For functions of theta with this (functions, parameters) Jacobian, which the data leave undetermined."""
        if not self.n_unidentified:
            return np.zeros(jacobian.shape[:-1], bool)
        drift = np.abs(jacobian @ self.flat_directions.T).max(axis=1)
        return drift > _DRIFT * np.abs(jacobian) @ self._units
