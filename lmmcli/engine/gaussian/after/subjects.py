"""How far each subject lies from the fit, and how much deleting it would change beta.

Small subjects are handled as stacks of their blocks of V and P. A large one gets a plan of its own instead, so that
nothing of the size of its rows squared is formed.
"""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array, chunk, groups_by_size, is_nested, slices
from lmmcli.engine.algebra.factor import DenseFactor
from lmmcli.engine.algebra.split import Form, has_relatives, split_at
from lmmcli.engine.gaussian.after.rows import Projector
from lmmcli.engine.gaussian.fit import GaussianFit
from lmmcli.engine.gaussian.likelihood.likelihood import Point, Within
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.model import Model

_DENSE = 200  # rows of a subject, past which a plan of its own is cheaper than its blocks
_CHUNKS_OF_P = 40  # that are held at a time, since each batch of blocks costs a pass over all columns of W
_SINGULAR_BLOCK = 1e-12  # an eigenvalue of P_ii, in residual precisions: the subject then fits part of beta alone
_LOST_PIVOT = 1e-5  # of its size with the subject: the same, as a pivot of M shows it


def _batches(codes: Array, size: int, largest: int) -> Iterator[Array]:
    """Yield (k, m) rows of subjects, a cacheful at a time. Those above `largest` rows come singly."""
    for index in groups_by_size(codes, size):
        k, m = index.shape
        for some in slices(m, chunk() // (k * k) if k <= largest else 1):
            yield index[:, some]


def is_independent(model: Model, codes: Array) -> bool:
    """Whether V links no two of these subjects."""
    groupings = [(effect.codes, effect.size) for effect in model.effects]
    if model.residual.subject:
        groupings.append(model.residual.subject)
    return not has_relatives(model) and all(is_nested(*grouping, codes) for grouping in groupings)


def mahalanobis(projector: Projector, codes: Array, size: int) -> Array:
    """x_i' V_ii^-1 x_i, for the marginal residuals x_i of each subject."""
    model, theta, x = projector.model, projector.fit.theta, projector.marginal
    if is_independent(model, codes):  # V_ii^-1 x_i is then the subject's part of P y
        return np.bincount(codes, x * projector.a, size)
    largest = 2 * _DENSE if projector.fit.plan.crossed else _DENSE  # a crossed plan costs more to make
    distances = np.zeros(size)
    for index in _batches(codes, size, largest):
        subjects = codes[index[0]]
        if len(index) <= largest:
            x_i = x[index.T][:, :, None]
            solved = np.linalg.solve(model.V_blocks(theta, index).transpose(2, 0, 1), x_i)
            distances[subjects] = (x_i * solved).sum(axis=(1, 2))
        else:
            rows = index[:, 0]
            plan = Plan(model.take(rows).covariance_only())
            distances[subjects] = Point(plan, plan.load(model.unweighted(x[rows], rows)), theta, reml=False).distance
    return distances


def cooks_distance(projector: Projector, codes: Array, size: int) -> Array:
    """d' Phi^-1 d / p, with d the change in beta on deleting each subject at fixed theta.

    It is NaN for a subject without which beta cannot be estimated.
    """
    fit = projector.fit
    largest = int(np.clip(fit.plan.c, _DENSE, 7 * _DENSE))  # the other way factorises M anew for each subject
    changes = np.full((size, fit.model.p), np.nan)
    small = []
    for index in _batches(codes, size, largest):
        if len(index) <= largest:
            small.append(index)
        else:
            changes[codes[index[0]]] = _change_by_deletion(fit, index[:, 0])
    sds = np.sqrt(fit.model.R_diagonal(fit.theta))
    while small:
        entries = np.cumsum([len(index) * index.size for index in small])
        count = max(1, int(np.searchsorted(entries, chunk(_CHUNKS_OF_P))))
        for index, P in zip(small[:count], projector.blocks(small[:count])):
            changes[codes[index[0]]] = _changes_from_blocks(projector, index.T, P, sds[index.T])
        del small[:count]
    return (changes @ np.linalg.inv(fit.Phi) * changes).sum(axis=1) / fit.model.p


def _changes_from_blocks(projector: Projector, rows: Array, P: Array, sds: Array) -> Array:
    """d = F_i' (P_ii)^-1 (P y)_i, for the (m, k) rows of m subjects."""
    scaled = P.transpose(2, 0, 1) * sds[:, None] * sds[:, :, None]
    regular = np.linalg.eigvalsh(scaled)[:, 0] > _SINGULAR_BLOCK
    rows, sds = rows[regular], sds[regular]
    solved = np.linalg.solve(scaled[regular], (projector.a[rows] * sds)[:, :, None])[:, :, 0] * sds
    changes = np.full((len(regular), projector.model.p), np.nan)
    changes[regular] = np.einsum("pmk,mk->mp", projector.F[:, rows], solved)
    return changes


def _change_by_deletion(fit: GaussianFit, rows: Array) -> Array:
    """Take the blocks that these rows touch out of W'SW, put back their other rows, and solve again."""
    plan, blocks = fit.plan, fit.plan.split.blocks
    if plan.spectrum or not isinstance(fit.point.factor, DenseFactor):
        return _change_by_refit(fit, rows)
    touched = np.isin(blocks, blocks[rows], kind="table").nonzero()[0]
    C = fit.point.within.C - _cross_product(fit, touched)
    if len(others := np.setdiff1d(touched, rows)):
        C += _cross_product(fit, others)
    try:
        factor = DenseFactor(plan.crossed, C, fit.theta)
    except np.linalg.LinAlgError:
        return np.full(fit.model.p, np.nan)
    if (factor.pivots <= _LOST_PIVOT * fit.point.factor.pivots).any():
        return np.full(fit.model.p, np.nan)
    return fit.point.beta - factor.solve().b[plan.q :]


def _change_by_refit(fit: GaussianFit, rows: Array) -> Array:
    """Give the other rows a plan of their own, where the factor has no whole C to take these rows out of."""
    others = np.delete(np.arange(fit.model.n), rows)
    if not len(others):
        return np.full(fit.model.p, np.nan)
    plan = Plan(fit.model.take(others))
    try:
        point = Point(plan, plan.load(fit.residuals[others]), fit.theta, reml=True)
    except np.linalg.LinAlgError:
        return np.full(fit.model.p, np.nan)
    if (point.factor.of_P.Phi.diagonal() * _LOST_PIVOT**2 > fit.Phi.diagonal()).any():
        return np.full(fit.model.p, np.nan)
    return fit.point.beta - point.beta


def _cross_product(fit: GaussianFit, rows: Array) -> Array:
    """[W, y]' S [W, y], as it would be if these rows were all."""
    split, model = fit.plan.split, fit.model.take(rows)
    form: Form = "markov" if fit.plan.series else "stacked"
    plan = Plan(model, split_at(model, split.blocks[rows], split.inner)._replace(sparse=split.sparse, form=form))
    return Within(plan, plan.load(fit.residuals[rows]), fit.theta).C
