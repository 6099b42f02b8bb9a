"""The `time` of a residual pattern: its levels, and how far apart they are."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, representatives
from lmmcli.covariance.pattern import Pattern
from lmmcli.dataset.dates import date_readings
from lmmcli.dataset.levels import differ_by_a_number
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError, listing


class Times(NamedTuple):
    codes: Array  # of each row
    labels: list[str]  # all that the file has after `filter`, so that a visit without responses still counts as a lag
    positions: Array


def read_times(frame: Frame, name: str, kind: type[Pattern]) -> Times:
    variables = frame.variables
    column = variables.data.column(name)
    if not variables.is_factor(name):
        frame.numbers(name)
        known = (~column.missing & ~column.unreadable).nonzero()[0]
        values, codes = np.unique(column.parsed.values[known], return_inverse=True)
        labels = [cell.decode() for cell in column.cells[known[representatives(codes, len(values))]].tolist()]
        return Times(
            codes[np.searchsorted(known, frame.rows)], labels, values if kind.numeric_time else np.arange(len(values))
        )
    factor = variables.factor(name)
    labels, positions = list(factor.levels), np.arange(factor.size)
    if kind.numeric_time or (kind.needs_order and not variables.options(name).levels):
        values = column.values_of(labels)
        if np.isnan(values).any():
            values = _days(name, labels, kind, variables.data.options.dates)
        if kind.numeric_time:
            positions, first, merged = np.unique(values, return_index=True, return_inverse=True)
            return Times(merged[factor.codes[frame.rows]], [labels[i] for i in first], positions)
    return Times(factor.codes[frame.rows], labels, positions)


def _days(name: str, labels: list[str], kind: type[Pattern], order: str | None) -> Array:
    """Text times as days. Where only their order matters, it is enough that there is no doubt about it."""
    readings = date_readings(labels, order)
    if len(readings) > 1:
        one, other = readings[:2] if kind.numeric_time else map(np.argsort, readings[:2])
        if (one != other).any():
            example = labels[int(np.argmax(readings[0] != readings[1]))]
            raise DataError(
                f"The dates in '{name}', such as {example}, could be day/month or month/day, and {kind.name} depends "
                f"on which. Set `data.dates` to dmy or mdy"
                + ("." if kind.numeric_time else f", or list them in order under `factors.{name}.levels`.")
            )
    if readings:
        return readings[0]
    if kind.numeric_time:
        raise DataError(f"{kind.name} needs numbers or dates in '{name}', which has: {listing(labels, 5)}. Use ar1.")
    if not differ_by_a_number(labels):
        raise DataError(
            f"{kind.name} depends on the order of the times, and that of '{name}' ({listing(labels, 6)}) is not "
            f"certain. List them in order: `factors: {{{name}: {{levels: [...]}}}}`."
        )
    return np.arange(len(labels))
