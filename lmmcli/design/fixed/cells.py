"""The overparameterised design, with a column for each cell of each term, derived without a pass over the rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, sums_by
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.coding import Block, Coding, coded_levels
from lmmcli.design.fixed.nesting import Nesting
from lmmcli.errors import Notice, listing, plural
from lmmcli.formula.terms import Term, Variable, term_label

_CANCELLED = 1e-9  # a sum that is a smaller share of its parts is zero but for rounding error


class Cells(NamedTuple):
    """The column of each cell of one term, as a combination of the few standard columns that it involves."""

    columns: Array  # those standard columns, ascending
    weights: Array  # (len(columns), size of each variable)

    @property
    def matrix(self) -> Array:
        """The weights as (len(columns), cells), with the first variable varying fastest."""
        return self.weights.reshape(len(self.columns), -1, order="F")

    def on_kept(self, alias: Array) -> Array:
        """Return the cells in terms of the kept standard columns, (p, cells). A cell without rows is exactly zero."""
        parts = alias[:, self.columns]
        total = parts @ self.matrix
        total[np.abs(total) < _CANCELLED * (np.abs(parts) @ np.abs(self.matrix))] = 0
        return total


def cell_columns(standard: Coding) -> dict[Term, Cells]:
    found: dict[Term, Cells] = {}
    for block in standard.blocks:
        found[block.term] = _cells_of(standard, block, found)
    return found


def _cells_of(standard: Coding, block: Block, earlier: Mapping[Term, Cells]) -> Cells:
    """Return a term's cells as combinations of the standard columns.

    A cell away from the reference levels is a standard column.

    A cell at a factor's reference level is the term's margin over that factor, less the cells at its other levels.
    """
    references = {factor: level for factor, level in zip(block.term, block.omitted) if level is not None}
    margins = {factor: standard.margin(block.term, factor).term for factor in references}
    columns = np.unique(np.concatenate([block.positions, *(earlier[term].columns for term in margins.values())]))
    sizes = [standard.shapes[variable].size for variable in block.term]
    weights = np.zeros((len(columns), *sizes))

    coded = [coded_levels(size, level) for size, level in zip(sizes, block.omitted)]
    identity = np.eye(block.width).reshape(block.width, *map(len, coded), order="F")
    weights[np.ix_(np.searchsorted(columns, block.positions), *coded)] = identity

    for factor, level in references.items():
        margin = earlier[margins[factor]]
        rest = set(block.term) - {factor}
        extra_axes = tuple(axis for axis, variable in enumerate(margins[factor], start=1) if variable not in rest)
        by_level = np.moveaxis(weights, 1 + block.term.index(factor), 0)  # a view
        by_level[level] = 0
        by_level[level] = -by_level.sum(axis=0)
        by_level[level, np.searchsorted(columns, margin.columns)] += margin.weights.sum(axis=extra_axes)
    return Cells(columns, weights)


def recoded(standard: Coding, alias: Array, coding: Coding) -> Array:
    """Return the columns of another coding of the same terms, in terms of the kept standard ones: (p, coding.width)."""
    all_cells = cell_columns(standard)
    result = np.empty((len(alias), coding.width))
    for block in coding.blocks:
        columns, weights = all_cells[block.term]
        for variable, omitted in zip(block.term, block.omitted):  # each contraction moves its axis to the end
            contrast = coding.contrast(variable, omitted, np.arange(coding.shapes[variable].size))
            weights = np.tensordot(weights, contrast, axes=(1, 1))
        result[:, block.columns] = Cells(columns, weights).on_kept(alias)
    return result


def cell_counts(factors: list[Factor], n: int, present: Array | None = None) -> Array:
    """Return the number of rows in each combination of levels, with one axis a factor.

    `present` adds one for members.
    """
    shape = [factor.size for factor in factors]
    codes = np.ravel_multi_index([factor.codes for factor in factors], shape) if factors else np.zeros(n, np.intp)
    if present is not None:
        return sums_by(codes, int(np.prod(shape)), present).astype(int).reshape(len(present), *shape)
    return np.bincount(codes, minlength=int(np.prod(shape))).reshape(shape)


def empty_cells(coding: Coding, factors: Mapping[Variable, Factor], nesting: Nesting) -> list[Notice]:
    """Return a warning for each crossing of factors that has empty cells, and is part of no larger one."""
    crossings = [tuple(variable for variable in term if variable in factors) for term in coding.effects.outermost()]
    notices = []
    for term in dict.fromkeys(crossings):
        if len(term) < 2:
            continue
        crossed = [factors[variable] for variable in term]
        empty = np.argwhere(cell_counts(crossed, 0) == 0)
        codes = dict(zip(term, empty.T))
        empty = empty[nesting.labels_allow(codes, len(empty))]
        names = [":".join(factor.levels[code] for factor, code in zip(crossed, cell)) for cell in empty.tolist()]
        if not names:
            continue
        effect = "Means that average over an empty cell cannot be estimated"
        if not nesting.can_occur(dict(zip(term, empty.T)), len(empty)).any():
            effect = "The formula nests these factors, so means average over the levels that each nest has"
        message = (
            f"{term_label(term)} has {plural(len(names), 'empty cell')}: {listing(names)}. {effect}, "
            "and Type III tests compare only the cells that exist."
        )
        notices.append(Notice("missing_cells", message))
    return notices
