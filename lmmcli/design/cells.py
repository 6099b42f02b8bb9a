"""The overparameterised design, with a column for each cell of each term, derived without a pass over the rows."""

from collections.abc import Mapping

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.coding import Coding
from lmmcli.errors import Notice, listing, plural
from lmmcli.formula.terms import Variable, term_label


def cell_columns(standard: Coding, alias: Array) -> list[Array]:
    """For each block, its cells' columns in terms of the kept standard ones: (p, size of each variable).

    A cell at a factor's reference level is the term's margin over that factor, less the cells at its other levels.
    """
    found: dict[tuple[Variable, ...], Array] = {}
    for term, columns, omitted in standard.blocks:
        sizes = [standard.shapes[variable].size for variable in term]
        own = [np.delete(np.arange(size), [] if level is None else level) for size, level in zip(sizes, omitted)]
        cells = np.zeros((len(alias), *sizes))
        cells[np.ix_(np.arange(len(alias)), *own)] = alias[:, columns].reshape(len(alias), *map(len, own), order="F")
        for axis, (variable, level) in enumerate(zip(term, omitted), start=1):
            if level is not None:
                block = standard.margin(term, variable)
                extra = [i for i, other in enumerate(block.term, start=1) if other == variable or other not in term]
                np.moveaxis(cells, axis, 0)[level] = 0
                np.moveaxis(cells, axis, 0)[level] = found[block.term].sum(axis=tuple(extra)) - cells.sum(axis=axis)
        found[term] = cells
    return list(found.values())


def recoded(standard: Coding, cells: list[Array], coding: Coding) -> Array:
    """The columns of another coding of the same terms, in terms of the kept standard ones: (p, coding.width)."""
    of_term = {block.term: columns for block, columns in zip(standard.blocks, cells)}
    parts = []
    for term, _, omitted in coding.blocks:
        columns = of_term[term]
        for variable, level in zip(term, omitted):  # each contraction moves its axis to the end
            contrast = coding.contrast(variable, level, np.arange(coding.shapes[variable].size))
            columns = np.tensordot(columns, contrast, axes=(1, 1))
        parts.append(columns.reshape(len(columns), -1, order="F"))
    return np.hstack(parts)


def cell_counts(factors: list[Factor], n: int) -> Array:
    """The number of rows in each combination of levels, with one axis a factor."""
    shape = [factor.size for factor in factors]
    codes = np.ravel_multi_index([factor.codes for factor in factors], shape) if factors else np.zeros(n, np.intp)
    return np.bincount(codes, minlength=int(np.prod(shape))).reshape(shape)


def empty_cells(coding: Coding, factors: Mapping[Variable, Factor]) -> list[Notice]:
    """A warning for each crossing of factors that has empty cells, and is part of no larger one."""
    crossings = [tuple(variable for variable in term if variable in factors) for term in coding.effects.outermost()]
    notices = []
    for term in dict.fromkeys(crossings):
        if len(term) < 2:
            continue
        crossed = [factors[variable] for variable in term]
        empty = np.argwhere(cell_counts(crossed, 0) == 0).tolist()
        names = [":".join(factor.levels[code] for factor, code in zip(crossed, cell)) for cell in empty]
        if names:
            message = (
                f"{term_label(term)} has {plural(len(names), 'empty cell')}: {listing(names)}. Means that average "
                "over an empty cell cannot be estimated, and Type III tests compare only the cells that exist."
            )
            notices.append(Notice("missing_cells", message))
    return notices
