"""Whether one model is a special case of another, decided from the models and not from how they are written."""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array, groups_by_size
from lmmcli.engine import Model
from lmmcli.models.fitted import Fitted

_SPANNED = 1e-8  # of an offset may lie outside the span of X, from rounding
_PAIRS = 20_000  # of rows, for each grouping: enough to meet every parameter many times

# For matching a V whose variances are about 1.
_MOST_STEPS = 60
_LONGEST_STEP = 0.25  # in any parameter, so that a correlation does not leap out of its range
_SETTLED = 1e-10
_SMALLEST_VARIANCE = 1e-9  # a square root of it is taken
_FLAT = 1e-12  # of the largest singular value: the pairs do not decide such a direction
_MATCHED = 1e-6


def fixed_within(smaller: Fitted, larger: Fitted) -> Array | None:
    """The smaller model's X in terms of the larger's, or None if its means are not among the larger's."""
    shift = larger.y - smaller.y  # the difference of their offsets
    if shift.any():
        outside = shift - larger.model.predict(larger.model.project(shift))
        if np.abs(outside).max() > _SPANNED * np.abs(shift).max():
            return None
    return larger.design.overlap(smaller.design)


def covariance_within(smaller: Model, larger: Model) -> bool:
    """Whether the larger model can match typical Vs of the smaller, on pairs of rows that either links."""
    pairs = np.hstack(list(_linked_pairs([smaller, larger], np.random.default_rng(0))))
    targets = (smaller.V_blocks(smaller.space.typical(1.0, sign), pairs) for sign in (1, -1))
    try:
        return all(_can_match(larger, target, pairs) for target in targets)
    except np.linalg.LinAlgError:  # the steps left the parameter space
        return False


def _can_match(model: Model, target: Array, pairs: Array) -> bool:
    """Gauss-Newton steps towards the target, which count only if they end within the parameter space."""
    space = model.space
    theta = space.typical(1.0)
    for _ in range(1 if space.linear else _MOST_STEPS):
        theta = space.with_held(theta)
        misses = (target - model.V_blocks(theta, pairs)).ravel()
        slopes = model.V_derivatives(theta, pairs).reshape(space.size, -1) * ~space.is_held[:, None]
        step, *_ = np.linalg.lstsq(slopes @ slopes.T, slopes @ misses, rcond=_FLAT)
        length = np.abs(step).max()
        if not space.linear and length > _LONGEST_STEP:
            step *= _LONGEST_STEP / length
        theta = np.where(space.in_G, theta + step, (theta + step).clip(space.lower, space.upper))
        theta[space.open_variances] = np.maximum(theta[space.open_variances], _SMALLEST_VARIANCE)
        if length < _SETTLED:
            break
    matches = np.abs(model.V_blocks(theta, pairs) - target).max() < _MATCHED
    return matches and all(part.eigenvalues(theta)[0] > -_MATCHED for part in space.G_parts)


def _linked_pairs(models: list[Model], rng: np.random.Generator) -> Iterator[Array]:
    """(2, pairs) rows: some at random, then all pairs in each group where those are few, and a sample otherwise."""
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
