"""The variables of a spec: which are factors, which rows are complete, and their values on a set of rows."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from lmmcli.arrays import Array, representatives
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.options import FactorOptions
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, SpecError
from lmmcli.formula.bases import Basis
from lmmcli.formula.expressions import Columns, Evaluator, is_condition
from lmmcli.formula.functions import LEARNERS, arguments, column_names
from lmmcli.formula.slopes import slope
from lmmcli.formula.syntax import Node
from lmmcli.formula.terms import Variable

_BESIDE = 1e-14  # relative: a step that only reaches the other side of a kink or a jump
_JUMP = 1e-6  # of a variable's size: no slope moves it this far in such a step
_LARGEST = 1e100  # of an expression's values, so that their sums of squares cannot overflow


class Variables:
    """Text, stored categories, groups and anything under `factors` are factors; other numbers are covariates."""

    def __init__(
        self, data: Dataset, declared: Mapping[str, FactorOptions], groups: Iterable[str], by: Iterable[str] = ()
    ) -> None:
        self.data = data
        self.by = {data.position(name) for name in by}
        self.declared = {data.position(name): FactorOptions() for name in groups}
        self.only_groups = self.declared.keys() - set(map(data.position, declared))  # not listed under `factors`
        self.declared |= {data.position(name): given for name, given in declared.items()}
        self._factors: dict[str, Factor] = {}
        self._is_factor: dict[str, bool] = {}
        self._level_counts: dict[str, dict[str, int]] = {}

    def is_factor(self, name: str) -> bool:
        if name not in self._is_factor:
            self._is_factor[name] = self.data.position(name) in self.declared or self.data.column(name).holds_levels()
        return self._is_factor[name]

    def options(self, name: str) -> FactorOptions:
        given = self.declared.get(self.data.position(name)) or FactorOptions()
        return self.data.column(name).with_stored_order(given)

    def factor(self, name: str) -> Factor:
        """Return the column as a factor, whatever it is elsewhere, on all rows."""
        if name not in self._factors:
            self._factors[name] = self._read_factor(name)
        return self._factors[name]

    def _read_factor(self, name: str) -> Factor:
        return self.data.column(name).factor(self.declared.get(self.data.position(name)))

    def level_counts(self, name: str) -> dict[str, int]:
        """Return the number of rows of each level that the file has after `filter`, in the order of the levels."""
        if name not in self._level_counts:
            factor = self.factor(name)
            counts = np.bincount(factor.codes[factor.codes >= 0], minlength=factor.size).tolist()
            self._level_counts[name] = {level: count for level, count in zip(factor.levels, counts) if count}
        return self._level_counts[name]

    def missing(self, name: str) -> Array:
        return self.factor(name).codes < 0 if self.is_factor(name) else self.data.column(name).missing


class Frame:
    """The variables on the ascending `rows` of one analysis. `pool` has the incomplete ones too."""

    def __init__(self, variables: Variables, rows: Array, pool: Array, weights: str | None = None) -> None:
        self.variables = variables
        self.rows = rows
        self.pool = pool
        self.n = len(rows)
        self._pick = slice(None) if self.n == len(variables.data) else rows  # a slice copies nothing
        self.weights_name = weights
        self.weights = self.numbers(weights) if weights else None
        if self.weights is not None and (self.weights < 0).any():
            row = int(self.weights.argmin())
            raise DataError(
                f"The weight '{weights}' is {self.weights[row]:g} on {self.place(row)}. Weights cannot be negative."
            )
        self.present: Array | None = None  # for a cohort with gaps, the rows that each member has: (members, n)
        self._values: dict[Variable, Factor | Array] = {}
        self._learnt: dict[str, Basis] = {}
        self._imputed: Sequence[Frame] = ()

    def join_copies(self, frames: Sequence["Frame"]) -> None:
        """Make this frame, one of these imputed copies, use the first one's bases and the covariates' means over all.

        A coefficient or a mean is then the same function in each.
        """
        self._learnt = frames[0]._learnt
        self._imputed = frames

    def with_covariate(self, variable: Variable, values: Array) -> "Frame":
        """Return the same rows, with one more variable that no column holds."""
        frame = copy(self)
        frame._values = self._values | {variable: values[None]}
        return frame

    def place(self, row: int) -> str:
        return self.variables.data.origin.place(self.rows[row])

    def numbers(self, name: str) -> Array:
        return self.variables.data.column(name).numbers(self._pick)

    def texts(self, name: str) -> Array:
        return self.variables.data.texts(name)[self._pick]

    def holds_text(self, name: str) -> bool:
        return self.variables.data.holds_text(name)

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return self.variables.data.ordinals(one, other)

    def factor(self, variable: Variable) -> Factor:
        value = self.value(variable)
        assert isinstance(value, Factor)
        return value

    def factors(self) -> dict[str, Factor]:
        """Return the factors that have been used so far."""
        return {variable.label: value for variable, value in self._values.items() if isinstance(value, Factor)}

    def value(self, variable: Variable) -> Factor | Array:
        """Return a factor, or the (columns, n) values of a covariate."""
        if variable not in self._values:
            self._values[variable] = self._evaluate(variable)
        return self._values[variable]

    def _evaluate(self, variable: Variable) -> Factor | Array:
        node = variable.node
        first = variable.names[0]
        if variable.makes_factor or (node.kind == "name" and self.variables.is_factor(first)):
            return self.variables.factor(first).take(self._pick)
        if node.kind == "name":
            return self.numbers(first)[None]
        if is_condition(node):
            return Factor(self.evaluate(node).astype(np.intp), ["FALSE", "TRUE"]).take(slice(None))
        for name in variable.names:
            position = self.variables.data.position(name)
            if position in self.variables.by and not self.holds_text(name):
                raise SpecError(
                    f"{variable.label} needs numbers, but '{name}' is under `by`, which reads its values as labels. "
                    "It has one value in each group, so take it out of the expression, "
                    "or fit one group at a time with `filter` in place of `by`."
                )
        if node.value == "poly" and len(np.unique(self.evaluate(node.children[0]))) <= arguments(node).get("degree", 1):
            raise DataError(f"{variable.label} needs more distinct values of '{first}' than its degree. Lower it.")
        return np.atleast_2d(self.evaluate(node))

    def evaluate(self, node: Node) -> Array:
        """Return an expression on these rows. A value that is not finite is an error that names its line."""
        if len(self.pool) > self.n and any(part.is_call(*LEARNERS) for part in node.walk()):
            # As in R, a centre or a basis is learnt before the incomplete rows are dropped.
            Evaluator(_Pool(self.variables, self.pool, self.pool), self._learnt)(node)
        values = Evaluator(self, self._learnt)(node)
        values = np.broadcast_to(values, (*values.shape[:-1], self.n))
        usable = (np.abs(np.atleast_2d(values)) < _LARGEST).all(axis=0)
        if not usable.all():
            raise self._undefined(node, np.flatnonzero(~usable))
        return values

    def evaluate_on(self, columns: Columns, node: Node) -> Array:
        """Return an expression on other rows, with the centres and bases that it has on these."""
        return Evaluator(columns, self._learnt)(node)

    def _undefined(self, node: Node, rows: Array) -> DataError:
        data = self.variables.data
        row = int(rows[0])
        where = ", ".join(f"{name} = {data.column(name).cells[self.rows[row]].decode()}" for name in column_names(node))
        others = f" (and on {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        is_log_of_zero = node.is_call("log", "log2", "log10") and np.any(Evaluator(self)(node.children[0]) == 0)
        example = ", such as log1p() for zeros" if is_log_of_zero else ""
        return DataError(
            f"{node.label()} is infinite or undefined at {where}, on {self.place(row)}{others}. "
            f"Correct the value, `filter` it out, or use a transform that allows it{example}."
        )

    def at(self, variable: Variable, given: Mapping[str, Any], levels: Mapping[Variable, Array] | None = None) -> Array:
        """Return an expression's (columns, points) values.

        Its columns follow the factors in `levels`, with a code for each point; else they are at their means,
        unless they are given as one number or as one for each point.
        """
        points = self._points(variable, given, levels or {})
        values = np.atleast_2d(Evaluator(points, self._learnt)(variable.node))
        if not np.isfinite(values).all():
            where = ", ".join(f"{name} = {np.mean(value):g}" for name, value in points.fixed.items())
            raise SpecError(f"{variable.label} is infinite or undefined at {where}. Choose another value under `at`.")
        return values

    def slope_at(
        self, variable: Variable, name: str, given: Mapping[str, Any], levels: Mapping[Variable, Array]
    ) -> Array:
        """Return the derivatives of the values that `at` gives, in the column `name`. A kink has its mean slope."""
        values = self.at(variable, given, levels)
        x = float(self.at(Variable.named(name), given)[0, 0])
        step = _BESIDE * (abs(x) or _BESIDE * float(self.numbers(name).std()))
        left, middle, right = (
            Evaluator(self._points(variable, {**given, name: x + shift}, levels), self._learnt)
            for shift in (-step, 0, step)
        )
        sizes = np.ptp(np.asarray(self.value(variable)), axis=1, keepdims=True) + np.abs(values)
        if (np.abs(right(variable.node) - left(variable.node)) > _JUMP * sizes).any():
            raise SpecError(f"{variable.label} jumps at {name} = {x:g}, so it has no slope there. Use another value.")

        with np.errstate(all="ignore"):
            from_left, exact, from_right = (slope(variable.node, name, side) for side in (left, middle, right))
        if not np.isfinite(exact).all():
            raise SpecError(
                f"{variable.label} has an endless slope at {name} = {x:g}. Choose another value under `at`."
            )
        mean = (from_left + from_right) / 2
        return np.broadcast_to(np.where(np.isfinite(mean), mean, exact), values.shape)

    def _points(self, variable: Variable, given: Mapping[str, Any], levels: Mapping[Variable, Array]) -> "_Points":
        position = self.variables.data.position
        rows = {}
        for driver, codes in levels.items():
            factor = self.factor(driver)
            rows[position(driver.names[0])] = representatives(factor.codes, factor.size)[codes]
        fixed = {}
        for name in variable.names:
            if position(name) not in rows:
                fixed[name] = given[name] if name in given else self._mean(variable, name)
        return _Points(self, fixed, rows)

    def _mean(self, variable: Variable, name: str) -> float:
        if self.holds_text(name):
            raise SpecError(f"{variable.label} has no mean value, since '{name}' is text. Write it as an interaction.")
        if self._imputed:
            return float(np.mean([frame.numbers(name).mean() for frame in self._imputed]))
        return float(self.numbers(name).mean())


class _Pool(Frame):
    """The rows include those that are dropped, where text in place of a number is only a gap."""

    def numbers(self, name: str) -> Array:
        return self.variables.data.column(name).parsed.values[self.rows]


class _Points:
    """Columns that have one `fixed` value, or the values in some of the frame's `rows`, by the column's position."""

    def __init__(self, frame: Frame, fixed: dict[str, Any], rows: dict[int, Array]) -> None:
        self.frame = frame
        self.fixed = fixed
        self.rows = rows

    def _rows(self, name: str) -> Array:
        return self.rows[self.frame.variables.data.position(name)]

    def numbers(self, name: str) -> Array:
        return np.atleast_1d(self.fixed[name]) if name in self.fixed else self.frame.numbers(name)[self._rows(name)]

    def texts(self, name: str) -> Array:
        if name in self.fixed:
            return np.array([f"{value:g}" for value in self.numbers(name)])
        return self.frame.texts(name)[self._rows(name)]

    def holds_text(self, name: str) -> bool:
        return name not in self.fixed and self.frame.holds_text(name)

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return self.frame.ordinals(one, other)
