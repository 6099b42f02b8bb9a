"""Dense factorisations, straight from LAPACK: on small matrices the usual wrappers cost more than the work.

Those that say `...` also take a stack of matrices, and leave that to numpy.
"""

import numpy as np
from scipy.linalg import lapack

from lmmcli.arrays import Array, diagonal, outer

_NEW_SHARE = 1e-7  # of a column's length must be new for it to count as independent: the tolerance of R's lm()
_ROUNDING = 1e-14  # the relative error of a projected column, a few dozen times the machine's precision
_SMALLEST_NEW_SHARE = 10 * _ROUNDING  # what is left of a column below this is never more than rounding error
_RANK_TOLERANCE = 1e-9  # a singular value of a matrix whose entries are of order 1 is zero below this
_NOISE_IN_ECHELON = 1e-8  # of the largest entry: smaller ones are left over from earlier eliminations
FLAT = 1e-10  # an eigenvalue of a matrix with a unit diagonal is zero below this, unless a caller knows better
_PANEL = 64  # columns that are treated together, so that BLAS does most of the work


def cholesky(A: Array) -> Array:
    """Return the lower triangular L with L L' = A, (..., k, k). Raises LinAlgError unless A is positive definite."""
    if A.ndim > 2:
        return np.linalg.cholesky(A)
    if not len(A):
        return A
    L, failure = lapack.dpotrf(A.T, 1)
    if failure or not L[-1, -1] > 0:  # LAPACK lets NaN pass, and it reaches the last entry
        raise np.linalg.LinAlgError
    return L


def is_positive_definite(A: Array) -> Array:
    """Return whether each of the (..., k, k) matrices is positive definite."""
    try:
        cholesky(A)
    except np.linalg.LinAlgError:
        if A.ndim == 2:
            return np.array(False)
        values, _ = _scaled_eigen(np.nan_to_num(A))
        return values[..., 0] > _ROUNDING
    return np.ones(A.shape[:-2], bool)


def positive_solve(A: Array, b: Array) -> Array:
    """Return A^-1 b, for a positive definite A, (..., k, k), and b, (..., k)."""
    if A.ndim == 2:
        return cholesky_solve(cholesky(A), b)
    scale = diagonal(A) ** -0.5
    return np.linalg.solve(A * outer(scale, scale), (b * scale)[..., None])[..., 0] * scale


def among(chosen: Array, A: Array) -> Array:
    """Return the (..., k, k) matrices with the rows and columns that are not chosen taken from the identity."""
    return np.where(outer(chosen, chosen), A, np.eye(chosen.shape[-1]))


def cholesky_solve(L: Array, b: Array) -> Array:
    """Return (L L')^-1 b."""
    return lapack.dpotrs(L, b, 1)[0] if len(L) else b


def cholesky_inverse(L: Array) -> Array:
    """Return (L L')^-1."""
    if not len(L):
        return L
    triangle = lapack.dpotri(L, 1)[0]
    inverse = np.add(triangle, triangle.T, order="C")
    inverse.flat[:: len(L) + 1] = triangle.diagonal()
    return inverse


def triangular_inverse(T: Array, lower: bool) -> Array:
    """Return the inverse of each triangular (..., k, k) matrix."""
    if T.ndim > 2:
        return np.tril(np.linalg.inv(T)) if lower else np.triu(np.linalg.inv(T))
    return lapack.dtrtri(T, lower=lower)[0] if len(T) else T


def r_factor(A: Array) -> Array:
    """Return the upper triangular R with R'R = A'A."""
    width = A.shape[1]
    if not width:
        return np.zeros((0, 0))
    return np.triu(lapack.dgeqrf(A, lwork=_PANEL * width)[0][:width])


