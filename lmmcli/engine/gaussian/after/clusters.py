"""Each independent cluster's part of the normal equations, for sandwich estimates.

With Phi = C C', the coefficients C^-1 beta are uncorrelated and of unit variance. On that basis cluster i has the
information M_i = C' X_i' V_i^-1 X_i C and the score C' X_i' V_i^-1 (y_i - X_i beta), and the M_i add up to I. M_i has
the same positive eigenvalues as the cluster's block H_ii of the whitened hat matrix, and is never larger than (p, p).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, chunk, groups_by_size, slices
from lmmcli.engine.gaussian.after.rows import Projector
from lmmcli.engine.gaussian.fit import GaussianFit


class ClusterStack(NamedTuple):
    """m clusters whose M_i each have a rank of at most r."""

    leverages: Array  # (m, r): the eigenvalues of M_i
    directions: Array  # (m, r, p): its eigenvectors
    scores: Array  # (m, r): the score's part in each of those directions


def cluster_stacks(
    fit: GaussianFit, codes: Array, size: int, root: Array, inverse_root: Array
) -> Iterator[ClusterStack]:
    """`root` is C. V must link no two rows that have different `codes`."""
    model = fit.model
    projector = Projector(fit)
    for index in groups_by_size(codes, size):
        k, m = index.shape
        for some in slices(m, chunk() // (k * model.p)):
            rows = index[:, some].T.ravel()
            X = model.weighted(model.X(rows), rows).T @ root
            solved = projector.F[:, rows].T @ inverse_root.T  # V^-1 X C
            shape = (-1, k, model.p)
            yield _stack(X.reshape(shape), solved.reshape(shape), projector.marginal[rows].reshape(-1, k))


def _stack(X: Array, solved: Array, residuals: Array) -> ClusterStack:
    """Return the stack for X_i C and V_i^-1 X_i C, which are (m, k, p), and the (m, k) residuals."""
    _, k, p = X.shape
    if k < p:  # M_i lies in the span of the cluster's rows, so the work can be done there
        span, triangle = np.linalg.qr(X.mT)
        leverages, vectors = np.linalg.eigh(triangle @ (solved @ span))
        vectors = span @ vectors
    else:
        leverages, vectors = np.linalg.eigh(X.mT @ solved)
    scores = residuals[:, None, :] @ solved @ vectors
    return ClusterStack(leverages.clip(0, 1), np.ascontiguousarray(vectors.mT), scores[:, 0])
