"""Fit a plan to a response: choose starts and run an optimizer."""

from functools import partial
from typing import Literal

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.fit import Fit, uninformed
from lmmcli.engine.likelihood.information import Derivatives
from lmmcli.engine.model import Model
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.search.chart import semidefinite
from lmmcli.engine.search.newton import Minimum, Objective, is_wide, minimise, residual_variance
from lmmcli.engine.search.starts import evolve, other_starts
from lmmcli.engine.search.verdict import FLOOR, require_optimum
from lmmcli.errors import FitError
from lmmcli.linalg import eigen, positive_inverse

Optimizer = Literal["newton", "fisher", "mivque", "differential-evolution"]


def fit_plan(
    plan: Plan, y: Array, reml: bool, start: Array | None = None, optimizer: Optimizer = "newton", seed: int = 1
) -> Fit:
    """Raises FitError if there is no optimum. `start` is a theta that is thought to be near it."""
    model = plan.model
    beta, residuals = _least_squares(model, y)
    weighted = model.weighted(residuals)
    variance = float(weighted @ weighted) / (model.n - model.p)
    objective = partial(Derivatives, plan, plan.load(residuals), reml=reml)
    with np.errstate(all="ignore"):
        try:
            point = None
            if reml not in plan.unidentified:
                point = objective(model.start(variance))
                flat = _flat_directions(point, variance)
                if len(flat) and not model.linear:  # it may be flat only because all variances start equal
                    point = objective(model.typical(variance))
                    flat = _flat_directions(point, variance)
                plan.unidentified[reml] = flat
            if optimizer == "mivque":
                return Fit(_mivque(objective, model, variance), beta, residuals, optimal=False)
            if optimizer == "differential-evolution":
                start = evolve(objective, model, variance, seed)
            best = _search(objective, model, variance, start, point, optimizer, plan.unidentified[reml])
            best = _realign(best, residuals, variance)
        except np.linalg.LinAlgError:
            raise FitError("The fit failed: the covariance matrix became singular. Simplify the model.") from None
    require_optimum(best, variance)
    return Fit(best, beta, residuals)


def _least_squares(model: Model, y: Array) -> tuple[Array, Array]:
    """Working on these residuals instead of y keeps an offset or a strong trend from costing precision."""
    beta = model.inner(y)
    residuals = y - model.predict(beta)
    total, left = float(y @ y), float(residuals @ residuals)
    if left < 1e-6 * total:
        correction = model.inner(residuals)
        beta, residuals = beta + correction, residuals - model.predict(correction)
        left = float(residuals @ residuals)
        if left <= max(1e-28 * total, 1e-20 * y.var() * len(y)):
            raise FitError(
                "The fixed effects reproduce the response exactly, so there is no error to test against. "
                "Check that no predictor is computed from the response.",
                "perfect_fit",
            )
    if not 1e-60 < left / len(y) < 1e60:
        raise FitError("The response's values are too large or too small to work with. Rescale it.", "bad_response")
    return beta, residuals


def _flat_directions(point: Derivatives, variance: float) -> Array:
    """What no response can identify: the information's null space at a harmless theta, in units of the variance."""
    size = variance**point.plan.model.scales
    for screen in [True, False][not is_wide(point) :]:  # a regular average information proves the expected one regular
        information = (point.average if screen else point.expected) * size * size[:, None]
        alone = information.diagonal() < 1e-9
        scale = ~alone / np.sqrt(np.where(alone, 1, information.diagonal()))
        values, vectors = eigen(information * scale * scale[:, None] + np.diag(alone))
        if values[0] > 1e-10 and not alone.any():
            return np.zeros((0, len(size)))
    flat = vectors[:, values <= 1e-10].T
    return np.concatenate([np.eye(len(size))[alone], np.where(np.abs(flat) > 1e-6, flat, 0) * scale])


def _search(
    objective: Objective,
    model: Model,
    variance: float,
    start: Array | None,
    cold: Derivatives | None,
    optimizer: Optimizer,
    flat: Array,
) -> Minimum:
    held = uninformed(flat)

    def descend(start: Array | Derivatives) -> Minimum:
        point = start if isinstance(start, Derivatives) else objective(start)
        return minimise(objective, point, FLOOR * variance, held, fisher=optimizer == "fisher")

    def attempt(best: Minimum | None, start: Array) -> Minimum | None:
        try:
            found = descend(start)
        except np.linalg.LinAlgError:
            return best
        return _better(best, found) if best else found

    best = None if start is None else attempt(None, start)
    if not (best and best.converged) or optimizer == "differential-evolution":
        found = descend(cold or model.start(variance))
        best = _better(best, found) if best else found
    if len(flat) and not best.converged:  # where R can do a G's work, it may have gone singular to make room for it
        theta = model.start(variance)
        theta[: model.first_R] = 0
        best = attempt(best, theta) or best
    for other in other_starts(best, variance):
        best = attempt(best, other) or best
    return best


def _better(best: Minimum, found: Minimum) -> Minimum:
    margin = 1e-7 + 10 * best.point.noise
    gain = best.point.value - found.point.value
    wins = gain > margin or (gain > -margin and found.converged and not best.converged)
    return found._replace(iterations=best.iterations + found.iterations) if wins else best


def _realign(best: Minimum, residuals: Array, variance: float) -> Minimum:
    """Where a G dwarfs the residual, turn its columns to its eigenvectors and go on from there.

    Otherwise the information about its large direction is lost in the rounding error of that about its small one.
    """
    for _ in range(3):
        point, model = best.point, best.point.plan.model
        theta, effects = point.theta.copy(), list(model.effects)
        for i, (structure, where) in enumerate(model.G_parts):
            if np.abs(theta[where][structure.size :]).max(initial=0) > 1e3 * residual_variance(point):
                d, U = eigen(structure.matrix(theta[where]))
                if d[0] < 1e-3 * d[-1] and np.abs(U).max(axis=0).min() < 1 - 1e-6:
                    effects[i], theta[where] = effects[i].rotated(U), structure.nearest(np.diag(np.maximum(d, 0)))
        if (theta == point.theta).all() or len(point.plan.unidentified[point.reml]):
            break
        plan = Plan(model.with_effects(effects))
        plan.unidentified = {point.reml: point.plan.unidentified[point.reml]}
        objective = partial(Derivatives, plan, plan.load(residuals), reml=point.reml)
        found = minimise(objective, objective(theta), FLOOR * variance, np.zeros(model.size, bool))
        best = found._replace(iterations=best.iterations + found.iterations)
    return best


def _mivque(objective: Objective, model: Model, variance: float) -> Minimum:
    """MIVQUE(0) is one REML scoring step from G = 0 and R = I. Negative variances are set to zero."""
    theta = model.start(variance)
    theta[: model.first_R] = 0
    at = objective(theta)
    at = Derivatives(at.plan, at.data, theta, reml=True)
    theta = theta - positive_inverse(at.expected) @ at.gradient
    for part in model.G_parts:
        theta[part.where] = semidefinite(part, theta)
    for structure, where in model.R_parts:
        theta[where][structure.n_variances :].clip(*structure.link_bounds(), out=theta[where][structure.n_variances :])
    try:
        if theta[model.R_variances].min() > 0:
            return Minimum(objective(theta), 0, True)
    except np.linalg.LinAlgError:
        pass
    raise FitError("The MIVQUE estimate of R is not a covariance matrix. Use `optimizer: newton`.")
