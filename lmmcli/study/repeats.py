"""A block of rows that occurs twice, as when a file was loaded twice.

Designs repeat by plan, and coarse responses by chance. So a block counts only if its responses are too varied to have
recurred, and if it also agrees in the columns that the spec does not use.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.table import Dataset
from lmmcli.design.frame import Variables
from lmmcli.errors import DataError, Notice
from lmmcli.formula.functions import column_names
from lmmcli.formula.terms import Response
from lmmcli.spec.model import Spec

_FEWEST_ROWS = 4  # of the file, in a block
_RESPONSES_READ = 3
_DISTANCES_TRIED = 10  # the commonest between a row and its first occurrence
_SURPRISE = 12  # bits, beyond what the number of pairs of places explains: chance gives that in 1 file of 4,000
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # odd, with well-mixed bits


def repeated_rows(
    variables: Variables, needed: Sequence[str], responses: Sequence[Response], spec: Spec
) -> list[Notice]:
    data, options = variables.data, spec.data_options
    added = [options.files_to, *options.compute, *(stack.rows_to for stack in options.stack)]
    ignored = {data.position(name) for name in added if name}  # they differ between two copies of a file
    names = [name for response in responses[:_RESPONSES_READ] for name in column_names(response.node)]
    try:
        outcomes = _fingerprints([_values(data, name, keep=len(responses) == 1) for name in names])
    except DataError:  # the response's own result says what is wrong with its column
        return []
    design = [name for name in [*needed, *spec.splitting_columns] if data.position(name) not in ignored]
    codes = [variables.factor(name).codes if variables.is_factor(name) else _values(data, name) for name in design]
    rows = _fingerprints([outcomes, *codes])
    if np.diff(np.sort(rows)).all():
        return []
    for first, second in _blocks(rows):
        if _is_surprising(first, rows, outcomes, data) and _agree(data, first, second, ignored):
            count = len(np.unique(data.origin.rows[first]))
            message = (
                f"The {count:,} rows from {data.origin.place(second[0])} repeat those from "
                f"{data.origin.place(first[0])} exactly. If they were loaded twice, remove one copy: repeated rows "
                "make standard errors too small."
            )
            return [Notice("repeated_rows", message)]
    return []


def _values(data: Dataset, name: str, keep: bool = True) -> Array:
    column = data.column(name, keep)
    return column.source.distinct()[1] if column.holds_text() else column.parsed.values


def _fingerprints(columns: Sequence[Array]) -> Array:
    """Return a number for each row, which is the same for rows with the same values."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        mixed += values.view(np.uint64) if values.itemsize == mixed.itemsize else values.astype(np.uint64)
        mixed ^= mixed >> np.uint64(29)
        mixed *= _MULTIPLIER
    return mixed


def _blocks(rows: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of the longest block that recurs at each of the likeliest distances, and of its copy."""
    _, first, codes = np.unique(rows, return_index=True, return_inverse=True)
    counts = np.bincount(np.arange(len(rows)) - first[codes])
    counts[:_FEWEST_ROWS] = 0
    frequent = np.flatnonzero(counts)
    for distance in frequent[np.argsort(-counts[frequent], kind="stable")[:_DISTANCES_TRIED]]:
        edges = np.flatnonzero(np.diff(rows[:-distance] == rows[distance:], prepend=False, append=False))
        starts, stops = edges[::2], edges[1::2]
        longest = (stops - starts).argmax()
        block = np.arange(starts[longest], min(stops[longest], starts[longest] + distance))
        if len(block) >= _FEWEST_ROWS:
            yield block, block + distance


def _is_surprising(block: Array, rows: Array, outcomes: Array, data: Dataset) -> bool:
    """Return whether chance cannot have repeated the responses of the block's distinct rows."""
    distinct = block[np.unique(rows[block], return_index=True)[1]]
    if len(np.unique(data.origin.rows[distinct])) < _FEWEST_ROWS:
        return False
    values, counts = np.unique(outcomes, return_counts=True)
    shares = counts[np.searchsorted(values, outcomes[distinct])] / len(outcomes)
    return bool(-np.log2(shares).sum() > 2 * np.log2(len(rows)) + _SURPRISE)


def _agree(data: Dataset, first: Array, second: Array, ignored: Collection[int]) -> bool:
    """A column without a name is left out too, since it numbers the rows."""
    for position, name in enumerate(data.names):
        if name and position not in ignored:
            try:
                cells = data.column_at(position).source
            except DataError:  # it is raised again if the column is used
                continue
            if not np.array_equal(cells.take(first).spelled(), cells.take(second).spelled()):
                return False
    return True
