"""Further starts for loadings, and for SDs that may be zero.

These often have several optima, as one row or another takes the lead. The best may draw only one start in twelve, even
with many levels, so starts that agree are no reason to skip the others.
"""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.model import Model
from lmmcli.engine.space import Space

_STARTS = 12
_MANY_ROWS, _STARTS_WITH_MANY_ROWS = 2_000, 3
_ROWS_PER_PARAMETER = 20  # with more, the parameters of the other parts of V hardly depend on which optimum it is


def other_factors(model: Model, theta: Array, variance: float) -> Iterator[Array]:
    """Yield random starts, given the best theta so far."""
    space = model.space
    has_sign = space.degree == 1
    if not has_sign.any():
        return
    is_in_doubt = np.ones(space.size, bool)
    if model.n > _ROWS_PER_PARAMETER * space.size:
        for _, where in space.parts:
            is_in_doubt[where] = has_sign[where].any()
    rng = np.random.default_rng(0)
    for _ in range(_STARTS if model.n < _MANY_ROWS else _STARTS_WITH_MANY_ROWS):
        yield np.where(is_in_doubt, _random_start(space, variance, rng), theta)


def _random_start(space: Space, variance: float, rng: np.random.Generator) -> Array:
    is_loading = space.is_of_kind("loading")
    is_correlation = np.array([p.kind == "correlation" and not p.lag for p in space.parameters]) & space.in_G
    theta = space.start(variance)
    spread = np.abs(theta / space.scales)[space.degree == 1].max()
    theta *= np.where(space.degree > 0, rng.lognormal(size=space.size) ** (space.degree / 2), 1)
    theta[is_loading] = spread * space.scales[is_loading] * rng.normal(size=is_loading.sum())
    theta[is_correlation] = rng.uniform(space.lower[is_correlation], space.upper[is_correlation])
    return theta
