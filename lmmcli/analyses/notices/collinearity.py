"""A warning of covariates that are so alike that they hide each other's effects."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from lmmcli.analyses.context import Outline
from lmmcli.arrays import Array
from lmmcli.errors import Notice, listing
from lmmcli.linalg import positive_inverse

_MOST_INFLATION = 100  # of a slope's variance, by the other covariates
_ALIASED = 1e-14  # an eigenvalue of their correlations below this is exact dependence, which has its own warning
_PRODUCT = 1e-4  # a covariate is a product if that leaves this share of what its two factors alone leave unexplained
_MOST_COMPARED = 20  # covariates, among which products are looked for
_GLANCE = 500  # rows that are enough for that


def collinear_notices(outline: Outline) -> Iterator[Notice]:
    covariates = _covariates(outline)
    if not _inflated(covariates):
        return
    inflated = _inflated(_without_products(covariates))
    if inflated:
        found = listing((f"{label} ({factor:,.0f} times)" for label, factor in inflated.items()), 6)
        message = (
            f"Some covariates are nearly determined by others, which inflates the variance of their slopes: {found}. "
            "Each can then seem to have no effect although together they do. Keep one of each such set, or combine "
            "them."
        )
        yield Notice("collinear", message)


def _covariates(outline: Outline) -> dict[str, Array]:
    """Return the values of each covariate that brings a new column of the data. Of a basis, its first column serves."""
    design = outline.design
    covariates = {}
    seen: set[str] = set()
    for variable, value in design.values.items():
        if not design.coding.is_factor(variable) and not seen.issuperset(variable.names):
            covariates[variable.label] = np.asarray(value)[0]
            seen.update(variable.names)
    return covariates


def _inflated(covariates: dict[str, Array]) -> dict[str, float]:
    """Return the variance inflation factors that are too large. They are the diagonal of the inverse correlations."""
    if len(covariates) < 2:
        return {}
    centred = np.array([values - values.mean() for values in covariates.values()])
    squares = centred @ centred.T
    factors = positive_inverse(squares, _ALIASED).diagonal() * squares.diagonal()
    return {label: factor for label, factor in zip(covariates, factors.tolist()) if factor > _MOST_INFLATION}


def _without_products(covariates: dict[str, Array]) -> dict[str, Array]:
    """Return them without each column that was computed as a power or a product of others, such as age2."""
    if len(covariates) > _MOST_COMPARED:
        return covariates
    kept = {label: values[:: len(values) // _GLANCE + 1] for label, values in covariates.items()}
    for label in reversed(covariates):
        others = [values for other, values in kept.items() if other != label]
        if any(_is_product(kept[label], a, b) for a, b in combinations_with_replacement(others, 2)):
            del kept[label]
    return {label: covariates[label] for label in kept}


def _is_product(x: Array, a: Array, b: Array) -> bool:
    a, b = a - a.mean(), b - b.mean()
    return _unexplained(x, [a, b, a * b]) < _PRODUCT * _unexplained(x, [a, b])


def _unexplained(x: Array, columns: list[Array]) -> float:
    """Return the residual sum of squares of x on these columns and a constant."""
    A = np.array([(column - column.mean()) / (column.std() or 1) for column in columns]).T
    centred = x - x.mean()
    residuals = centred - A @ np.linalg.lstsq(A, centred)[0]
    return float(residuals @ residuals)
