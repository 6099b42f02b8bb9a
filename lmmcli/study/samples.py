"""The rows of each result: its `by` group, less the rows that are incomplete."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, combine, groups_by_size
from lmmcli.dataset.column import Column
from lmmcli.dataset.suspects import level_notices
from lmmcli.design.frame import Variables
from lmmcli.errors import DataError, FitError, Notice, SpecError, listing, plural


class Group(NamedTuple):
    levels: dict[str, str]  # of each `by` column
    rows: Array


class Gaps(NamedTuple):
    """Why rows are of no use to any response. Each array has a truth value for every row of the data."""

    missing: dict[str, Array]  # for each of the models' columns that has a gap
    unweighted: Array
    complete: Array  # neither of those


class Pool(NamedTuple):
    """The rows of one group, before the incomplete ones are dropped."""

    group: Group
    variables: Variables  # of all groups, or of this one alone
    rows: Array  # the group's, among those of `variables`
    gaps: Gaps  # on all rows of `variables`
    notices: list[Notice]

    def in_study(self, rows: Array) -> Array:
        """Return where these rows of the pool stand among those of all groups."""
        return self.group.rows[np.searchsorted(self.rows, rows)]


class Sample(NamedTuple):
    """The rows of a group on which one response is fitted."""

    rows: Array  # among those of the pool's variables
    columns: list[Column]  # that the response is made of
    n_dropped: int
    notices: list[Notice]


def find_groups(variables: Variables, by: Sequence[str]) -> tuple[list[Group], list[Notice]]:
    """Return a group for each combination of the `by` columns that some row has, and any warnings.

    The groups are in the order of their levels.
    """
    n = len(variables.data)
    if not by:
        return [Group({}, np.arange(n))], []
    factors = {name: variables.factor(name) for name in by}
    notices: list[Notice] = []
    for name, factor in factors.items():
        notices += level_notices(variables.data.column(name), factor.levels, variables.options(name))
    known = np.flatnonzero(np.all([factor.codes >= 0 for factor in factors.values()], axis=0))
    if not len(known):
        raise SpecError(f"No row has a value for {listing(by)}. Choose another column.", "by")
    if len(known) < n:
        message = f"Left out {plural(n - len(known), 'row')} with no value for {' or '.join(by)}."
        notices.append(Notice("rows_dropped", message))
    codes, size = combine([(factor.codes[known], factor.size) for factor in factors.values()])
    memberships = [members for index in groups_by_size(codes, size) for members in index.T]
    memberships.sort(key=lambda members: codes[members[0]])
    groups = []
    for members in memberships:
        rows = known[members]
        levels = {name: factor.levels[factor.codes[rows[0]]] for name, factor in factors.items()}
        groups.append(Group(levels, rows))
    return groups, notices


def find_gaps(variables: Variables, needed: Sequence[str], weights: str | None) -> Gaps:
    data = variables.data
    missing = {name: gaps for name in needed if (gaps := variables.missing(name)).any()}
    unweighted = data.column(weights).parsed.values == 0 if weights else np.zeros(len(data), bool)
    complete = ~np.any([unweighted, *missing.values()], axis=0)
    return Gaps(missing, unweighted, complete)


def complete_rows(pool: Pool, columns: list[Column]) -> Sample:
    """Return the pool's rows that have the response's `columns`, and all else that the models need."""
    usable = pool.gaps.complete[pool.rows]
    for column in columns:
        usable &= ~_gaps_of(pool, column)[pool.rows]
    rows = pool.rows[usable]
    total = len(pool.rows)
    n_dropped = total - len(rows)
    if not n_dropped:
        return Sample(rows, columns, 0, [])
    reasons = _reasons_for_dropping(pool, columns)
    if not len(rows):
        message = f"None of the {total:,} rows is complete: {reasons}. Check those columns and `data.missing`."
        if any(column.missing[pool.rows].all() for column in columns):  # a fault of this response alone
            raise FitError(message, "no_rows")
        raise DataError(message, "no_rows")
    notice = Notice("rows_dropped", f"Dropped {n_dropped:,} of {plural(total, 'row')}: {reasons}.")
    return Sample(rows, columns, n_dropped, [notice])


def _gaps_of(pool: Pool, column: Column) -> Array:
    """Return where a column of the response has no value. One of levels may have had some recoded to none."""
    variables = pool.variables
    is_declared = variables.declared and variables.data.position(column.name) in variables.declared
    return variables.missing(column.name) if is_declared else column.missing


def without_rows(sample: Sample, is_dropped: Array, reason: str) -> Sample:
    count = int(np.count_nonzero(is_dropped))
    if count == len(sample.rows):
        raise FitError(f"Every row is one {reason}. Check the columns of the response.", "no_rows")
    notice = Notice("rows_dropped", f"Dropped {plural(count, 'row')} {reason}.")
    return Sample(sample.rows[~is_dropped], sample.columns, sample.n_dropped + count, [*sample.notices, notice])


def _reasons_for_dropping(pool: Pool, columns: list[Column]) -> str:
    missing = {column.name: _gaps_of(pool, column) for column in columns} | pool.gaps.missing
    counts = {f"without {name}": np.count_nonzero(lacks[pool.rows]) for name, lacks in missing.items()}
    counts["of weight 0"] = np.count_nonzero(pool.gaps.unweighted[pool.rows])
    return listing(f"{count:,} {reason}" for reason, count in counts.items() if count)
