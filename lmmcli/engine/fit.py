"""A fitted model: the optimum, and what follows from it without a pass over the rows."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.likelihood.information import Derivatives
from lmmcli.engine.likelihood.sensitivity import Sensitivity
from lmmcli.engine.search.chart import ROUNDING, Chart
from lmmcli.engine.search.identify import resolution, uninformed, without_noise
from lmmcli.engine.search.newton import Minimum
from lmmcli.lazy import cached_property
from lmmcli.linalg import eigen, positive_inverse

_SINGULAR = 1e-8  # of the residual variance: lme4's 1e-4 on the scale of a Cholesky factor
_NO_INFORMATION = 1e-9  # about the degrees of freedom that a variance of R rests on, once it is as good as zero
_DRIFT = 1e-6  # the share of its size by which a function may change along a flat direction, and still be determined


class Fit:
    """beta and Phi refer to the model's orthonormal X, and theta to its scaled random columns and weights."""

    def __init__(self, minimum: Minimum, least_squares_beta: Array, residuals: Array, optimal: bool = True) -> None:
        """The engine worked on `residuals`, which is y less its least-squares fit."""
        point = minimum.point
        self.point = point
        self.plan = point.plan
        self.model = point.plan.model
        self.space = point.plan.model.space
        self.reml = point.reml
        self.optimal = optimal
        self.iterations = minimum.iterations
        self.theta = point.theta
        self.value = point.value
        self.beta = least_squares_beta + point.beta
        self.residuals = residuals
        # Where X takes up all that a variance describes, ML puts that variance at zero whatever the data are. Only
        # REML shows that the data say nothing about it, so REML's flat directions hold for both.
        self._flat = self.plan.unidentified[True]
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
        return _SINGULAR * self.space.residual_variance(self.theta)

    @cached_property
    def ranks(self) -> list[int]:
        """The rank of each G."""
        spectra = [part.eigenvalues(self.theta) for part in self.space.G_parts]
        return [int(np.count_nonzero(d > max(self._zero, ROUNDING * d[-1]))) for d in spectra]

    @property
    def singular(self) -> bool:
        return any(rank < part.structure.size for rank, part in zip(self.ranks, self.space.G_parts))

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self.space, self.theta, self.point.gradient, self.point.expected, self._zero, floor=0)

    @cached_property
    def at_bound(self) -> Array:
        """Which of the chart's coordinates are on a bound. A variance of R only nears it, so its precision judges."""
        flags = self._chart.lower == 0
        variances = self.space.open_variances
        flags[variances] = self.theta[variances] ** 2 * self.point.expected[variances, variances] < _NO_INFORMATION
        return flags

    @cached_property
    def observed_covariance(self) -> Array:
        """2 H^-1, where theta may move along the boundary but not off it. Away from the optimum, I stands for H."""
        chart = self._chart
        free = chart.movable & ~self.at_bound & ~uninformed(self._flat)
        H = chart.local(self.point.hessian if self.optimal else self.point.expected)
        W = 2 * positive_inverse(H * (free & free[:, None]), resolution(self.point))
        return W if chart.jacobian is None else chart.jacobian @ W @ chart.jacobian.T

    @cached_property
    def expected_covariance(self) -> Array:
        """2 I^-1, with the parameters on the boundary left in."""
        return 2 * positive_inverse(self._information(self.point), resolution(self.point))

    def _information(self, point: Derivatives) -> Array:
        """The expected information, with exact zeros for the parameters that it says nothing about."""
        informed = ~uninformed(self._flat)
        return point.expected * (informed & informed[:, None])

    @cached_property
    def flat_directions(self) -> Array:
        """The (directions, parameters) along which the likelihood does not change, each of about theta's size."""
        flat = self._flat
        if not len(flat):
            return flat
        if not self.space.linear:  # they turn as theta moves, so those of the start will not do
            by_reml = self.point if self.reml else Derivatives(self.plan, self.point.data, self.theta, reml=True)
            information = self._information(by_reml)
            scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
            _, vectors = eigen(information * scale * scale[:, None])
            flat = without_noise(vectors[:, : len(flat)].T) * scale / self._units
        return flat / np.abs(flat).max(axis=1, keepdims=True) * self._units

    @cached_property
    def _units(self) -> Array:
        has_units = self.space.degree > 0
        largest_variance = (np.abs(self.theta[has_units]) ** (2 / self.space.degree[has_units])).max()
        return self.space.units(largest_variance)

    def is_arbitrary(self, jacobian: Array) -> Array:
        """For functions of theta with this (functions, parameters) Jacobian, which the data leave undetermined."""
        if not self.n_unidentified:
            return np.zeros(len(jacobian), bool)
        drift = np.abs(jacobian @ self.flat_directions.T).max(axis=1)
        return drift > _DRIFT * np.abs(jacobian) @ self._units
