"""Add the columns under `data.compute`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from lmmcli.arrays import Array, combine
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.column import Column
from lmmcli.dataset.dates import date_readings
from lmmcli.dataset.filtering import unknown_levels
from lmmcli.dataset.joining import key_codes
from lmmcli.dataset.notation import Notation
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.summaries import summarise
from lmmcli.dataset.table import Dataset
from lmmcli.errors import Notice, SpecError, located
from lmmcli.formula.bases import Basis
from lmmcli.formula.definitions import digits_of, parse_definition, summary_of
from lmmcli.formula.expressions import Evaluator, Values, is_condition
from lmmcli.formula.functions import ELEMENTWISE, SUMMARIES, column_names, resolve_pi
from lmmcli.formula.syntax import Node

_AS_COMPUTED = Notation(FileOptions(missing=("",)), ".", "data")  # a result of -99 is no gap, whatever the file's are
_TRUTHS = ("FALSE", "TRUE")


class Computed:
    """The data with those columns, and what their summaries were, so that new rows can get the same columns."""

    def __init__(self, data: Dataset, definitions: Mapping[str, str]) -> None:
        self.data = data
        self.summaries: dict[str, Array] = {}  # of each row, by the text of the call
        self.bases: dict[str, Basis] = {}
        self.notices: list[Notice] = []
        self._definitions: dict[str, Node] = {}
        self._groups: dict[tuple[str, ...], tuple[Array, int]] = {}
        for name, source in definitions.items():
            with located("data", "compute", name):
                node = resolve_pi(parse_definition(source), self.data.names)
                self._require_inputs(name, node, definitions)
                self.data = _with_column(self.data, name, _Definition(self.data, self).cells(node))
            self._definitions[name] = node
            self.notices += unknown_levels(self.data, node, f"The computed column '{name}'")

    def _require_inputs(self, name: str, node: Node, definitions: Mapping[str, str]) -> None:
        if name in self.data:
            raise SpecError(
                f"The data already have a column '{name}'. Give the computed one another name, or `rename` theirs."
            )
        for used in column_names(node):
            if used not in self.data and used.casefold() in map(str.casefold, definitions):
                what = "itself" if used.casefold() == name.casefold() else f"'{used}', which comes later"
                raise SpecError(
                    f"'{name}' is defined by {what}. A definition may use only the columns above it, so none can be "
                    "circular. Reorder them, or use the data's own columns."
                )
            self.data.position(used)

    def groups(self, by: Sequence[str]) -> tuple[Array, int]:
        if tuple(by) not in self._groups:
            self._groups[tuple(by)] = _groups(self.data, by)
        return self._groups[tuple(by)]

    def on_new_rows(self, rows: Dataset) -> Dataset:
        """Return them with each computed column that they lack, and have the inputs for."""
        for name, node in self._definitions.items():
            if name not in rows and all(used in rows for used in _inputs_of_rows(node)):
                with located("data", "compute", name):
                    rows = _with_column(rows, name, _Definition(rows, self, are_new=True).cells(node))
        return rows


def _inputs_of_rows(node: Node) -> list[str]:
    """Return the columns that a new row needs. For a summary, these are only its groups."""
    if node.is_call(*SUMMARIES):
        return summary_of(node).by
    return (
        column_names(node)
        if node.kind == "name"
        else [name for child in node.children for name in _inputs_of_rows(child)]
    )


def _with_column(data: Dataset, name: str, cells: Cells) -> Dataset:
    return data.beside(Dataset([name], [cells].__getitem__, data.origin, _AS_COMPUTED), ())


def _groups(data: Dataset, by: Sequence[str]) -> tuple[Array, int]:
    """Return the group of each row, and their number. The last is that of the rows with a gap in one of the columns."""
    factors = [(np.zeros(len(data), np.intp), 1)]
    has_gap = np.zeros(len(data), bool)
    for column in map(data.column, by):
        spellings, codes = column.source.distinct()
        factors.append((codes, len(spellings)))
        has_gap |= column.missing
    codes, size = combine(factors)
    return np.where(has_gap, size, codes), size + 1


class _Definition(Evaluator):
    """Evaluates one expression. A fault counts only in the rows that `ifelse` does not lead around it."""

    def __init__(self, data: Dataset, computed: Computed, are_new: bool = False) -> None:
        super().__init__(data, computed.bases)
        self._data = data
        self._computed = computed
        self._are_new = are_new
        self._is_needed = np.ones(len(data), bool)
        self._values: dict[Node, Values] = {}

    def cells(self, node: Node) -> Cells:
        while node.kind == "group":
            (node,) = node.children
        n = len(self._data)
        if self._holds_text(node):
            return Cells(np.strings.encode(np.broadcast_to(self._texts(node), n), "utf-8"), categories=())
        numbers = np.broadcast_to(self(node), n).copy()
        if not is_condition(node):
            return Cells(numbers=numbers)
        text = np.select([numbers == 0, numbers == 1], [word.encode() for word in _TRUTHS], b"")
        return Cells(text, numbers, categories=_TRUTHS)

    @contextmanager
    def _needing(self, rows: Array) -> Iterator[None]:
        outer, self._is_needed = self._is_needed, rows
        try:
            yield
        finally:
            self._is_needed = outer

    def _numbers(self, node: Node) -> Values:
        if node.kind == "name" and column_names(node):
            value = self._numbers_of(self._data.column(node.value))
        else:
            value = super()._numbers(node)
        self._values[node] = value
        is_arithmetic = (node.kind == "chain" and not is_condition(node)) or node.is_call(*ELEMENTWISE)
        if is_arithmetic and not np.isfinite(value).all():
            self._require_defined(node, value)
        return value

    def _numbers_of(self, column: Column) -> Array:
        column.numbers(slice(None) if self._is_needed.all() else self._is_needed)  # raises if one of these is text
        return column.parsed.values

    def _require_defined(self, node: Node, value: Values) -> None:
        is_undefined = self._is_needed & ~np.isfinite(value)
        for child in node.children:
            is_undefined &= ~np.isnan(self._values[child])
        if not is_undefined.any():
            return
        row, others = int(is_undefined.argmax()), np.count_nonzero(is_undefined) - 1
        divisors = [child for operator, child in zip(node.operators, node.children[1:]) if operator == "/"]
        zero = next((one for one in divisors if np.broadcast_to(self._values[one], len(self._data))[row] == 0), None)
        place = self._data.origin.place(row) + (f" (and on {others:,} more)" if others else "")
        if zero:
            guard = f"ifelse({zero.label(quote=True)} == 0, NA, ...)"
            raise zero.error(f"This divides by zero on {place}. Correct the value, or write {guard}.")
        raise node.error(
            f"This is infinite or undefined on {place}. Correct the value, or give such rows NA by ifelse()."
        )

    def _call(self, node: Node) -> Values:
        if node.value == "ifelse":
            if self._holds_text(node):
                raise node.error("This gives text, and a number is needed here.")
            return self._chosen(node, self._numbers, np.nan)
        if node.value in SUMMARIES:
            return self._summary(node)
        if node.value == "round":
            return np.round(self._numbers(node.children[0]), digits_of(node))
        if node.value == "as.numeric":
            return self._as_numeric(node.children[0])
        return super()._call(node)

    def _chosen(self, call: Node, evaluate: Callable[[Node], Values], gap: float | str) -> Array:
        condition, *branches = call.children
        truth = np.broadcast_to(self._beside_number(condition), len(self._data))
        takes = [~np.isnan(truth) & (truth != 0), truth == 0]
        values = []
        for branch, rows in zip(branches, takes):
            with self._needing(self._is_needed & rows):
                values.append(gap if _is_gap(branch) else evaluate(branch))
        return np.select(takes, values, gap)

    def _holds_text(self, node: Node) -> bool:
        if node.kind == "group":
            return self._holds_text(node.children[0])
        if not node.is_call("ifelse"):
            return node.kind == "text" or super()._holds_text(node)
        kinds = {self._holds_text(branch) for branch in node.children[1:] if not _is_gap(branch)}
        if len(kinds) > 1:
            raise node.error(
                "This gives text in some rows and numbers in others. Put the number in quotes, use NA for a gap, or "
                "read a column by as.numeric()."
            )
        return True in kinds

    def _texts(self, node: Node) -> Array:
        if node.kind == "group":
            return self._texts(node.children[0])
        return self._chosen(node, self._texts, "") if node.is_call("ifelse") else super()._texts(node)

    def _as_numeric(self, node: Node) -> Values:
        """Return the numbers that text spells. Dates give days, and true and false give 1 and 0."""
        if not self._holds_text(node):
            return self._numbers(node)
        texts = np.where(self._is_needed, self._texts(node), "")
        spellings, codes = np.unique(texts, return_inverse=True)
        words = [word for word in spellings.tolist() if word]
        readings = date_readings(words, self._data.options.dates) if words else []
        if len(readings) > 1:
            raise node.error("These dates can be read in two ways. Add `dates: dmy` or `dates: mdy` under `data`.")
        if readings:
            return np.append([np.nan] * (len(spellings) - len(words)), readings[0])[codes]
        if {word.lower() for word in words} <= {"true", "false"}:
            return np.where(texts == "", np.nan, np.strings.lower(texts) == "true")
        if node.kind == "name":
            return self._numbers(node)
        cells = Cells(np.strings.encode(texts, "utf-8"))
        return Column(node.label(), cells, self._data.origin, _AS_COMPUTED, None).numbers()

    def _summary(self, call: Node) -> Array:
        """New rows take the data's value for their group, and only a new group is summarised by itself."""
        of, by = summary_of(call)
        key = call.label(quote=True)
        if not self._are_new:
            if key not in self._computed.summaries:
                self._computed.summaries[key] = self._summarised(call.value, of, *self._computed.groups(by))
            return self._computed.summaries[key]
        known = self._computed.summaries[key]
        if not by:
            return np.full(len(self._data), known[0])
        codes, known_codes, size = key_codes(self._data, self._computed.data, by)
        row_of = np.full(size + 1, -1)  # the last is for a gap
        row_of[known_codes] = np.arange(len(known))
        row_of[-1] = -1
        can_summarise = all(name in self._data for name in column_names(call))
        own = self._summarised(call.value, of, *_groups(self._data, by)) if can_summarise else np.nan
        return np.where(row_of[codes] >= 0, known[row_of[codes]], own)

    def _summarised(self, function: str, of: Node | None, codes: Array, size: int) -> Array:
        with self._needing(np.ones(len(codes), bool)):
            if of is None:
                values = np.zeros(len(codes))
            elif function == "count":
                values = np.where(self._is_missing(of), np.nan, 0)
            else:
                values = self._numbers(of)
        of_groups = summarise(function, np.broadcast_to(values, len(codes)).astype(float, copy=False), codes, size)
        of_groups[-1] = np.nan
        return of_groups[codes]


def _is_gap(node: Node) -> bool:
    return node.kind == "name" and node.value == "null"
