"""Algebra on stacks of small matrices, (..., rows, columns, m), with the m matrices along the last axis.

That order lets numpy run its inner loop over the blocks, which is many times faster for tiny ones. A last axis of
length 1 is one matrix that all m blocks share.
"""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.linalg import cholesky, cholesky_inverse

_TINY = 4  # rows up to which a loop over the entries beats a call to BLAS for each block
_LARGE = 12  # rows from which a call to LAPACK for each block beats numpy's loop, which inverts by LU


def times(P: Array, Q: Array) -> Array:
    """P Q' for each block: (..., i, b, m) and (..., j, b, m) give (..., i, j, m)."""
    j, b, m = Q.shape[-3:]
    if b == 1:
        return P * Q.swapaxes(-3, -2)
    if m == 1 and P.shape[-1] > 1:
        return Q[..., None, :, :, 0] @ P
    if j <= _TINY:
        return np.einsum("...ibm,...jbm->...ijm", P, Q)
    return _blocks_last(_blocks_first(P) @ _blocks_first(Q).swapaxes(-1, -2))


def outer_sum(P: Array, Q: Array) -> Array:
    """The sum of P_d Q_d' over the first axis, for each block: two (d, k, m) give (k, k, m)."""
    return times(P.swapaxes(0, 1), Q.swapaxes(0, 1))


def invert(V: Array) -> tuple[Array, Array]:
    """The inverses of (k, k, m) and their log determinants. Raises LinAlgError unless all are positive definite."""
    k = len(V)
    if k == 1:
        if not V.min() > 0:
            raise np.linalg.LinAlgError
        return 1 / V, np.log(V[0, 0])
    if k <= _TINY:
        return _sweep(V)
    if k >= _LARGE:
        roots = [cholesky(block) for block in _blocks_first(V)]
        S = np.array([cholesky_inverse(L) for L in roots])
        diagonals = np.array([L.diagonal() for L in roots])
    else:
        L = np.linalg.cholesky(_blocks_first(V))
        L_inverse = np.linalg.inv(L)
        S = L_inverse.swapaxes(1, 2) @ L_inverse
        diagonals = L.diagonal(0, 1, 2)
    return _blocks_last(S), 2 * np.log(diagonals).sum(axis=1)


def _sweep(V: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in place, for all blocks at once. Sweeping every pivot leaves -V^-1."""
    swept = V.copy()
    log_det = np.zeros(V.shape[2])
    for j in range(len(V)):
        pivot = swept[j, j].copy()
        if not pivot.min() > 0:
            raise np.linalg.LinAlgError
        log_det += np.log(pivot)
        row = swept[j] / pivot
        swept -= swept[:, j, None] * row
        swept[j] = row
        swept[:, j] = row
        swept[j, j] = -1 / pivot
    return -swept, log_det


def _blocks_first(A: Array) -> Array:
    return np.ascontiguousarray(A.swapaxes(-1, -2).swapaxes(-2, -3))


def _blocks_last(A: Array) -> Array:
    return A.swapaxes(-3, -2).swapaxes(-2, -1)
