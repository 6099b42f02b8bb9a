"""What the numbers of a response stand for, and whether a family can take them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError
from lmmcli.models.distribution import Distribution

_LARGEST_COUNT = 2.0**53  # beyond it, whole numbers cannot be told apart
_WHOLE = 1e-8  # a count may be this far from a whole number, relatively, after arithmetic


class Outcomes(NamedTuple):
    label: str = "the response"
    trials: Array = np.ones(())
    categories: Sequence[str] = ()  # of an ordinal response, whose numbers are 0, 1, 2 ...
    event: str | None = None  # of a response with two levels, the one that is 1

    @property
    def rows_of_a_mean(self) -> Sequence[str | None]:
        """The category of each row that a mean has on the response scale."""
        return self.categories or [None]


def is_whole(values: Array) -> Array:
    return (np.abs(values - values.round()) <= _WHOLE * np.maximum(np.abs(values), 1)) & (
        np.abs(values) < _LARGEST_COUNT
    )


def refuse_rows(frame: Frame, is_bad: Array, label: str, values: Array, why: str) -> None:
    """Raise DataError for the first bad row, if there is one. `why` goes on from 'but'."""
    if is_bad.any():
        row, others = int(is_bad.argmax()), np.count_nonzero(is_bad) - 1
        more = f" (and {others:,} more like it)" if others else ""
        raise DataError(f"{label} is {values[row]:.10g} on {frame.place(row)}{more}, but {why}", "bad_response")


def require_in_range(frame: Frame, distribution: Distribution, y: Array, label: str) -> None:
    """Raise DataError unless the family can give each of these values."""
    family = f"`family: {distribution.family}`"
    is_zero_allowed = (y == 0) & (distribution.zeros is not None)

    def refuse(is_bad: Array, why: str) -> None:
        refuse_rows(frame, is_bad & ~is_zero_allowed, label, y, f"{family} {why}")

    if distribution.response == "counts":
        refuse(y < 0, "takes counts, which cannot be negative. If that marks a gap, list it under `data.missing`.")
        cure = "For a rate, give the count, and add offset(log(exposure)). For amounts, use `family: gamma`."
        refuse(~is_whole(y), f"takes counts, which are whole numbers. {cure}")
    elif distribution.response == "positive":
        refuse(y < 0, "takes positive values. Correct the cell, or use `family: gaussian` or `student`.")
        refuse(y == 0, "takes values above 0. To model the zeros apart, add `zeros: {model: hurdle}`.")
    elif distribution.response == "shares":
        cure = f"For percentages, write {label} / 100 on the left side." if y.min() >= 0 else "Correct the cell."
        refuse((y < 0) | (y > 1), f"takes values between 0 and 1. {cure}")
        of_trials = "If they are shares of trials, use `family: binomial` with `trials`."
        refuse(y == 0, f"takes values above 0. To model the zeros apart, add `zeros: {{model: hurdle}}`. {of_trials}")
        mirrored = f"If no value is 0, fit 1 - {label} with `zeros: {{model: hurdle}}`."
        refuse(y == 1, f"takes values below 1. {of_trials} {mirrored}")


def require_trials(distribution: Distribution, outcomes: Outcomes) -> None:
    if distribution.family == "beta-binomial" and outcomes.trials.max() == 1:
        raise DataError(
            "Each row has one trial, which cannot show a dispersion. Use `family: binomial`.", "bad_response"
        )
