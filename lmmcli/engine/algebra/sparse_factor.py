"""The factor of factor.py, for an M whose Z2 block is sparse. No c x c matrix is formed.

That block, M2, is eliminated by fronts. With Y = M2^-1 M[Z2, X] and U = Lambda [-Y; I], X then adds a term of low rank:

    Phi = (M[X, X] - M[X, Z2] Y)^-1        K = diag(Lambda2 M2^-1 Lambda2', 0) + U Phi U'

A pedigree puts the sparse inverse of its matrix in the place of M's identity. See "Sparse crossing" in
docs/derivations.md.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, chunk, slices
from lmmcli.engine.algebra.crossed import Crossed, CrossedTerm
from lmmcli.engine.algebra.elimination import Elimination
from lmmcli.engine.algebra.factor import ROUNDING, WEAK, Solution, as_columns, shaped_like
from lmmcli.engine.algebra.root import Root
from lmmcli.engine.algebra.sparsity import Bordered
from lmmcli.linalg import cholesky, cholesky_solve, triangular_inverse


class _RandomPart:
    """M2 and its inverse, which P and V^-1 share."""

    def __init__(self, crossed: Crossed, C: Bordered, theta: Array) -> None:
        assert crossed.layout
        self.crossed = crossed
        self.layout = crossed.layout
        self.sparsity = C.sparsity
        self.C = C
        self.root = Root(crossed, theta, C.border.shape[1])
        self.data_values = self.root.sparse_inward(C.sparsity, C.square)  # M2 without the prior
        self.elimination = Elimination(C.sparsity, self.layout.fronts, self.data_values + self.layout.prior)

    @cached_property
    def inverse_values(self) -> Array:
        return self.elimination.inverse_values()

    @cached_property
    def K_values(self) -> Array:
        return self.root.sparse_outward(self.sparsity, self.inverse_values)

    def K_times(self, values: Array) -> Array:
        """Return K times the (q, d) values."""
        return self.root.times(self.elimination.solve(self.root.transposed_times(values)))


class SparseFactor:
    def __init__(self, crossed: Crossed, C: Bordered, theta: Array) -> None:
        self.q = q = crossed.q
        self.random = random = _RandomPart(crossed, C, theta)
        mixed = random.root.transposed_times(C.border[:, :q].T)  # M[Z2, (X, y)]
        self._solved = random.elimination.solve(mixed)
        self._schur = C.border[:, q:] - mixed.T @ self._solved
        self._L = cholesky(self._schur[:-1, :-1])
        self.noise = ROUNDING * (C.border[-1, -1] + random.data_values[random.layout.diagonal].sum())

    def log_det(self, reml: bool) -> float:
        log_det = self.random.elimination.log_det - self.random.layout.prior_log_det
        return log_det + 2 * float(np.log(self._L.diagonal()).sum()) if reml else log_det

    def solve(self) -> Solution:
        beta = cholesky_solve(self._L, self._schur[-1, :-1])
        spherical = self._solved[:, -1] - self._solved[:, :-1] @ beta
        root = self.random.root
        penalty = spherical @ self.random.crossed.prior_times(spherical)
        return Solution(np.concatenate([root.times(spherical), beta]), root.solve_transposed(spherical), penalty)

    def K2_times(self, values: Array) -> Array:
        """Return the K of V^-1 times the (q, d) values."""
        return self.random.K_times(values)

    @cached_property
    def of_P(self) -> "SparseInverse":
        return SparseInverse(self.random, self._solved[:, :-1], triangular_inverse(self._L, lower=True).T)

    @cached_property
    def of_V(self) -> "SparseInverse":
        return SparseInverse(self.random, self._solved[:, :-1], np.zeros((len(self._L), 0)))


class SparseInverse:
    """With the methods of factor.py's `Inverse`, but for those of the exact expected information."""

    def __init__(self, random: _RandomPart, Y: Array, Phi_root: Array) -> None:
        self._random = random
        self._root = random.root
        self._q = len(Y)
        self._Phi_root = Phi_root
        self.low_rank = self._root.times(np.concatenate([-Y @ Phi_root, Phi_root]))  # U Phi^1/2
        self._Z2_low_rank = self._root.solve_transposed(Y @ Phi_root)  # Z2' V^-1 X Phi^1/2

    @cached_property
    def Phi(self) -> Array:
        return self._Phi_root @ self._Phi_root.T

    @cached_property
    def F_coefficients(self) -> Array:
        return self.low_rank @ self._Phi_root.T

    @cached_property
    def Z2_F(self) -> Array:
        return self._Z2_low_rank @ self._Phi_root.T

    def K_times(self, values: Array) -> Array:
        columns = as_columns(values)
        product = self.low_rank @ (self.low_rank.T @ columns)
        product[: self._q] += self._random.K_times(columns[: self._q])
        return shaped_like(product, values)

    def E_times(self, values: Array) -> Array:
        return shaped_like(self._E_times(as_columns(values)), values)

    def _E_times(self, columns: Array) -> Array:
        weighted = self._random.crossed.prior_times(columns)
        product = -self.low_rank @ (self._Z2_low_rank.T @ weighted)
        product[: self._q] += self._root.times(self._random.elimination.solve(self._root.solve(weighted)))
        return product

    def T_times(self, values: Array) -> Array:
        """Return Z2' S W E times the values, which needs no difference of near-identities at a zero variance."""
        coefficients = self._E_times(as_columns(values))
        without_y = np.concatenate([coefficients, np.zeros((1, coefficients.shape[1]))])
        return shaped_like((self._random.C @ without_y)[: self._q], values)

    def entry_traces(self, crossed: Crossed) -> Array:
        traces = []
        unrelated = crossed.prior_times(self._Z2_low_rank)
        for i, term in crossed.terms.items():
            k, G = term.part.structure.size, term.part.whole
            inverse_root = self._root.inverse_of(i)
            total = inverse_root.T @ self._explained(i, term) @ inverse_root
            total -= self._Z2_low_rank[term.columns].reshape(k, -1) @ unrelated[term.columns].reshape(k, -1).T
            traces.append(total[G.rows, G.columns])
        return np.concatenate(traces)

    def _explained(self, i: int, term: CrossedTerm) -> Array:
        """I - M2^-1 times the prior, summed over one term's levels: (k, k)."""
        random, k = self._random, term.part.structure.size
        places = random.layout.prior_places[i]
        explained = np.zeros((k, k))
        G = term.part.whole
        explained[G.rows, G.columns] = -random.inverse_values[places] @ random.layout.prior[places[0]]
        explained[np.arange(k), np.arange(k)] += term.n_levels
        bounds = random.sparsity.pointers[term.columns.start : term.columns.stop + 1 : term.n_levels]
        for a in np.flatnonzero(explained.diagonal() < (1 - WEAK) * term.n_levels):  # as in `Inverse._T`
            row_places = slice(bounds[a], bounds[a + 1])
            explained[a, a] = random.inverse_values[row_places] @ random.data_values[row_places]
        return explained

    def level_blocks(self, i: int, variances: Array) -> Array:
        random = self._random
        term = random.crossed.terms[i]
        columns = np.arange(term.columns.start, term.columns.stop).reshape(-1, term.n_levels)
        inverse = random.inverse_values[random.sparsity.find(columns[:, None], columns)]
        explained = np.eye(len(columns))[:, :, None] * variances - inverse
        inverse_root, low_rank = self._root.inverse_of(i), self._Z2_low_rank[columns]
        of_V = np.einsum("ai,abl,bj->ijl", inverse_root, explained, inverse_root, optimize=True)
        return of_V - np.einsum("ald,bld->abl", low_rank, low_rank)

    @property
    def K_values(self) -> Array:
        """Lambda2 M2^-1 Lambda2', at the places of M."""
        return self._random.K_values

    def traces(self, matrices: Sequence[Bordered]) -> Array:
        low_rank = np.concatenate([self.low_rank, np.zeros((1, self.low_rank.shape[1]))])
        return np.array([C.square @ self._random.K_values + np.vdot(low_rank, C @ low_rank) for C in matrices])

    def K_entries(self, rows: Array, columns: Array) -> Array:
        """Return these entries of Lambda2 M2^-1 Lambda2'. One that is not at a place of M costs a solve."""
        places, is_known = self._random.sparsity.search(rows, columns)
        entries = self._random.K_values[places]
        unknown = np.flatnonzero(~is_known)
        wanted, column_of = np.unique(columns[unknown], return_inverse=True)
        for some in slices(len(wanted), chunk(8) // self._q):
            units = np.zeros((self._q, some.stop - some.start))
            units[wanted[some], np.arange(units.shape[1])] = 1
            here = (column_of >= some.start) & (column_of < some.stop)
            entries[unknown[here]] = self._random.K_times(units)[rows[unknown[here]], column_of[here] - some.start]
        return entries
