"""Choose the split, and the forms of V1 and of the factor, that cost least. The choice changes no result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, is_nested, renumber, representatives
from lmmcli.design.fixed.matrix import STORED
from lmmcli.engine.algebra.block_factor import is_local, n_common
from lmmcli.engine.algebra.layout import (
    DENSEST,
    FEWEST_SPARSE_COLUMNS,
    level_count,
    measure_fill,
)
from lmmcli.engine.algebra.split import (
    Split,
    crossed_width,
    has_relatives,
    inner_parameters,
    split_at,
    too_large,
    with_sparse_factor,
)
from lmmcli.engine.gaussian.field import Field, fields_of
from lmmcli.engine.model import Model

# Costs are in floating-point operations of a dense product. These ratios were measured, and need only be rough.
_COST_OF_CALLS = 3e6  # the Python time of one pass over a bucket or a front
_COST_OF_SPARSE_PRODUCT = 100
_COST_OF_BLOCK_ENTRY = 100  # all the passes over one entry of one dV
_COST_OF_M_ENTRY = 300  # all the passes over one entry of M, or of a front
_COST_OF_CHAIN_ENTRY = 1000  # all the passes over one row of one column, for one parameter
_CALLS_OF_CHAIN = 10  # its Python time, in those of one bucket
_CALLS_OF_FIELD = 30  # likewise for one field
_USUAL_ITERATIONS = 10
_COST_OF_INFORMATION = 8  # times the cube of Z2's columns, for each further parameter of V1, once in a fit
_COST_OF_EIGENVECTORS = 1  # times the cube of their number: one decomposition, shared among some ten iterations
_COST_OF_SPARSE_COLUMN = 1e5  # at the least, in a sparse factor

# Memory at the peak of a run. The benchmark holds the estimate against the real peak.
_BYTES_OF_PROGRAM = 1.7e8  # the libraries, and the pieces in which large arrays are worked on
_BYTES_PER_ROW = 600  # the file's text, the columns, and the residuals of each kind
_MARGIN = 1.2  # on what follows, in numbers for each entry
_NUMBERS_PER_M_ENTRY = 12
_NUMBERS_PER_M_ENTRY_AND_PARAMETER = 3.5
_NUMBERS_PER_SPARSE_ENTRY = 30
_NUMBERS_PER_PAIR = 10

_FEWEST_PATTERNED_PARAMETERS = 10  # of R; with fewer, a matrix for each parameter and block is small
_MOST_PATTERNED_TIMES = 64  # the patterned form has a matrix of their fourth power


class _Estimate(NamedTuple):
    operations: float  # of one iteration
    memory: float  # bytes
    crossed_memory: float  # the part of that which grows with Z2
    split: Split
    is_guess: bool = False  # for a sparse factor whose fill is not yet measured, and taken as none

    @property
    def rank(self) -> tuple[bool, float]:
        fits = self.memory <= limits.ENGINE_BYTES
        return not fits, self.operations if fits else self.memory


def choose_split(model: Model) -> Split:
    """Raises DataError if no split is within the limit on memory."""
    splits = list(_candidates(model))
    if len(splits) == 1 and splits[0].cells and not splits[0].outer and len(model.effects) < 2:
        return splits[0]  # the commonest model, and always cheap
    estimates = [estimate for split in splits for estimate in _estimates(model, split)]
    if model.residual.is_markov:
        estimates += [_along_chain(model, as_markov(model, split)) for split in splits]
    if fields := fields_of(model):
        estimates.append(_on_grids(model, fields))
    estimates += [_by_eigenvectors(model, split) for split in spectral_splits(model)]
    while (best := min(estimates, key=lambda estimate: estimate.rank)).is_guess:
        estimates = [estimate for estimate in estimates if estimate is not best]
        if best.memory <= limits.ENGINE_BYTES and (
            fill := measure_fill(model, best.split.outer, best.split.blocks, DENSEST)
        ):
            split = with_sparse_factor(model, best.split, fill)
            estimates.append(_with_sparse_factor(model, split, _Blocks(model, split)))
    if best.memory > limits.ENGINE_BYTES:
        raise too_large(model, best.split, best.memory, crossing_is_cause=best.crossed_memory > best.memory / 2)
    return best.split


def memory_estimate(model: Model, split: Split) -> float:
    """The bytes that a run with this split may take."""
    if split.form == "markov":
        return _along_chain(model, split).memory
    if split.form == "grid":
        return _on_grids(model, fields_of(model) or []).memory
    if split.form == "spectral":
        return _by_eigenvectors(model, split).memory
    estimate = _with_sparse_factor if split.fill else _with_dense_factor
    return estimate(model, split, _Blocks(model, split)).memory


def _in_bytes(model: Model, numbers: float) -> float:
    """Return the memory of the whole run, given the numbers that the engine holds."""
    return _BYTES_OF_PROGRAM + _BYTES_PER_ROW * model.n + 8 * (min(model.n * model.p, STORED) + _MARGIN * numbers)


def _candidates(model: Model) -> Iterator[Split]:
    """A split at each grouping that keeps correlated residuals together, with all the terms nested in it."""
    unrelated = {i: effect for i, effect in enumerate(model.effects) if not effect.kinship}  # relatives link all blocks
    groupings = {frozenset(effect.term.group): (effect.codes, effect.size) for effect in unrelated.values()}
    subject = model.residual.subject
    choices = [codes for codes, _ in groupings.values() if subject is None or is_nested(*subject, codes)]
    if subject:
        choices.append(subject[0])
    for blocks in choices or [np.arange(model.n)]:
        nested = {key for key, (codes, size) in groupings.items() if codes is blocks or is_nested(codes, size, blocks)}
        yield split_at(model, blocks, [i for i, effect in unrelated.items() if frozenset(effect.term.group) in nested])
    if unrelated and subject is None and model.residual.n_parameters > 1:
        # Unequal variances compress less, so it may pay to have every random term in Z2.
        yield split_at(model, np.arange(model.n), [])


class _Blocks:
    """The sizes of a split's blocks. `k` are their rows after compression, at most."""

    def __init__(self, model: Model, split: Split) -> None:
        rows = np.bincount(split.blocks).astype(float)
        self.k: Array = rows
        if split.cells:
            cells, n_cells = split.cells
            kept = np.minimum(np.bincount(cells, minlength=n_cells), _columns_in_cells(model, split))
            self.k = np.bincount(split.blocks[representatives(cells, n_cells)], kept)
        self.N = self.k.sum()
        self.entries = self.k @ self.k
        self.r = len(inner_parameters(model, split))
        # Sparse products with Z2 take one step for each pair of its entries within a block.
        entries_of_Z2 = rows * sum(len(model.effects[i].z) for i in split.outer)
        self.pairs = (np.minimum(entries_of_Z2, crossed_width(model, split.outer) * self.k) ** 2).sum() / 2

        stacks = 1 if split.form == "patterned" else self.r
        passes = len(np.unique(self.k)) + len(split.outer) / 4 + (1 if split.outer else 0)
        self.operations = stacks * (4 * (self.k * self.k) @ self.k + _COST_OF_BLOCK_ENTRY * self.entries)
        self.operations += _COST_OF_CALLS * passes
        self.numbers = 2 * self.entries + (8 + 3 * stacks) * self.k.max() ** 2 + (6 + 2 * self.r) * self.N


