"""A fitted model: the optimum, and what follows from it without a pass over the rows."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.likelihood.information import Derivatives
from lmmcli.engine.search.chart import Chart
from lmmcli.engine.search.newton import Minimum, residual_variance
from lmmcli.lazy import cached_property
from lmmcli.linalg import eigen, positive_inverse

_SINGULAR = 1e-8  # of the residual variance: 1e-4 on the scale of a Cholesky factor


class Fit:
    """beta and Phi refer to the model's orthonormal X, and theta to its scaled random columns and weights."""

    def __init__(self, minimum: Minimum, start: Array, residuals: Array, optimal: bool = True) -> None:
        """`start` is the least-squares beta, and `residuals`, which the engine worked on, is y less its fit."""
        self.optimal = optimal
        self.point, self.iterations = minimum.point, minimum.iterations
        self.plan, self.model, self.theta = self.point.plan, self.point.plan.model, self.point.theta
        self.value, self.reml = self.point.value, self.point.reml
        self.beta, self.residuals = start + self.point.b[self.plan.q :], residuals
        self.n_unidentified = len(self.plan.unidentified[self.reml])

    @property
    def Phi(self) -> Array:
        return self.point.full.K[self.plan.q :, self.plan.q :]

    @cached_property
    def ranks(self) -> list[int]:
        """The rank of each G."""
        zero, ranks = _SINGULAR * residual_variance(self.point), []
        for structure, where in self.model.G_parts:
            own = self.theta[where]
            d = own if len(own) == structure.size else eigen(structure.matrix(own))[0]
            ranks.append(int(np.count_nonzero(d > max(zero, 1e-14 * d.max()))))
        return ranks

    @property
    def singular(self) -> bool:
        return any(rank < structure.size for rank, (structure, _) in zip(self.ranks, self.model.G_parts))

    @cached_property
    def chart(self) -> Chart:
        point = self.point
        return Chart(self.model, self.theta, point.gradient, point.expected, _SINGULAR * residual_variance(point), 0)

    @cached_property
    def at_bound(self) -> Array:
        """Which of the chart's coordinates are at zero. A variance of R only nears it, so its standard error judges."""
        flags, own = self.chart.lower == 0, self.model.R_variances
        flags[own] = self.theta[own] ** 2 * self.point.expected[own, own] < 1e-9
        return flags

    @cached_property
    def observed_covariance(self) -> Array:
        """2 H^-1, where theta may move along the boundary but not off it. Away from the optimum, I stands for H."""
        chart = self.chart
        free = chart.movable & ~self.at_bound & ~self._uninformed
        H = self.point.hessian if self.optimal else self.point.expected
        W = 2 * positive_inverse(chart.local(H) * (free & free[:, None]), resolution(self.point))
        return W if chart.jacobian is None else chart.jacobian @ W @ chart.jacobian.T

    @cached_property
    def expected_covariance(self) -> Array:
        """2 I^-1, with the parameters on the boundary left in."""
        informed = ~(self._uninformed | self._uninformed[:, None])
        return 2 * positive_inverse(self.point.expected * informed, resolution(self.point))

    @cached_property
    def _uninformed(self) -> Array:
        return uninformed(self.plan.unidentified[self.reml])

    @cached_property
    def flat_directions(self) -> Array:
        """The (directions, parameters) along which the likelihood does not change, each of about theta's size."""
        flat = self.plan.unidentified[self.reml]
        if not len(flat):
            return flat
        if not self.model.linear:
            information = self.point.expected * ~(self._uninformed | self._uninformed[:, None])
            scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
            flat = eigen(information * scale * scale[:, None])[1][:, : len(flat)].T
            flat = np.where(np.abs(flat) > 1e-6, flat, 0) * scale / self.sizes
        return flat / np.abs(flat).max(axis=1, keepdims=True) * self.sizes

    @property
    def sizes(self) -> Array:
        return np.abs(self.theta[self.model.scales]).max() ** self.model.scales

    def is_arbitrary(self, jacobian: Array) -> Array:
        """For functions of theta with this (functions, parameters) Jacobian, which the data leave undetermined."""
        if not self.n_unidentified:
            return np.zeros(len(jacobian), bool)
        return np.abs(jacobian @ self.flat_directions.T).max(axis=1) > 1e-6 * np.abs(jacobian) @ self.sizes


def resolution(point: Derivatives) -> float:
    """The least eigenvalue of the information that counts. Residuals that are nearly dependent give it tiny ones,
    which are real unless flat directions or a singular G could explain them."""
    model = point.plan.model
    exact = model.residual.subject is not None and not model.cones and not len(point.plan.unidentified[point.reml])
    return 1e-13 if exact else 1e-10


def uninformed(flat: Array) -> Array:
    """The parameters that are a flat direction by themselves."""
    if not len(flat):
        return np.zeros(flat.shape[1], bool)
    return (flat[np.count_nonzero(flat, axis=1) == 1] != 0).any(axis=0)
