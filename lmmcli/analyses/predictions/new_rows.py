"""The rows to predict, from a file or a grid, and the model's variables on them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Outline
from lmmcli.analyses.points import At, Value, chosen_levels, chosen_numbers, number_of
from lmmcli.analyses.requests import names_constant
from lmmcli.arrays import Array
from lmmcli.dataset.cells import spell
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.table import Dataset
from lmmcli.design.fixed.coding import Coding
from lmmcli.design.fixed.nesting import Nesting
from lmmcli.errors import SpecError, located, suggestion
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Variable


def holds_levels(outline: Outline, name: str) -> bool:
    """Return whether the model uses the column's values as levels, alone or as well as numbers."""
    variables = outline.frame.variables
    made_factors = [variable.names[0] for variable in outline.original.formula.variables() if variable.makes_factor]
    return variables.is_factor(name) or variables.data.position(name) in map(variables.data.position, made_factors)


def _is_only_a_trend(outline: Outline, name: str) -> bool:
    """Return whether the fixed effects use the column, and only inside functions, which take any number."""
    coding = outline.design.coding
    uses = [variable for variable in coding.shapes if name in variable.names]
    return bool(uses) and not any(map(coding.is_factor, uses)) and not outline.frame.holds_text(name)


class NewRows(ABC):
    """Columns by name, as an expression reads them. `numbers` are NaN and `levels` empty where a value is missing."""

    def __init__(self, outline: Outline, row_numbers: Array) -> None:
        self.outline = outline
        self.frame = outline.frame
        self.row_numbers = row_numbers
        self.size = len(row_numbers)

    @abstractmethod
    def __contains__(self, name: str) -> bool: ...

    @abstractmethod
    def numbers(self, name: str) -> Array: ...

    @abstractmethod
    def texts(self, name: str) -> Array: ...

    @abstractmethod
    def levels(self, name: str) -> Array:
        """Return the column's levels as the fitted data spell them, after `recode`."""

    def holds_text(self, name: str) -> bool:
        return self.frame.holds_text(name)

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return self.frame.ordinals(one, other)

    def values(self, name: str) -> list[Value | None]:
        if holds_levels(self.outline, name):
            return [level or None for level in self.levels(name).tolist()]
        return [None if math.isnan(number) else number for number in self.numbers(name).tolist()]

    def labels(self, factor: Variable) -> Array:
        if not is_condition(factor.node):
            return self.levels(factor.names[0])
        truth = self.frame.evaluate_on(self, factor.node)
        return np.select([truth == 1, truth == 0], ["TRUE", "FALSE"], "").astype(object)

    def codes(self, factor: Variable) -> Array:
        """Return each row's code in the fitted factor, or -1 for a level that the fitted rows lack."""
        code_of = {level: code for code, level in enumerate(self.frame.factor(factor).levels)}
        return np.array([code_of.get(label, -1) for label in self.labels(factor).tolist()], np.intp)

    def columns(self, coding: Coding) -> Array:
        """Return the model matrix, (rows, columns), in the fit's bases.

        A row is NaN if a level is unknown or a value is.
        """
        values: dict[Variable, Factor | Array] = {}
        is_known = np.ones(self.size, bool)
        for variable in coding.shapes:
            if coding.is_factor(variable):
                codes = self.codes(variable)
                is_known &= codes >= 0
                values[variable] = self.frame.factor(variable)._replace(codes=codes)
            else:
                values[variable] = np.atleast_2d(self.frame.evaluate_on(self, variable.node))
                is_known &= ~self.lacks(variable.names)
        matrix = coding.columns(values, slice(None), self.size).T
        matrix[~(is_known & np.isfinite(matrix).all(axis=1))] = np.nan
        return matrix

    def lacks(self, names: Iterable[str]) -> Array:
        """Return whether each row lacks a value in one of these columns."""
        missing = np.zeros(self.size, bool)
        for name in names:
            missing |= self.levels(name) == "" if holds_levels(self.outline, name) else np.isnan(self.numbers(name))
        return missing


class FileRows(NewRows):
    """If the file has columns of the spec's `by`, these are its rows of this result's group."""

    def __init__(self, outline: Outline, data: Dataset) -> None:
        super().__init__(outline, data.origin.rows)
        self.data = data
        in_group = np.ones(self.size, bool)
        for name in outline.settings.by:
            if name in data:
                factor = self.frame.variables.factor(name)
                in_group &= self.levels(name) == factor.levels[factor.codes[self.frame.rows[0]]]
        if not in_group.all():
            self.data = data.take(np.flatnonzero(in_group))
            self.row_numbers = self.data.origin.rows
            self.size = len(self.data)

    def __contains__(self, name: str) -> bool:
        return name in self.data

    def numbers(self, name: str) -> Array:
        return self.data.numbers(name)

    def texts(self, name: str) -> Array:
        return self.data.texts(name)

    def levels(self, name: str) -> Array:
        """Return the column's levels as the fitted data spell them.

        A number finds its level however it is written, as 1.0 finds 1.
        """
        variables = self.frame.variables
        recode = variables.options(name).recode
        known = variables.level_counts(name)
        by_number: dict[float, list[str]] = {}
        for level in known:
            by_number.setdefault(number_of(level), []).append(level)
        spellings, codes = np.unique(self.texts(name), return_inverse=True)
        labels = []
        for spelling in spellings.tolist():
            label = recode.get(spelling, spelling) or ""
            same_number = by_number.get(number_of(label), [])
            labels.append(same_number[0] if label not in known and len(same_number) == 1 else label)
        return np.array(labels, object)[codes]

    def require(self, names: Iterable[str], factors: Iterable[Variable]) -> None:
        """Refuse new rows that lack one of the columns, or have a level that the fitted file lacks."""
        for name in names:
            self.data.position(name)
        for factor in factors:
            name = factor.names[0]
            known = self.frame.variables.level_counts(name)
            for row, level in enumerate(self.levels(name).tolist()):
                if level and level not in known:
                    raise SpecError(
                        f"'{name}' is '{level}' on {self.data.origin.place(row)} (row {self.row_numbers[row]}), "
                        f"a level that the data lack, so it has no fixed effect. {suggestion(level, known, 'levels')}"
                    )


