"""Choose the split V = V1 + Z2 G2 Z2': which grouping's levels are the blocks of V1, and which terms go with it."""

from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, combine, is_nested, renumber, representatives
from lmmcli.engine.model import Model
from lmmcli.errors import DataError

Grouping = tuple[Array, int]
_CALLS = 3e6  # the Python time of one pass over a bucket or a crossed term, in floating-point operations
_SPARSE = 100  # the cost of one sparse product, in dense ones


class Split(NamedTuple):
    inner: list[int]  # the random effects in V1
    outer: list[int]  # those in Z2
    blocks: Array  # of each row
    cells: Grouping | None  # rows that share all groups of V1 and a variance; None where rows are not compressed
    sparse: bool


def choose_split(model: Model) -> Split:
    """The split with the lowest estimated cost. Raises DataError if none is within the limits."""
    groupings = {frozenset(effect.term.group): (effect.codes, effect.size) for effect in model.effects}
    subject = model.residual.subject
    candidates = [g for g in groupings.values() if subject is None or is_nested(*subject, g[0])]
    splits = []
    for codes, _ in candidates + ([subject] if subject else []) or [(np.arange(model.n), model.n)]:
        nested = {key for key, other in groupings.items() if other[0] is codes or is_nested(*other, codes)}
        splits.append(
            split_at(model, codes, [i for i, e in enumerate(model.effects) if frozenset(e.term.group) in nested])
        )
    if len(splits) == 1 and not splits[0].outer and len(groupings) < 2 and subject is None:
        return splits[0]
    _, memory, best = min((_cost(model, split) for split in splits), key=lambda c: (c[1] > limits.ENGINE_BYTES, c[0]))
    if memory > limits.ENGINE_BYTES:
        raise too_large(model, best, memory)
    return best


def split_at(model: Model, blocks: Array, inner: list[int]) -> Split:
    outer = [i for i in range(len(model.effects)) if i not in inner]
    classes, width = model.residual.n_parameters, crossed_width(model, outer) + model.p
    if model.residual.subject is not None or (classes > 1 and classes * width**2 > 5e7):
        return Split(inner, outer, blocks, None, False)
    groupings = {frozenset(e.term.group): (e.codes, e.size) for e in map(model.effects.__getitem__, inner)}
    factors = [*groupings.values(), *[(model.residual.variance, classes)] * (classes > 1 or not inner)]
    return Split(inner, outer, blocks, combine(factors), False)


def crossed_width(model: Model, outer: list[int]) -> int:
    return sum(len(model.effects[i].levels) * len(model.effects[i].z) for i in outer)


def _cost(model: Model, split: Split) -> tuple[float, float, Split]:
    """Operations for one iteration and bytes at the optimum, and the split with its cheaper storage of Z2."""
    q = crossed_width(model, split.outer)
    if q > limits.CROSSED_COLUMNS:
        return q, np.inf, split
    rows = np.bincount(split.blocks).astype(float)
    k = rows
    if split.cells:
        codes, size = split.cells
        rank = len({name for i in split.inner for name in model.effects[i].names})
        k = np.bincount(
            split.blocks[representatives(codes, size)], np.minimum(np.bincount(codes, minlength=size), rank)
        )
    c, N, entries = q + model.p, k.sum(), k @ k
    r = model.residual.n_parameters + sum(model.G_parts[i].structure.n_parameters for i in split.inner)
    dense = 2 * N * c * c + 20 * c * entries
    per_block = rows * sum(len(model.effects[i].z) for i in split.outer)  # at most this many entries of Z2
    pairs = (np.minimum(per_block, q * np.resize(k, len(rows))) ** 2).sum() / 2
    sparse = _SPARSE * pairs + 2 * N * model.p**2 + _CALLS < dense
    cost = r * (4 * (k * k) @ k + 100 * entries) + min(dense, _SPARSE * pairs + _CALLS) + c**3 + 300 * c * c
    cost += _CALLS * (len(renumber(k.astype(np.intp), int(k.max()) + 1)[1]) + len(split.outer) / 4 + bool(q))
    memory = 8 * ((6 + 2 * r) * c * c + 2 * entries + (5 * pairs if sparse else 2 * N * c))
    return cost, memory, split._replace(sparse=bool(sparse and q))


def too_large(model: Model, split: Split, memory: float) -> DataError:
    q = crossed_width(model, split.outer)
    if q > limits.CROSSED_COLUMNS / 4:
        terms = ", ".join(
            f"{e.describe()} with {len(e.levels):,} levels" for e in map(model.effects.__getitem__, split.outer)
        )
        need = f"need about {memory / 1e9:.0f} GB" if memory < np.inf else f"have {q:,} columns"
        return DataError(
            f"The crossed random terms ({terms}) {need}; the limits are {limits.CROSSED_COLUMNS:,} columns beside the "
            f"largest grouping and {limits.ENGINE_BYTES / 1e9:g} GB. Drop a crossed term or its slopes, or analyse "
            "parts of the data with `by`. If one group is nested in another, write it so: (1 | a/b).",
            "too_large",
        )
    return DataError(
        f"This model would need about {memory / 1e9:.0f} GB; the limit is {limits.ENGINE_BYTES / 1e9:g} GB. Use a "
        "residual pattern with fewer parameters, fewer times for each subject, or fewer fixed effects.",
        "too_large",
    )
