"""Starts for a search beyond the nearest optimum."""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.structures import AutoRegressive
from lmmcli.engine.model import Model
from lmmcli.engine.search.chart import semidefinite
from lmmcli.engine.search.newton import Minimum, Objective, residual_variance
from lmmcli.linalg import eigen

_STARTS = 6  # about one such fit in 1,000 has a better optimum than the first that is found


def other_starts(best: Minimum, variance: float) -> Iterator[Array]:
    """Further starts, where a second optimum is plausible.

    That is where a singular G has few groups for its size, or a G competes with an autoregressive R for few rows.
    """
    point, model = best.point, best.point.plan.model
    if model.effects and isinstance(model.R_parts[0].structure, AutoRegressive) and model.n < 2000:
        theta = model.start(variance)
        theta[: model.first_R] /= 100
        for _, where in model.R_parts:
            theta[where.stop - 1] **= 0.03  # from 0.4 to 0.97, at the usual lag
        yield theta
    doubtful = []
    for effect, (structure, where) in zip(model.effects, model.G_parts):
        if structure.size > 1 and len(effect.levels) < 15 * structure.n_parameters:
            d = eigen(structure.matrix(point.theta[where]))[0]
            if d[0] < 1e-8 * max(d[-1], residual_variance(point)) or not best.converged:
                doubtful.append((structure, where))
    if not doubtful:
        return
    rng = np.random.default_rng(0)
    for _ in range(_STARTS):
        theta = model.start(variance)
        for structure, where in doubtful:
            root = rng.normal(size=(structure.size, structure.size))
            theta[where] = structure.nearest(root @ root.T) * variance / structure.size
        yield theta


def evolve(objective: Objective, model: Model, variance: float, seed: int) -> Array:
    """The best theta of a differential-evolution search over log variances and correlations."""
    from scipy.optimize import differential_evolution

    is_variance = np.concatenate([np.arange(s.n_parameters) < s.n_variances for s, _ in model.parts])
    positive = np.concatenate([np.full(s.n_parameters, s.link_bounds()[0] == 0) for s, _ in model.parts])
    bounds = [(-9, 2) if flag else (0 if low else -0.98, 0.98) for flag, low in zip(is_variance, positive)]

    def theta_of(x: Array) -> Array:
        theta = np.where(is_variance, variance * np.exp(x), x)
        for structure, where in model.parts:
            if structure.linear:
                own, other = structure.ends
                theta[where][structure.n_variances :] *= np.sqrt(theta[where][own] * theta[where][other])
        for part in model.G_parts:
            theta[part.where] = semidefinite(part, theta)
        return theta

    def value(x: Array) -> float:
        try:
            return objective(theta_of(x)).value
        except np.linalg.LinAlgError:
            return 1e100

    population = max(2, min(15, 100 // model.size))
    found = differential_evolution(
        value, bounds, maxiter=40, popsize=population, tol=0, atol=0.01, polish=False, seed=seed, x0=-1.0 * is_variance
    )
    return theta_of(found.x)
