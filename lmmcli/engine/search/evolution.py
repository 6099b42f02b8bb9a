"""A global search, which `optimizer: differential-evolution` asks for."""

from collections.abc import Callable

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.linear import Covariances
from lmmcli.engine.search.objective import Objective
from lmmcli.engine.space import Space

_LOG_VARIANCES = (-9.0, 2.0)  # that the global search covers, relative to the least-squares variance
_LARGEST_CORRELATION = 0.98  # likewise
_REACH = {"sd": 2.0, "loading": 2.0, "range": 6.0, "exponent": 3.0, "ratio": 3.0}  # either side of 0, in theta
_GENERATIONS = 40
_POPULATION = 100  # in all, for models with many parameters
_SETTLED = 0.01  # the SD of -2l over the population at which Newton can take over
_INFEASIBLE = 1e100  # stands for -2l where there is no covariance matrix


def evolve(objective: Callable[[Array], Objective], space: Space, variance: float, seed: int) -> Array:
    """The best theta of a search by differential evolution (Storn and Price), over log variances and correlations."""
    from scipy.optimize import differential_evolution

    reach = np.array([_REACH.get(parameter.kind, _LARGEST_CORRELATION) for parameter in space.parameters])
    lower = np.where(space.is_variance, _LOG_VARIANCES[0], np.maximum(space.lower, -reach))
    upper = np.where(space.is_variance, _LOG_VARIANCES[1], np.minimum(space.upper, reach))

    def theta_of(x: Array) -> Array:
        theta = np.where(space.is_variance, variance * np.exp(x), x * np.where(space.degree == 1, np.sqrt(variance), 1))
        for structure, where in space.leaves():
            if isinstance(structure, Covariances):
                theta[where][structure.n_variances :] *= structure.products_of_sds(theta[where])
        return space.with_held(space.nearest(theta * space.scales))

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
        x0=np.where(space.is_variance, -1.0, 0.0).clip(lower, upper),
    )
    return theta_of(found.x)
