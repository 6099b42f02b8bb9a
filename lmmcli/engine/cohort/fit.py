"""Fit the members of a cohort, and leave out each that is no plain case."""

from typing import Any

import numpy as np

from lmmcli.arrays import Array, each
from lmmcli.engine.cohort.likelihood import Points
from lmmcli.engine.cohort.plan import CohortPlan
from lmmcli.engine.cohort.search import CohortSearch
from lmmcli.engine.fit import SINGULAR, Fit
from lmmcli.engine.fitting import CLOSE_FIT, LARGEST_VARIANCE
from lmmcli.engine.model import Model
from lmmcli.engine.search.chart import ROUNDING
from lmmcli.engine.search.optimize import DWARFS
from lmmcli.lazy import cached_property
from lmmcli.linalg import positive_inverse, positive_solve

# The variance of a crossed term's group, over the error variance of its mean. The information about that term is then
# a difference that loses this number's square in precision.
_MOST_CERTAIN = 1e4


class CohortFit(Fit):
    """What a `Fit` has, with a first axis for the `members` that it kept. It has no `plan`, and is identified."""

    def __init__(
        self, cohort: CohortPlan, members: Array, responses: Array, theta: Array, iterations: Array, reml: bool
    ) -> None:
        self.cohort = cohort
        self.members = members
        self._responses = responses
        self.model = model = cohort.model
        self.space = model.space
        self.n_rows = np.broadcast_to(cohort.n_rows, len(members))
        self.reml = reml
        self.optimal = True
        self.iterations: Any = iterations
        self.theta = theta
        least_squares_beta, self.residuals = _least_squares(cohort, responses)
        self.data = cohort.load(self.residuals)
        self.points = Points(cohort, self.data, theta, reml)
        self.point: Any = self.points
        self.sensitivity: Any = self.points
        self.beta = least_squares_beta + self.points.beta
        log_weights = 0.0 if model.root_weights is None else cohort.present @ np.log(model.root_weights**2)
        self.value: Any = self.points.value - log_weights
        self.n_unidentified = 0
        self.dormant = np.zeros(model.size, bool)
        self._zero: Any = SINGULAR * theta[:, -1]

    def only(self, members: Array) -> "CohortFit":
        """The fit of some of its members."""
        is_kept = np.isin(self.members, members)
        if is_kept.all():
            return self
        cohort, members = _keeping(self.cohort, self.members, is_kept)
        responses, theta, iterations = self._responses[is_kept], self.theta[is_kept], self.iterations[is_kept]
        return CohortFit(cohort, members, responses, theta, iterations, self.reml)

    @property
    def Phi(self) -> Array:
        return self.points.Phi

    @cached_property
    def ranks(self) -> list[Any]:
        spectra = [part.eigenvalues(self.theta) for part in self.space.G_parts]
        return [np.count_nonzero(d > np.maximum(each(self._zero), ROUNDING * d[:, -1:]), axis=1) for d in spectra]

    @cached_property
    def observed_covariance(self) -> Array:
        chart = self._chart
        return chart.covariance(self.points.hessian, chart.movable & (chart.lower != 0))

    @cached_property
    def expected_covariance(self) -> Array:
        return 2 * positive_inverse(self.points.expected)

    def n_groups(self, codes: Array, size: int) -> Array:
        return np.broadcast_to(self.cohort.n_groups(codes, size), len(self.members))

    def mean_slopes(self) -> Array:
        cohort, model = self.cohort, self.model
        slopes = np.empty((len(cohort.present), model.size))
        for i, part in enumerate(model.G_parts):
            G = part.whole
            slopes[:, part.where] = cohort.mean_squares(i)[:, G.rows, G.columns] @ G.jacobian(np.ones(0)).T
        slopes[:, -1] = cohort.present @ model.unweighted(np.ones(model.n)) ** 2 / cohort.n_rows
        return slopes

    def fixed_part(self) -> Array:
        return np.where(self.cohort.present, self.beta @ self.cohort.X, np.nan)


def fit_cohort(model: Model, responses: Array, reml: bool, start: Array | None = None) -> CohortFit | None:
    """`responses` is (members, n), with NaN in the gaps. `start` is a theta near their optima, if there are no gaps.

    The model must suit cohorts. None if no member is a plain case.
    """
    with np.errstate(all="ignore"):
        members = np.arange(len(responses))
        cohort = CohortPlan(model, ~np.isnan(responses))
        cohort, members = _keeping(cohort, members, cohort.is_well_posed())
        if not len(members):
            return None
        y = responses[members]
        _, residuals = _least_squares(cohort, y)
        squares = np.vecdot(residuals, residuals)
        size = squares / cohort.n_rows
        is_plain = (squares > CLOSE_FIT * np.nansum(y * y, axis=1)) & (np.maximum(size, 1 / size) < LARGEST_VARIANCE)
        cohort, members = _keeping(cohort, members, is_plain)
        if not len(members):
            return None
        weighted = model.weighted(residuals[is_plain])
        variances = np.vecdot(weighted, weighted) / (cohort.n_rows - model.p)
        try:
            found = CohortSearch(cohort, cohort.load(residuals[is_plain]), variances, reml).run(start)
        except np.linalg.LinAlgError:
            return None
        is_plain = found.converged & _keeps_precision(cohort, found.theta)
        cohort, members = _keeping(cohort, members, is_plain)
        if not len(members):
            return None
        return CohortFit(cohort, members, responses[members], found.theta[is_plain], found.iterations[is_plain], reml)


def _keeping(cohort: CohortPlan, members: Array, is_kept: Array) -> tuple[CohortPlan, Array]:
    is_kept = np.broadcast_to(is_kept, len(members))
    if len(cohort.present) > 1 and is_kept.any() and not is_kept.all():
        cohort = CohortPlan(cohort.model, cohort.present[is_kept])
    return cohort, members[is_kept]


def _least_squares(cohort: CohortPlan, responses: Array) -> tuple[Array, Array]:
    """beta and the residuals, which are zero in the gaps. A second pass takes out what rounding left of X."""
    residuals = np.where(cohort.present, responses, 0)
    beta = np.zeros((len(residuals), cohort.model.p))
    for _ in range(2):
        correction = positive_solve(cohort.X_squares, residuals @ cohort.X.T)
        beta += correction
        residuals -= correction @ cohort.X * cohort.present
    return beta, residuals


def _keeps_precision(cohort: CohortPlan, theta: Array) -> Array:
    ratios = np.abs(theta / theta[:, -1:])
    fine = ratios.max(axis=1) < DWARFS
    for i, columns in cohort.outer_columns.items():
        largest_group = np.vecdot(cohort.W[columns], cohort.W[columns]).max()
        fine &= ratios[:, cohort.model.G_parts[i].where].max(axis=1) * largest_group < _MOST_CERTAIN
    return fine
