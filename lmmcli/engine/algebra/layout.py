"""Where M differs from zero, and in which order it is eliminated, for a sparse factor."""

from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine.algebra.fronts import Front, Fronts
from lmmcli.engine.algebra.sparsity import Sparsity
from lmmcli.engine.model import Model

DENSEST = 0.15  # the share of M's entries past which it is sure to fill in
FEWEST_SPARSE_COLUMNS = 300  # a smaller M is quick when dense, and then gives exact second derivatives


class Fill(NamedTuple):
    """What the planner measures."""

    sparsity: Sparsity
    fronts: Fronts


def level_count(effect: RandomEffect) -> int:
    """Return the number of the effect's levels in a sparse factor, where each animal of a pedigree is one."""
    return len(effect.kinship.relationship.labels) if effect.kinship else len(effect.levels)


def level_numbers(effect: RandomEffect) -> Array:
    return effect.kinship.positions[effect.codes] if effect.kinship else effect.level_numbers()


def _precision(effect: RandomEffect) -> Any:
    """The inverse of the correlations between its levels."""
    from scipy import sparse

    if effect.kinship:
        return effect.kinship.pedigree.precision
    return sparse.eye_array(len(effect.levels), format="csr")


def measure_sparsity(model: Model, outer: list[int], blocks: Array) -> Sparsity:
    """Two levels are linked if a block has both, or a pedigree links them. So are then all their columns."""
    from scipy import sparse

    effects = [model.effects[i] for i in outer]
    starts = np.cumsum([0, *map(level_count, effects)])
    inside = [effect.z.any(axis=0) for effect in effects]
    block = np.concatenate([blocks[rows] for rows in inside])
    level = np.concatenate([start + level_numbers(e)[rows] for e, start, rows in zip(effects, starts, inside)])
    incidence = sparse.csr_array((np.ones(len(block), bool), (block, level)), shape=(blocks.max() + 1, starts[-1]))
    links = incidence.T.tocsr() @ incidence + sparse.block_diag([_precision(e) != 0 for e in effects], format="csr")
    if all(len(effect.names) == 1 for effect in effects):
        return Sparsity(links)
    levels = [np.tile(np.arange(start, stop), len(e.names)) for e, start, stop in zip(effects, starts, starts[1:])]
    level_of_column = np.concatenate(levels)
    return Sparsity(links[level_of_column][:, level_of_column])


def measure_fill(model: Model, outer: list[int], blocks: Array, densest: float = 1.0) -> Fill | None:
    """Return the places and fronts of M, or None if it has more than this share of its entries from the start."""
    sparsity = measure_sparsity(model, outer, blocks)
    return Fill(sparsity, Fronts(sparsity)) if sparsity.size <= densest * sparsity.q**2 else None


class SparseLayout:
    """`prior` holds the values of the identity, or of a pedigree's inverse, that M adds to its Z2 block.

    For each effect, `prior_places` has the places of that inverse's entries, for each entry of G: (entries, places).
    """

    def __init__(self, model: Model, outer: list[int], fill: Fill) -> None:
        self.sparsity = sparsity = fill.sparsity
        self.fronts: list[Front] = fill.fronts.build()
        self.diagonal = np.flatnonzero(sparsity.rows == sparsity.columns)
        self.prior = np.zeros(sparsity.size)
        self.prior_log_det = 0.0
        self.prior_places: dict[int, Array] = {}
        start = 0
        for i in outer:
            effect, G = model.effects[i], model.G_parts[i].whole
            precision = _precision(effect).tocoo()
            firsts = start + level_count(effect) * np.arange(len(effect.names))[:, None]
            places = sparsity.find(firsts[G.rows] + precision.row, firsts[G.columns] + precision.col)
            self.prior[places[G.rows == G.columns]] = precision.data
            self.prior_places[i] = places
            if effect.kinship:
                self.prior_log_det -= len(effect.names) * effect.kinship.pedigree.log_det
            start += level_count(effect) * len(effect.names)
