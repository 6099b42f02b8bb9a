"""Fit a plan to a response."""

from typing import Literal

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.after.rows import Projector
from lmmcli.engine.gaussian.fit import GaussianFit
from lmmcli.engine.gaussian.optimum.finder import Finder
from lmmcli.engine.gaussian.optimum.verdict import require_bounded, require_optimum
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.model import Model
from lmmcli.engine.search.profile import Position, profile_limits
from lmmcli.errors import FitError

Optimizer = Literal["newton", "fisher", "mivque", "differential-evolution"]

# Residual sums of squares.
CLOSE_FIT = 1e-6  # of y'y: the residuals have then lost three digits, which more care recovers
_ROUNDING = 1e-28  # of y'y: what rounding y itself leaves
_EXACT_FIT = 1e-20  # of the sum of squares about the mean: ten digits
LARGEST_VARIANCE = 1e60  # and its inverse the smallest. Derivatives hold its third and fourth powers

# Updates of the fitted values in a variance function.
_MOST_UPDATES = 200
_SETTLED = 1e-5  # residual SDs: the search for theta is no more precise
_SLOW = 0.9  # the ratio of one change to the last, above which the updates are damped
_LEAST_SHARE = 0.25


def fit_plan(
    plan: Plan, y: Array, reml: bool, start: Array | None = None, optimizer: Optimizer = "newton", seed: int = 1
) -> GaussianFit:
    """Raises FitError if there is no optimum. `start` is a theta that is thought to be near it."""
    fit = fit_with_R_as_given(plan, y, reml, start, optimizer, seed)
    if plan.model.residual.options.follows_fit:
        return _settled(fit, y, "fisher" if optimizer == "fisher" else "newton")
    return fit


def _settled(fit: GaussianFit, y: Array, optimizer: Optimizer) -> GaussianFit:
    """Return the fit of an SD that follows the fitted values: hold those, estimate theta, update them, and repeat.

    This is the pseudo-likelihood of Pinheiro and Bates (2000), section 5.2. Where the values swing, each update goes
    only part of the way.
    """
    fitted = y - Projector(fit).conditional()
    share, last_change = 1.0, np.inf
    for _ in range(_MOST_UPDATES):
        plan = Plan(fit.model.with_residual(fit.model.residual.at_fitted(fitted)))
        fit = fit_with_R_as_given(plan, y, fit.reml, fit.theta, optimizer)
        residuals = Projector(fit).conditional()
        update = y - residuals - fitted
        change = np.abs(update).max() / residuals.std()
        if change < _SETTLED:
            return fit
        if change > _SLOW * last_change:
            share = max(share / 2, _LEAST_SHARE)
        fitted = fitted + share * update
        last_change = change
    raise FitError(
        "The fit did not converge: the fitted values and the variances that depend on them kept changing each other. "
        "Let the variance depend on a covariate, or transform the response."
    )


def fit_with_R_as_given(
    plan: Plan, y: Array, reml: bool, start: Array | None = None, optimizer: Optimizer = "newton", seed: int = 1
) -> GaussianFit:
    """Return the fit of `fit_plan`, except that a variance function keeps the fitted values that it has."""
    model = plan.model
    beta, residuals = _least_squares(model, y)
    weighted = model.weighted(residuals)
    variance = float(weighted @ weighted) / (model.n - model.p)
    if optimizer != "mivque":
        require_bounded(model, residuals, variance)
    with np.errstate(all="ignore"):
        try:
            finder = Finder(plan, residuals, variance, reml, fisher=optimizer == "fisher")
            if optimizer == "mivque":
                return GaussianFit(finder.mivque(), beta, residuals, finder.flat_by_reml, optimal=False)
            best = finder.find_globally(seed) if optimizer == "differential-evolution" else finder.find(start)
        except np.linalg.LinAlgError:
            raise FitError("The fit failed: the covariance matrix became singular. Simplify the model.") from None
    require_optimum(best, variance, len(finder.flat))
    return GaussianFit(best, beta, residuals, finder.flat_by_reml)


def _least_squares(model: Model, y: Array) -> tuple[Array, Array]:
    """beta and the residuals. Working on those instead of y keeps an offset or a trend from costing precision."""
    beta = model.project(y)
    residuals = y - model.predict(beta)
    total = float(y @ y)
    left = float(residuals @ residuals)
    if left < CLOSE_FIT * total:
        beta, residuals = _careful_least_squares(model, y)
        left = float(residuals @ residuals)
        if left <= max(_ROUNDING * total, _EXACT_FIT * y.var() * len(y)):
            raise FitError(
                "The fixed effects reproduce the response exactly, so there is no error to test against. "
                "Check that no predictor is computed from the response.",
                "perfect_fit",
            )
    if not 1 / LARGEST_VARIANCE < left / len(y) < LARGEST_VARIANCE:
        raise FitError("The response's values are too large or too small to work with. Rescale it.", "bad_response")
    return beta, residuals


def _careful_least_squares(model: Model, y: Array) -> tuple[Array, Array]:
    """Return beta and the residuals, with y's level in the intercept alone, and a second pass against rounding."""
    first_column = model.predict(np.eye(1, model.p)[0])
    has_intercept = model.p and first_column.min() == first_column.max()
    level = y.mean() if has_intercept else 0.0
    beta = np.zeros(model.p)
    residuals = y - level  # exact, for values that share their leading digits
    for _ in range(2):
        correction = model.project(residuals)
        beta += correction
        residuals -= model.predict(correction)
    if has_intercept:
        beta[0] += level / first_column[0]
    return beta, residuals


def coefficient_limits(fit: GaussianFit, l: Array, z: float) -> tuple[float, float]:
    """Return where the ML -2l, minimised with l beta held fixed, has risen by z^2."""
    model = fit.model
    estimate = float(l @ fit.beta)
    plan = Plan(model.restricted(l[None]))
    unit_change = model.predict(l / (l @ l))  # in X beta, which raises l beta by 1
    residuals = fit.residuals - model.predict(fit.point.beta)

    def profile(target: float) -> Position:
        y = residuals - (target - estimate) * unit_change
        return Position(target, fit_with_R_as_given(plan, y, reml=False, start=fit.theta).value)

    return profile_limits(profile, Position(estimate, fit.value), float(np.sqrt(l @ fit.Phi @ l)), z)
