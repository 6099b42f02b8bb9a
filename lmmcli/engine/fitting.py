"""Fit a plan to a response."""

from typing import Literal

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.fit import Fit
from lmmcli.engine.model import Model
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.search.optimize import Search
from lmmcli.engine.search.verdict import require_bounded, require_optimum
from lmmcli.errors import FitError

Optimizer = Literal["newton", "fisher", "mivque", "differential-evolution"]

# Residual sums of squares.
_CLOSE_FIT = 1e-6  # of y'y: the residuals have then lost three digits, which more care recovers
_ROUNDING = 1e-28  # of y'y: what rounding y itself leaves
_EXACT_FIT = 1e-20  # of the sum of squares about the mean: ten digits
_LARGEST_VARIANCE = 1e60  # and its inverse the smallest. Derivatives hold its third and fourth powers


def fit_plan(
    plan: Plan, y: Array, reml: bool, start: Array | None = None, optimizer: Optimizer = "newton", seed: int = 1
) -> Fit:
    """Raises FitError if there is no optimum. `start` is a theta that is thought to be near it."""
    model = plan.model
    beta, residuals = _least_squares(model, y)
    weighted = model.weighted(residuals)
    variance = float(weighted @ weighted) / (model.n - model.p)
    if optimizer != "mivque":
        require_bounded(model, residuals, variance)
    with np.errstate(all="ignore"):
        try:
            search = Search(plan, residuals, variance, reml, fisher=optimizer == "fisher")
            if optimizer == "mivque":
                return Fit(search.mivque(), beta, residuals, optimal=False)
            best = search.run_globally(seed) if optimizer == "differential-evolution" else search.run(start)
        except np.linalg.LinAlgError:
            raise FitError("The fit failed: the covariance matrix became singular. Simplify the model.") from None
    require_optimum(best, variance)
    return Fit(best, beta, residuals)


def _least_squares(model: Model, y: Array) -> tuple[Array, Array]:
    """beta and the residuals. Working on those instead of y keeps an offset or a trend from costing precision."""
    beta = model.project(y)
    residuals = y - model.predict(beta)
    total = float(y @ y)
    left = float(residuals @ residuals)
    if left < _CLOSE_FIT * total:
        beta, residuals = _careful_least_squares(model, y)
        left = float(residuals @ residuals)
        if left <= max(_ROUNDING * total, _EXACT_FIT * y.var() * len(y)):
            raise FitError(
                "The fixed effects reproduce the response exactly, so there is no error to test against. "
                "Check that no predictor is computed from the response.",
                "perfect_fit",
            )
    if not 1 / _LARGEST_VARIANCE < left / len(y) < _LARGEST_VARIANCE:
        raise FitError("The response's values are too large or too small to work with. Rescale it.", "bad_response")
    return beta, residuals


def _careful_least_squares(model: Model, y: Array) -> tuple[Array, Array]:
    """Where X has an intercept, y's level goes into that alone. A second pass takes out what rounding left of X."""
    first_column = model.predict(np.eye(1, model.p)[0])
    has_intercept = first_column.min() == first_column.max()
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
