"""Decide whether the point where a search ended can be trusted, and say why not."""

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.engine.likelihood.information import Derivatives
from lmmcli.engine.model import Model
from lmmcli.engine.search.identify import resolution
from lmmcli.engine.search.newton import Minimum
from lmmcli.errors import FitError
from lmmcli.linalg import count_flat, eigen

# Shares of the least-squares residual variance.
FLOOR = 1e-13  # the smallest residual variance that is tried
_AT_FLOOR = 100 * FLOOR
_TINY_VARIANCE = 1e-7  # a residual variance below this may be on its way to zero
_NO_ERROR = 1e-6  # a variance of a combination of beta below this comes from no real error

_STILL_FALLING = 0.1  # the slope of -2l in a log variance. It is 1 for each row that is fitted exactly
_UNMEASURED = 0.01  # about the degrees of freedom that a variance rests on

# Eigenvalues of a subject's residual correlation matrix.
_HARMLESS = 1e-2
_NEARLY_SINGULAR = 1e-6  # its square is then near the precision that the information matrix can have


def require_optimum(best: Minimum, variance: float) -> None:
    point, model = best.point, best.point.plan.model
    if _has_no_error(best, variance):
        smallest = min(model.space.open_variances.tolist(), key=point.theta.__getitem__)
        raise no_error(_place_of(model, smallest))
    if model.residual.n_parameters > 1 and (not best.converged or _is_singular(point)):
        raise FitError(
            "The fit did not converge: the likelihood kept rising as R neared singularity, so these data cannot "
            f"support {model.size} covariance parameters. Use a simpler `residual.structure`, or list some under "
            "`residual.fallback`. If a subject's rows are nearly equal, write (1 | subject) in the formula instead."
        )
    if not best.converged:
        raise FitError(
            "The fit did not converge: the likelihood kept rising as the covariance matrix neared singularity, so "
            f"these data cannot support {model.size} covariance parameters. Drop a random slope or term."
        )


def _is_singular(point: Derivatives) -> bool:
    """Whether some subject's residuals are so nearly dependent that rounding error would decide the fit or its df."""
    model = point.plan.model
    if model.residual.subject is None or not _has_eigenvalue_below(model, point.theta, _HARMLESS):
        return False
    gaps = model.residual.gaps  # times that lie close together are nearly dependent in any fit
    if _has_eigenvalue_below(model, point.theta, _NEARLY_SINGULAR * gaps.shortest / gaps.usual):
        return True
    if not all(part.structure.linear for part in model.R_parts):
        return False
    in_R = ~model.space.in_G  # the information about covariances has about the square of R's condition number
    return count_flat(point.expected[in_R][:, in_R], resolution(point)) > len(point.plan.unidentified[point.reml])


def _has_eigenvalue_below(model: Model, theta: Array, least: float) -> bool:
    for index in model.correlated_rows():
        k, m = index.shape
        for some in pieces(m, k * k):
            R = model.R_blocks(theta, index[:, some]).transpose(2, 0, 1)
            try:
                np.linalg.cholesky(R * (1 - least * np.eye(k)))
            except np.linalg.LinAlgError:
                return True
    return False


def _has_no_error(best: Minimum, variance: float) -> bool:
    """Whether a tiny residual variance is on its way to zero, and takes the likelihood or a standard error with it."""
    point = best.point
    positions = point.plan.model.space.open_variances
    variances = point.theta[positions]
    is_tiny = variances < _TINY_VARIANCE * variance
    if not is_tiny.any():
        return False
    at_floor = variances < _AT_FLOOR * variance
    still_falling = point.gradient[positions] * variances > _STILL_FALLING
    if at_floor.any() and (not best.converged or still_falling[at_floor].any()):
        return True
    unmeasured = variances**2 * point.expected[positions, positions] < _UNMEASURED
    variances_of_beta, _ = eigen(point.factor.of_P.Phi)
    return bool((variances_of_beta < _NO_ERROR * variance).any() and (unmeasured & is_tiny).any())


def _place_of(model: Model, position: int) -> str:
    """The rows that have this parameter as their residual variance, or nothing if all do."""
    for stratum, part in zip(model.residual.strata, model.R_parts):
        if position in part.positions:
            return model.residual.describe_rows(stratum.label, model.space.parameters[position].term)
    return ""


def no_error(place: str) -> FitError:
    if place:
        message = (
            f"The model reproduces the response exactly for {place}, so the residual variance there is zero. If those "
            "rows are equal by definition, as a change score is at baseline, `filter` them out. If they are few, use "
            "fewer variances."
        )
    else:
        message = (
            "The model reproduces the response exactly, so there is no residual variance to test against. Drop a "
            "term; or, if the response is constant within groups, keep one row for each group and drop that random "
            "term."
        )
    return FitError(message, "perfect_fit")
