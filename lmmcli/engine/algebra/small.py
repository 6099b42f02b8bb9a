"""Algebra on the small matrix of each group: (k, k, ..., groups), with the matrix's own axes first.

A matrix that has no factor gives NaN and no error, so that one member of a cohort cannot stop the others.
"""

import numpy as np

from lmmcli.arrays import Array, each


def product(A: Array, B: Array) -> Array:
    if len(A) == 1:
        return A * B
    return np.einsum("ab...,bc...->ac...", A, B)


def times(A: Array, vector: Array) -> Array:
    """Return A times each (k, ..., groups) vector. The vectors may have further leading axes after their first."""
    if len(A) == 1:
        return A[0, 0] * vector
    return np.einsum("ab...,b...->a...", A, vector)


def transposed(A: Array) -> Array:
    return A.swapaxes(0, 1)


def congruence(A: Array, middle: Array) -> Array:
    """Return A middle A'."""
    return product(product(A, middle), transposed(A))


def identity_like(A: Array) -> Array:
    return each(np.eye(len(A)), A.ndim - 2)


def lower_root(A: Array) -> Array:
    """Return Cholesky's L, with L L' = A."""
    L = np.zeros(A.shape)
    for j in range(len(A)):
        column = A[j:, j] - (L[j:, :j] * L[j, :j]).sum(axis=1)
        L[j:, j] = column / np.sqrt(column[0])
    return L


def lower_inverse(L: Array) -> Array:
    """Return the inverse of a lower triangular L."""
    inverse = np.zeros(L.shape)
    for i in range(len(L)):
        inverse[i, :i] = -(L[i, :i, None] * inverse[:i, :i]).sum(axis=0) / L[i, i]
        inverse[i, i] = 1 / L[i, i]
    return inverse
