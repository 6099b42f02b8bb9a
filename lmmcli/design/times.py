"""The `time` of a residual pattern: its levels, and how far apart they are.

The levels are those of the frame's pool, so a visit whose responses are all missing still counts as a lag, and a visit
that only another `by` group has does not.
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, renumber, representatives
from lmmcli.covariance.linear import Independent
from lmmcli.covariance.pattern import Pattern
from lmmcli.dataset.dates import date_readings
from lmmcli.dataset.levels import differ_by_a_number
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError, Notice, listing

_EVEN = 1.2  # the longest step over the shortest, up to which they count as equal: months have 28 to 31 days


class Times(NamedTuple):
    codes: Array  # of each row
    labels: list[str]  # in order
    positions: Array  # of each level, as the pattern counts lags
    values: Array | None = None  # of each level as a number or in days, where that is known and matters


def read_times(frame: Frame, name: str, kind: type[Pattern] = Independent) -> Times:
    if frame.variables.is_factor(name):
        codes, labels = _levels(frame, name)
        values = _values_of_levels(frame, name, labels, kind) if kind.needs_order else None
    else:
        codes, labels, values = _numbers(frame, name)
    if not kind.numeric_time:
        return Times(codes, labels, np.arange(len(labels)), values)
    assert values is not None
    values, first_level, merged = np.unique(values, return_index=True, return_inverse=True)  # 1 and 1.0 are one time
    return Times(merged[codes], [labels[i] for i in first_level], values, values)


def _numbers(frame: Frame, name: str) -> tuple[Array, list[str], Array]:
    column = frame.variables.data.column(name)
    used = frame.numbers(name)
    known = frame.pool[~column.missing[frame.pool] & ~column.unreadable[frame.pool]]
    values, codes = np.unique(column.parsed.values[known], return_inverse=True)
    labels = column.spelled(known[representatives(codes, len(values))])
    return np.searchsorted(values, used), labels, values


def _levels(frame: Frame, name: str) -> tuple[Array, list[str]]:
    factor = frame.variables.factor(name)
    if frame.variables.options(name).levels:  # a listed level is a lag even if no row has it
        return factor.codes[frame.rows], list(factor.levels)
    in_pool = factor.codes[frame.pool]
    _, present = renumber(in_pool[in_pool >= 0], factor.size)
    return np.searchsorted(present, factor.codes[frame.rows]), [factor.levels[i] for i in present.tolist()]


def _values_of_levels(frame: Frame, name: str, labels: list[str], kind: type[Pattern]) -> Array | None:
    """Return the levels as numbers or days.

    Where only their order matters, it is enough that there is no doubt about it.
    """
    data = frame.variables.data
    numbers = data.column(name).values_of(labels)
    if not np.isnan(numbers).any():
        return numbers
    readings = date_readings(labels, data.options.dates)
    if frame.variables.options(name).levels and not kind.numeric_time:
        return readings[0] if len(readings) == 1 else None
    if len(readings) > 1:
        _require_agreement(name, labels, kind, readings[0], readings[1])
    if readings:
        return readings[0]
    if kind.numeric_time:
        raise DataError(f"{kind.name} needs numbers or dates in '{name}', which has: {listing(labels, 5)}. Use ar1.")
    if not differ_by_a_number(labels):
        raise DataError(
            f"{kind.name} depends on the order of the times, and that of '{name}' ({listing(labels, 6)}) is not "
            f"certain. List them in order: `factors: {{{name}: {{levels: [...]}}}}`."
        )
    return None


def _require_agreement(name: str, labels: list[str], kind: type[Pattern], days: Array, other_days: Array) -> None:
    """Refuse dates that give the pattern other lags as day/month than as month/day."""
    if kind.numeric_time:
        agree = np.array_equal(days, other_days)
        cure = "Set `data.dates` to dmy or mdy."
    else:
        agree = np.array_equal(np.argsort(days), np.argsort(other_days))
        cure = f"Set `data.dates` to dmy or mdy, or list them in order under `factors.{name}.levels`."
    if not agree:
        example = labels[int(np.argmax(days != other_days))]
        raise DataError(
            f"The dates in '{name}', such as {example}, could be day/month or month/day, and {kind.name} depends "
            f"on which. {cure}"
        )


def uneven_steps(name: str, times: Times, kind: type[Pattern], cure: str = "use `structure: ar-time`") -> list[Notice]:
    """Return a warning if the pattern takes steps for equal that are not. `cure` is for steps that really differ."""
    if (
        times.values is None
        or len(times.values) < 3
        or kind.numeric_time
        or not (kind.needs_order and kind.counts_lags)
    ):
        return []
    steps = np.abs(np.diff(times.values))
    if steps.max() <= _EVEN * steps.min():
        return []
    shortest, longest = (f"{times.labels[i]} to {times.labels[i + 1]}" for i in (steps.argmin(), steps.argmax()))
    message = (
        f"The steps of '{name}' are unequal, but {kind.name} counts each as one lag: {shortest}, and also {longest}. "
        f"If correlation fades with the time elapsed, {cure}. If some steps were only skipped, list "
        f"every step under `factors.{name}.levels`."
    )
    return [Notice("uneven_times", message)]


def notices_on_lags(frame: Frame, name: str, kind: type[Pattern]) -> list[Notice]:
    """Return the warnings for a random term whose columns are the levels of this time."""
    try:
        times = read_times(frame, name, kind)
    except DataError as doubt:  # which stops a residual pattern
        return [Notice("unordered_times", f"{doubt} Here they are taken in alphabetical order.")]
    return uneven_steps(name, times, kind, "describe it under `residual` instead, with ar-time and `nugget: true`")
