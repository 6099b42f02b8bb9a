"""Fill the gaps of a covariate."""

import numpy as np

from lmmcli.arrays import Array, combine
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.options import FactorOptions
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, Notice, plural


def impute(data: Dataset, name: str, groups: tuple[str, ...]) -> list[Notice]:
    """Fill the gaps of a covariate, in place, with its mean within the groups."""
    column = data.column(name)
    if column.holds_text():
        raise DataError(f"'{name}' holds text, so it has no mean. Remove it from `data.impute`.")
    values = column.numbers()
    factors = [data.column(group).factor(FactorOptions()) for group in groups]
    means = _group_means(values, ~column.missing, factors)
    gaps = column.missing & ~np.isnan(means)
    for factor in factors:
        gaps &= factor.codes >= 0
    if not gaps.any():
        return []
    values[gaps] = means[gaps]
    column.missing = column.missing & ~gaps
    within = f" within {' and '.join(groups)}" if groups else ""
    message = (
        f"Filled {plural(int(gaps.sum()), 'gap')} in '{name}' with its mean{within}. "
        "Standard errors treat the filled values as observed."
    )
    return [Notice("imputed", message)]


def _group_means(values: Array, known: Array, factors: list[Factor]) -> Array:
    """Return, for each row, the mean of the known values in its cell of the factors, or NaN if there is none."""
    all_rows = np.zeros(len(values), np.intp), 1
    with_gap_as_level = [(factor.codes + 1, factor.size + 1) for factor in factors]
    codes, size = combine([all_rows, *with_gap_as_level])
    sums = np.bincount(codes[known], values[known], size)
    counts = np.bincount(codes[known], minlength=size)
    with np.errstate(invalid="ignore"):
        return (sums / counts)[codes]