def _columns_in_cells(model: Model, split: Split) -> Array:
    """Return how many of V1's distinct random columns are not zero in each cell."""
    assert split.cells
    cells, n_cells = split.cells
    is_used: dict[str, Array] = {}
    for effect in (model.effects[i] for i in split.inner):
        for name, z in zip(effect.names, effect.z):
            is_used[name] = is_used.get(name, False) | (np.bincount(cells, z != 0, n_cells) > 0)
    return sum(is_used.values(), np.zeros(n_cells))


def _with_differences(model: Model, operations: float) -> float:
    """Return an iteration's cost with its share of a Hessian that takes a gradient for each parameter."""
    return operations * max(1, model.size / _USUAL_ITERATIONS)


def _estimates(model: Model, split: Split) -> Iterator[_Estimate]:
    blocks = _Blocks(model, split)
    dense = _with_dense_factor(model, split, blocks)
    patterned = split._replace(form="patterned")
    if can_be_patterned(model, split) and model.residual.n_parameters >= _FEWEST_PATTERNED_PARAMETERS:
        blocks = _Blocks(model, patterned)
        split = patterned
        if not dense.split.sparse:
            dense = _with_dense_factor(model, patterned, blocks)
    yield dense
    kinships = [effect.kinship for effect in model.effects if effect.kinship]
    if all(kinship.has_sparse_inverse for kinship in kinships):
        q = sum(level_count(model.effects[i]) * len(model.effects[i].names) for i in split.outer)
        if q >= FEWEST_SPARSE_COLUMNS and blocks.pairs < 4 * q * q:  # with more pairs, every place is hit
            yield _with_sparse_factor(model, split, blocks)


