"""Choose the split V = V1 + Z2 G2 Z2': which grouping's levels are the blocks of V1, and which terms go with it."""

from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, combine, is_nested, representatives
from lmmcli.engine.model import Model
from lmmcli.errors import DataError

Grouping = tuple[Array, int]  # the group of each row, and the number of groups

# Costs are in floating-point operations of a dense product. These ratios were measured, and need only be rough.
_COST_OF_CALLS = 3e6  # the Python time of one pass over a bucket
_COST_OF_SPARSE_PRODUCT = 100
_COST_OF_BLOCK_ENTRY = 100  # all the passes over one entry of one dV
_COST_OF_M_ENTRY = 300  # all the passes over one entry of M
_LARGEST_REMAINDER = 5e7  # numbers in the cross-products of the removed rows, over all classes of rows
_MOST_CLASSES = 50  # under a variance function. Each costs a pass over the rows


class Split(NamedTuple):
    inner: list[int]  # the random effects in V1
    outer: list[int]  # those in Z2
    blocks: Array  # the block of each row
    cells: Grouping | None  # rows that share all groups of V1 and a variance; None where rows are not compressed
    sparse: bool  # Z2 is stored as a sparse matrix


class _Estimate(NamedTuple):
    operations: float  # of one iteration
    memory: float  # bytes, at the optimum
    split: Split  # with the cheaper storage of Z2


def choose_split(model: Model) -> Split:
    """The split with the lowest estimated cost. Raises DataError if none is within the limits."""
    splits = _candidates(model)
    groups = {frozenset(effect.term.group) for effect in model.effects}
    if (
        len(groups) < 2 and len(splits) == 1 and splits[0].cells and not splits[0].outer
    ):  # the commonest model, and always cheap
        return splits[0]
    estimates = [_estimate(model, split) for split in splits]
    best = min(estimates, key=lambda estimate: (estimate.memory > limits.ENGINE_BYTES, estimate.operations))
    if best.memory > limits.ENGINE_BYTES:
        raise too_large(model, best.split, best.memory)
    return best.split


def _candidates(model: Model) -> list[Split]:
    """A split at each grouping that keeps correlated residuals together, with all the terms nested in it."""
    unrelated = {i: effect for i, effect in enumerate(model.effects) if not effect.kinship}  # relatives link all blocks
    groupings = {frozenset(effect.term.group): (effect.codes, effect.size) for effect in unrelated.values()}
    subject = model.residual.subject
    choices = [codes for codes, _ in groupings.values() if subject is None or is_nested(*subject, codes)]
    if subject:
        choices.append(subject[0])
    splits = []
    for blocks in choices or [np.arange(model.n)]:
        nested = {key for key, (codes, size) in groupings.items() if codes is blocks or is_nested(codes, size, blocks)}
        inner = [i for i, effect in unrelated.items() if frozenset(effect.term.group) in nested]
        splits.append(split_at(model, blocks, inner))
    if unrelated and subject is None and model.residual.n_parameters > 1:
        # Unequal variances compress less, so it may pay to have every random term in Z2.
        splits.append(split_at(model, np.arange(model.n), []))
    return splits


def split_at(model: Model, blocks: Array, inner: list[int]) -> Split:
    outer = [i for i in range(len(model.effects)) if i not in inner]
    cells = _cells(model, inner, width=crossed_width(model, outer) + model.p)
    return Split(inner, outer, blocks, cells, sparse=False)


def _cells(model: Model, inner: list[int], width: int) -> Grouping | None:
    if model.residual.subject is not None:
        return None
    classes, rows = model.residual.classes
    if len(rows) > 1 and len(rows) * width**2 > _LARGEST_REMAINDER:
        return None
    if len(rows) > max(model.residual.n_parameters, _MOST_CLASSES):
        return None
    effects = [model.effects[i] for i in inner]
    factors = list({frozenset(effect.term.group): (effect.codes, effect.size) for effect in effects}.values())
    if len(rows) > 1 or not inner:
        factors.append((classes, len(rows)))
    return combine(factors)


