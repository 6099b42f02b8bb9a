"""Starts for a search beyond the nearest optimum."""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.linear import Covariances, Entrywise
from lmmcli.engine.model import Model
from lmmcli.engine.search.newton import Minimum, Objective
from lmmcli.engine.space import Space

_FEW_ROWS = 2_000  # with more, a G and a correlated R are told apart well enough to have one optimum
_SMALL_G = 0.01  # of its usual start
_FEW_GROUPS = 15  # for each parameter of a G. With more, no second optimum has been seen
_SINGULAR = 1e-8  # of the largest variance
_RANDOM_STARTS = 6  # about one such fit in 1,000 has a better optimum than the first that is found

_LOG_VARIANCES = (-9.0, 2.0)  # that the global search covers, relative to the least-squares variance
_LARGEST_CORRELATION = 0.98  # likewise
_GENERATIONS = 40
_POPULATION = 100  # in all, for models with many parameters
_SETTLED = 0.01  # the SD of -2l over the population at which Newton can take over
_INFEASIBLE = 1e100  # stands for -2l where there is no covariance matrix


def other_starts(best: Minimum, variance: float) -> Iterator[Array]:
    """Further starts, where a second optimum is plausible."""
    model = best.point.plan.model
    yield from _with_R_in_place_of_G(model, variance)
    yield from _for_singular_G(best, variance)


def _with_R_in_place_of_G(model: Model, variance: float) -> Iterator[Array]:
    """Correlations near 1 can do the work of a random term."""
    space = model.space
    movable = {i: parameter.other_starts[0] for i, parameter in enumerate(space.parameters) if parameter.other_starts}
    if model.effects and movable and model.n < _FEW_ROWS:
        theta = space.with_G_scaled(space.start(variance), _SMALL_G)
        theta[list(movable)] = list(movable.values())
        yield theta


def _for_singular_G(best: Minimum, variance: float) -> Iterator[Array]:
    """A singular G with few groups for its size may be better still in another direction."""
    theta, model = best.point.theta, best.point.plan.model
    doubtful = []
    for effect, part in zip(model.effects, model.G_parts):
        structure = part.structure
        has_few_groups = len(effect.levels) < _FEW_GROUPS * len(structure.parameters)
        if isinstance(structure, Entrywise) and structure.size > 1 and has_few_groups:
            d = part.eigenvalues(theta)
            if d[0] < _SINGULAR * max(d[-1], model.space.residual_variance(theta)) or not best.converged:
                doubtful.append((structure, part.where))
    if not doubtful:
        return
    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_STARTS):
        start = model.space.start(variance)
        for structure, where in doubtful:
            root = rng.normal(size=(structure.size, structure.size))
            start[where] = structure.read(root @ root.T) * variance / structure.size
        yield start


def evolve(objective: Objective, space: Space, variance: float, seed: int) -> Array:
    """The best theta of a search by differential evolution (Storn and Price), over log variances and correlations."""
    from scipy.optimize import differential_evolution

    lower = np.where(space.is_variance, _LOG_VARIANCES[0], np.maximum(space.lower, -_LARGEST_CORRELATION))
    upper = np.where(space.is_variance, _LOG_VARIANCES[1], np.minimum(space.upper, _LARGEST_CORRELATION))

    def theta_of(x: Array) -> Array:
        theta = np.where(space.is_variance, variance * np.exp(x), x)
        for structure, where in space.leaves():
            if isinstance(structure, Covariances):
                theta[where][structure.n_variances :] *= structure.products_of_sds(theta[where])
        return space.nearest(theta)

    def value(x: Array) -> float:
        try:
            return objective(theta_of(x)).value
        except np.linalg.LinAlgError:
            return _INFEASIBLE

    found = differential_evolution(
        value,
        list(zip(lower, upper)),
        maxiter=_GENERATIONS,
        popsize=int(np.clip(_POPULATION // space.size, 2, 15)),  # for each parameter; 15 is scipy's default
        tol=0,
        atol=_SETTLED,
        polish=False,
        seed=seed,
        x0=np.where(space.is_variance, -1.0, 0.0),
    )
    return theta_of(found.x)
