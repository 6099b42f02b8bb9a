"""Everything that is computed once for a model, whatever its response, its weights and its parameters."""

from copy import copy

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, renumber
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.algebra.groups import GroupedZ
from lmmcli.engine.algebra.layout import DENSEST, FEWEST_SPARSE_COLUMNS, Fill, measure_fill
from lmmcli.engine.algebra.split import Split, crossed_width, too_large
from lmmcli.engine.model import Model
from lmmcli.formula.terms import Variable

# Costs in floating-point operations of a dense product, as in the Gaussian planner.
_COST_OF_ENTRY = 300
_COST_OF_FRONT = 3e6
# Memory.
_BYTES_PER_DENSE_ENTRY = 80
_BYTES_PER_PAIR = 60


class LaplacePlan:
    """The `inner` effects share the grouping with most columns, and are eliminated first. The others are `crossed`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.X = model.X(slice(None))
        self.effects = [GroupedZ(effect.codes, effect.size, effect.z) for effect in model.effects]
        inner = _inner_effects(model)
        self.inner: dict[int, slice] = {}  # the columns of each among those of `blocks`
        self.blocks: GroupedZ | None = None
        if inner:
            ends = np.cumsum([len(model.effects[i].z) for i in inner]).tolist()
            self.inner = {i: slice(end - len(model.effects[i].z), end) for i, end in zip(inner, ends)}
            first = model.effects[inner[0]]
            self.blocks = GroupedZ(first.codes, first.size, np.concatenate([model.effects[i].z for i in inner]))
        self.crossed: Crossed | None = None
        if outer := [i for i in range(len(model.effects)) if i not in inner]:
            from lmmcli.engine.algebra.coupling import Coupling

            split = Split(inner, outer, self.blocks.codes if self.blocks else np.arange(model.n), None)
            self.crossed = Crossed(model, split._replace(fill=_fill_if_cheaper(model, split)))
            self.coupling = Coupling(self.crossed, self.blocks)

    def with_fixed_part_of(self, model: Model) -> "LaplacePlan":
        """Return the plan of a model that has the same random effects, and another X or other held values."""
        plan = copy(self)
        plan.model = model
        plan.X = model.X(slice(None))
        return plan

    def related_sums(self, i: int, values: Array) -> Array:
        """Return Z' values for effect i, times the correlations between its groups: (columns, ..., groups)."""
        sums = self.effects[i].project(values)
        kinship = self.model.effects[i].kinship
        if not kinship:
            return sums
        on_all_levels = np.zeros((len(kinship.relationship.labels), sums[..., 0].size))
        on_all_levels[kinship.positions] = sums.reshape(-1, sums.shape[-1]).T
        return kinship.relationship.times(on_all_levels)[kinship.positions].T.reshape(sums.shape)


def _inner_effects(model: Model) -> list[int]:
    by_grouping: dict[frozenset[Variable], list[int]] = {}
    for i, effect in enumerate(model.effects):
        if not effect.kinship:  # relatives link all groups
            by_grouping.setdefault(frozenset(effect.term.group), []).append(i)
    return max(by_grouping.values(), key=lambda effects: crossed_width(model, effects), default=[])


def _fill_if_cheaper(model: Model, split: Split) -> Fill | None:
    """Return what a sparse factor needs, or None if a dense one is quicker. Raises DataError if neither fits."""
    effects = [model.effects[i] for i in split.outer]
    q = crossed_width(model, split.outer)
    memory = float(_BYTES_PER_DENSE_ENTRY * q * q)
    has_sparse_prior = all(effect.kinship.has_sparse_inverse for effect in effects if effect.kinship)
    pairs = _count_pairs(model, split)
    is_worth_measuring = q >= FEWEST_SPARSE_COLUMNS and pairs < 4 * q * q  # with more pairs, every place is hit
    if has_sparse_prior and is_worth_measuring and _BYTES_PER_PAIR * pairs <= limits.ENGINE_BYTES:
        fill = measure_fill(model, split.outer, split.blocks, DENSEST)
        if fill and 24 * fill.fronts.numbers + _BYTES_PER_PAIR * pairs <= limits.ENGINE_BYTES:
            entries = fill.fronts.entries + 5 * fill.sparsity.size
            cost = 3 * fill.fronts.operations + _COST_OF_ENTRY * entries + _COST_OF_FRONT * fill.fronts.count
            if cost < q**3 + _COST_OF_ENTRY * q * q or memory > limits.ENGINE_BYTES:
                return fill
    if memory > limits.ENGINE_BYTES:
        raise too_large(model, split, memory, crossing_is_cause=True)
    return None


def _count_pairs(model: Model, split: Split) -> float:
    """Return the number of pairs of crossed columns that meet in a block, summed over the blocks."""
    n_blocks = int(split.blocks.max()) + 1
    widths = np.zeros(n_blocks)
    for effect in (model.effects[i] for i in split.outer):
        _, cells = renumber(split.blocks * effect.size + effect.codes, n_blocks * effect.size)
        widths += len(effect.z) * np.bincount(cells // effect.size, minlength=n_blocks)
    return float(widths @ widths)


def suits_cohorts(plan: LaplacePlan) -> bool:
    """Return whether the algebra can take a first axis for many responses, or for many values of the parameters."""
    return plan.crossed is None and plan.model.space.linear and not plan.model.space.walls
