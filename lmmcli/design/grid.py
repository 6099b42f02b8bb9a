"""LS-means as linear functions. Each term is averaged on its own, so the grid of all factors is never built."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.cells import cell_counts
from lmmcli.design.coding import Block, Coding
from lmmcli.design.fixed import FixedDesign
from lmmcli.design.frame import Frame
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Term, Variable, term_label

Weighting = Literal["equal", "proportional"]


class Means(NamedTuple):
    cells: list[tuple[str, ...]]  # the first factor varies slowest
    counts: Array
    L: Array  # (cells, p)
    defects: Array  # a combination of means is estimable where the same combination of these is zero
    offsets: Array


def is_estimable(defects: Array) -> Array:
    return np.abs(defects).max(axis=-1, initial=0) < 1e-7


def means(
    design: FixedDesign, offsets: Term, factors: Sequence[Variable], at: Mapping[str, float], weighting: Weighting
) -> Means:
    frame, coding = design.frame, design.standard
    chosen = [frame.factor(variable) for variable in factors]
    n_cells = math.prod(factor.size for factor in chosen)
    if n_cells > limits.TABLE_ROWS or n_cells * coding.width > 100 * limits.TABLE_ROWS:
        raise SpecError(f"{term_label(tuple(factors))} has {n_cells:,} cells, too many to list. Use fewer factors.")
    codes = dict(zip(factors, np.indices([factor.size for factor in chosen]).reshape(len(chosen), n_cells)))
    drivers = _drivers(coding, frame, factors, offsets)

    def average(block: Block) -> Array:
        axes = sorted(dict.fromkeys(d for variable in block.term for d in drivers[variable]), key=codes.__contains__)
        averaged = [frame.factor(variable) for variable in axes if variable not in codes]
        weights = np.ones([factor.size for factor in averaged])
        if weighting == "proportional":
            weights = cell_counts(averaged, frame.n)
        columns = coding.block_columns(block, _on_grid(frame, block.term, axes, drivers, at), slice(None))
        columns = weights.ravel() / weights.sum() @ columns.reshape(len(columns), weights.size, -1)
        cell = np.zeros(n_cells, np.intp)
        for variable in axes[len(averaged) :]:
            cell = cell * frame.factor(variable).size + codes[variable]
        return columns.T[cell]

    L, shift = np.empty((n_cells, coding.width)), np.zeros(n_cells)
    for block in coding.blocks:
        L[:, block.columns] = average(block)
    for offset in offsets:
        shift += average(Block((offset,), slice(0), (None,)))[:, 0]
    cells = list(product(*(factor.levels for factor in chosen)))
    return Means(cells, cell_counts(chosen, frame.n).ravel(), *design.functions(L), shift)


def _drivers(coding: Coding, frame: Frame, chosen: Sequence[Variable], offsets: Term) -> dict[Variable, list[Variable]]:
    """For each variable, the factors that its value varies with.

    A factor varies with itself. Beside factor(x), though, x and I(x > 0) follow its levels, and beside a covariate x,
    I(x > 0) follows that, so that no mean averages over combinations which cannot occur.
    """
    position = frame.variables.data.position
    conditions = [variable for variable in coding.shapes if is_condition(variable.node)]
    factors = {
        position(v.names[0]): v
        for v in coding.shapes
        if coding.is_factor(v) and v not in conditions and not frame.variables.options(v.names[0]).recode
    }
    settled = {*factors, *(position(name) for v in coding.shapes if not coding.is_factor(v) for name in v.names)}
    result = {}
    for variable in [*coding.shapes, *offsets]:
        own = [position(name) for name in variable.names]
        follows = variable in conditions and variable not in chosen and settled.issuperset(own)
        follows |= variable in offsets or not coding.is_factor(variable)
        result[variable] = [factors[j] for j in own if j in factors] if follows else [variable]
    return result


def _on_grid(
    frame: Frame,
    term: Term,
    axes: list[Variable],
    drivers: Mapping[Variable, list[Variable]],
    at: Mapping[str, float],
) -> dict[Variable, Factor | Array]:
    """The term's variables in each combination of the levels of `axes`, the first of which varies slowest."""
    sizes = [frame.factor(variable).size for variable in axes]
    grid, values = dict(zip(axes, np.indices(sizes).reshape(len(axes), math.prod(sizes)))), {}
    for variable in term:
        value = frame.value(variable)
        if drivers[variable] == [variable]:
            found = grid[variable][None]
        else:
            found = frame.at(variable, at, {driver: grid[driver] for driver in drivers[variable]})
            found = np.broadcast_to(found, (len(found), math.prod(sizes)))
        values[variable] = value._replace(codes=found[0].astype(np.intp)) if isinstance(value, Factor) else found
    return values
