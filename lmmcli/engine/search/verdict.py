"""Decide whether the point where a search ended can be trusted, and say why not."""

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.engine.fit import resolution
from lmmcli.engine.likelihood.information import Derivatives
from lmmcli.engine.model import Model
from lmmcli.engine.search.newton import Minimum
from lmmcli.errors import FitError
from lmmcli.linalg import count_flat, eigen

FLOOR = 1e-13  # of the least-squares residual variance: the smallest residual variance that is tried


def require_optimum(best: Minimum, variance: float) -> None:
    point, model = best.point, best.point.plan.model
    if point.theta[model.R_variances].min() < 1e-7 * variance and _has_no_error(best, variance):
        raise FitError(_no_error_message(model, point.theta), "perfect_fit")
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
    model, structure = point.plan.model, point.plan.model.R_parts[0].structure
    shortest, usual = structure.layout.gaps  # times that lie close together are nearly dependent in any fit
    if not structure.correlated or not _has_eigenvalue_below(model, point.theta, 1e-2):
        return False
    if _has_eigenvalue_below(model, point.theta, 1e-6 * shortest / usual):
        return True
    own = slice(model.first_R, None)  # the information about covariances has about the square of R's condition number
    n_flat = count_flat(point.expected[own, own], resolution(point)) if structure.linear else 0
    return n_flat > len(point.plan.unidentified[point.reml])


def _has_eigenvalue_below(model: Model, theta: Array, least: float) -> bool:
    """Of any subject's residual correlation matrix."""
    for index in model.correlated_rows():
        for some in pieces(index.shape[1], len(index) ** 2):
            R = model.R_blocks(theta, index[:, some]).transpose(2, 0, 1)
            try:
                np.linalg.cholesky(R * (1 - least * np.eye(len(index))))
            except np.linalg.LinAlgError:
                return True
    return False


def _has_no_error(best: Minimum, variance: float) -> bool:
    """Whether a tiny residual variance is on its way to zero, and takes the likelihood or a standard error with it."""
    point, own = best.point, best.point.plan.model.R_variances
    theta = point.theta[own]
    floored = theta < 100 * FLOOR * variance
    if floored.any() and (not best.converged or (point.gradient[own] * theta > 0.1)[floored].any()):
        return True
    unmeasured = theta**2 * point.expected[own, own] < 0.01  # about the degrees of freedom that it rests on
    exact = eigen(point.full.K[point.plan.q :, point.plan.q :])[0][0] < 1e-6 * variance
    return bool(exact and (unmeasured & (theta < 1e-7 * variance)).any())


def _no_error_message(model: Model, theta: Array) -> str:
    places = [
        " and ".join([f"{model.residual.options.by} = {label}"] * bool(label) + [f"time {p.term}"] * bool(p.term))
        for label, structure in model.residual.strata
        for p in structure.parameters[: structure.n_variances]
    ]
    if place := places[int(theta[model.R_variances].argmin())]:
        return (
            f"The model reproduces the response exactly for {place}, so the residual variance there is zero. If those "
            "rows are equal by definition, as a change score is at baseline, `filter` them out. If they are few, use "
            "fewer variances."
        )
    return (
        "The model reproduces the response exactly, so there is no residual variance to test against. Drop a term; or, "
        "if the response is constant within groups, keep one row for each group and drop that random term."
    )
