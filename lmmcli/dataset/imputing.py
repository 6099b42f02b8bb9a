"""Fill the gaps of a covariate."""

import numpy as np

from lmmcli.arrays import combine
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
    codes, size = combine([(np.zeros(len(data), np.intp), 1), *((f.codes + 1, f.size + 1) for f in factors)])
    known = ~column.missing
    with np.errstate(invalid="ignore"):
        means = (np.bincount(codes[known], values[known], size) / np.bincount(codes[known], minlength=size))[codes]
    gaps = column.missing & ~np.isnan(means)
    for factor in factors:
        gaps &= factor.codes >= 0
    values[gaps], column.missing[gaps] = means[gaps], False
    within = f" within {' and '.join(groups)}" if groups else ""
    message = (
        f"Filled {plural(int(gaps.sum()), 'gap')} in '{name}' with its mean{within}. "
        "Standard errors treat the filled values as observed."
    )
    return [Notice("imputed", message)] if gaps.any() else []
