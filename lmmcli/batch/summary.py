"""The table `summary`: the test of each term in each result."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from lmmcli.analyses.means.anova import ANOVA
from lmmcli.analyses.selection.step import STEP_FIXED, STEP_RANDOM
from lmmcli.analyses.variances.ranova import RANOVA
from lmmcli.batch.results import Result
from lmmcli.spec.tables import SUMMARY
from lmmcli.tables import Table, Tables, records


class _Test(NamedTuple):
    kind: str
    term: str
    kept: bool | None  # None without `step`
    statistic: float | None
    p: float | None
    p_across: float | None


def summary(results: list[Result], across: bool) -> Table:
    """With `across`, it has the column p_across."""
    rows = []
    p_across = []
    for result in results:
        for test in (*_fixed_tests(result.tables), *_random_tests(result.tables)):
            rows.append((result.response, result.where, test.kind, test.term, test.kept, test.statistic, test.p))
            p_across.append(test.p_across)
    table = SUMMARY.from_rows(rows)
    if across:
        table["p_across"] = p_across
    return table


def _fixed_tests(tables: Tables) -> Iterator[_Test]:
    """From the ANOVA's highest type, at its first point. A term that `step` removed has the test that removed it."""
    anova = records(tables.get(ANOVA.name, {}))
    highest_type = max((row["type"] for row in anova), default=None)
    by_term: dict[str, dict[str, Any]] = {}
    for row in anova:
        if row["type"] == highest_type and row["at"] == anova[0]["at"]:
            by_term[row["term"]] = row
    for row in records(tables.get(STEP_FIXED.name, {})):
        if not row["kept"] or not anova:
            by_term[row["term"]] = row
    for term, row in by_term.items():
        kept = row.get("kept", True) if STEP_FIXED.name in tables else None
        yield _Test("fixed", term, kept, row["f"], row["p"], row.get("p_across"))


def _random_tests(tables: Tables) -> Iterator[_Test]:
    for row in records(tables.get(STEP_RANDOM.name) or tables.get(RANOVA.name, {})):
        column = "1" if row["term"] == "(Intercept)" else row["term"]
        term = f"({column} | {row['group']})"
        yield _Test("random", term, row.get("kept"), row["chi_sq"], row["p"], row.get("p_across"))
