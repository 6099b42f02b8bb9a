"""LS-means as linear functions. Each term is averaged on its own, so the grid of all factors is never built."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.cells import cell_counts
from lmmcli.design.fixed.coding import Block, Coding
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.design.fixed.nesting import Nesting
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Term, Variable, term_label

Weighting = Literal["equal", "proportional"]

_ESTIMABLE = 1e-7  # a smaller defect is rounding error; it is the tolerance by which columns are found aliased
_MOST_ENTRIES = 100 * limits.TABLE_ROWS  # of the L of one term's means


class Means(NamedTuple):
    cells: list[tuple[str, ...]]  # the first factor varies slowest
    counts: Array  # (..., cells)
    L: Array  # (cells, p)
    defects: Array  # a combination of means is estimable where the same combination of these is zero
    offsets: Array
    own_L: Array | None = None  # (members, cells, p), where a cohort's members have their own means of covariates

    @property
    def tested(self) -> Array:
        """The L for estimates and tests. `L` itself is enough to tell which of them exist."""
        return self.L if self.own_L is None else self.own_L

    def take(self, rows: Array | list[int]) -> "Means":
        cells = [self.cells[row] for row in rows]
        own_L = None if self.own_L is None else self.own_L[:, rows]
        return Means(cells, self.counts[..., rows], self.L[rows], self.defects[rows], self.offsets[rows], own_L)


def is_estimable(defects: Array) -> Array:
    return np.abs(defects).max(axis=-1, initial=0) < _ESTIMABLE


class Grid:
    """The cells of the chosen factors that can occur, with covariates at `at` or else at their means.

    With `slope`, the name of a column, every average is replaced by its derivative in that column. `picked` keeps only
    some levels of chosen factors. These may include groupings of random terms, and `random_columns` are the variables
    of such terms that will be averaged.
    """

    def __init__(
        self,
        design: FixedDesign,
        offsets: Term,
        chosen: Sequence[Variable],
        at: Mapping[str, float],
        weighting: Weighting,
        slope: str | None = None,
        picked: Mapping[Variable, Collection[object]] | None = None,
        random_columns: Sequence[Variable] = (),
    ) -> None:
        self._design = design
        self._frame = design.frame
        self._offsets = offsets
        self._at = at
        self._weighting = weighting
        self._slope = slope
        n_combinations = self._count(chosen)
        if n_combinations > limits.TABLE_ROWS or n_combinations * design.standard.width > _MOST_ENTRIES:
            label = term_label(tuple(chosen))
            raise SpecError(f"{label} has {n_combinations:,} cells, too many to list. Use fewer factors.")
        groupings = [variable for variable in chosen if variable not in design.standard.shapes]
        self._nesting = Nesting(self._frame, design.standard, groupings) if groupings else design.nesting
        combinations = self._combinations(chosen)
        self._possible = self._nesting.can_occur(combinations, n_combinations)
        for variable, levels in (picked or {}).items():
            is_picked = np.array([level in levels for level in self._frame.factor(variable).levels])
            self._possible &= is_picked[combinations[variable]]
        self.codes = {variable: codes[self._possible] for variable, codes in combinations.items()}
        self.n_cells = int(np.count_nonzero(self._possible))
        self._drivers = self._find_drivers([*design.standard.shapes, *random_columns])

    def means(self) -> Means:
        standard = self._design.standard
        L, defects = self._design.functions(self.columns(standard))
        shift = np.zeros(self.n_cells)
        for offset in self._offsets:
            shift += self._average(standard, Block((offset,), slice(0, 1), (None,)))[:, 0]
        factors = [self._frame.factor(variable) for variable in self.codes]
        levels = [[factor.levels[i] for i in codes.tolist()] for factor, codes in zip(factors, self.codes.values())]
        cells: list[tuple[str, ...]] = list(zip(*levels)) if factors else [()]
        present = self._frame.present
        counts = cell_counts(factors, self._frame.n, present)
        counts = counts.reshape(*counts.shape[: counts.ndim - len(factors)], -1)[..., self._possible]
        return Means(cells, counts, L, defects, shift, None if present is None else self._own_L(present))

    def _own_L(self, present: Array) -> Array | None:
        """Return L with the covariates at each member's own means, or None if no covariate is at its mean.

        A cohort's design has no aliased column.
        """
        frame, standard = self._frame, self._design.standard
        names = [
            name for variable, drivers in self._drivers.items() if drivers != [variable] for name in variable.names
        ]
        free = [name for name in names if name not in self._at and not frame.holds_text(name)]
        if not free:
            return None
        means = {name: present @ frame.numbers(name) / present.sum(axis=1) for name in free}
        columns = np.empty((len(present), self.n_cells, standard.width))
        for block in standard.blocks:
            columns[:, :, block.columns] = self._average(standard, block, means)
        return columns @ self._design.inverse

    def columns(self, coding: Coding) -> Array:
        """Return the model matrix of these terms, averaged over the factors that are not chosen: (cells, columns)."""
        columns = np.empty((self.n_cells, coding.width))
        for block in coding.blocks:
            columns[:, block.columns] = self._average(coding, block)
        return columns

    def _sizes(self, factors: Sequence[Variable]) -> list[int]:
        return [self._frame.factor(variable).size for variable in factors]

    def _count(self, factors: Sequence[Variable]) -> int:
        return math.prod(self._sizes(factors))

    def _combinations(self, factors: Sequence[Variable]) -> dict[Variable, Array]:
        """Return each factor's level in every combination of their levels. The first varies slowest."""
        sizes = self._sizes(factors)
        return dict(zip(factors, np.indices(sizes).reshape(len(sizes), math.prod(sizes))))

    def _is_factor(self, variable: Variable) -> bool:
        return variable not in self._offsets and isinstance(self._frame.value(variable), Factor)

    def _find_drivers(self, in_terms: Sequence[Variable]) -> dict[Variable, list[Variable]]:
        """Return, for each variable, the factors that its value varies with.

        A factor varies with itself. Beside factor(x), though, x and I(x > 0) follow its levels, and beside a covariate
        x, I(x > 0) follows that, so that no mean averages over combinations which cannot occur.
        """
        variables = self._frame.variables
        factor_of_column = {}
        settled_columns = set()  # those whose value a factor's level, `at` or a mean gives
        for variable in in_terms:
            columns = [variables.data.position(name) for name in variable.names]
            if not self._is_factor(variable):
                settled_columns.update(columns)
            elif not is_condition(variable.node) and not variables.options(variable.names[0]).recode:
                factor_of_column[columns[0]] = variable
                settled_columns.update(columns)
        drivers = {}
        for variable in [*in_terms, *self._offsets]:
            columns = [variables.data.position(name) for name in variable.names]
            if not self._is_factor(variable):
                follows = True
            else:
                is_settled = settled_columns.issuperset(columns)
                follows = is_condition(variable.node) and variable not in self.codes and is_settled
            leaders = [factor_of_column[j] for j in columns if j in factor_of_column]
            drivers[variable] = leaders if follows else [variable]
        return drivers

    def _average(self, coding: Coding, block: Block, of_members: Mapping[str, Array] | None = None) -> Array:
        """Return one term's part of `columns`.

        With covariates' values for each member, it gets a first axis for those.
        """
        drivers = dict.fromkeys(driver for variable in block.term for driver in self._drivers[variable])
        averaged = [driver for driver in drivers if driver not in self.codes]
        listed = [driver for driver in drivers if driver in self.codes]
        weights, nests = self._weights(averaged, listed)
        if of_members and block.term:
            columns = self._members_block_columns(coding, block, averaged + listed, of_members)
        else:
            columns = self._block_columns(coding, block, averaged + listed)
        columns = columns.reshape(*columns.shape[:-1], weights.shape[-1], -1)  # (..., columns, averaged, listed)
        averages = weights @ columns.swapaxes(-1, -3)  # (..., listed, nests, columns)
        return averages[..., self._combination(listed), self._combination(nests), :]

    def _combination(self, factors: list[Variable]) -> Array:
        """Return the place of each cell among the combinations of some of the chosen factors."""
        combination = np.zeros(self.n_cells, np.intp)
        for variable in factors:
            combination = combination * self._frame.factor(variable).size + self.codes[variable]
        return combination

    def _weights(self, averaged: list[Variable], listed: list[Variable]) -> tuple[Array, list[Variable]]:
        """Return the weights of the averaged factors, and the other chosen factors that these depend on, the `nests`.

        The weights are (listed, nests, averaged), by combinations of levels. They are the joint distribution of the
        free factors, times that of each nested factor within its nest, summed over the factors outside this term.
        """
        given = self._conditions(averaged)
        free = [variable for variable, outer in given.items() if not outer]
        if len(free) == len(given):
            return self._shares(averaged, []).reshape(1, 1, -1), []
        reached = dict.fromkeys(variable for outer in given.values() for variable in outer)
        nests = [variable for variable in reached if variable in self.codes and variable not in listed]
        tables = [(np.ones(self._sizes(listed)), listed), (self._shares(free, []), free)]
        tables += [(self._shares([inner], outer), [*outer, inner]) for inner, outer in given.items() if outer]
        axis = {variable: i for i, variable in enumerate([*listed, *nests, *given])}
        operands: list[object] = []
        for table, factors in tables:
            operands += [table, [axis[variable] for variable in factors]]
        result_axes = [axis[variable] for variable in [*listed, *nests, *averaged]]
        weights = np.einsum(*operands, result_axes, optimize=True)  # type: ignore[call-overload]
        return weights.reshape(self._count(listed), self._count(nests), -1), nests

    def _conditions(self, averaged: list[Variable]) -> dict[Variable, list[Variable]]:
        """Return these factors and their unchosen nests, each with the factors that its weights depend on."""
        given: dict[Variable, list[Variable]] = {}
        waiting = list(averaged)
        while waiting:
            variable = waiting.pop()
            if variable not in given and variable not in self.codes:
                given[variable] = self._depends_on(variable)
                waiting += given[variable]
        return given

    def _depends_on(self, variable: Variable) -> list[Variable]:
        for chosen in self.codes:
            if variable in self._nesting.by_labels.get(chosen, ()):
                return [chosen]  # which settles its level
        outer = self._nesting.outer.get(variable, [])
        if self._count([variable, *outer]) > _MOST_ENTRIES // 10:  # it counts as crossed, and its means stay null
            return []
        if self._weighting == "proportional":  # joint counts keep to the nests, unless a chosen factor picks one
            is_picked = any(other in self.codes or self._depends_on(other) for other in outer)
            return outer if is_picked else []
        return outer

    def _shares(self, factors: list[Variable], outer: list[Variable]) -> Array:
        """Return the weight of each combination of `factors` within each of `outer`.

        There is an axis for each factor, with those of `outer` first.
        """
        if self._weighting == "equal" and not outer:
            return np.full(self._sizes(factors), 1 / self._count(factors))
        counts = cell_counts([self._frame.factor(variable) for variable in [*outer, *factors]], self._frame.n)
        table = counts.reshape(self._count(outer), -1)
        if self._weighting == "equal":
            table = np.minimum(table, 1)
        table[~table.any(axis=1)] = 1  # a nest without rows keeps its weight, so that what needs it is not estimable
        return (table / table.sum(axis=1, keepdims=True)).reshape(counts.shape)

    def _block_columns(self, coding: Coding, block: Block, factors: list[Variable]) -> Array:
        """Return the term's columns, or their derivatives, in each combination of these factors' levels."""
        codes = self._combinations(factors)
        count = self._count(factors)
        values = {variable: self._value(variable, self._at, codes, count) for variable in block.term}
        if self._slope is None:
            return coding.block_columns(block, values, slice(None))
        derivatives = np.zeros((block.width, count))
        for variable in block.term:  # the product rule
            if self._slope in variable.names and not self._is_factor(variable):
                derivative = self._derivative(variable, self._slope, codes, count)
                derivatives += coding.block_columns(block, {**values, variable: derivative}, slice(None))
        return derivatives

    def _members_block_columns(
        self, coding: Coding, block: Block, factors: list[Variable], of_members: Mapping[str, Array]
    ) -> Array:
        """Return what `_block_columns` does for each member, (members, columns, combinations)."""
        n_members, count = len(next(iter(of_members.values()))), self._count(factors)
        codes = {factor: np.tile(codes, n_members) for factor, codes in self._combinations(factors).items()}
        at = {name: np.repeat(values, count) for name, values in of_members.items()} | dict(self._at)
        values = {variable: self._value(variable, at, codes, n_members * count) for variable in block.term}
        return coding.block_columns(block, values, slice(None)).reshape(block.width, n_members, count).swapaxes(0, 1)

    def _value(
        self, variable: Variable, at: Mapping[str, Any], codes: dict[Variable, Array], count: int
    ) -> Factor | Array:
        if self._drivers[variable] == [variable]:
            found = codes[variable][None]
        else:
            found = self._evaluate(variable, at, codes, count)
        in_data = self._frame.value(variable)
        return in_data._replace(codes=found[0].astype(np.intp)) if isinstance(in_data, Factor) else found

    def _evaluate(self, variable: Variable, at: Mapping[str, float], codes: dict[Variable, Array], count: int) -> Array:
        found = self._frame.at(variable, at, {driver: codes[driver] for driver in self._drivers[variable]})
        return np.broadcast_to(found, (len(found), count))

    def _derivative(self, variable: Variable, name: str, codes: dict[Variable, Array], count: int) -> Array:
        levels = {driver: codes[driver] for driver in self._drivers[variable]}
        found = self._frame.slope_at(variable, name, self._at, levels)
        return np.broadcast_to(found, (len(found), count))
