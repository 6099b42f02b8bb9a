"""Apply the rules under `checks` to the finished tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmmcli.analyses.summary.tables import FIT
from lmmcli.arrays import Array
from lmmcli.batch.results import Result, Results, stacked
from lmmcli.dataset.levels import ordinals
from lmmcli.errors import Notice, SpecError, located
from lmmcli.formula.expressions import Evaluator, is_condition, parse_condition
from lmmcli.spec.rules import CheckOptions
from lmmcli.spec.tables import CHECKS, TABLES, WARNINGS
from lmmcli.tables import Table, as_list, is_null, length, no_such_column

_NAMING_COLUMNS = ("response", "code", "kind", "term")  # shown with a broken row, besides its keys and its group


class _TableColumns:
    """A table of results, as the evaluator of conditions reads it."""

    def __init__(self, name: str, table: Table) -> None:
        self.name = name
        self.table = table

    def _column(self, name: str) -> list[Any]:
        if name not in self.table:
            raise no_such_column(self.name, name, self.table)
        return as_list(self.table[name])

    def numbers(self, name: str) -> Array:
        try:
            return np.array([np.nan if value is None else float(value) for value in self._column(name)])
        except ValueError:
            raise SpecError(f"'{name}' holds text. Compare it with text in quotes.") from None

    def texts(self, name: str) -> Array:
        if any(isinstance(value, bool) for value in self._column(name)):
            raise SpecError(f"'{name}' is true or false, not text. Write `{name}` or `not {name}`.")
        return np.array([_as_text(value) for value in self._column(name)])

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return ordinals(one, other, None, ".")

    def holds_text(self, name: str) -> bool:
        return any(isinstance(value, str) for value in self._column(name))


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if is_null(value) else str(value).removesuffix(".0")


def apply_checks(results: Results, rules: Sequence[CheckOptions]) -> None:
    """Add to the results the `checks` table, and the rows that broke each rule."""
    rows = []
    for position, rule in enumerate(rules):
        table = _table_seen_by(rule, results)
        with located("checks", position, "where"):
            matching = _meets(rule.where, rule.table, table)
        with located("checks", position, "expect"):
            expected = _meets(rule.expect, rule.table, table)
        broken = np.flatnonzero(matching & ~expected)
        passed = bool(matching.any()) and len(broken) == 0
        verdict, shown = str(rule), broken
        if rule.counts:
            meeting = np.flatnonzero(matching & expected)
            is_too_few = len(meeting) < (rule.at_least or 0)
            passed = not is_too_few and (rule.at_most is None or len(meeting) <= rule.at_most)
            verdict, shown = f"{rule}, but found {len(meeting):,}", meeting if len(meeting) else broken
        rows.append((str(rule), passed, int(matching.sum()), len(broken)))
        if not passed:
            results.broken_rules.append((verdict, _evidence(rule, table, shown)))
    results.overall[CHECKS.name] = CHECKS.from_rows(rows)


def _table_seen_by(rule: CheckOptions, results: Results) -> Table:
    if rule.table == WARNINGS.name and not rule.counts:
        return stacked([_with_a_warning(result) for result in results.results], rule.table)
    if rule.table == FIT.name and "converged" in rule.columns():
        return stacked([_with_a_fit(result) for result in results.results], rule.table)
    return results.long_table(rule.table)


def _with_a_fit(result: Result) -> Result:
    """Return the result, with a row in the table `fit` even if it failed.

    A failed result has no tables, so without this row no rule could find that it did not converge.
    """
    if not result.error:
        return result
    row = dict.fromkeys(FIT.columns) | {"converged": False}
    return result._replace(tables={FIT.name: FIT.from_rows([list(row.values())])})


def _with_a_warning(result: Result) -> Result:
    """Return the result with a placeholder warning if it has none.

    Every result gets a row, or a rule that forbids a warning would fail for want of rows.
    """
    return result if result.warnings else result._replace(warnings=[Notice("none", "")])


def _meets(text: str | None, name: str, table: Table) -> Array:
    """Return whether each row meets the condition, if there is one. A value that is null meets no condition."""
    n = length(table)
    if not text or not n:
        return np.ones(n, bool)
    condition = parse_condition(text)
    values = Evaluator(_TableColumns(name, table))(condition)
    if not is_condition(condition) and not _is_flag(table, condition.value):
        raise condition.error("This is a number, not a condition. Compare it with something.")
    return np.broadcast_to(values == 1, n)


def _is_flag(table: Table, name: str) -> bool:
    return name in table and all(value is None or isinstance(value, bool) for value in table[name])


def _evidence(rule: CheckOptions, table: Table, rows: Array) -> Table:
    """Return these rows, with the columns that say which they are and the columns that the rule reads."""
    wanted = {*_NAMING_COLUMNS, *TABLES[rule.table].keys, *rule.columns()}
    shown = [name for name in table if name in wanted or name.startswith("by_")]
    columns = {name: as_list(table[name]) for name in shown}
    return {name: [column[row] for row in rows] for name, column in columns.items()}
