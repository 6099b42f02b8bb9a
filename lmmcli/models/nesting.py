"""Whether one model is a special case of another, decided from the models and not from how they are written."""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array, groups_by_size
from lmmcli.engine import Model
from lmmcli.models.fitted import Fitted

_SPANNED = 1e-8  # of an offset may lie outside the span of X, from rounding
_PAIRS = 20_000  # of rows, for each grouping: enough to meet every parameter many times

# For matching a V whose variances are about 1.
_UNEVENNESS = 0.2  # the share by which correlations, ranges and the like are made to differ
_MOST_STEPS = 60
_LONGEST_STEP = 0.25  # in any parameter, so that a correlation does not leap out of its range
_SETTLED = 1e-10
_SMALLEST_VARIANCE = 1e-9  # a square root of it is taken
_FLAT = 1e-12  # of the largest singular value: the pairs do not decide such a direction
_MATCHED = 1e-6


def fixed_within(smaller: Fitted, larger: Fitted) -> Array | None:
    """The smaller model's X in terms of the larger's, or None if its means are not among the larger's."""
    shift = smaller.offset - larger.offset
    if shift.any():
        outside = shift - larger.model.predict(larger.model.project(shift))
        if np.abs(outside).max() > _SPANNED * np.abs(shift).max():
            return None
    return larger.design.overlap(smaller.design)


def covariance_within(smaller: Model, larger: Model) -> bool:
    """Whether the larger model can match typical Vs of the smaller, on pairs of rows that either links."""
    pairs = np.hstack(list(_linked_pairs([smaller, larger], np.random.default_rng(0))))
    for sign in (1, -1):
        target = smaller.V_blocks(_typical(smaller, sign), pairs)
        if not any(_can_match(larger, start, target, pairs) for start in _starts(larger)):
            return False
    return True


def _typical(model: Model, sign: int) -> Array:
    """A theta in which no two parameters are alike, or `antedependence` would pass for `ar1`.

    With a sign of -1, correlations are negative where they may be, and so are ARMA coefficients and the second loading.
    """
    space = model.space
    theta = space.typical(1.0, sign)
    kinds = np.array([parameter.kind for parameter in space.parameters])
    shifts = _UNEVENNESS * np.sin(1.0 + np.arange(space.size))
    is_correlation = kinds == "correlation"
    theta[is_correlation] *= np.abs(theta[is_correlation]) ** np.abs(shifts[is_correlation])
    theta += shifts * (kinds == "range")
    theta *= 1 + shifts * np.isin(kinds, ["coefficient", "exponent"])
    theta[kinds == "coefficient"] *= sign
    theta[np.flatnonzero(kinds == "loading")[1:2]] *= sign
    return space.with_held(theta)


def _starts(model: Model) -> Iterator[Array]:
    yield _typical(model, 1)
    yield _typical(model, -1)
    space = model.space
    is_range = space.is_of_kind("range")
    if is_range.any():  # a kernel nears independence too slowly for steps to get there
        yield space.with_held(np.where(is_range, space.lower, _typical(model, 1)))


def _can_match(model: Model, start: Array, target: Array, pairs: Array) -> bool:
    """Gauss-Newton steps towards the target, which count only if they end within the parameter space."""
    space = model.space
    theta = start
    try:
        for _ in range(1 if space.linear else _MOST_STEPS):
            step = _step(model, theta, target, pairs)
            theta = (theta + step).clip(space.lower, space.upper)
            theta[space.open_variances] = np.maximum(theta[space.open_variances], _SMALLEST_VARIANCE)
            if np.abs(step).max() < _SETTLED:
                break
        matches = np.abs(model.V_blocks(theta, pairs) - target).max() < _MATCHED
    except np.linalg.LinAlgError:  # the steps left the parameter space
        return False
    return matches and all(part.eigenvalues(theta)[0] > -_MATCHED for part in space.G_parts)


def _step(model: Model, theta: Array, target: Array, pairs: Array) -> Array:
    """A parameter that it would push beyond its bound stays there, so that the others make up for it."""
    space = model.space
    misses = (target - model.V_blocks(theta, pairs)).ravel()
    all_slopes = model.V_derivatives(theta, pairs).reshape(space.size, -1)
    free = ~space.is_held
    while True:
        slopes = all_slopes * free[:, None]
        step, *_ = np.linalg.lstsq(slopes @ slopes.T, slopes @ misses, rcond=_FLAT)
        step *= free
        is_blocked = np.where(step < 0, theta <= space.lower, theta >= space.upper) & (step != 0)
        if not is_blocked.any():
            break
        free &= ~is_blocked
    length = np.abs(step).max()
    if not space.linear and length > _LONGEST_STEP:
        step *= _LONGEST_STEP / length
    return step


def _linked_pairs(models: list[Model], rng: np.random.Generator) -> Iterator[Array]:
    """Return (2, pairs) rows: some at random, then all pairs in each group where those are few, else a sample."""
    n = models[0].n
    rows = rng.permutation(n)[:_PAIRS]
    yield np.stack([rows, np.roll(rows, 1)])
    groupings = [(effect.codes, effect.size) for model in models for effect in model.effects]
    groupings += [model.residual.subject for model in models if model.residual.subject]
    for codes, size in groupings:
        for index in groups_by_size(codes, size):
            k, m = index.shape
            if k == 1:
                continue
            count = _PAIRS * index.size // n + 10
            if m * k * (k - 1) // 2 <= count:
                yield index[np.array(np.triu_indices(k, 1))].reshape(2, -1)
            else:
                first = rng.integers(k, size=count)
                second = (first + rng.integers(1, k, count)) % k
                yield index[np.array([first, second]), rng.integers(m, size=count)]
