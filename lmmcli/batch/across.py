"""Tables and columns that span results."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmcli import limits
from lmmcli.batch.job import prepare
from lmmcli.batch.results import Result
from lmmcli.errors import LmmError, SpecError
from lmmcli.inference.multiplicity import adjust_p
from lmmcli.spec.tables import SUMMARY, TABLES
from lmmcli.study.study import Study
from lmmcli.tables import Table, as_list, length, records


def add_p_across(results: list[Result], method: str) -> None:
    """Adjust the p of each test over the responses that have it, within each `by` group.

    Where `step` removed a test, it still counts, with a p of 1: those that remain were chosen for their small p.
    """
    selected = Counter(result.where for result in results if "step_fixed" in result.tables)
    families: dict[tuple[Any, ...], list[tuple[list[float], int, float]]] = {}
    for result in results:
        for name, table in result.tables.items():
            if "p" in table and TABLES[name].adjusted_across:
                column = [np.nan] * length(table)
                table["p_across"], seen = column, dict[object, int]()
                for row, (p, *key) in enumerate(
                    zip(as_list(table["p"]), *(table[column] for column in TABLES[name].keys))
                ):
                    seen[*key] = seen.get((*key,), 0) + 1
                    families.setdefault((result.where, name, *key, seen[*key]), []).append(
                        (column, row, np.nan if p is None else p)
                    )
    for (where, *_), members in families.items():
        found = [p for _, _, p in members] + [1.0] * (selected[where] - len(members))
        for (column, row, _), p in zip(members, adjust_p(np.array(found), method).tolist()):
            column[row] = p


def _summary_rows(result: Result) -> Iterator[tuple[Any, ...]]:
    """After `step`, a term that it removed is listed with the test that removed it."""
    tables, stepped = result.tables, "step_fixed" in result.tables
    anova = records(tables.get("anova", {}))
    last = max((row["type"] for row in anova), default=None)
    fixed = {row["term"]: row for row in records(tables.get("step_fixed", {}))}
    fixed = {row["term"]: row for row in anova if row["type"] == last and row["at"] == anova[0]["at"]} | {
        term: row for term, row in fixed.items() if not row["kept"] or not anova
    }
    for term, row in fixed.items():
        yield "fixed", term, row.get("kept", True) if stepped else None, row["f"], row["p"], row.get("p_across")
    for row in records(tables.get("step_random") or tables.get("ranova", {})):
        term = f"({'1' if row['term'] == '(Intercept)' else row['term']} | {row['group']})"
        yield "random", term, row.get("kept"), row["chi_sq"], row["p"], row.get("p_across")


def summary(results: list[Result], across: bool) -> Table:
    rows = [(result.response, result.where, *row) for result in results for row in _summary_rows(result)]
    table = SUMMARY.from_rows([row[:-1] for row in rows])
    return table | {"p_across": [row[-1] for row in rows]} if across else table


def require_few_correlations(study: Study) -> None:
    count = len(study.responses) * (len(study.responses) - 1) // 2
    if count > limits.TABLE_ROWS:
        message = (
            f"{len(study.responses):,} responses make {count:,} pairs; the limit is {limits.TABLE_ROWS:,}. Use fewer."
        )
        raise SpecError(message, "analyses", "response_correlations")


def response_correlations(study: Study) -> Table:
    """Pearson's correlation of each pair of responses, as transformed, over the rows that both analyses use."""
    Y = np.full((len(study.responses), len(study.variables.data)), np.nan)
    for values, response in zip(Y, study.responses):
        for group in study.groups:
            try:
                sample = prepare(study, response, group)
            except LmmError:
                continue
            values[sample.designs.frame.rows] = sample.observed
    known = (~np.isnan(Y)).astype(float)
    with np.errstate(all="ignore"):
        Y = np.nan_to_num(Y - np.nansum(Y, axis=1, keepdims=True) / known.sum(axis=1, keepdims=True))
        n, sums = known @ known.T, Y @ known.T
        squares = (Y * Y) @ known.T - sums**2 / n
        correlation = (Y @ Y.T - sums * sums.T / n) / np.sqrt(squares * squares.T)
    first, second = np.triu_indices(len(Y), 1)
    labels = np.array([response.label for response in study.responses], object)
    return {
        "response": labels[first],
        "response2": labels[second],
        "correlation": correlation[first, second].clip(-1, 1),
        "n": n[first, second].astype(int),
    }
