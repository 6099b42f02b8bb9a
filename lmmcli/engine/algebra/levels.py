"""What predictions need for each level of a random effect. Related levels are all those of their matrix K."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine.algebra.block_factor import BlockInverse
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.algebra.factor import Inverse
from lmmcli.engine.algebra.sparse_factor import SparseInverse


def level_scores(effect: RandomEffect, z: Array, values: Array) -> Array:
    """Return Z' values for each level, (columns, levels). For related levels it is K Z' values."""
    scores = np.array([np.bincount(effect.codes, column * values, effect.size)[effect.levels] for column in z])
    if kinship := effect.kinship:
        on_all_levels = np.zeros((len(kinship.relationship.labels), len(scores)))
        on_all_levels[kinship.with_data] = scores.T
        return kinship.relationship.times(on_all_levels).T
    return scores


def crossed_level_blocks(
    crossed: Crossed, i: int, effect: RandomEffect, inverse: Inverse | SparseInverse | BlockInverse
) -> Array:
    """Return the (columns, columns, levels) blocks of T, or of K T K, for the crossed effect at position i."""
    if isinstance(inverse, SparseInverse):
        return inverse.level_blocks(i, effect.level_variances())
    term = crossed.terms[i]
    columns = np.arange(term.columns.start, term.columns.stop).reshape(-1, term.n_levels)
    if not effect.kinship:
        if isinstance(inverse, BlockInverse):
            return inverse.level_blocks(crossed, i)
        return inverse.T_entries(columns[:, None], columns)
    B = effect.kinship.root
    if isinstance(inverse, Inverse):
        return np.array(
            [[(B @ inverse.T_entries(one[:, None], other) * B).sum(axis=1) for other in columns] for one in columns]
        )
    blocks = []
    for one in columns:
        spread = np.zeros((crossed.q, len(B)))
        spread[one] = B.T
        blocks.append((inverse.T_times(spread)[columns] * B.T).sum(axis=1))
    return np.array(blocks)
