"""The column `p_across`: each test's p, adjusted over the results that have that test.

The results are first split into pools, as `over` says. Within a pool, the rows with the same keys are one family.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.selection.step import STEP_FIXED
from lmmcli.batch.results import Result
from lmmcli.errors import Notice, listing, plural
from lmmcli.inference.multiplicity import adjust_p
from lmmcli.spec.model import AcrossOptions, Over
from lmmcli.spec.tables import TABLES
from lmmcli.tables import Table, as_list, length


class _Member(NamedTuple):
    """One test of one result."""

    result: int  # its position in the pool
    table: str
    row: int
    p: float


def add_p_across(results: list[Result], options: AcrossOptions) -> None:
    over = scope_of(results, options)
    pools = defaultdict(list)
    for result in results:
        pools[_pool_of(result, over)].append(result)
    for pool in pools.values():
        _adjust_over(pool, options.adjust)
        if len(pool) == 1 and not pool[0].error:
            pool[0].warnings.append(_nothing_to_adjust_over(over, len(results)))


def scope_of(results: list[Result], options: AcrossOptions) -> Over:
    if options.over:
        return options.over
    n_responses = len({result.response for result in results})
    return "responses" if n_responses > 1 else "groups"


def _pool_of(result: Result, over: Over) -> object:
    """What the results that are adjusted together have in common."""
    if over == "responses":
        return tuple(result.by.values())
    if over == "groups":
        return result.response
    return None


def _nothing_to_adjust_over(over: Over, n_results: int) -> Notice:
    if n_results == 1:
        cause = "there is only one result. Add `responses` or `by`, or remove it"
    elif over == "responses":
        cause = "it is over responses, and there is only one. To adjust over the `by` groups, write `over: groups`"
    else:
        cause = "it is over `by` groups, and there is only one. To adjust over responses, write `over: responses`"
    return Notice("option_ignored", f"`across` adjusts nothing, so p_across equals p: {cause}.")


def _adjust_over(pool: list[Result], method: str) -> None:
    """Where `step` removed a test, it still counts, with a p of 1: those that remain were chosen for their small p."""
    families = defaultdict(list)
    for position, result in enumerate(pool):
        for name, table in result.tables.items():
            if "p" in table and TABLES[name].adjusted_across:
                table["p_across"] = [np.nan] * length(table)
                for row, (test, p) in enumerate(_tests(name, table)):
                    families[test].append(_Member(position, name, row, p))
    n_selected = sum(STEP_FIXED.name in result.tables for result in pool)
    lone_tables = defaultdict(list)  # for each result, the table of each test that no other result has
    for members in families.values():
        removed = [1.0] * (n_selected - len(members))
        adjusted = adjust_p(np.array([member.p for member in members] + removed), method)
        for member, p in zip(members, adjusted.tolist()):
            pool[member.result].tables[member.table]["p_across"][member.row] = p
        tested = [member for member in members if not math.isnan(member.p)]
        if len(tested) == 1 and not removed:
            lone_tables[tested[0].result].append(tested[0].table)
    if len(pool) > 1 and method != "none":
        for position, names in lone_tables.items():
            pool[position].warnings.append(_lone_tests(names))


def _lone_tests(tables: list[str]) -> Notice:
    return Notice(
        "option_ignored",
        f"`across` cannot adjust {plural(len(tables), 'test')} in {listing(dict.fromkeys(tables))} that no other "
        "result has, so there p_across equals p. The others have different levels or terms, or failed.",
    )


def _tests(name: str, table: Table) -> Iterator[tuple[object, float]]:
    """For each row, what identifies its test in any result, and its p. A request made twice gives two tests."""
    key_columns = [as_list(table[column]) for column in TABLES[name].keys]
    seen: dict[tuple[Any, ...], int] = defaultdict(int)
    for row, p in enumerate(as_list(table["p"])):
        key = tuple(column[row] for column in key_columns)
        seen[key] += 1
        yield (name, key, seen[key]), math.nan if p is None else p