def can_be_patterned(model: Model, split: Split) -> bool:
    has_few_times = all(part.structure.size <= _MOST_PATTERNED_TIMES for part in model.R_parts)
    subject = model.residual.subject
    return subject is not None and split.blocks is subject[0] and not split.inner and has_few_times


def as_markov(model: Model, split: Split) -> Split:
    """A term stays in V1 only if it has one group in each block."""
    n_blocks = int(split.blocks.max()) + 1
    inner = [i for i in split.inner if is_nested(split.blocks, n_blocks, model.effects[i].codes)]
    return split_at(model, split.blocks, inner)._replace(form="markov")


def _along_chain(model: Model, split: Split) -> _Estimate:
    q = crossed_width(model, split.outer)
    c = q + model.p
    k = sum(len(model.z[i]) for i in split.inner)
    r = len(inner_parameters(model, split))
    per_row = _COST_OF_CHAIN_ENTRY * (c + k + 2) * r + r * c * (r + c) + 4 * c * c
    operations = per_row * model.n + c**3 + _CALLS_OF_CHAIN * _COST_OF_CALLS
    per_entry = _NUMBERS_PER_M_ENTRY + _NUMBERS_PER_M_ENTRY_AND_PARAMETER * r
    per_column = (10 + 5 * r) * model.n
    of_Z2 = per_entry * (c * c - model.p**2) + per_column * q
    numbers = of_Z2 + per_entry * model.p**2 + per_column * (model.p + k + 6)
    return _Estimate(operations, _in_bytes(model, numbers), 8 * of_Z2, split)


def spectral_splits(model: Model) -> list[Split]:
    """Return one for each related term of one column, if R has a single variance."""
    if model.residual.subject is not None or len(model.residual.classes[1]) > 1:
        return []
    single = [i for i, effect in enumerate(model.effects) if effect.kinship and len(effect.names) == 1]
    return [split_at(model, model.effects[i].codes, [i])._replace(form="spectral") for i in single]


def _by_eigenvectors(model: Model, split: Split) -> _Estimate:
    N = len(model.effects[split.inner[0]].levels)
    q = crossed_width(model, split.outer)
    c = q + model.p
    operations = _COST_OF_EIGENVECTORS * N**3 + 6 * N * c * c + c**3 + _COST_OF_M_ENTRY * c * c + _COST_OF_CALLS
    of_Z2 = (_NUMBERS_PER_M_ENTRY + 2 * _NUMBERS_PER_M_ENTRY_AND_PARAMETER) * c * c + 4 * N * c
    return _Estimate(operations, _in_bytes(model, 5 * N * N + of_Z2), 8 * of_Z2, split)


def as_grids(model: Model) -> Split:
    assert model.residual.subject
    split = split_at(model, model.residual.subject[0], [])
    return split._replace(sparse=bool(split.outer) and not has_relatives(model), form="grid")


