"""The second derivatives of -2l, which complete the likelihood as an `Objective`.

The metric is the curvature that the densities would give if W stayed as it is. The Hessian comes from differences of
the exact gradient, but for its block in beta, which may have hundreds of columns.
"""

import math
from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, chunk, diagonal, diagonal_matrix, each, outer
from lmmcli.engine.laplace.curvature import row_products
from lmmcli.engine.laplace.likelihood import LaplacePoint
from lmmcli.engine.laplace.observations import Densities
from lmmcli.engine.laplace.plan import suits_cohorts
from lmmcli.engine.space import Part
from lmmcli.linalg import cholesky, eigen, triangular_inverse

_STEP = 1e-6  # in standard errors. The errors of a forward difference and of the gradient are then both near 1e-6
_NOISE_OF_GRADIENT = 0.02  # of that of -2l, over the root of the number of rows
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
        of_phi -= 2 * row_products(r_slopes, self.curvature.hat(r_slopes))
        mixed = -2 * row_products(r_slopes, self.with_fixed.D)
        if self.problem.reml:
            of_phi -= mixed @ self.with_fixed.Phi @ mixed.mT / 2
        else:
            metric[..., space.phi, space.beta] = mixed
            metric[..., space.beta, space.phi] = mixed.mT

    @property
    def _step(self) -> Array:
        """The length of a difference's step, in standard errors. Counts in the millions need a longer one."""
        noise = _NOISE_OF_GRADIENT * self.noise / math.sqrt(self.mode.eta.shape[-1])
        return each(np.maximum(_STEP, np.sqrt(noise)))

    @cached_property
    def directions(self) -> Array:
        """Short steps that stay within the space, and span it: (..., steps, parameters)."""
        space, metric = self.space, self.metric
        sizes = np.abs(self.theta) + space.units(space.yardstick)
        lengths = self._step / np.sqrt(np.maximum(diagonal(metric), sizes**-2.0))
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
        directions[..., loose[:, None], loose] = each(self._step) * triangular_inverse(root, lower=True)
        return directions

    @cached_property
    def hessian(self) -> Array:
        """It is zero in the rows and columns of held parameters."""
        space = self.space
        has_algebra = not self.problem.reml and self.problem.points == 1
        count = space.beta.start if has_algebra else space.size
        directions, is_free = self.directions[..., :count, :], ~space.is_held[:count]
        changes = np.zeros(directions.shape)
        changes[..., is_free, :] = self._changes_of_gradient(directions[..., is_free, :])
        along = changes @ directions.mT * outer(is_free, is_free)
        inverse = np.linalg.inv(directions[..., :count])
        H = np.zeros((*self.theta.shape, space.size))
        H[..., :count, :count] = inverse @ ((along + along.mT) / 2) @ inverse.mT
        if has_algebra:
            H[..., :count, count:] = inverse @ changes[..., count:]
            H[..., count:, :count] = H[..., :count, count:].mT
            H[..., count:, count:] = self._hessian_in_beta()
        is_known = np.isfinite(H).all(axis=(-2, -1), keepdims=True)
        if self.theta.ndim == 1 and not is_known.all():
            raise np.linalg.LinAlgError
        return np.where(is_known, H, 0)  # such a member of a cohort will seem flat, and so be fitted alone

    def _hessian_in_beta(self) -> Array:
        """Return 2 X'WD + D' [diag(h w'' - s w') - W' (H * H) W'] D, where H * H is taken entry by entry.

        w'' is a difference, so that a family needs only three derivatives.
        """
        curvature, D, eta = self.curvature, self.with_fixed.D, self.mode.eta
        step = _STEP / np.sqrt(np.abs(curvature.w).mean(axis=-1, keepdims=True) + 1 / self.space.yardstick)
        first = -self.at_mode.derivative(3)
        second = (-self.densities.kernel(eta + step, 3).derivative(3) - first) / step
        h = curvature.leverages
        of_rows = h * second - curvature.hat(h * first) * first
        return (
            2 * self.with_fixed.information + row_products(D * of_rows, D) - curvature.squared_hat_products(D * first)
        )

    def _changes_of_gradient(self, steps: Array) -> Array:
        """Return the change over each of the (..., steps, parameters)."""
        moved = self.theta[..., None, :] + steps
        if self._can_move_together(len(moved)):
            return self._gradient_at(moved) - self.gradient
        changes = np.empty(steps.shape)
        for i in range(steps.shape[-2]):
            changes[..., i, :] = self._gradient_at(moved[..., i, :]) - self.gradient
        return changes

    def _can_move_together(self, count: int) -> bool:
        """Return whether the steps from a single point can be taken as the members of a cohort."""
        is_small = count * self.mode.eta.size * max(len(self.problem.X) * self.problem.reml, 1) <= chunk() // 4
        return self.theta.ndim == 1 and count > 1 and is_small and suits_cohorts(self.problem.plan)

    def _gradient_at(self, theta: Array) -> Array:
        """Return NaN where there is no mode."""
        beta = np.broadcast_to(self.mode.beta, (*theta.shape[:-1], self.mode.beta.shape[-1]))
        eta = np.broadcast_to(self.mode.eta, (*theta.shape[:-1], self.mode.eta.shape[-1]))
        point = self.near(self.problem, theta, beta, eta)
        has_mode = np.isfinite(point.mode.value + point.curvature.log_det)
        return np.where(each(has_mode), point.gradient, np.nan) if has_mode.any() else np.nan * theta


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
