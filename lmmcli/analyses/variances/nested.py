"""The stratum in which an outer random term is tested: one row for each group of the term nested in it.

With runs nested in days, the columns of `day` add nothing to those of `day:run`, so least squares on the rows cannot
test them. But if all runs have equally many rows, the runs' means vary independently and equally about the days',
and least squares on those means gives the classical F: the mean square of days over that of runs.
"""

from collections.abc import Sequence

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, is_nested, pieces, representatives
from lmmcli.design.random.effects import RandomEffect
from lmmcli.design.residual.matrix import plain_residual
from lmmcli.engine import Model, Rows

_EQUAL_SIZES = 1e-9  # the relative difference in the groups' sums of squares of z that rounding explains
_ZERO = 1e-7  # a column whose means keep less than this share of its length varies only within groups


class NoExactTest(Exception):
    """Its message is the note in the table."""


def inner_terms(outer: RandomEffect, columns: Sequence[RandomEffect]) -> list[RandomEffect]:
    """Return the other columns that have the same values as `outer`, in groups that divide its own. Coarsest first."""
    inner = [
        column
        for column in columns
        if column is not outer
        and is_nested(column.codes, column.size, outer.codes)
        and np.array_equal(column.z, outer.z)
    ]
    return sorted(inner, key=lambda column: column.size)


def stratum_of_means(model: Model, inner: Sequence[RandomEffect], y: Array) -> tuple[Model, Array]:
    """Return the model and y with one row for each group of inner[0], whose residual then stands for all of `inner`.

    The model has single random columns and plain residuals.
    """
    groups = inner[0]
    if not all(is_nested(column.codes, column.size, groups.codes) for column in inner):
        raise NoExactTest("no exact test, since several crossed terms are nested in this one; use `ranova`")
    if not all(_is_balanced(model, column) for column in inner):
        raise NoExactTest("no exact test, since the groups nested in this term differ in size; use `ranova`")
    z = model.weighted(groups.z[0])
    weights = model.weighted(z) / np.sqrt(z @ z / groups.size)  # so that no column becomes longer

    def means(values: Array) -> Array:
        return np.array([np.bincount(groups.codes, weights * row, groups.size) for row in values])

    X = np.hstack([model.X(rows) for rows in pieces(model.n, model.p)])
    fixed = [means(X)]
    random = []
    first_rows = representatives(groups.codes, groups.size)
    for column in model.effects:
        if any(column is other for other in inner):
            continue
        length = np.linalg.norm(model.weighted(column.z))
        if not is_nested(groups.codes, groups.size, column.codes):
            fixed.append(_means_of_crossed(column, groups, weights) / length)
        elif np.linalg.norm(z_means := means(column.z)) > _ZERO * length:
            random.append(column._replace(z=z_means, codes=column.codes[first_rows]))
    return unweighted_model(np.vstack(fixed), random, _ZERO), means(y[None])[0]


def _is_balanced(model: Model, column: RandomEffect) -> bool:
    sizes = np.bincount(column.codes, model.weighted(column.z[0]) ** 2, column.size)
    return bool(np.ptp(sizes) <= _EQUAL_SIZES * sizes.max())


def _means_of_crossed(column: RandomEffect, groups: RandomEffect, weights: Array) -> Array:
    """Return the (its levels, groups) means of a random column whose levels cut across the groups."""
    if column.size > limits.FIXED_COLUMNS:
        raise NoExactTest(f"no exact test, since {column.group} crosses this term and has too many levels")
    cells = column.codes * groups.size + groups.codes
    return np.bincount(cells, weights * column.z[0], column.size * groups.size).reshape(column.size, groups.size)


def unweighted_model(X: Array, columns: Sequence[RandomEffect], tolerance: float) -> Model:
    """Return a model with plain residuals and the span of the (d, n) X.

    Directions whose singular value is below `tolerance` are left out.
    """
    _, sizes, directions = np.linalg.svd(X, full_matrices=False)
    orthonormal = directions[sizes > tolerance]

    def take(rows: Rows) -> Array:
        return orthonormal[:, rows]

    return Model(take, len(orthonormal), columns, plain_residual(X.shape[1]), None)
