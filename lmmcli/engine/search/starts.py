"""Starts for a search beyond the nearest optimum."""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.linear import Covariances, Entrywise
from lmmcli.engine.model import Model
from lmmcli.engine.search.newton import Minimum, Objective
from lmmcli.engine.space import Space

# A second optimum needs few data. These counts are well above any at which simulations have shown one.
_FEW_ROWS = 150  # residual df, for the shape of one structure
_FEW_ROWS_BESIDE_G = 2_000  # rows, for telling a G from a correlated R
_FEW_ROWS_FOR_VARIANCE = 25  # rows that have a variance of their own
_MOST_VARIANCES = 12  # each costs a search or two, and among many no single one decides the fit
_SMALL = 0.01  # of a variance's usual start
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
    yield from _other_shapes(best, variance)
    yield from _other_variances(model, variance)
    yield from _for_singular_G(best, variance)


def _other_shapes(best: Minimum, variance: float) -> Iterator[Array]:
    """Each parameter's `other_starts`, taken by all such parameters at once.

    The first of those lets R do the work of a random term. The others are for few data, and for an estimate on its
    bound: at a correlation of zero, only the shortest lags give the likelihood a slope.
    """
    model = best.point.plan.model
    space = model.space
    ladders = {i: parameter.other_starts for i, parameter in enumerate(space.parameters) if parameter.other_starts}
    if not ladders:
        return

    def at_rung(rung: int) -> Array:
        theta = space.start(variance)
        for i, ladder in ladders.items():
            theta[i] = ladder[rung % len(ladder)]
        return theta

    if model.effects and model.n < _FEW_ROWS_BESIDE_G:
        yield space.with_G_scaled(at_rung(0), _SMALL)
    on_bound = any(best.point.theta[i] == space.lower[i] for i in ladders)
    if model.n - model.p < _FEW_ROWS or on_bound or not best.converged:
        yield from map(at_rung, range(max(map(len, ladders.values()))))


def _other_variances(model: Model, variance: float) -> Iterator[Array]:
    """A few rows with a variance of their own may be taken as the precise ones, or as the noisy ones."""
    groups, space = model.residual.variance_groups, model.space
    if groups is None or groups.size > _MOST_VARIANCES:
        return
    if model.residual.subject or np.bincount(groups.codes).min() > _FEW_ROWS_FOR_VARIANCE:
        return
    for position in space.open_variances:
        theta = space.start(variance)
        theta[position] *= _SMALL
        yield theta
        if model.effects:
            yield space.with_G_scaled(theta, _SMALL**2)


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
