"""Apply the rules under `checks` to the finished tables."""

from collections.abc import Sequence

import numpy as np

from lmmcli.analyses.requests import located
from lmmcli.arrays import Array
from lmmcli.batch.results import Results
from lmmcli.dataset.levels import ordinals
from lmmcli.errors import Notice, SpecError
from lmmcli.formula.expressions import Evaluator, column_names, is_condition, parse_condition
from lmmcli.spec.model import CheckOptions
from lmmcli.spec.tables import CHECKS, TABLES
from lmmcli.tables import Table, as_list, is_null, length, no_such_column


class _TableColumns:
    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table

    def _column(self, name: str) -> list[object]:
        if name not in self.table:
            raise no_such_column(self.name, name, self.table)
        return as_list(self.table[name])

    def numbers(self, name: str) -> Array:
        try:
            return np.array([np.nan if x is None else float(x) for x in self._column(name)])  # type: ignore[arg-type]
        except ValueError:
            raise SpecError(f"'{name}' holds text. Compare it with text in quotes.") from None

    def texts(self, name: str) -> Array:
        if any(isinstance(x, bool) for x in self._column(name)):
            raise SpecError(f"'{name}' is true or false, not text. Write `{name}` or `not {name}`.")
        return np.array(
            ["" if is_null(x) else x if isinstance(x, str) else str(x).removesuffix(".0") for x in self._column(name)]
        )

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return ordinals(one, other, None, ".")

    def holds_text(self, name: str) -> bool:
        return any(isinstance(x, str) for x in self._column(name))


def apply_checks(results: Results, rules: Sequence[CheckOptions]) -> None:
    """Adds the `checks` table, and the rows that broke each rule. A value that is null meets no condition."""
    rows = []
    for position, rule in enumerate(rules):
        table = results.long_table(rule.table)
        if rule.table == "warnings":  # a row for each result without any, so that a rule can forbid a warning
            quiet = [r._replace(warnings=[Notice("none", "")]) if not r.warnings else r for r in results.results]
            table = Results(quiet, {}, "").long_table("warnings")
        n, shown = length(table), {"response", "code", "kind", "term", *TABLES[rule.table].keys}
        truth = {"where": np.ones(n, bool), "expect": np.ones(n, bool)}
        for key in truth if n else ():
            if text := getattr(rule, key):
                with located("checks", position, key):
                    condition = parse_condition(text)
                    values = Evaluator(_TableColumns(rule.table, table))(condition)
                    if not is_condition(condition) and not all(
                        isinstance(x, bool) for x in table.get(condition.value, [0])
                    ):
                        raise condition.error("This is a number, not a condition. Compare it with something.")
                    truth[key] = np.broadcast_to(values == 1, n)
                shown.update(column_names(condition))
        broken = np.flatnonzero(truth["where"] & ~truth["expect"])
        passed = bool(truth["where"].any()) and not len(broken)
        rows.append((str(rule), passed, int(truth["where"].sum()), len(broken)))
        if not passed:
            kept = {name: as_list(column) for name, column in table.items() if name in shown or name.startswith("by_")}
            results.broken_rules.append(
                (str(rule), {name: [column[i] for i in broken] for name, column in kept.items()})
            )
    results.tables["checks"] = CHECKS.from_rows(rows)
