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
from lmmcli.design.coding import Block
from lmmcli.design.fixed import FixedDesign
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Term, Variable, term_label

Weighting = Literal["equal", "proportional"]

_ESTIMABLE = 1e-7  # a smaller defect is rounding error; it is the tolerance by which columns are found aliased
_MOST_ENTRIES = 100 * limits.TABLE_ROWS  # of the L of one term's means


class Means(NamedTuple):
    cells: list[tuple[str, ...]]  # the first factor varies slowest
    counts: Array
    L: Array  # (cells, p)
    defects: Array  # a combination of means is estimable where the same combination of these is zero
    offsets: Array


def is_estimable(defects: Array) -> Array:
    return np.abs(defects).max(axis=-1, initial=0) < _ESTIMABLE


def means(
    design: FixedDesign, offsets: Term, factors: Sequence[Variable], at: Mapping[str, float], weighting: Weighting
) -> Means:
    """The means of each combination of the factors' levels, with covariates at `at` or else at their means."""
    chosen = [design.frame.factor(variable) for variable in factors]
    n_cells = math.prod(factor.size for factor in chosen)
    if n_cells > limits.TABLE_ROWS or n_cells * design.standard.width > _MOST_ENTRIES:
        raise SpecError(f"{term_label(tuple(factors))} has {n_cells:,} cells, too many to list. Use fewer factors.")
    grid = _Grid(design, offsets, factors, at, weighting)
    standard_L = np.empty((n_cells, design.standard.width))
    for block in design.standard.blocks:
        standard_L[:, block.columns] = grid.average(block)
    shift = np.zeros(n_cells)
    for offset in offsets:
        shift += grid.average(Block((offset,), slice(0, 1), (None,)))[:, 0]
    L, defects = design.functions(standard_L)
    cells = list(product(*(factor.levels for factor in chosen)))
    return Means(cells, cell_counts(chosen, design.n).ravel(), L, defects, shift)


class _Grid:
    """Averages the columns of one term at a time, for each cell of the chosen factors."""

    def __init__(
        self,
        design: FixedDesign,
        offsets: Term,
        chosen: Sequence[Variable],
        at: Mapping[str, float],
        weighting: Weighting,
    ) -> None:
        self.frame = design.frame
        self.coding = design.standard
        self.at = at
        self.weighting = weighting
        self.n_cells = math.prod(self.frame.factor(variable).size for variable in chosen)
        self.codes = self._combinations(chosen)
        self.drivers = self._find_drivers(chosen, offsets)

    def _combinations(self, factors: Sequence[Variable]) -> dict[Variable, Array]:
        """Each factor's level in every combination of their levels. The first varies slowest."""
        sizes = [self.frame.factor(variable).size for variable in factors]
        return dict(zip(factors, np.indices(sizes).reshape(len(sizes), math.prod(sizes))))

    def _find_drivers(self, chosen: Sequence[Variable], offsets: Term) -> dict[Variable, list[Variable]]:
        """For each variable, the factors that its value varies with.

        A factor varies with itself. Beside factor(x), though, x and I(x > 0) follow its levels, and beside a covariate
        x, I(x > 0) follows that, so that no mean averages over combinations which cannot occur.
        """
        variables = self.frame.variables
        factor_of_column = {}
        settled_columns = set()  # those whose value a factor's level, `at` or a mean gives
        for variable in self.coding.shapes:
            columns = [variables.data.position(name) for name in variable.names]
            if not self.coding.is_factor(variable):
                settled_columns.update(columns)
            elif not is_condition(variable.node) and not variables.options(variable.names[0]).recode:
                factor_of_column[columns[0]] = variable
                settled_columns.update(columns)
        drivers = {}
        for variable in [*self.coding.shapes, *offsets]:
            columns = [variables.data.position(name) for name in variable.names]
            if variable in offsets or not self.coding.is_factor(variable):
                follows = True
            else:
                follows = is_condition(variable.node) and variable not in chosen and settled_columns.issuperset(columns)
            leaders = [factor_of_column[j] for j in columns if j in factor_of_column]
            drivers[variable] = leaders if follows else [variable]
        return drivers

    def average(self, block: Block) -> Array:
        """The term's columns, averaged over the factors that are not chosen: (cells, columns)."""
        drivers = dict.fromkeys(driver for variable in block.term for driver in self.drivers[variable])
        averaged = [driver for driver in drivers if driver not in self.codes]
        listed = [driver for driver in drivers if driver in self.codes]
        weights = self._weights(averaged)
        columns = self.coding.block_columns(block, self._values(block.term, averaged + listed), slice(None))
        averages = weights @ columns.reshape(len(columns), len(weights), -1)  # (columns, combinations of `listed`)
        combination = np.zeros(self.n_cells, np.intp)
        for variable in listed:
            combination = combination * self.frame.factor(variable).size + self.codes[variable]
        return averages.T[combination]

    def _weights(self, averaged: list[Variable]) -> Array:
        """Of each combination of these factors' levels."""
        factors = [self.frame.factor(variable) for variable in averaged]
        if self.weighting == "proportional":
            return cell_counts(factors, self.frame.n).ravel() / self.frame.n
        count = math.prod(factor.size for factor in factors)
        return np.full(count, 1 / count)

    def _values(self, term: Term, factors: list[Variable]) -> dict[Variable, Factor | Array]:
        """The term's variables in each combination of these factors' levels."""
        codes = self._combinations(factors)
        count = math.prod(self.frame.factor(variable).size for variable in factors)
        values: dict[Variable, Factor | Array] = {}
        for variable in term:
            drivers = self.drivers[variable]
            if drivers == [variable]:
                found = codes[variable][None]
            else:
                found = self.frame.at(variable, self.at, {driver: codes[driver] for driver in drivers})
                found = np.broadcast_to(found, (len(found), count))
            in_data = self.frame.value(variable)
            if isinstance(in_data, Factor):
                values[variable] = in_data._replace(codes=found[0].astype(np.intp))
            else:
                values[variable] = found
        return values
