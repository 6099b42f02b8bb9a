"""A split V = V1 + Z2 G2 Z2': which grouping's levels are the blocks of V1, and which terms go with it."""

from typing import Literal, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, combine
from lmmcli.engine.algebra.layout import Fill
from lmmcli.engine.model import Model
from lmmcli.errors import DataError

Grouping = tuple[Array, int]  # the group of each row, and the number of groups

# How V1's derivatives are handled. Each form has a class in `gaussian/forms/`.
#   stacked: a matrix for each parameter and block
#   patterned: one matrix for each parameter, over all the times of R
#   markov: no matrix at all, since R has a tridiagonal inverse
#   grid: a matrix for each direction of a field, since R is their product
#   spectral: blocks of one row, since the rows are turned to the eigenvectors of a term with related levels
Form = Literal["stacked", "patterned", "markov", "grid", "spectral"]

_LARGEST_REMAINDER = 5e7  # numbers in the cross-products of the removed rows, over all classes of rows
_MOST_CLASSES = 50  # under a variance function. Each costs a pass over the rows


class Split(NamedTuple):
    inner: list[int]  # the random effects in V1
    outer: list[int]  # those in Z2
    blocks: Array  # the block of each row
    cells: Grouping | None  # rows that share all groups of V1 and a variance; None where rows are not compressed
    sparse: bool = False  # Z2 is stored as a sparse matrix
    fill: Fill | None = None  # given if M is sparse too
    form: Form = "stacked"


def split_at(model: Model, blocks: Array, inner: list[int]) -> Split:
    """Return the split with these blocks and terms of V1, and a dense factor."""
    outer = [i for i in range(len(model.effects)) if i not in inner]
    return Split(inner, outer, blocks, _cells(model, inner, (crossed_width(model, outer) + model.p) ** 2))


def with_sparse_factor(model: Model, split: Split, fill: Fill) -> Split:
    numbers = fill.sparsity.size + fill.sparsity.q * model.p
    return split._replace(cells=_cells(model, split.inner, numbers), sparse=True, fill=fill)


def _cells(model: Model, inner: list[int], numbers_per_class: int) -> Grouping | None:
    if model.residual.subject is not None:
        return None
    classes, rows = model.residual.classes
    if len(rows) > 1 and len(rows) * numbers_per_class > _LARGEST_REMAINDER:
        return None
    if len(rows) > max(model.residual.n_parameters, _MOST_CLASSES):
        return None
    effects = [model.effects[i] for i in inner]
    factors = list({frozenset(effect.term.group): (effect.codes, effect.size) for effect in effects}.values())
    if len(rows) > 1 or not inner:
        factors.append((classes, len(rows)))
    return combine(factors)


def has_relatives(model: Model) -> bool:
    """Return whether any term has related levels. Beside a dense factor, their columns of Z2 are dense."""
    return any(effect.kinship for effect in model.effects)


def crossed_width(model: Model, outer: list[int]) -> int:
    """q, the number of columns of Z2 in a dense factor, at most."""
    return sum(len(model.effects[i].levels) * len(model.effects[i].names) for i in outer)


def inner_parameters(model: Model, split: Split) -> Array:
    """The positions in theta of V1's parameters."""
    parts = [model.G_parts[i] for i in split.inner] + model.R_parts
    return np.concatenate([part.positions for part in parts])


def too_large(model: Model, split: Split, memory: float, crossing_is_cause: bool) -> DataError:
    need = f"need about {memory / 1e9:,.0f} GB; the limit is {limits.ENGINE_BYTES / 1e9:g} GB"
    if crossing_is_cause:
        effects = [model.effects[i] for i in split.outer]
        terms = ", ".join(f"{effect.describe()} with {len(effect.levels):,} levels" for effect in effects)
        return DataError(
            f"The crossed random terms ({terms}) link so many levels with each other that they would {need}. Drop a "
            "crossed term or its slopes, or analyse parts of the data with `by`.",
            "too_large",
        )
    return DataError(
        f"This model would {need}. Use a residual pattern with fewer parameters, fewer times for each subject, or "
        "fewer fixed effects.",
        "too_large",
    )
