"""Means and the like within groups of rows. They skip missing values."""

import numpy as np

from lmmcli.arrays import Array, groups_by_size, renumber


def summarise(function: str, values: Array, codes: Array, size: int) -> Array:
    """Return one value for each group. That of a group without any is 0 for `count` and `sum`, and else NaN."""
    is_known = ~np.isnan(values)
    if not is_known.all():
        values, codes = values[is_known], codes[is_known]
    counts = np.bincount(codes, minlength=size).astype(float)
    if function == "count":
        return counts
    if function == "sum":
        return np.bincount(codes, values, size)
    if function == "median":
        return _medians(values, codes, size)
    if function in ("min", "max"):
        extremes = np.full(size, np.nan)
        (np.fmin if function == "min" else np.fmax).at(extremes, codes, values)
        return extremes

    # From one of the group's own values, so that a constant group has just that mean, and an SD of just zero.
    origins = np.full(size, np.nan)
    origins[codes] = values
    shifted = values - origins[codes]
    means = np.bincount(codes, shifted, size) / counts
    if function == "mean":
        return origins + means
    squares = np.bincount(codes, (shifted - means[codes]) ** 2, size)
    return np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))


def _medians(values: Array, codes: Array, size: int) -> Array:
    medians = np.full(size, np.nan)
    if len(values):
        for index in groups_by_size(*_without_empty_groups(codes, size)):
            ordered = np.sort(values[index.T], axis=1)
            medians[codes[index[0]]] = (ordered[:, (len(index) - 1) // 2] + ordered[:, len(index) // 2]) / 2
    return medians


def _without_empty_groups(codes: Array, size: int) -> tuple[Array, int]:
    codes, present = renumber(codes, size)
    return codes, len(present)
