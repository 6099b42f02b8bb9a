"""Fit the members of a cohort, and leave out each that is no plain case."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, apply
from lmmcli.engine.fit import MixedFit
from lmmcli.engine.gaussian.cohort.likelihood import Points
from lmmcli.engine.gaussian.cohort.plan import CohortPlan, Compressed
from lmmcli.engine.gaussian.cohort.search import CohortSearch
from lmmcli.engine.gaussian.fitting import CLOSE_FIT, LARGEST_VARIANCE
from lmmcli.engine.gaussian.optimum.finder import DWARFS
from lmmcli.engine.model import Model
from lmmcli.linalg import positive_inverse, positive_solve

# The variance of a crossed term's group, over the error variance of its mean. The information about that term is then
# a difference that loses this number's square in precision.
_MOST_CERTAIN = 1e4


class _Responses(NamedTuple):
    """Those of the members that are still in the cohort."""

    cohort: CohortPlan
    members: Array
    least_squares_beta: Array
    residuals: Array  # of least squares; zero in the gaps
    data: Compressed

    def keeping(self, is_kept: Array) -> "_Responses":
        if is_kept.all():
            return self
        return _Responses(
            self.cohort.keeping(is_kept),
            self.members[is_kept],
            self.least_squares_beta[is_kept],
            self.residuals[is_kept],
            self.data.take(np.flatnonzero(is_kept)),
        )


class CohortFit(MixedFit):
    """Its numbers have a first axis for the `members` that it kept. Each of those is identified."""

    def __init__(self, responses: _Responses, theta: Array, iterations: Array, reml: bool) -> None:
        self._responses = responses
        self.cohort, self.members, least_squares_beta, self.residuals, self.data = responses
        cohort, model = self.cohort, self.cohort.model
        self.points = Points(cohort, self.data, theta, reml)
        self.sensitivity = self.points
        log_weights = 0.0 if model.root_weights is None else cohort.present @ np.log(model.root_weights**2)
        super().__init__(model, theta, self.points.value - log_weights, reml, iterations)
        self.n_rows = np.broadcast_to(cohort.n_rows, len(theta))
        self.beta = least_squares_beta + self.points.beta

    def only(self, members: Array) -> "CohortFit":
        """The fit of some of its members."""
        is_kept = np.isin(self.members, members)
        if is_kept.all():
            return self
        return CohortFit(self._responses.keeping(is_kept), self.theta[is_kept], self.iterations[is_kept], self.reml)

    @property
    def Phi(self) -> Array:
        return self.points.Phi

    @property
    def Phi_slopes(self) -> Array:
        return self.points.J

    @property
    def gradient(self) -> Array:
        return self.points.gradient

    @property
    def hessian(self) -> Array:
        return self.points.hessian

    @property
    def information(self) -> Array:
        return self.points.expected

    @cached_property
    def observed_covariance(self) -> Array:
        chart = self._chart
        return chart.covariance(self.points.hessian, chart.movable & (chart.lower != 0))

    @cached_property
    def expected_covariance(self) -> Array:
        return 2 * positive_inverse(self.points.expected)

    def n_groups(self, codes: Array, size: int) -> Array:
        return np.broadcast_to(self.cohort.n_groups(codes, size), len(self.members))

    def mean_squares(self, position: int) -> Array:
        return self.cohort.mean_squares(position)

    def mean_slopes(self) -> Array:
        cohort, model = self.cohort, self.model
        slopes = np.empty((len(cohort.present), model.size))
        for i, part in enumerate(model.G_parts):
            G = part.whole
            slopes[:, part.where] = cohort.mean_squares(i)[:, G.rows, G.columns] @ G.jacobian(np.ones(0)).T
        slopes[:, -1] = cohort.present @ model.unweighted(np.ones(model.n)) ** 2 / cohort.n_rows
        return slopes

    def fixed_part(self) -> Array:
        predicted = self.beta @ self.cohort.X
        return predicted if self.cohort.present.all() else np.where(self.cohort.present, predicted, np.nan)


def fit_cohort(model: Model, responses: Array, reml: bool, start: Array | None = None) -> CohortFit | None:
    """`responses` is (members, n), with NaN in the gaps. `start` is a theta near their optima, if there are no gaps.

    The model must suit cohorts. None if no member is a plain case.
    """
    with np.errstate(all="ignore"):
        try:
            return _fit(model, responses, reml, start)
        except (_NoneLeft, np.linalg.LinAlgError):
            return None


class _NoneLeft(Exception):
    pass


def _some(is_kept: Array) -> Array:
    if not is_kept.any():
        raise _NoneLeft
    return is_kept


def _fit(model: Model, responses: Array, reml: bool, start: Array | None) -> CohortFit:
    cohort = CohortPlan(model, ~np.isnan(responses))
    is_well_posed = _some(np.broadcast_to(cohort.is_well_posed(), len(responses)))
    kept = _least_squares(cohort.keeping(is_well_posed), np.flatnonzero(is_well_posed), responses)
    kept = kept.keeping(_some(_has_plain_residuals(kept)))
    weighted = model.weighted(kept.residuals)
    variances = np.vecdot(weighted, weighted) / (kept.cohort.n_rows - model.p)
    found = CohortSearch(kept.cohort, kept.data, variances, reml).run(start)
    is_plain = _some(found.converged & _keeps_precision(kept.cohort, found.theta))
    return CohortFit(kept.keeping(is_plain), found.theta[is_plain], found.iterations[is_plain], reml)


def _least_squares(cohort: CohortPlan, members: Array, responses: Array) -> _Responses:
    residuals = responses[members]
    has_gaps = not cohort.present.all()
    if has_gaps:
        residuals[np.isnan(residuals)] = 0
    beta = positive_solve(cohort.X_squares, residuals @ cohort.X.T)
    residuals -= beta @ cohort.X
    if has_gaps:
        residuals *= cohort.present
    return _Responses(cohort, members, beta, residuals, cohort.load(residuals))


def _has_plain_residuals(responses: _Responses) -> Array:
    """Return which members have residuals that need none of the special care of fitting.py."""
    cohort, _, beta, residuals, _ = responses
    left = np.vecdot(residuals, residuals)
    explained = np.vecdot(beta, apply(cohort.X_squares, beta))
    size = left / cohort.n_rows
    return (left > CLOSE_FIT * (left + explained)) & (np.maximum(size, 1 / size) < LARGEST_VARIANCE)


def _keeps_precision(cohort: CohortPlan, theta: Array) -> Array:
    ratios = np.abs(theta / theta[:, -1:])
    fine = ratios.max(axis=1) < DWARFS
    for i, columns in cohort.outer_columns.items():
        largest_group = np.vecdot(cohort.W[columns], cohort.W[columns]).max()
        fine &= ratios[:, cohort.model.G_parts[i].where].max(axis=1) * largest_group < _MOST_CERTAIN
    return fine
