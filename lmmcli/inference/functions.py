"""Sets of m linear functions l beta, as the t tests and the methods for their df see them.

For a cohort, L and the arrays that it meets may have a leading axis.
"""

from typing import Protocol

import numpy as np

from lmmcli.arrays import Array

_ORTHOGONAL = 1e-12  # a squared cosine below this is rounding error
_SMALL = 10_000  # entries of L; up to here, its products with a whole stack of matrices fit in the cache


class Functions(Protocol):
    def __len__(self) -> int: ...

    def times(self, A: Array) -> Array:
        """Return l A for each function, (..., m, k) for A of shape (..., p, k)."""

    def forms(self, matrices: Array) -> Array:
        """Return l A l' for each matrix A of a (..., k, p, p) stack and each function, (..., k, m)."""


def values_of(functions: Functions, beta: Array) -> Array:
    """Return l beta for each function, (..., m)."""
    return functions.times(beta[..., None])[..., 0]


def variances_of(functions: Functions, covariance: Array) -> Array:
    """Return l C l' for each function, with C the covariance matrix, (..., m)."""
    return functions.forms(covariance[..., None, :, :])[..., 0, :]


def moves_along(functions: Functions, directions: Array) -> Array:
    """Return which functions change in any of these (directions, p), which are of about unit length."""
    lengths = variances_of(functions, np.eye(directions.shape[1]))
    return np.square(functions.times(directions.T)).sum(axis=-1) > _ORTHOGONAL * lengths


class Rows:
    """The rows of L, (..., m, p)."""

    def __init__(self, L: Array) -> None:
        self.L = L

    def __len__(self) -> int:
        return self.L.shape[-2]

    def times(self, A: Array) -> Array:
        return self.L @ A

    def forms(self, matrices: Array) -> Array:
        L = self.L
        if L.size <= _SMALL:
            return np.vecdot(L[..., None, :, :] @ matrices, L[..., None, :, :])
        return np.stack([np.vecdot(L @ A, L) for A in np.moveaxis(matrices, -3, 0)], axis=-2)


class Differences:
    """L[first] - L[second], without a row for each pair: k means have k (k - 1) / 2 of them."""

    def __init__(self, L: Array, first: Array, second: Array) -> None:
        self.L = L - L[..., second[:1], :] if len(second) else L  # what all rows share would only cost precision
        self.first = first
        self.second = second

    def __len__(self) -> int:
        return len(self.first)

    def times(self, A: Array) -> Array:
        products = self.L @ A
        return products[..., self.first, :] - products[..., self.second, :]

    def forms(self, matrices: Array) -> Array:
        first, second = self.first, self.second
        forms = np.empty((*matrices.shape[:-2], len(self)))
        for position, A in enumerate(np.moveaxis(matrices, -3, 0)):
            C = self.L @ A @ self.L.mT
            forms[..., position, :] = C[..., first, first] + C[..., second, second] - 2 * C[..., first, second]
        return forms
