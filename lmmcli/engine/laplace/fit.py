"""A fitted generalised model: the optimum, and the covariance of all its parameters."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array, outer, plain
from lmmcli.engine.fit import SINGULAR, Fit, MixedFit
from lmmcli.engine.laplace.objective import Laplace
from lmmcli.engine.laplace.separation import Separation
from lmmcli.engine.search.chart import Chart
from lmmcli.engine.search.newton import Minimum
from lmmcli.linalg import among, cholesky, eigen, positive_inverse, triangular_inverse

# Eigenvalues of the Hessian, relative to the metric. Its differences are good to about a tenth of this.
FLAT_IN_METRIC = 2e-5
_ENDLESS_VARIANCE = 1e4  # of a log or a logit: a side with such an error has run off towards a simpler family
_INVOLVED = 1e-3  # of a flat direction, in standard errors of the metric: less is the error of the differences
_STEP_IN_SLOPES = 10  # times the Hessian's steps


class Spectrum(NamedTuple):
    """The Hessian among the parameters that are free to move: the sum of value v v' over rows v, inverted."""

    values: Array
    vectors: Array  # (..., directions, parameters), of unit length in the metric; zero where a parameter cannot move


def spectrum_of(point: Laplace, is_stuck: Array, stiffness: Array | None = None) -> Spectrum:
    """Return it in the chart around the point, where theta may move along the boundary but not off it."""
    space = point.space
    chart = Chart(space, point.theta, point.gradient, point.metric, SINGULAR * space.yardstick, floor=0)
    is_free = chart.movable & (chart.lower != 0) & (chart.upper != 0) & ~space.is_held & ~is_stuck
    added = 0.0 if stiffness is None else stiffness
    whitening = triangular_inverse(cholesky(among(is_free, chart.local(point.metric + added))), lower=True)
    values, vectors = eigen(whitening @ among(is_free, chart.local(point.hessian + added)) @ whitening.mT)
    directions = vectors.mT @ whitening * is_free[..., None, :]
    return Spectrum(values, directions if chart.jacobian is None else directions @ chart.jacobian.mT)


