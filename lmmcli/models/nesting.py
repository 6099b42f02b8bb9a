"""Whether one model is a special case of another, decided from the models and not from how they are written."""

import numpy as np

from lmmcli.arrays import Array, groups_by_size
from lmmcli.engine.model import Model
from lmmcli.linalg import eigen
from lmmcli.models.fitted import Fitted

_PAIRS = 20_000


def fixed_within(smaller: Fitted, larger: Fitted) -> Array | None:
    """The smaller model's X in terms of the larger's, or None if its means are not among the larger's."""
    overlap = larger.design.overlap(smaller.design)
    shift = larger.y - smaller.y  # the difference of their offsets
    if (
        shift.any()
        and np.abs(shift - larger.model.predict(larger.model.inner(shift))).max() > 1e-8 * np.abs(shift).max()
    ):
        return None
    return overlap


def covariance_within(smaller: Model, larger: Model) -> bool:
    """Whether the larger model can match typical Vs of the smaller, on pairs of rows that either links."""
    index = _linked_pairs([smaller, larger], np.random.default_rng(0))
    return all(_can_match(larger, _entries(smaller, smaller.typical(1.0, sign), index)[0], index) for sign in (1, -1))


def _can_match(model: Model, target: Array, index: Array) -> bool:
    """Gauss-Newton steps towards the target, which count only if they end within the parameter space."""
    theta = model.typical(1.0)
    for _ in range(1 if model.linear else 60):
        values, slopes = _entries(model, theta, index)
        step = np.linalg.lstsq(slopes @ slopes.T, slopes @ (target - values), rcond=1e-12)[0]
        theta = theta + step / (1 if model.linear else max(1, 4 * np.abs(step).max()))
        for structure, where in model.R_parts:
            variances, links = np.split(theta[where], [structure.n_variances])
            variances[:], links[:] = np.maximum(variances, 1e-9), links.clip(*structure.link_bounds())
        if np.abs(step).max() < 1e-10:
            break
    matches = np.abs(_entries(model, theta, index)[0] - target).max() < 1e-6
    return matches and all(eigen(structure.matrix(theta[where]))[0][0] > -1e-6 for structure, where in model.G_parts)


def _linked_pairs(models: list[Model], rng: np.random.Generator) -> Array:
    """(2, pairs) rows: all pairs in each group where those are few, and a sample otherwise."""
    groupings = [(e.codes, e.size) for model in models for e in model.effects]
    groupings += [model.residual.subject for model in models if model.residual.subject]
    n = models[0].n
    pairs = [np.stack([rows := rng.permutation(n)[:_PAIRS], np.roll(rows, 1)])]
    for codes, size in groupings:
        for index in groups_by_size(codes, size):
            (k, m), count = index.shape, _PAIRS * index.size // n + 10
            if k > 1 and k * (k - 1) * m <= 2 * count:
                pairs.append(index[np.array(np.triu_indices(k, 1))].reshape(2, -1))
            elif k > 1:
                first = rng.integers(k, size=count)
                pairs.append(
                    index[np.array([first, (first + rng.integers(1, k, count)) % k]), rng.integers(m, size=count)]
                )
    return np.hstack(pairs)


def _entries(model: Model, theta: Array, index: Array) -> tuple[Array, Array]:
    """The 2 x 2 blocks of V for these pairs, flattened, and their derivatives."""
    slopes = np.zeros((model.size, 4 * index.shape[1]))
    for effect, z, (structure, where) in zip(model.effects, model.z, model.G_parts):
        codes, own = effect.codes[index], z[:, index]
        linked = np.einsum("rij,iam,jbm->rabm", structure.basis, own, own, optimize=True) * (codes[:, None] == codes)
        slopes[where] = linked.reshape(len(linked), -1)
    for (structure, where), flat, a, b in model.R_entries(index):
        slopes[where, flat] = structure.first(theta[where], a, b)
    return model.V_blocks(theta, index).ravel(), slopes