def eigen(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a symmetric (..., k, k) matrix, ascending, and its eigenvectors as columns."""
    if A.ndim > 2:
        return np.linalg.eigh(A)
    if not len(A):
        return np.zeros(0), A
    values, vectors, failure = lapack.dsyevd(A)
    if failure:
        raise np.linalg.LinAlgError
    return values, vectors


def singular_values(A: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V' with A = U diag(s) V', in their smallest sizes. A is (..., rows, columns)."""
    if A.ndim > 2:
        return np.linalg.svd(A, full_matrices=False)
    left, values, right, failure = lapack.dgesdd(A, full_matrices=0)
    if failure:
        raise np.linalg.LinAlgError
    return left, values, right


def _scaled_eigen(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a symmetric matrix at a unit diagonal, and the eigenvectors in the matrix's units."""
    sizes = diagonal(A)
    scale = np.zeros(sizes.shape)
    scale[sizes > 0] = sizes[sizes > 0] ** -0.5
    values, vectors = eigen(A * outer(scale, scale))
    return values, vectors * scale[..., None]


def least_eigenvalue(A: Array) -> Array:
    """Return the least eigenvalue of each symmetric (..., k, k) matrix, scaled to a unit diagonal."""
    return _scaled_eigen(A)[0][..., 0]


def positive_inverse(A: Array, least: float = FLAT) -> Array:
    """Return the inverse of a symmetric (..., k, k) matrix on its eigenvalues above `least`."""
    values, vectors = _scaled_eigen(A)
    return vectors / np.where(values > least, values, np.inf)[..., None, :] @ vectors.mT


def square_root(A: Array) -> Array:
    """Return a square B with B B' = A, for a positive semidefinite A."""
    values, vectors = _scaled_eigen(A)
    return A.diagonal()[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def count_flat(A: Array, least: float) -> int:
    """Return how many directions `positive_inverse` would leave out, of this matrix or of one that is nearly it."""
    values, _ = _scaled_eigen(A)
    return int(np.count_nonzero(values < 2 * least))


def null_space(A: Array, tolerance: float = _RANK_TOLERANCE) -> Array:
    """Return orthonormal rows v with v A = 0, for an A whose entries are of order 1."""
    if not A.size:
        return np.eye(len(A))
    left, values, _ = np.linalg.svd(A, full_matrices=A.shape[0] > A.shape[1])
    rank = np.count_nonzero(values > tolerance)
    return left[:, rank:].T


def independent_columns(A: Array, spread: Array | float = 1.0) -> Array:
    """Return the columns that do not depend on earlier ones, by Gram-Schmidt with each projection made twice.

    `spread` is the share of each column's length that would remain with its covariates centred. The tolerance
    applies to that share, so that an offset in a covariate does not make it look like the intercept.
    """
    lengths = np.sqrt((A * A).sum(axis=0))
    spread = np.broadcast_to(spread, lengths.shape)
    Q = np.empty((len(A), min(A.shape)), order="F")  # an orthonormal basis of the kept columns
    kept: list[int] = []
    tolerance = _NEW_SHARE
    candidates = lengths.nonzero()[0]
    for start in range(0, len(candidates), _PANEL):
        chosen = candidates[start : start + _PANEL]
        earlier = Q[:, : len(kept)]
        panel = A[:, chosen] / lengths[chosen]
        for _ in range(2):
            panel -= earlier @ (earlier.T @ panel)
        for j, column in zip(chosen, panel.T):
            recent = Q[:, earlier.shape[1] : len(kept)]
            for _ in range(2):
                column = column - recent @ (column @ recent)
            new_share = np.sqrt(column @ column)
            if new_share > max(tolerance * spread[j], _SMALLEST_NEW_SHARE) and len(kept) < len(A):
                Q[:, len(kept)] = column / new_share
                kept.append(j)
                tolerance = max(tolerance, _ROUNDING / new_share)  # the error that this direction brings to later ones
    return np.array(kept, np.intp)


def pivots(A: Array) -> Array:
    """Return the pivot columns of the echelon form of A, whose entries are of one order or else rounding error."""
    is_real = np.abs(A) > _NOISE_IN_ECHELON * np.abs(A).max()
    return independent_columns(np.where(is_real, A, 0))
