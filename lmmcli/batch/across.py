"""The column `p_across`: each test's p, adjusted over the results that have that test.

The results are first split into pools, as `over` says. Within a pool, the rows with the same keys are one family.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.batch.results import Result
from lmmcli.errors import Notice, listing, plural
from lmmcli.inference.multiplicity import adjust_p
from lmmcli.spec.model import AcrossOptions, Over
from lmmcli.spec.tables import TABLES
from lmmcli.tables import as_list, length


class _Alike(NamedTuple):
    """Tables of one name whose rows have the same keys, as those of most results do."""

    name: str
    results: list[Result]
    p: Array  # (results, rows)
    adjusted: Array


class _Test(NamedTuple):
    tables: _Alike
    row: int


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
    """Return a key that the results which are adjusted together have in common."""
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
    """Adjust the p of each test over the results of one pool, in place.

    Where `step` removed a test, it still counts, with a p of 1: those that remain were chosen for their small p.
    """
    families: dict[object, list[_Test]] = defaultdict(list)
    for tables in _alike_tables(pool):
        for row, key in enumerate(_keys_of_tests(tables)):
            families[key].append(_Test(tables, row))
    n_selected = sum("step_fixed" in result.tables for result in pool)
    lone_tables = defaultdict(list)  # for each result, the table of each test that no other result has
    for family in families.values():
        p = np.concatenate([tables.p[:, row] for tables, row in family])
        n_removed = max(n_selected - len(p), 0)
        adjusted = adjust_p(np.append(p, np.ones(n_removed)), method)
        ends = np.cumsum([len(tables.results) for tables, _ in family])
        for (tables, row), values in zip(family, np.split(adjusted, ends)):
            tables.adjusted[:, row] = values
        if np.count_nonzero(~np.isnan(p)) == 1 and not n_removed:
            results = [result for tables, _ in family for result in tables.results]
            lone_tables[id(results[np.nanargmin(p)])].append(family[0].tables.name)
    if len(pool) > 1 and method != "none":
        for result in pool:
            if names := lone_tables.get(id(result)):
                result.warnings.append(_lone_tests(names))


def _alike_tables(pool: list[Result]) -> Iterator[_Alike]:
    """Yield the sets of tables that hold the same tests in different results.

    Each table gets a column `p_across`, which is a row of their `adjusted`.
    """
    declared = {name: TABLES[name] for name in {name for result in pool for name in result.tables}}
    by_keys: dict[tuple[str, int, object], list[Result]] = defaultdict(list)
    for result in pool:
        for name, table in result.tables.items():
            if "p" in table and declared[name].adjusted_across:
                keys = tuple(tuple(table.get(key, ())) for key in declared[name].keys)
                by_keys[name, length(table), keys].append(result)
    for (name, *_), results in by_keys.items():
        p = np.array([result.tables[name]["p"] for result in results], float)
        alike = _Alike(name, results, p, np.empty_like(p))
        for result, adjusted in zip(results, alike.adjusted):
            result.tables[name] = declared[name].in_order(result.tables[name] | {"p_across": adjusted})
        yield alike


def _lone_tests(tables: list[str]) -> Notice:
    return Notice(
        "option_ignored",
        f"`across` cannot adjust {plural(len(tables), 'test')} in {listing(dict.fromkeys(tables))} that no other "
        "result has, so there p_across equals p. The others have different levels or terms, or failed.",
    )


def _keys_of_tests(tables: _Alike) -> Iterator[object]:
    """Yield, for each row, what identifies its test in any result. A request made twice gives two tests."""
    table = tables.results[0].tables[tables.name]
    key_columns = [as_list(table[column]) for column in TABLES[tables.name].keys if column in table]
    seen: dict[tuple[Any, ...], int] = defaultdict(int)
    for row in range(length(table)):
        key = tuple(column[row] for column in key_columns)
        seen[key] += 1
        yield tables.name, key, seen[key]
