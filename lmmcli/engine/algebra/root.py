"""Lambda, the square root of G2, extended by the identity over X and y."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.algebra.sparsity import Sparsity
from lmmcli.linalg import eigen

# What stands for a zero eigenvalue, as a share of the largest parameter. That is zero to the likelihood, yet Cholesky
# factors keep the tiny entries to full relative precision, so dividing by it afterwards gives exact derivatives.
ZERO_VARIANCE = 1e-40


class Root:
    """Lambda = diag(U diag(scale), I), where U holds the eigenvectors of each G and scale^2 its eigenvalues."""

    def __init__(self, crossed: Crossed, theta: Array, width: int) -> None:
        variances = np.ones(width)
        self._terms = crossed.terms
        self._rotations: dict[int, Array] = {}
        for i, term in crossed.terms.items():
            part = term.part
            if part.structure.diagonal:
                eigenvalues = part.whole.values(theta[part.where])
            else:
                eigenvalues, U = eigen(part.matrix(theta))
                self._rotations[i] = U
            variances[term.columns] = eigenvalues.repeat(term.n_levels)
        variances[: crossed.q] = np.maximum(variances[: crossed.q], ZERO_VARIANCE * (np.abs(theta).max() or 1))
        self._scale = np.sqrt(variances)

    def times(self, values: Array) -> Array:
        """Lambda times a vector or a matrix."""
        return self._rotate((values.T * self._scale[: len(values)]).T, transposed=False)

    def transposed_times(self, values: Array) -> Array:
        return (self._rotate(values, transposed=True).T * self._scale[: len(values)]).T

    def solve(self, values: Array) -> Array:
        return (self._rotate(values, transposed=True).T / self._scale[: len(values)]).T

    def solve_transposed(self, values: Array) -> Array:
        return self._rotate((values.T / self._scale[: len(values)]).T, transposed=False)

    def inverse_of(self, i: int) -> Array:
        """The inverse of the (k, k) root of effect i's G."""
        term = self._terms[i]
        scale = self._scale[term.columns][:: term.n_levels]
        return self._rotations.get(i, np.eye(len(scale))).T / scale[:, None]

    def sparse_inward(self, sparsity: Sparsity, values: Array) -> Array:
        """Lambda' C Lambda, for the values of a sparse C."""
        return self._rotate_values(sparsity, values, transposed=True) * self._scales_of(sparsity)

    def sparse_outward(self, sparsity: Sparsity, values: Array) -> Array:
        """Lambda A Lambda', likewise."""
        return self._rotate_values(sparsity, values * self._scales_of(sparsity), transposed=False)

    def _scales_of(self, sparsity: Sparsity) -> Array:
        return np.repeat(self._scale[: sparsity.q], np.diff(sparsity.pointers)) * self._scale[sparsity.columns]

    def _rotate_values(self, sparsity: Sparsity, values: Array, transposed: bool) -> Array:
        """Return the values rotated on both sides. A term's k columns share their places, so turn as k vectors."""
        for _ in range(2 if self._rotations else 0):
            values = values[sparsity.mirror]
            for i, U in self._rotations.items():
                columns = self._terms[i].columns
                places = slice(sparsity.pointers[columns.start], sparsity.pointers[columns.stop])
                values[places] = ((U.T if transposed else U) @ values[places].reshape(len(U), -1)).ravel()
        return values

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
        for i, U in self._rotations.items():
            columns = self._terms[i].columns
            rows = A[columns]
            A[columns] = ((U.T if transposed else U) @ rows.reshape(len(U), -1)).reshape(rows.shape)
        return A
