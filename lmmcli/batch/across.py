"""The column `p_across`: each test's p, adjusted over the results that have that test."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.selection.step import STEP_FIXED
from lmmcli.batch.results import Result
from lmmcli.inference.multiplicity import adjust_p
from lmmcli.spec.tables import TABLES
from lmmcli.tables import Table, as_list, length


class _Member(NamedTuple):
    """One test of one result."""

    table: Table
    row: int
    p: float


def add_p_across(results: list[Result], method: str) -> None:
    """Adjust over the responses, within each `by` group."""
    pools = defaultdict(list)
    for result in results:
        pools[result.where].append(result)
    for pool in pools.values():
        _adjust_over(pool, method)


def _adjust_over(pool: list[Result], method: str) -> None:
    """Where `step` removed a test, it still counts, with a p of 1: those that remain were chosen for their small p."""
    families = defaultdict(list)
    for result in pool:
        for name, table in result.tables.items():
            if "p" in table and TABLES[name].adjusted_across:
                table["p_across"] = [np.nan] * length(table)
                for test, member in _tests(name, table):
                    families[test].append(member)
    n_selected = sum(STEP_FIXED.name in result.tables for result in pool)
    for members in families.values():
        removed = [1.0] * (n_selected - len(members))
        adjusted = adjust_p(np.array([member.p for member in members] + removed), method)
        for member, p in zip(members, adjusted.tolist()):
            member.table["p_across"][member.row] = p


def _tests(name: str, table: Table) -> Iterator[tuple[tuple[Any, ...], _Member]]:
    """Each row, after what identifies its test in any result. A request made twice gives two tests."""
    key_columns = [as_list(table[column]) for column in TABLES[name].keys]
    seen: Counter[tuple[Any, ...]] = Counter()
    for row, p in enumerate(as_list(table["p"])):
        key = tuple(column[row] for column in key_columns)
        seen[key] += 1
        yield (name, key, seen[key]), _Member(table, row, np.nan if p is None else p)
