"""Lambda, the square root of G2, extended by the identity over X and y."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.plan.crossed import Crossed, CrossedTerm
from lmmcli.linalg import eigen

# What stands for a zero eigenvalue, as a share of the largest parameter. That is zero to the likelihood, yet Cholesky
# factors keep the tiny entries to full relative precision, so dividing by it afterwards gives exact derivatives.
_ZERO_VARIANCE = 1e-40


class Root:
    """Lambda = diag(U diag(scale), I), where U holds the eigenvectors of each G and scale^2 its eigenvalues."""

    def __init__(self, crossed: Crossed, theta: Array, width: int) -> None:
        variances = np.ones(width)
        self._rotations: list[tuple[CrossedTerm, Array]] = []
        for term in crossed.terms.values():
            part = term.part
            if part.structure.diagonal:
                eigenvalues = part.whole.values(theta[part.where])
            else:
                eigenvalues, U = eigen(part.matrix(theta))
                self._rotations.append((term, U))
            variances[term.columns] = eigenvalues.repeat(term.n_levels)
        variances[: crossed.q] = np.maximum(variances[: crossed.q], _ZERO_VARIANCE * np.abs(theta).max())
        self._scale = np.sqrt(variances)

    def times(self, values: Array) -> Array:
        """Lambda times a vector or a matrix."""
        return self._rotate((values.T * self._scale[: len(values)]).T, transposed=False)

    def solve_transposed(self, values: Array) -> Array:
        """Lambda^-T times a vector."""
        return self._rotate(values / self._scale[: len(values)], transposed=False)

    def inward(self, C: Array) -> Array:
        """Lambda' C Lambda."""
        rotated = self._rotate(self._rotate(C, transposed=True).T, transposed=True).T
        M = rotated * self._scale
        M *= self._scale[:, None]
        return M

    def outward(self, A: Array, left: int, right: int) -> Array:
        """A with Lambda (1) or Lambda^-T (-1) applied to each side."""
        scaled = A * self._scale[: A.shape[1]] ** right
        scaled *= self._scale[: len(A), None] ** left
        return self._rotate(self._rotate(scaled, transposed=False).T, transposed=False).T

    def _rotate(self, A: Array, transposed: bool) -> Array:
        """U A, or U' A."""
        if not self._rotations:
            return A
        A = A.copy()
        for term, U in self._rotations:
            rows = A[term.columns]
            A[term.columns] = ((U.T if transposed else U) @ rows.reshape(len(U), -1)).reshape(rows.shape)
        return A
