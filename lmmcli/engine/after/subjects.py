"""How far each subject lies from the fit, and how much deleting it would change beta.

Small subjects are handled as stacks of their own blocks of V and P. A large one gets a plan of its own instead, so
that nothing of the size of its rows squared is formed.
"""

from collections.abc import Iterator

import numpy as np

from lmmcli.arrays import Array, chunk, groups_by_size
from lmmcli.engine.after.rows import Projector
from lmmcli.engine.likelihood.likelihood import Point
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.plan.split import split_at

_DENSE = 200  # rows of a subject, past which a plan of its own is cheaper than its blocks


def _batches(codes: Array, size: int, largest: int) -> Iterator[Array]:
    """(k, m) rows of subjects, a cacheful at a time; those above `largest` rows come singly."""
    for index in groups_by_size(codes, size):
        step = max(1, chunk() // len(index) ** 2) if len(index) <= largest else 1
        for start in range(0, index.shape[1], step):
            yield index[:, start : start + step]


def mahalanobis(projector: Projector, codes: Array, size: int) -> Array:
    """x_i' V_ii^-1 x_i, for the marginal residuals x_i of each subject."""
    model, theta, x = projector.model, projector.fit.theta, projector.marginal
    result, largest = np.zeros(size), _DENSE * (2 if projector.plan.crossed else 1)
    for index in _batches(codes, size, largest):
        if len(index) <= largest:
            own = x[index.T][:, :, None]
            distance = (own * np.linalg.solve(model.V_blocks(theta, index).transpose(2, 0, 1), own)).sum(axis=(1, 2))
        else:
            rows = index[:, 0]
            plan = Plan(model.take(rows, alone=True))
            y = x[rows] if model.root is None else x[rows] / model.root[rows]
            distance = np.array(Point(plan, plan.load(y), theta, reml=False).distance)
        result[codes[index[0]]] = distance
    return result


def cooks_distance(projector: Projector, codes: Array, size: int) -> Array:
    """d' Phi^-1 d / p, with d the change in beta on deleting each subject at fixed theta.

    It is NaN for a subject without which beta cannot be estimated.
    """
    fit, largest = projector.fit, max(_DENSE, min(projector.plan.c, 7 * _DENSE))
    change = np.full((size, fit.model.p), np.nan)
    small = []
    for index in _batches(codes, size, largest):
        if len(index) <= largest:
            small.append(index)
        else:
            change[codes[index[0]]] = _deletion(projector, index[:, 0])
    while small:
        held = np.cumsum([len(index) * index.size for index in small])
        count = max(1, int(np.searchsorted(held, chunk(40))))
        for index, P in zip(small[:count], projector.blocks(small[:count])):
            unit = np.sqrt(fit.theta[fit.model.first_R + fit.model.residual.variance[index.T]])
            P = P.transpose(2, 0, 1) * unit[:, None] * unit[:, :, None]
            regular = np.linalg.eigvalsh(P)[:, 0] > 1e-12
            rows, unit = index.T[regular], unit[regular]
            solved = np.linalg.solve(P[regular], (projector.a[rows] * unit)[:, :, None])[:, :, 0] * unit
            change[codes[rows[:, 0]]] = np.einsum("pmk,mk->mp", projector.F[:, rows], solved)
        del small[:count]
    return (change @ np.linalg.inv(fit.Phi) * change).sum(axis=1) / fit.model.p


def _deletion(projector: Projector, rows: Array) -> Array:
    """Take the blocks that these rows touch out of W'SW, put back their other rows, and solve again."""
    fit, point, plan = projector.fit, projector.point, projector.plan
    blocks, q, c = plan.split.blocks, plan.q, plan.c
    touched = np.isin(blocks, blocks[rows], kind="table").nonzero()[0]
    C = point.C.copy()
    for sign, part in ((-1, touched), (1, np.setdiff1d(touched, rows))):
        if len(part):
            model = fit.model.take(part)
            own = Plan(model, split_at(model, blocks[part], plan.split.inner)._replace(sparse=plan.split.sparse))
            C += sign * own.cross_product(own.load(fit.residuals[part]), fit.theta)[0]
    M = point.root.inward(C) if point.root else C
    M[np.arange(q), np.arange(q)] += 1
    try:
        if (np.linalg.cholesky(M[:c, :c]).diagonal() > 1e-5 * point.factor.diagonal()).all():
            return point.b[q:] - np.linalg.solve(M[:c, :c], M[c, :c])[q:]
    except np.linalg.LinAlgError:
        pass
    return np.full(c - q, np.nan)
