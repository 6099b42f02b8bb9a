"""Least squares on [X, Z], with the random columns taken as fixed, and without a dense Z."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from lmmcli import limits
from lmmcli.arrays import Array, is_nested
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine.algebra.split import Split, crossed_width, has_relatives, split_at, too_large
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.model import Model

_NEW_SQUARES = 1e-10  # of a column's sum of squares must be new. A cross-product resolves no less
_BYTES_PER_ENTRY = 64  # of the dense cross-product of Z2, with its copies
_FEW_COLUMNS = 50  # of Z2, which are always stored densely
_SPARSE_SHARE = 0.2  # of Z2's columns that a block may touch, for sparse storage to pay


def least_squares(model: Model, effects: Sequence[RandomEffect], y: Array) -> tuple[float, int]:
    """The residual sum of squares and the rank, for effects of one column each and a diagonal R with one variance.

    Compression projects out the grouping with the most columns. What it leaves is the cross-product of the rest.
    """
    model = model.with_effects(_without_repeats(effects))
    plan = Plan(model, _split_at_widest(model))
    C = plan.load(y).remainder[0]
    lengths = np.ones(plan.c)  # X is orthonormal already
    if plan.crossed:
        squares = plan.crossed.squared_lengths()
        lengths[: plan.q] = np.sqrt(np.where(squares > 0, squares, 1))
    scaled = C[:-1, :-1] / lengths / lengths[:, None]
    if scaled.diagonal().max(initial=0) < _NEW_SQUARES:
        return float(C[-1, -1]), plan.rotation.N
    factor, pivots, rank, _ = lapack.dpstrf(scaled, tol=_NEW_SQUARES, lower=1)
    independent = pivots[:rank] - 1
    explained = solve_triangular(factor[:rank, :rank], (C[-1, :-1] / lengths)[independent], lower=True)
    return float(C[-1, -1] - explained @ explained), plan.rotation.N + int(rank)


def _without_repeats(effects: Sequence[RandomEffect]) -> list[RandomEffect]:
    """A column adds nothing beside the same column in a grouping that is nested in its own."""
    needed: list[RandomEffect] = []
    for effect in sorted(effects, key=lambda effect: -effect.size):
        finer = (other for other in needed if not other.kinship and is_nested(other.codes, other.size, effect.codes))
        if not any(np.array_equal(other.z, effect.z) for other in finer):
            needed.append(effect)
    return needed


def _split_at_widest(model: Model) -> Split:
    by_grouping: dict[object, list[int]] = {}
    for i, effect in enumerate(model.effects):
        if not effect.kinship:
            by_grouping.setdefault(frozenset(effect.term.group), []).append(i)
    inner = max(by_grouping.values(), key=lambda effects: crossed_width(model, effects), default=[])
    split = split_at(model, model.effects[inner[0]].codes if inner else np.arange(model.n), inner)
    q = crossed_width(model, split.outer)
    if (memory := _BYTES_PER_ENTRY * q * q) > limits.ENGINE_BYTES:
        raise too_large(model, split, memory, crossing_is_cause=True)
    entries_per_block = np.bincount(split.blocks).mean() * len(split.outer)
    pays = q > _FEW_COLUMNS and entries_per_block < _SPARSE_SHARE * q
    return split._replace(sparse=bool(pays) and not has_relatives(model))
