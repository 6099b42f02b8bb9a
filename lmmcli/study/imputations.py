"""The imputed copies of a group's rows, and the proof that they are copies."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from lmmcli.analyses.roles import IN_A_TERM, roles
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.table import Dataset
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError, Notice, listing, plural
from lmmcli.models.candidate import Candidate
from lmmcli.options import as_yaml
from lmmcli.study.samples import Pool

# As mice, SAS, SPSS and Stata name it, and as people do.
_NAME_OF_COPIES = re.compile(
    r"[._]?(imp|imputation|impid)([._ ]?(no|nr|num|number|id))?_?|_mi_m|_mj|copy", re.IGNORECASE
)


def split_into_copies(pool: Pool, column: str) -> dict[str, Pool]:
    """Split the pool into imputed copies, by the level of that column.

    Every copy that the file has is there, even if this group has no row of it.
    """
    factor = pool.variables.factor(column)
    codes = factor.codes[pool.rows]
    if (codes < 0).any():
        place = pool.variables.data.origin.place(pool.rows[codes.argmin()])
        raise DataError(f"'{column}' is missing on {place}, so that row is in no copy. Number it, or `filter` it out.")
    labels = pool.variables.level_counts(column)
    if len(labels) < 2:
        raise DataError(f"`pool` needs at least two imputed copies, and '{column}' has only one value.", "one_level")
    code_of = {label: code for code, label in enumerate(factor.levels)}
    copies = {label: pool._replace(rows=pool.rows[codes == code_of.get(label)]) for label in labels}
    for label, copy in copies.items():
        if not len(copy.rows):
            raise DataError(f"This group has no rows with {column} = {label}. Every copy must have the same rows.")
    return copies


def require_alike(frames: Mapping[str, Frame], column: str, candidate: Candidate) -> None:
    """Refuse copies that differ in their levels, or in the number of rows for a subject, group or time."""
    (first_label, first), *others = frames.items()
    for label, frame in others:
        if difference := _difference(first, frame, candidate):
            raise DataError(
                f"The copies with {column} = {first_label} and {label} differ: {difference}. Imputed copies must have "
                "the same rows and levels. If one is the original data, with its gaps, `filter` it out."
            )


def _difference(one: Frame, other: Frame, candidate: Candidate) -> str | None:
    if one.n != other.n:
        return f"they have {one.n:,} and {plural(other.n, 'complete row')}"
    for variable in dict(roles(candidate)):
        a, b = one.value(variable), other.value(variable)
        if isinstance(a, Factor) and isinstance(b, Factor) and (lone := set(a.levels) ^ set(b.levels)):
            return f"only one of them has {variable.label} = {listing(sorted(lone), 5)}"
    keys = list(dict.fromkeys(variable for variable, role in roles(candidate) if role not in (IN_A_TERM, "offset")))
    if keys:
        tables = [_in_order([frame.value(variable) for variable in keys]) for frame in (one, other)]
        if not np.array_equal(tables[0], tables[1]):
            return f"their rows are not for the same {listing(variable.label for variable in keys)}"
    return None


def _in_order(values: list[Factor | Array]) -> Array:
    table = np.vstack([value.codes if isinstance(value, Factor) else value for value in values])
    return table[:, np.lexsort(table)]


def unpooled_copies(data: Dataset, used: Iterable[str]) -> Iterator[Notice]:
    """Yield a warning if a column that the spec does not use numbers imputed copies, which are then fitted as one."""
    positions = set(map(data.position, used))
    for position, name in enumerate(data.names):
        if position in positions or not _NAME_OF_COPIES.fullmatch(name):
            continue
        labels, counts = np.unique(data.column_at(position).texts(), return_counts=True)
        counts = counts[~np.isin(labels, ["", "0"])]  # 0 is the original data, which may have other rows
        if len(counts) > 1 and counts.min() == counts.max() > 1:
            message = (
                f"'{name}' seems to number {len(counts):,} imputed copies of the data. Fitted as one data set, they "
                f"give standard errors that are far too small. Add `pool: {as_yaml(name)}`."
            )
            yield Notice("unpooled_copies", message)
