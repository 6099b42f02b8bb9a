"""The arms' differences in completed data, with their errors by the jackknife or by Rubin's rules.

Adding delta after dropout adds a multiple of one vector to the data. So each estimate is linear in delta, each variance
is quadratic, and one set of refits serves all deltas.
"""

from typing import NamedTuple

import numpy as np

from lmmcli.analyses.dropout.imputation import Assumption, Normal, completed, under
from lmmcli.analyses.dropout.refits import Refits
from lmmcli.analyses.dropout.visits import VisitModel
from lmmcli.arrays import Array
from lmmcli.errors import FitError
from lmmcli.inference.pooling import rubins_rules
from lmmcli.inference.tests import Estimates

_MOST_DRAWS = 50  # of a bootstrap sample, for one copy
_ALIASED = 1e-8  # a singular value of columns of unit length, relative to the largest

# What the least squares of one data set give, each (assumptions, times, contrasts). The variance of an estimate is
# VARIANCE + 2 delta COVARIANCE + delta^2 VARIANCE_OF_SHIFT.
ESTIMATE, SHIFT, VARIANCE, COVARIANCE, VARIANCE_OF_SHIFT, DF, REDRAWS = range(7)


class Trial(NamedTuple):
    """All that a worker needs. Arrays are (subjects, times), unless they say otherwise."""

    y: Array
    is_observed: Array
    is_affected: Array  # the visits after dropout to which the assumption and delta apply
    arms: Array  # (subjects,), with 0 for the reference
    covariates: Array  # (subjects, columns), with the intercept
    own: VisitModel
    reference: VisitModel
    assumptions: tuple[Assumption, ...]
    refits: Refits
    seed: int

    @property
    def everyone(self) -> Array:
        return np.arange(len(self.y))

    def as_fitted(self) -> Array:
        return self._analysed(self.refits.beta, self.refits.theta, self.everyone)

    def without(self, subject: int) -> Array:
        """Return the least squares with one subject left out of the fit and of the analysis, or NaN if that fails."""
        others = np.delete(self.everyone, subject)
        try:
            return self._analysed(*self.refits.on(others, self._needed_means(others)), others)
        except (FitError, np.linalg.LinAlgError):
            return np.array([np.nan])

    def imputed_copy(self, number: int) -> Array:
        """Return the least squares of one copy, or NaN if no bootstrap sample could be fitted."""
        rng = np.random.default_rng([self.seed, number])
        of_arms = [np.flatnonzero(self.arms == arm) for arm in np.unique(self.arms)]
        needed = self._needed_means(self.everyone)
        for redraws in range(_MOST_DRAWS):
            sample = np.concatenate([rng.choice(subjects, len(subjects)) for subjects in of_arms])
            try:
                found = self._analysed(*self.refits.on(sample, needed), self.everyone, rng.normal(size=self.y.shape))
            except (FitError, np.linalg.LinAlgError):
                continue
            found[REDRAWS] = redraws
            return found
        return np.array([np.nan])

    def _needed_means(self, subjects: Array) -> Array:
        incomplete = subjects[~self.is_observed[subjects].all(axis=1)]
        L = np.concatenate([self.own.L[incomplete], self.reference.L[incomplete]])
        return L.reshape(-1, self.own.L.shape[-1])

    def _analysed(self, beta: Array, theta: Array, subjects: Array, deviates: Array | None = None) -> Array:
        gaps = np.flatnonzero(~self.is_observed.all(axis=1))
        own, reference = (
            Normal(model.means(beta)[gaps], model.covariances(theta)[gaps]) for model in (self.own, self.reference)
        )
        Y = np.tile(self.y, (len(self.assumptions), 1, 1))
        for filled, assumption in zip(Y, self.assumptions):
            joint = under(assumption, own, reference, self.is_affected[gaps])
            filled[gaps] = completed(
                joint, self.y[gaps], self.is_observed[gaps], None if deviates is None else deviates[gaps]
            )
        gets_delta = self.is_affected & (self.arms > 0)[:, None]
        arms = self.arms[subjects, None] == np.arange(1, self.arms.max() + 1)
        return _least_squares(Y[:, subjects], 1.0 * gets_delta[subjects], 1.0 * arms, self.covariates[subjects])


def _least_squares(Y: Array, gets_delta: Array, arms: Array, covariates: Array) -> Array:
    """Fit each time of each of the (assumptions, subjects, times) values on the arms' indicators and the covariates."""
    U, sizes, _ = np.linalg.svd(covariates / np.linalg.norm(covariates, axis=0).clip(min=_ALIASED), full_matrices=False)
    U = U[:, sizes > _ALIASED * sizes[0]]
    adjusted = arms - U @ (U.T @ arms)
    df = len(arms) - U.shape[1] - arms.shape[1]
    if df < 1 or np.linalg.svd(adjusted, compute_uv=False)[-1] < _ALIASED * np.sqrt(len(arms)):
        raise FitError("The covariates leave nothing of the arms to compare.")
    weights = np.linalg.pinv(adjusted)
    of_y, of_delta = (values - U @ (U.T @ values) - adjusted @ (weights @ values) for values in (Y, gets_delta))
    per_square = np.square(weights).sum(axis=1) / df
    products = [
        (one * other).sum(axis=-2)[..., None] * per_square
        for one, other in ((of_y, of_y), (of_y, of_delta), (of_delta, of_delta))
    ]
    return np.array(np.broadcast_arrays((weights @ Y).mT, (weights @ gets_delta).mT, *products, df, 0))


def by_jackknife(whole: Array, left_out: Array, delta: float) -> Estimates:
    """`left_out` has the least squares without each subject. The tests are normal (Wolbers et al. 2022)."""
    n = len(left_out)
    variance = (n - 1) * (left_out[:, ESTIMATE] + delta * left_out[:, SHIFT]).var(axis=0)
    return Estimates(whole[ESTIMATE] + delta * whole[SHIFT], np.sqrt(variance), np.full(variance.shape, np.inf))


def by_rubins_rules(copies: Array, delta: float) -> Estimates:
    estimates = copies[:, ESTIMATE] + delta * copies[:, SHIFT]
    variances = copies[:, VARIANCE] + 2 * delta * copies[:, COVARIANCE] + delta**2 * copies[:, VARIANCE_OF_SHIFT]
    return rubins_rules([Estimates(*of_copy) for of_copy in zip(estimates, np.sqrt(variances), copies[:, DF])])
