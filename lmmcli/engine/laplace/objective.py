"""The second derivatives of -2l, which complete the likelihood as an `Objective`.

The metric is the curvature that the densities would give if W stayed as it is. The Hessian comes from differences of
the exact gradient.
"""

from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, diagonal, diagonal_matrix, outer
from lmmcli.engine.laplace.likelihood import LaplacePoint
from lmmcli.engine.laplace.observations import Densities
from lmmcli.engine.space import Part
from lmmcli.linalg import cholesky, eigen, triangular_inverse

_STEP = 1e-6  # in standard errors. The errors of a forward difference and of the gradient are then both near 1e-6
_SIDE_STEP = 1e-5  # in a side's predictor, for the metric
_LEAST_EIGENVALUE = 1e-12  # of the metric, at a unit diagonal


class Laplace(LaplacePoint):
    @property
    def rough_metric(self) -> Array:
        return self.metric

    @cached_property
    def metric(self) -> Array:
        space = self.space
        metric = np.zeros((*self.theta.shape, space.size))
        for effect, part, T in zip(self.problem.plan.model.effects, space.G_parts, self.curvature.traces):
            metric[..., part.where, part.where] = _information_in_G(part, self.theta, T, len(effect.levels))
        if not self.problem.reml:
            metric[..., space.beta, space.beta] = 2 * self.with_fixed.information
        if self.problem.data.n_parameters:
            self._add_phi(metric)
        return _with_positive_eigenvalues(metric)

    def _add_phi(self, metric: Array) -> None:
        """Fill in -2 (d2l + dr' H dr) for phi, and -2 D' dr between beta and phi."""
        data, space, eta = self.problem.data, self.space, self.mode.eta
        n = eta.shape[-1]
        of_phi = metric[..., space.phi, space.phi]
        r_slopes = np.zeros((data.n_parameters, *eta.shape))
        before = self.at_mode + self.densities.normaliser
        for one in data.predictors:
            columns = one.columns(n)
            r_slopes[one.where] += columns.reshape(len(columns), *[1] * (eta.ndim - 1), n) * before.derivative(
                1, one.side.name
            )
            shifted = Densities(data, self.densities.phi, {one.side.name: _SIDE_STEP})
            after = shifted.kernel(eta, 1, with_sides=True) + shifted.normaliser
            for other in data.predictors:
                change = after.derivative(0, other.side.name) - before.derivative(0, other.side.name)
                second = np.broadcast_to(change / _SIDE_STEP, eta.shape)
                of_phi[..., one.where, other.where] -= 2 * (columns * second[..., None, :]) @ other.columns(n).T
        of_phi -= 2 * np.einsum("a...n,b...n->...ab", r_slopes, self.curvature.hat(r_slopes))
        mixed = -2 * np.einsum("a...n,b...n->...ab", r_slopes, self.with_fixed.D)
        if self.problem.reml:
            of_phi -= mixed @ self.with_fixed.Phi @ mixed.mT / 2
        else:
            metric[..., space.phi, space.beta] = mixed
            metric[..., space.beta, space.phi] = mixed.mT

    @cached_property
    def directions(self) -> Array:
        """Short steps that stay within the space, and span it: (..., steps, parameters)."""
        space, metric = self.space, self.metric
        sizes = np.abs(self.theta) + space.units(space.yardstick)
        lengths = _STEP / np.sqrt(np.maximum(diagonal(metric), sizes**-2.0))
        directions = diagonal_matrix(np.where(self.theta + lengths < space.upper, lengths, -lengths))
        for structure, where in space.cones:  # a covariance moves with its two variances
            covariances = range(where.start + structure.n_variances, where.stop)
            for covariance, first, second in zip(covariances, *structure.variances_of):
                together = [covariance, where.start + first, where.start + second]
                directions[..., covariance, together] = lengths[..., together].min(axis=-1, keepdims=True)
        for wall in space.walls:
            for i in wall.positions:
                if wall.eigenvalues(self.theta + directions[i])[0] < wall.eigenvalues(self.theta)[0]:
                    directions[i] *= -1
        # The rows may tell far more of some combinations of coefficients than of others.
        loose = np.flatnonzero(~space.in_G & ~space.reaches_lower & ~space.is_held)
        root = cholesky(metric[..., loose[:, None], loose])
        directions[..., loose[:, None], loose] = _STEP * triangular_inverse(root, lower=True)
        return directions

    @cached_property
    def hessian(self) -> Array:
        """It is zero in the rows and columns of held parameters."""
        directions, is_free = self.directions, ~self.space.is_held
        changes = np.zeros(directions.shape)
        for i in np.flatnonzero(is_free):
            changes[..., i, :] = self.gradient_at(self.theta + directions[..., i, :]) - self.gradient
        along = changes @ directions.mT * outer(is_free, is_free)
        inverse = np.linalg.inv(directions)
        return inverse @ ((along + along.mT) / 2) @ inverse.mT

    def gradient_at(self, theta: Array) -> Array:
        point = self.at(theta)
        if np.isnan(point.curvature.log_det).all():
            raise np.linalg.LinAlgError
        return point.gradient


def _information_in_G(part: Part, theta: Array, T: Array, n_levels: int) -> Array:
    """Return tr(T G_r T G_s) as it would be if all levels were alike and unrelated, from the sum of their blocks."""
    G = part.whole
    jacobian = G.jacobian(theta[..., part.where])
    slopes = np.zeros((len(jacobian), G.structure.size, G.structure.size))
    slopes[:, G.rows, G.columns] = jacobian
    products = T[..., None, :, :] @ slopes
    return np.einsum("...rab,...sba->...rs", products, products) / n_levels


def _with_positive_eigenvalues(matrix: Array) -> Array:
    """Return the matrix with each eigenvalue, at a unit diagonal, replaced by its size."""
    matrix = np.nan_to_num((matrix + matrix.mT) / 2)
    scale = np.sqrt(np.maximum(np.abs(diagonal(matrix)), np.finfo(float).tiny ** 0.25))
    values, vectors = eigen(matrix / outer(scale, scale))
    half = vectors * scale[..., None] * np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))[..., None, :]
    return half @ half.mT