class GridRows(NewRows):
    """All combinations of the values under `at`, the first varying slowest, and then of the other `needed` columns.

    These take each of their levels, or their mean. Of the `optional` columns, it has those that `at` names.
    """

    def __init__(self, outline: Outline, at: At, needed: Sequence[str], optional: Sequence[str]) -> None:
        frame = outline.frame
        self._position = frame.variables.data.position
        choices = _given(outline, at, [*needed, *optional])
        expanded = [name for name in needed if self._position(name) not in choices]
        for name in expanded:
            choices[self._position(name)] = _typical(outline, name)
        sizes = [len(values) for values in choices.values()]
        count = math.prod(sizes)
        if count > limits.TABLE_ROWS:
            raise SpecError(f"This grid has {count:,} rows, too many to list. Pick fewer values or levels under `at`.")
        super().__init__(outline, np.arange(1, count + 1))
        indices = np.indices(sizes).reshape(len(sizes), count)
        self._values = {j: np.array(values, object)[index] for (j, values), index in zip(choices.items(), indices)}
        if any(holds_levels(outline, name) for name in expanded):
            self._keep_nests()

    def _keep_nests(self) -> None:
        """Leave out combinations that cannot occur, such as a subject in another arm, unless that is all of them."""
        coding = self.outline.design.coding
        groupings = [variable for term in self.outline.candidate.formula.random for variable in term.group]
        groupings = [variable for variable in groupings if variable not in coding.shapes and variable.names[0] in self]
        codes = {factor: self.codes(factor) for factor in [*filter(coding.is_factor, coding.shapes), *groupings]}
        has_absent_level = np.any([of_factor < 0 for of_factor in codes.values()], axis=0)
        present = {factor: np.maximum(of_factor, 0) for factor, of_factor in codes.items()}
        kept = Nesting(self.frame, coding, groupings).can_occur(present, self.size) | has_absent_level
        if kept.any():
            self._values = {j: values[kept] for j, values in self._values.items()}
            self.size = int(kept.sum())
            self.row_numbers = np.arange(1, self.size + 1)

    def __contains__(self, name: str) -> bool:
        return self._position(name) in self._values

    def levels(self, name: str) -> Array:
        return self._values[self._position(name)]

    def numbers(self, name: str) -> Array:
        if not holds_levels(self.outline, name):
            return self._values[self._position(name)].astype(float)
        column = self.frame.variables.data.column(name)
        if _is_only_a_trend(self.outline, name) and column.source.categories is None:
            return column.values_of(self.levels(name).tolist())
        return column.numbers(self._rows_with_levels(name))

    def texts(self, name: str) -> Array:
        if not holds_levels(self.outline, name):
            return np.array([f"{number:g}" for number in self.numbers(name).tolist()])
        return self.frame.variables.data.texts(name)[self._rows_with_levels(name)]

    def _rows_with_levels(self, name: str) -> Array:
        """Return, for each new row, a row of the data that has its level."""
        factor = self.frame.variables.factor(name)
        codes, rows = np.unique(factor.codes, return_index=True)
        row_of = {factor.levels[code]: row for code, row in zip(codes.tolist(), rows.tolist()) if code >= 0}
        return np.array([row_of[level] for level in self.levels(name).tolist()])


def _given(outline: Outline, at: At, known: Sequence[str]) -> dict[int, Sequence[Value]]:
    """Return the values under `at`, by the position of their column."""
    data = outline.frame.variables.data
    choices: dict[int, Sequence[Value]] = {}
    for name, given in at.items():
        if names_constant(outline, name):
            continue
        with located("at", name):
            if name not in data or data.position(name) not in map(data.position, known):
                cure = suggestion(name, dict.fromkeys(known), "columns that it uses")
                raise SpecError(f"These predictions do not depend on '{name}'. {cure}")
            if not holds_levels(outline, name):
                choices[data.position(name)] = chosen_numbers(name, given)
            elif _is_only_a_trend(outline, name):  # a value that no group has is then a new group
                level_of = {number_of(level): level for level in outline.frame.variables.level_counts(name)}
                choices[data.position(name)] = [level_of.get(x, spell(x)) for x in chosen_numbers(name, given)]
            else:
                choices[data.position(name)] = chosen_levels(outline.frame, Variable.named(name), given)
    return choices


def _typical(outline: Outline, name: str) -> Sequence[Value]:
    frame = outline.frame
    if holds_levels(outline, name):
        return frame.variables.factor(name).take(frame.rows).levels
    return [float(frame.at(Variable.named(name), {})[0, 0])]
