"""Least squares on [X, Z], with the random columns taken as fixed, and without a dense Z."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from lmmcli import limits
from lmmcli.arrays import Array, is_nested
from lmmcli.design.random import RandomEffect
from lmmcli.engine.model import Model
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.plan.split import crossed_width, split_at, too_large


def least_squares(model: Model, effects: Sequence[RandomEffect], y: Array) -> tuple[float, int]:
    """The residual sum of squares and the rank, for effects of one column each and a diagonal R with one variance.

    Compression projects out the grouping with the most columns. What it leaves is the cross-product of the rest.
    """
    needed: list[RandomEffect] = []
    for effect in sorted(effects, key=lambda effect: -effect.size):
        if not any(is_nested(f.codes, f.size, effect.codes) and np.array_equal(f.z, effect.z) for f in needed):
            needed.append(effect)
    model = model.with_effects(needed)
    same = [[i for i, other in enumerate(needed) if set(other.term.group) == set(e.term.group)] for e in needed]
    inner = max(same, key=lambda group: crossed_width(model, group), default=[])
    split = split_at(model, needed[inner[0]].codes if inner else np.arange(model.n), inner)
    q = crossed_width(model, split.outer)
    if q > limits.CROSSED_COLUMNS:
        raise too_large(model, split, np.inf)
    plan = Plan(model, split._replace(sparse=q > 50 and np.bincount(split.blocks).mean() * len(split.outer) < q / 5))
    C = plan.load(y).remainder[0]
    lengths = np.ones(plan.c)
    if plan.crossed:
        lengths[:q] = np.sqrt(np.maximum(np.bincount(plan.crossed.Z.indices, plan.crossed.Z.data**2, q), 1e-300))
    scaled = C[:-1, :-1] / lengths / lengths[:, None]
    if scaled.diagonal().max() < 1e-10:
        return float(C[-1, -1]), plan.rotation.N
    factor, pivots, rank, _ = lapack.dpstrf(scaled, tol=1e-10, lower=1)
    explained = solve_triangular(factor[:rank, :rank], (C[-1, :-1] / lengths)[pivots[:rank] - 1], lower=True)
    return float(C[-1, -1] - explained @ explained), plan.rotation.N + int(rank)
