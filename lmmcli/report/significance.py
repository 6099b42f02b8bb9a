"""The p by which a row counts as significant, in reports, plots and `diff` alike."""

from collections.abc import Collection, Mapping
from typing import Any

from lmmcli.tables import is_null

P_COLUMNS = ("p", "p_adjusted", "p_across")
_WORDS = {"p_adjusted": "adjusted p", "p_across": "p across results"}


def deciding_p(row: Mapping[str, Any]) -> tuple[str, float | None]:
    """Return the column that decides a row, and its value, which is None if the row has no test.

    `p_adjusted` and `p_across` both start from `p`, and each allows for another family. So the larger one decides.
    """
    adjusted = [column for column in _WORDS if not is_null(row.get(column))]
    column = max(adjusted, key=row.__getitem__, default="p")
    return column, None if is_null(row.get(column)) else row[column]


def name_of_deciding_p(columns: Collection[str]) -> str:
    """Return what decides the rows of a table that has values in these columns, in words."""
    return " and ".join(words for column, words in _WORDS.items() if column in columns) or "p"