class LaplaceFit(MixedFit):
    """The family's own parameters are `phi`. Without separation, it may be that of a cohort."""

    def __init__(self, minimum: Minimum[Laplace], separation: Separation | None = None) -> None:
        self.point = point = minimum.point
        self.plan, _, self.data, self._joint, reml, self.points, _ = point.problem
        model = self.plan.model
        super().__init__(model, point.theta[..., self._joint.theta], plain(point.value), reml, minimum.iterations)
        self.phi = point.theta[..., self._joint.phi]
        self.separation = separation
        self._of_others = slice(0, self._joint.phi.stop)
        self._kept = np.delete(np.arange(model.p), separation.held_beta if separation else [])
        self.beta = self.beta_of(point.mode.beta)
        rough = self.data.family.rough_eta(self.data.y, self.data.trials) - self.data.offset
        self.residuals = rough - rough @ self.plan.X.T @ self.plan.X
        if minimum.wall_stiffness is not None:
            self._wall_stiffness = minimum.wall_stiffness[self._joint.theta, self._joint.theta]
        is_stuck = np.zeros(point.theta.shape, bool)
        is_stuck[..., self._joint.theta] = self.at_bound | self.dormant
        self.spectrum = spectrum_of(point, is_stuck, minimum.wall_stiffness)
        self._flat_in_all = np.zeros((0, self._joint.size))
        if point.theta.ndim == 1:
            self._find_flat_directions()

    def beta_of(self, searched: Array) -> Array:
        """Return beta from those of its entries that the search moved."""
        beta = np.zeros((*searched.shape[:-1], self.model.p))
        beta[..., self._kept] = searched
        return beta

    def _find_flat_directions(self) -> None:
        flat = self.spectrum.vectors[self.spectrum.values < FLAT_IN_METRIC]
        shares = np.abs(flat) * np.sqrt(self.point.metric.diagonal())
        flat = flat * (shares > _INVOLVED * shares.max(axis=1, keepdims=True, initial=0))
        moves_theta = flat[:, self._joint.theta].any(axis=1)
        self._flat_in_all = flat[moves_theta]
        self._flat_in_phi = flat[~moves_theta, self._joint.phi]
        self._flat = self._flat_in_all[:, self._joint.theta]
        self.n_unidentified = len(self._flat)

    @property
    def yardstick(self) -> float:
        return self._joint.yardstick

    @cached_property
    def covariance(self) -> Array:
        """Twice the inverse of the Hessian, for all that the search moved."""
        values, vectors = self.spectrum
        return 2 * vectors.mT / np.where(values < FLAT_IN_METRIC, np.inf, values)[..., None, :] @ vectors

    def _on_all_columns(self, matrix: Array) -> Array:
        """Return a (..., kept, kept) matrix as (..., p, p), with zeros for the columns that separation left out."""
        whole = np.zeros((*matrix.shape[:-2], self.model.p, self.model.p))
        whole[..., self._kept[:, None], self._kept] = matrix
        return whole

    @cached_property
    def Phi(self) -> Array:
        """No function with an estimate has a part in the endless directions, so any variance will do for those."""
        beta = self._joint.beta
        Phi = self._on_all_columns(self.point.with_fixed.Phi if self.reml else self.covariance[..., beta, beta])
        if self.separation and len(self.separation.endless):
            Phi += self.separation.endless.T @ self.separation.endless * Phi.diagonal().max(initial=1)
        return Phi

    @cached_property
    def Phi_slopes(self) -> Array:
        """The derivatives in `others` of the inverse curvature in beta and the random effects."""
        point, others = self.point, self._of_others
        steps = _STEP_IN_SLOPES * point.directions[..., others, :]
        steps[..., self._joint.beta] = 0
        changes = np.zeros((*steps.shape[:-1], len(self._kept), len(self._kept)))
        for i in np.flatnonzero(~self._joint.is_held[others]):
            changes[..., i, :, :] = point.at(point.theta + steps[..., i, :]).with_fixed.Phi - point.with_fixed.Phi
        return self._on_all_columns(np.einsum("...rs,...sij->...rij", np.linalg.inv(steps[..., others]), changes))

    def drifts(self) -> tuple[Array, Array]:
        """A direction counts for as long as it takes to double a variance. Its small drifts are mere error."""
        sizes = np.abs(self._flat / self._units).max(axis=1, keepdims=True)
        of_Phi = np.tensordot(self._flat_in_all[:, self._of_others] / sizes, self.Phi_slopes, 1)
        whitening = triangular_inverse(cholesky(self.Phi), lower=True)
        values, vectors = eigen(whitening @ of_Phi @ whitening.T)
        coloured = np.linalg.solve(whitening, vectors)
        of_Phi = coloured * np.where(np.abs(values) > _INVOLVED, values, 0)[:, None] @ coloured.mT
        return np.zeros((self.model.p, self.n_unidentified)), of_Phi

    @property
    def gradient(self) -> Array:
        return self.point.gradient[..., self._joint.theta]

    @property
    def information(self) -> Array:
        return self.point.metric[..., self._joint.theta, self._joint.theta]

    @cached_property
    def hessian(self) -> Array:
        H, in_G = self.point.hessian, self._joint.in_G
        rest = ~in_G & (self.covariance.diagonal() > 0)
        return H[np.ix_(in_G, in_G)] - H[np.ix_(in_G, rest)] @ np.linalg.solve(
            H[np.ix_(rest, rest)], H[np.ix_(rest, in_G)]
        )

    @cached_property
    def observed_covariance(self) -> Array:
        return self.covariance[..., self._joint.theta, self._joint.theta]

    @property
    def others(self) -> Array:
        return self.point.theta[..., self._of_others]

    def covariance_of_others(self, expected: bool = False) -> Array:
        """The metric stands for the expected information, with the parameters on the boundary left in."""
        return (self.rough_covariance if expected else self.covariance)[..., self._of_others, self._of_others]

    @cached_property
    def rough_covariance(self) -> Array:
        """Twice the inverse of the metric, for all that the search moved."""
        is_free = ~self._joint.is_held
        return 2 * positive_inverse(self.point.metric * outer(is_free, is_free))

    def among_all(self, l: Array) -> Array:
        """Return l beta as a function of all that the search of an ML fit moved."""
        return np.pad(l[self._kept], (self._joint.beta.start, 0))

    @cached_property
    def cross_covariance(self) -> Array:
        cross = np.zeros((*self.beta.shape, self._joint.phi.stop))
        if not self.reml:  # under REML, Phi takes the others as known
            cross[..., self._kept, :] = self.covariance[..., self._joint.beta, self._of_others]
        return cross

    @property
    def n_coefficients(self) -> int:
        return self.model.p - (self.separation.n_idle if self.separation else 0)

    @property
    def n_other_parameters(self) -> int:
        return self.n_covariance_parameters + self.data.n_parameters

    @cached_property
    def endless(self) -> Array:
        p, r = self.model.p, self.space.size
        found = [np.zeros((0, p + self._joint.phi.stop))]
        if self.separation:
            of_beta, of_phi = self.separation.endless, self.separation.endless_phi
            found.append(np.hstack([of_beta, np.zeros((len(of_beta), r)), of_phi]))
        if self.point.theta.ndim == 1:
            found.append(np.pad(self._runaway_phi(), ((0, 0), (p + r, 0))))
        return np.vstack(found)

    @property
    def _open_sides(self) -> Iterator[tuple[slice, Array, Array]]:
        """The place in phi of each side that can run off, and the eigenvalues and vectors of its covariance."""
        covariance = self.covariance[..., self._joint.phi, self._joint.phi]
        for side, where, design, _ in self.data.predictors:
            if design is not None and side.scale != "plain":
                yield where, *eigen(covariance[..., where, where])

    @property
    def has_runaway_phi(self) -> Array:
        found = np.zeros(self.theta.shape[:-1], bool)
        for _, variances, _ in self._open_sides:
            found |= variances[..., -1] > _ENDLESS_VARIANCE
        return found

    def _runaway_phi(self) -> Array:
        """Return the directions of phi that the data leave open, as where one level has no extra zeros at all."""
        found = [self._flat_in_phi, self._flat_in_all[:, self._joint.phi]]
        for where, variances, vectors in self._open_sides:
            directions = np.zeros((np.count_nonzero(variances > _ENDLESS_VARIANCE), len(self.phi)))
            directions[:, where] = vectors[:, variances > _ENDLESS_VARIANCE].T
            found.append(directions)
        directions = np.vstack(found)
        directions = directions[directions.any(axis=1)]
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    @property
    def eta(self) -> Array:
        """The linear predictor of each row, with its random effects at their modes."""
        return self.data.settle(self.point.mode.eta)

    @property
    def values(self) -> dict[str, Array]:
        return self.data.values(self.phi)

    def fixed_part(self) -> Array:
        return self.beta @ self.plan.X

    @cached_property
    def latent_variance(self) -> Any:
        """The family's, at the eta whose mean is that of all rows' fitted means."""
        family = self.data.family
        typical = self.eta.mean(axis=-1, keepdims=True)
        if family.response != "categories":
            typical = family.link.eta(family.link.inverse(self.eta).mean(axis=-1, keepdims=True))
        return plain(family.latent_variance(typical, self.values).mean(axis=-1))


def as_laplace(fit: Fit) -> LaplaceFit:
    """Return the fit of a family other than the normal, for code that has made sure of that."""
    assert isinstance(fit, LaplaceFit)
    return fit
