"""The table `summary`: the test of each term in each result."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from lmmcli.analyses.means.anova import ANOVA, tests_by_chi_square
from lmmcli.analyses.selection.step import STEP_FIXED, STEP_RANDOM
from lmmcli.analyses.summary.tables import VARIANCE
from lmmcli.analyses.variances.ranova import RANOVA
from lmmcli.batch.results import Result
from lmmcli.spec.model import Spec
from lmmcli.spec.tables import SUMMARY
from lmmcli.tables import Table, Tables, is_null, records

_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # in the name of a column, such as Drug[B]:Days


class _Test(NamedTuple):
    kind: str
    term: str
    kept: bool | None  # None without `step`
    statistic: float | None
    p: float | None
    p_across: float | None


def summary(results: list[Result], spec: Spec) -> Table:
    """Return the table of every result's tests of fixed and random terms. With `across`, it has the column p_across."""
    by_chi_square = tests_by_chi_square(spec, spec.chosen_analyses().get("anova"))
    rows = []
    p_across = []
    shares = []
    for result in results:
        random_tests = list(_random_tests(result.tables))
        share_of = variance_shares(result.tables) if random_tests else {}
        for test in (*_fixed_tests(result.tables, by_chi_square), *random_tests):
            rows.append((result.response, result.where, test.kind, test.term, test.kept, test.statistic, test.p))
            p_across.append(test.p_across)
            shares.append(share_of.get(test.term) if test.kind == "random" else None)
    table = SUMMARY.from_rows(rows)
    if spec.across:
        table["p_across"] = p_across
    table["share"] = shares
    return table


def _fixed_tests(tables: Tables, by_chi_square: bool) -> Iterator[_Test]:
    """Yield the tests of the ANOVA's highest type, at its first point.

    A term that `step` removed has the test that removed it.
    """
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
        yield _Test("fixed", term, kept, _statistic(row, by_chi_square), row["p"], row.get("p_across"))


def _statistic(row: dict[str, Any], as_chi_square: bool) -> float:
    """Return the chi-square or the F of a test that may have only the other. At infinite df, F is chi-square / df."""
    f, chi_sq, df = (math.nan if is_null(row.get(name)) else float(row[name]) for name in ("f", "chi_sq", "num_df"))
    if as_chi_square:
        return f * df if math.isnan(chi_sq) else chi_sq
    return chi_sq / df if math.isnan(f) and df else f


def _random_tests(tables: Tables) -> Iterator[_Test]:
    for row in records(tables.get(STEP_RANDOM.name) or tables.get(RANOVA.name, {})):
        yield _Test("random", _random_term(row), row.get("kept"), row["chi_sq"], row["p"], row.get("p_across"))


def _random_term(row: dict[str, Any]) -> str:
    column = "1" if row["term"] == "(Intercept)" else row["term"]
    return f"({column} | {row['group']})"


def variance_shares(tables: Tables) -> dict[str, float]:
    """Return the share of each random term and of the residual, which add up to 1.

    A factor's columns count as one term, as in `ranova`, and a covariance counts half for each of its two terms.
    """
    shares: dict[str, float] = defaultdict(float)
    for row in records(tables.get(VARIANCE.name, {})):
        if is_null(row["share"]):
            continue
        if row["group"] == "Residual":
            shares["Residual"] += row["share"]
            continue
        columns = [row["term"], row["term2"]] if row["kind"] == "covariance" else [row["term"] or "all"]
        for column in columns:
            shares[_random_term(row | {"term": _LEVEL.sub("", column)})] += row["share"] / len(columns)
    return shares
