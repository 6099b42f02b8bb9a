"""Dense factorisations, straight from LAPACK: on small matrices the usual wrappers cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from lmmcli.arrays import Array


def cholesky(A: Array) -> Array:
    """Lower triangular L with L L' = A. Raises LinAlgError unless A is positive definite."""
    if not len(A):
        return A
    L, info = lapack.dpotrf(A.T, 1)
    if info or not L[-1, -1] > 0:
        raise np.linalg.LinAlgError
    return L


def cholesky_solve(L: Array, b: Array) -> Array:
    return lapack.dpotrs(L, b, 1)[0] if len(L) else b


def cholesky_inverse(L: Array) -> Array:
    """(L L')^-1."""
    if not len(L):
        return L
    half = lapack.dpotri(L, 1)[0]
    inverse = np.add(half, half.T, order="C")
    inverse.flat[:: len(L) + 1] = half.diagonal()
    return inverse


def triangular_inverse(T: Array, lower: bool) -> Array:
    return lapack.dtrtri(T, lower=lower)[0] if len(T) else T


def r_factor(A: Array) -> Array:
    """Upper triangular R with R'R = A'A."""
    return np.triu(lapack.dgeqrf(A, lwork=64 * A.shape[1])[0][: A.shape[1]])


def eigen(A: Array) -> tuple[Array, Array]:
    """Eigenvalues of a symmetric matrix, ascending, and its eigenvectors as columns."""
    values, vectors, info = lapack.dsyevd(A)
    if info:
        raise np.linalg.LinAlgError
    return values, vectors


def singular_values(A: Array) -> tuple[Array, Array, Array]:
    """U, s and V' with A = U diag(s) V', in their smallest sizes."""
    left, values, right, info = lapack.dgesdd(A, full_matrices=0)
    if info:
        raise np.linalg.LinAlgError
    return left, values, right


def _scaled_eigen(A: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix at a unit diagonal, and the eigenvectors in its own units."""
    diagonal = A.diagonal()
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = eigen(A * scale * scale[:, None])
    return values, vectors * scale[:, None]


def positive_inverse(A: Array, least: float = 1e-10) -> Array:
    """The inverse of a symmetric matrix on its eigenvalues above `least`."""
    values, vectors = _scaled_eigen(A)
    kept = values > least
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T


def count_flat(A: Array, least: float) -> int:
    """How many directions `positive_inverse` would leave out, of this matrix or of one that is nearly it."""
    return int(np.count_nonzero(_scaled_eigen(A)[0] < 2 * least))


def null_space(A: Array, tolerance: float = 1e-9) -> Array:
    """Orthonormal rows v with v A = 0, for an A whose entries are of order 1."""
    if not A.size:
        return np.eye(len(A))
    left, values, _ = np.linalg.svd(A, full_matrices=A.shape[0] > A.shape[1])
    return left[:, np.count_nonzero(values > tolerance) :].T


def independent_columns(A: Array, spread: Array | float = 1.0) -> Array:
    """The columns that do not depend on earlier ones, by R's rule: 1e-7 of a column's length must be new.

    `spread` is the share of each column's length that would remain with its covariates centred. The rule applies
    to that share, so that an offset in a covariate does not make it look like the intercept.
    """
    lengths = np.sqrt((A * A).sum(axis=0))
    spread = np.broadcast_to(spread, lengths.shape)
    Q, kept, tolerance = np.empty((len(A), min(A.shape)), order="F"), list[int](), 1e-7
    candidates = lengths.nonzero()[0]
    for start in range(0, len(candidates), 64):
        chosen, before = candidates[start : start + 64], len(kept)
        block = A[:, chosen] / lengths[chosen]
        for _ in range(2):
            block -= Q[:, :before] @ (Q[:, :before].T @ block)
        for j, column in zip(chosen, block.T):
            recent = Q[:, before : len(kept)]
            for _ in range(2):
                column = column - recent @ (column @ recent)
            new = np.sqrt(column @ column)
            if new > max(tolerance * spread[j], 1e-13) and len(kept) < len(A):
                Q[:, len(kept)] = column / new
                kept.append(j)
                tolerance = max(tolerance, 1e-14 / new)  # the rounding error that this direction brings
    return np.array(kept, np.intp)


def pivots(A: Array) -> Array:
    """The pivot columns of the echelon form of A, whose entries are of one order or else rounding error."""
    return independent_columns(np.where(np.abs(A) > 1e-8 * np.abs(A).max(), A, 0))
