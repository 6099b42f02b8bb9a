"""Tell from its values that a response is far from normal, and which family would suit it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import Notice
from lmmcli.models.outcomes import is_whole

# Poisson counts have a fifth of zeros at a mean of 1.6, where they are still far from normal.
_MANY_ZEROS = 0.2  # of the rows
_USUAL_TOP = 10  # of a scale that starts at 0
_FEWEST_AT_TOP = 3  # rows; fewer may share the largest count by chance
_SMALL_COUNT = 5  # their median, at most


class Likeness(NamedTuple):
    family: str
    evidence: str  # it goes on from the name of the response


def likeness(values: Array) -> Likeness | None:
    """Return the family that these values call for, unless normal errors may do."""
    lowest, highest = values.min(), values.max()
    n_lowest = np.count_nonzero(values == lowest)
    if n_lowest + np.count_nonzero(values == highest) == len(values):
        return Likeness("binomial", f"has only the values {lowest:g} and {highest:g}")
    if lowest != 0 or n_lowest < _MANY_ZEROS * len(values) or not _are_small_counts(values):
        return None
    zeros = f"with {n_lowest / len(values):.0%} zeros"
    if _ends_at_top_of_scale(values):
        return Likeness("ordinal", f"looks like ratings from 0 to {highest:g}, {zeros}")
    return Likeness("negative-binomial", f"looks like small counts, {zeros}")


def discrete_response(label: str, observed: Array) -> Iterator[Notice]:
    if found := likeness(observed):
        cure = f"Add `family: {found.family}`."
        if not is_whole(observed).all():
            cure = "Recode it to 0 and 1, and add `family: binomial`."
        elif found.family == "negative-binomial":
            cure = "Add `family: negative-binomial`, or `family: binomial` with `trials` if they have a total."
        harm = "but the model assumes normal errors, so its tests and limits may be far off"
        yield Notice("discrete_response", f"{label} {found.evidence}, {harm}. {cure}")


def _ends_at_top_of_scale(values: Array) -> bool:
    """Return whether the highest value is the end of a scale. Counts have no end, and thin out instead."""
    highest = values.max()
    n_highest, n_just_below = np.count_nonzero(values == highest), np.count_nonzero(values >= highest - 2)
    n_just_below -= n_highest
    return bool(highest == _USUAL_TOP or (n_highest >= _FEWEST_AT_TOP and n_highest >= n_just_below / 4))


def _are_small_counts(values: Array) -> bool:
    return bool((values == values.round()).all() and np.median(values) <= _SMALL_COUNT)