def can_be_sparse(model: Model) -> bool:
    return not any(effect.kinship for effect in model.effects)


def crossed_width(model: Model, outer: list[int]) -> int:
    """q, the number of columns of Z2."""
    return sum(model.effects[i].n_columns for i in outer)


def inner_parameters(model: Model, split: Split) -> Array:
    """The positions in theta of V1's parameters."""
    parts = [model.G_parts[i] for i in split.inner] + model.R_parts
    return np.concatenate([part.positions for part in parts])


def _block_sizes(model: Model, split: Split) -> Array:
    """The rows of each block after compression, at most."""
    if not split.cells:
        return np.bincount(split.blocks).astype(float)
    cells, n_cells = split.cells
    n_columns = len({name for i in split.inner for name in model.effects[i].names})
    kept = np.minimum(np.bincount(cells, minlength=n_cells), n_columns)
    return np.bincount(split.blocks[representatives(cells, n_cells)], kept)


def _estimate(model: Model, split: Split) -> _Estimate:
    q = crossed_width(model, split.outer)
    if q > limits.CROSSED_COLUMNS:
        return _Estimate(q, np.inf, split)
    c = q + model.p
    r = len(inner_parameters(model, split))
    k = _block_sizes(model, split)
    N = k.sum()
    entries = k @ k

    # W'SW takes dense products, or one sparse product for each pair of Z2's entries within a block.
    rows = np.bincount(split.blocks).astype(float)
    entries_of_Z2 = rows * sum(len(model.effects[i].z) for i in split.outer)
    pairs = (np.minimum(entries_of_Z2, q * np.resize(k, len(rows))) ** 2).sum() / 2
    dense_cost = 2 * N * c * c + 20 * c * entries
    sparse_cost = _COST_OF_SPARSE_PRODUCT * pairs + _COST_OF_CALLS
    sparse = can_be_sparse(model) and sparse_cost + 2 * N * model.p**2 < dense_cost

    passes = len(np.unique(k)) + len(split.outer) / 4 + (1 if q else 0)
    operations = r * (4 * (k * k) @ k + _COST_OF_BLOCK_ENTRY * entries)
    operations += min(dense_cost, sparse_cost) if can_be_sparse(model) else dense_cost
    operations += c**3 + _COST_OF_M_ENTRY * c * c
    operations += _COST_OF_CALLS * passes
    numbers = (6 + 2 * r) * c * c + 2 * entries + (5 * pairs if sparse else 2 * N * c)
    numbers += (6 + 3 * r) * k.max() ** 2  # for the products of the largest block
    return _Estimate(operations, 8 * numbers, split._replace(sparse=bool(sparse and q)))


def too_large(model: Model, split: Split, memory: float) -> DataError:
    q = crossed_width(model, split.outer)
    gigabytes = f"{limits.ENGINE_BYTES / 1e9:g} GB"
    if q > limits.CROSSED_COLUMNS / 4:  # so many that they are the cause, whatever else the model has
        effects = [model.effects[i] for i in split.outer]
        terms = ", ".join(f"{effect.describe()} with {len(effect.levels):,} levels" for effect in effects)
        need = f"need about {memory / 1e9:.0f} GB" if memory < np.inf else f"have {q:,} columns"
        return DataError(
            f"The crossed random terms ({terms}) {need}; the limits are {limits.CROSSED_COLUMNS:,} columns beside the "
            f"largest grouping and {gigabytes}. Drop a crossed term or its slopes, or analyse "
            "parts of the data with `by`. If one group is nested in another, write it so: (1 | a/b).",
            "too_large",
        )
    return DataError(
        f"This model would need about {memory / 1e9:.0f} GB; the limit is {gigabytes}. Use a "
        "residual pattern with fewer parameters, fewer times for each subject, or fewer fixed effects.",
        "too_large",
    )