def _on_grids(model: Model, fields: list[Field]) -> _Estimate:
    split = as_grids(model)
    n_blocks = int(split.blocks.max()) + 1
    widths = np.full(n_blocks, model.p + 1.0)  # the columns of [W, y] that each field touches
    g = model.p  # the columns of Gamma
    for effect in model.effects:
        g += n_common(effect, is_local(effect, split.blocks)) * len(effect.levels)
        for rows in map(np.flatnonzero, effect.z):
            _, touched = renumber(split.blocks[rows] * effect.size + effect.codes[rows], n_blocks * effect.size)
            counts = np.bincount(touched // effect.size, minlength=n_blocks)
            widths += (counts > 0) * len(effect.levels) if effect.kinship else counts
    w = widths[[split.blocks[field.rows[0]] for field in fields]]
    a, b = np.array([field.shape for field in fields], float).T
    gaps = a * b - [len(field.rows) for field in fields]
    c = crossed_width(model, split.outer) + model.p

    of_R = 30 * (a**3 + b**3) + 4 * a * b * gaps**2 + a * b * (2 * w + g) * (4 * (a + b) + _COST_OF_BLOCK_ENTRY)
    of_factor = (w**3 + 6 * w * w * g + _COST_OF_BLOCK_ENTRY * w * w).sum() + 4 * c * g * g
    operations = of_R.sum() + of_factor + _CALLS_OF_FIELD * _COST_OF_CALLS * len(fields)
    of_Z2 = 5 * w @ w + 12 * c * g + (4 * model.n * c if has_relatives(model) else 0) + 2 * model.size * c * model.p
    numbers = of_Z2 + (a * b * (6 * gaps + 3 * (a + b) + 10 * model.p) + 30 * (a * a + b * b)).sum()
    return _Estimate(_with_differences(model, operations), _in_bytes(model, numbers), 8 * of_Z2, split)


def _with_dense_factor(model: Model, split: Split, blocks: _Blocks) -> _Estimate:
    """Return the cost of the split with a dense factor, and with the cheaper storage of Z2."""
    q = crossed_width(model, split.outer)
    c = q + model.p
    dense_cost = 2 * blocks.N * c * c + 20 * c * blocks.entries
    sparse_cost = _COST_OF_SPARSE_PRODUCT * blocks.pairs + _COST_OF_CALLS + 2 * blocks.N * model.p**2
    sparse = bool(q and sparse_cost < dense_cost and not has_relatives(model) and split.form == "stacked")
    operations = blocks.operations + (sparse_cost if sparse else dense_cost) + c**3 + _COST_OF_M_ENTRY * c * c
    operations += _COST_OF_INFORMATION * (blocks.r - 1) * q**3 / _USUAL_ITERATIONS
    per_entry = _NUMBERS_PER_M_ENTRY + _NUMBERS_PER_M_ENTRY_AND_PARAMETER * blocks.r
    of_Z2 = per_entry * (c * c - model.p**2) + (_NUMBERS_PER_PAIR * blocks.pairs if sparse else 4 * blocks.N * q)
    numbers = blocks.numbers + of_Z2 + per_entry * model.p**2 + 4 * blocks.N * model.p
    return _Estimate(operations, _in_bytes(model, numbers), 8 * of_Z2, split._replace(sparse=sparse))


def _with_sparse_factor(model: Model, split: Split, blocks: _Blocks) -> _Estimate:
    q = crossed_width(model, split.outer)
    operations = blocks.operations + _COST_OF_SPARSE_PRODUCT * blocks.pairs + 4 * (blocks.N + q) * model.p**2
    of_Z2 = _NUMBERS_PER_PAIR * (blocks.pairs + q * model.p)
    if split.fill:
        sparsity, fronts = split.fill
        operations += 3 * fronts.operations + _COST_OF_M_ENTRY * (fronts.entries + 5 * sparsity.size)
        operations += _COST_OF_CALLS * fronts.count
        of_Z2 += _NUMBERS_PER_SPARSE_ENTRY * sparsity.size + 3 * fronts.numbers
    else:
        operations += _COST_OF_SPARSE_COLUMN * q
    numbers = blocks.numbers + of_Z2 + 6 * blocks.N * model.p
    operations = _with_differences(model, operations)
    return _Estimate(operations, _in_bytes(model, numbers), 8 * of_Z2, split, is_guess=not split.fill)
