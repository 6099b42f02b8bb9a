"""Add the columns of a second table, such as a sample sheet, to the rows that match it."""

from collections.abc import Sequence

import numpy as np

from lmmcli.arrays import Array, combine
from lmmcli.dataset.levels import distinct
from lmmcli.dataset.table import Dataset
from lmmcli.errors import SpecError, listing, plural


def join(data: Dataset, side: Dataset, keys: Sequence[str]) -> Dataset:
    """Return the data with the columns of `side` added.

    Each row must match exactly one row of `side`, in the spelling of all keys. Rows of `side` may go unused.
    """
    codes, side_codes, size = key_codes(data, side, keys)
    known = side_codes >= 0
    n_matches = np.bincount(side_codes[known], minlength=size)[codes]
    n_matches[codes < 0] = 0
    if (n_matches == 0).any():
        raise _no_match(data, side, keys, np.flatnonzero(n_matches == 0))
    if (n_matches > 1).any():
        row = int(np.argmax(n_matches > 1))
        lines = side.origin.lines[side_codes == codes[row]]
        raise SpecError(
            f"{side.origin.file} has {len(lines)} rows with {_key_values(data, keys, row)} "
            f"(lines {listing(lines, 5)}). Keep one of them, or join on more columns."
        )
    side_row = np.zeros(size, np.intp)
    side_row[side_codes[known]] = np.flatnonzero(known)
    return data.beside(side.take(side_row[codes]), keys)


def key_codes(data: Dataset, side: Dataset, keys: Sequence[str]) -> tuple[Array, Array, int]:
    """Return codes for the rows of each table, and the number of codes.

    Codes are equal where all keys are, and -1 where a key is missing.
    """
    factors = []
    missing = np.zeros(len(data) + len(side), bool)
    for key in keys:
        columns = data.column(key), side.column(key)
        spellings, of_key = distinct(np.concatenate([column.cells for column in columns]))
        factors.append((of_key, len(spellings)))
        missing |= np.concatenate([column.missing for column in columns])
    codes, size = combine(factors)
    codes = np.where(missing, -1, codes)
    return codes[: len(data)], codes[len(data) :], size


def _no_match(data: Dataset, side: Dataset, keys: Sequence[str], rows: Array) -> SpecError:
    row = int(rows[0])
    others = f" (nor for {plural(len(rows) - 1, 'more row')})" if len(rows) > 1 else ""
    examples = listing(dict.fromkeys(side.column(keys[0]).texts().tolist()), 4)
    return SpecError(
        f"{side.origin.file} has no row for {_key_values(data, keys, row)} on {data.origin.place(row)}{others}. "
        f"Its '{keys[0]}' has {examples}. Add the row, spell the two alike, or remove this one from the data."
    )


def _key_values(data: Dataset, keys: Sequence[str], row: int) -> str:
    return " and ".join(f"{key} = '{data.column(key).spelled(np.array([row]))[0]}'" for key in keys)
