"""Decide whether the point where a search ended can be trusted, and say why not."""

import numpy as np
from scipy.linalg import lstsq

from lmmcli.arrays import Array, groups_by_size, pieces
from lmmcli.engine.gaussian.forms.grid import GridBlocks
from lmmcli.engine.gaussian.forms.markov import MarkovBlocks
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.optimum.identify import resolution
from lmmcli.engine.model import Model
from lmmcli.engine.search.newton import Minimum
from lmmcli.engine.search.optimize import FLOOR
from lmmcli.errors import FitError
from lmmcli.linalg import count_flat, eigen

# Shares of the least-squares residual variance.
_AT_FLOOR = 100 * FLOOR
_TINY_VARIANCE = 1e-7  # a residual variance below this may be on its way to zero
_NO_ERROR = 1e-6  # a variance of a combination of beta below this comes from no real error
_EXACT_FIT = 1e-20  # a mean square below this is rounding error

_SPARE_ROWS = 20  # beyond p, in a first look at whether X reproduces some rows
_ALIASED = 1e-9  # of the largest singular value of X on those rows
_STILL_FALLING = 0.1  # the slope of -2l in a log variance. It is 1 for each row that is fitted exactly
_UNMEASURED = 0.01  # about the degrees of freedom that a variance rests on

# Eigenvalues, relative to R's variances.
_HARMLESS = 1e-2
_NEARLY_SINGULAR = 1e-6  # its square is then near the precision that the information matrix can have


def require_bounded(model: Model, y: Array, variance: float) -> None:
    """Raise if X reproduces rows that have a variance of their own: -2l then falls without bound as it vanishes.

    The random terms must vanish with it, so a search may well end at a local optimum and never see that.
    """
    groups = model.residual.variance_groups
    if groups is None or model.space.is_held.any():
        return
    for index in groups_by_size(groups.codes, groups.size):
        for rows in index.T:
            sample = rows[:: max(1, len(rows) // (model.p + _SPARE_ROWS))]
            if _spare_rows_fitted(model, sample, y, variance) and _spare_rows_fitted(model, rows, y, variance):
                raise _no_error(groups.levels[groups.codes[rows[0]]])


def _spare_rows_fitted(model: Model, rows: Array, y: Array, variance: float) -> bool:
    """Whether X reproduces y on these rows, although they are more than its rank there."""
    residuals, rank = y[rows], 0
    if model.p:
        X = model.X(rows).T
        beta, _, rank, _ = lstsq(X, residuals, cond=_ALIASED, check_finite=False, lapack_driver="gelsy")
        residuals = residuals - X @ beta
    return bool(rank < len(rows) and residuals @ residuals < _EXACT_FIT * variance * len(rows))


def require_optimum(best: Minimum[Derivatives], variance: float, n_flat: int) -> None:
    point, model = best.point, best.point.plan.model
    if _has_no_error(best, variance):
        groups = model.residual.variance_groups
        raise _no_error(groups.levels[groups.codes[model.R_diagonal(point.theta).argmin()]] if groups else None)
    if model.residual.n_parameters > 1 and (not best.converged or _is_singular(point, n_flat)):
        raise FitError(
            "The fit did not converge: the likelihood kept rising as R neared singularity, so these data cannot "
            f"support {model.size} covariance parameters. {_cure_for_R(model)}"
        )
    if not best.converged:
        has_slope = any(len(effect.names) > 1 for effect in model.effects)
        raise FitError(
            "The fit did not converge: the likelihood kept rising as the covariance matrix neared singularity, so "
            f"these data cannot support {model.size} covariance parameters. Drop a random "
            f"{'slope or ' * has_slope}term."
        )


def _cure_for_R(model: Model) -> str:
    if model.residual.subject is None:
        return "Use fewer separate variances under `residual`, or drop a random term."
    cure = "Use a simpler `residual.structure`, or list some under `residual.fallback`."
    if model.effects:
        return f"{cure} Or drop a random term that describes the same variation."
    return f"{cure} If a subject's rows are nearly equal, write (1 | subject) in the formula instead."


def _is_singular(point: Derivatives, n_flat: int) -> bool:
    """Whether some subject's residuals are so nearly dependent that rounding error would decide the fit or its df."""
    model = point.plan.model
    if model.residual.subject is None or not _has_eigenvalue_below(point, _HARMLESS):
        return False
    gaps = model.residual.gaps  # times that lie close together are nearly dependent in any fit
    if _has_eigenvalue_below(point, _NEARLY_SINGULAR * gaps.shortest / gaps.usual):
        return True
    if not all(part.structure.linear for part in model.R_parts):
        return False
    in_R = ~model.space.in_G  # the information about covariances has about the square of R's condition number
    return count_flat(point.expected[in_R][:, in_R], resolution(model, n_flat)) > n_flat


def _has_eigenvalue_below(point: Derivatives, least: float) -> bool:
    """Return whether any subject's part of V1 has one, relative to R's variances. R alone may be singular."""
    model, theta = point.plan.model, point.theta
    if isinstance(blocks := point.within.blocks, MarkovBlocks):  # here R is inverted alone, so R is what counts
        return blocks.R.has_eigenvalue_below(least * model.R_diagonal(theta)[point.plan.rotation.source])
    if isinstance(blocks, GridBlocks):
        return any(R.least_eigenvalue() < least for R in blocks.fields)
    for index in model.correlated_rows():
        k, m = index.shape
        for some in pieces(m, k * k):
            V = model.R_blocks(theta, index[:, some])
            sizes = np.einsum("aam->am", V).copy()
            for i in point.plan.split.inner:
                V += model.random_blocks(i, index[:, some]).values(theta)
            V[np.arange(k), np.arange(k)] -= least * sizes
            try:
                np.linalg.cholesky(V.transpose(2, 0, 1))
            except np.linalg.LinAlgError:
                return True
    return False


def _has_no_error(best: Minimum[Derivatives], variance: float) -> bool:
    """Whether a tiny residual variance is on its way to zero, and takes the likelihood or a standard error with it."""
    point = best.point
    space = point.plan.model.space
    positions = space.open_variances[~space.is_held[space.open_variances]]
    variances = point.theta[positions]
    units = space.units(variance)[positions]
    is_tiny = variances < _TINY_VARIANCE * units
    if not is_tiny.any():
        return False
    at_floor = variances < _AT_FLOOR * units
    still_falling = point.gradient[positions] * variances > _STILL_FALLING
    if at_floor.any() and (not best.converged or still_falling[at_floor].any()):
        return True
    unmeasured = variances**2 * point.expected[positions, positions] < _UNMEASURED
    variances_of_beta, _ = eigen(point.factor.of_P.Phi)
    return bool((variances_of_beta < _NO_ERROR * variance).any() and (unmeasured & is_tiny).any())


def _no_error(place: str | None) -> FitError:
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
