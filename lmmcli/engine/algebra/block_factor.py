"""The factor of factor.py, where C is a sum over independent blocks of rows that each touch few columns of Z2.

Write G2 = D + Gamma Gamma'. D is diagonal, and is zero but for *local* columns, which one block alone touches. Gamma
has the rest, such as the common factors of a genotype at all sites, and is extended by the identity over X and y. Each
block eliminates its local columns, and the columns of Gamma come last:

    N = D^1/2 (I + D^1/2 C D^1/2)^-1 D^1/2        J = I - N C        L L' = Gamma' C J Gamma + diag(I, 0)
    A = J Gamma L^-T        B = C A        K = N + A A'        E = J - A B'        T = C J - B B'

See "Fields" in docs/derivations.md.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from lmmcli.arrays import Array, combine, is_nested, slices
from lmmcli.covariance.factor_analytic import FactorAnalytic, ReducedRank
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine.algebra.crossed import Crossed, CrossedTerm
from lmmcli.engine.algebra.factor import ROUNDING, Solution, as_columns, shaped_like
from lmmcli.engine.algebra.root import ZERO_VARIANCE
from lmmcli.linalg import cholesky, cholesky_solve, square_root, triangular_inverse


def is_local(effect: RandomEffect, blocks: Array) -> bool:
    """Return whether the diagonal part of the effect's G can go into D."""
    if not (effect.structure.diagonal or isinstance(effect.structure, FactorAnalytic)):
        return False
    column, row = np.nonzero(effect.z)
    k, block = len(effect.z), blocks[row]
    level = (0 * row, 1) if effect.kinship else (effect.codes[row], effect.size)  # relatives share all columns
    if not is_nested(*combine([level, (column, k)]), block):
        return False
    return effect.structure.diagonal or is_nested(*combine([level, (block, int(blocks.max()) + 1)]), column)


def n_common(effect: RandomEffect, local: bool) -> int:
    """Return the number of columns of Gamma for each level of the effect."""
    if isinstance(effect.structure, ReducedRank) or (local and not effect.structure.diagonal):
        return effect.term.shape.rank
    return 0 if local else len(effect.names)


def _parted(term: CrossedTerm, theta: Array, local: bool) -> tuple[Array, Array]:
    """Return one level's part of D, (k,), and of Gamma, (k, `n_common`)."""
    structure, where = term.part
    if isinstance(structure, ReducedRank):
        return np.zeros(structure.size), structure.loadings(theta[where])
    if not local:
        return np.zeros(structure.size), square_root(term.part.matrix(theta))
    if isinstance(structure, FactorAnalytic):
        return structure.specific_variances(theta[where]), structure.loadings(theta[where])
    return term.part.whole.values(theta[where]), np.zeros((structure.size, 0))


class BlockColumns(NamedTuple):
    """The columns of [W, y] that one block touches. The local ones come first, and X and y last."""

    columns: Array
    n_local: int
    places: Array  # those of G2 that lie among its columns
    pairs: tuple[Array, Array]  # the row and the column of each, by the block's own numbering


class BlockLayout:
    def __init__(self, crossed: Crossed | None, local_effects: list[int], touched: Sequence[Array], p: int) -> None:
        """`touched` has the columns of Z2 for each block."""
        self.crossed = crossed
        self.terms = crossed.terms if crossed else {}
        self.local_effects = local_effects
        self.q = crossed.q if crossed else 0
        self.c = self.q + p
        is_own = np.zeros(self.q, bool)
        for i in local_effects:
            is_own[self.terms[i].columns] = True
        rows, columns = (crossed.rows, crossed.columns) if crossed else np.zeros((2, 0), np.intp)
        self.blocks = []
        for some in touched:
            ordered = np.concatenate([some[is_own[some]], some[~is_own[some]], np.arange(self.q, self.c + 1)])
            number = np.full(self.c + 1, -1)
            number[ordered] = np.arange(len(ordered))
            places = np.flatnonzero((number[rows] >= 0) & (number[columns] >= 0))
            pairs = number[rows[places]], number[columns[places]]
            self.blocks.append(BlockColumns(ordered, int(is_own[some].sum()), places, pairs))


class _Block:
    """One block's C, with its local columns eliminated. Values have a row for each of its columns."""

    def __init__(self, own: BlockColumns, C: Array, variances: Array) -> None:
        self.own = own
        self.C = C
        self.k = k = own.n_local
        self.scale = np.sqrt(variances[own.columns[:k], None])
        M = C[:k, :k] * self.scale
        M *= self.scale.T
        self.data_diagonal = M.diagonal().copy()  # before the identity is added, which may swamp it
        M.flat[:: k + 1] += 1
        L, failure = lapack.dpotrf(M.T, lower=1, overwrite_a=1) if k else (M, 0)
        self.log_det = 2 * float(np.log(L.diagonal()).sum())
        if failure or not np.isfinite(self.log_det):
            raise np.linalg.LinAlgError
        self._excess = self.data_diagonal - _squares_off_diagonal(L, "ij,ij->i")  # of each squared pivot over 1
        self.whitener = lapack.dtrtri(L, lower=1, overwrite_c=1)[0] if k else L
        self._whitened = self.whitener @ (self.scale * C[:k, k:])

    def J_times(self, values: Array) -> Array:
        k = self.k
        half = self.whitener @ (values[:k] / self.scale) - self._whitened @ values[k:]
        return np.concatenate([self.scale * (self.whitener.T @ half), values[k:]])

    def N_times(self, values: Array) -> Array:
        """Return it on the local columns, for values on those."""
        return self.scale * (self.whitener.T @ (self.whitener @ (self.scale * values)))

    def CJ_at_places(self) -> Array:
        """A local column has a place only on the diagonal. No term here is a difference of near-identities."""
        k, (one, other) = self.k, self.own.pairs
        explained = self._excess / (1 + self._excess) - _squares_off_diagonal(self.whitener, "ij,ij->j")
        of_others = self.C[k:, k:] - self._whitened.T @ self._whitened
        is_own = one < k
        entries = np.empty(len(one))
        entries[is_own] = (explained / self.scale[:, 0] ** 2)[one[is_own]]
        entries[~is_own] = of_others[one[~is_own] - k, other[~is_own] - k]
        return entries


def _squares_off_diagonal(matrix: Array, subscripts: str) -> Array:
    """Return their sums along one axis. The matrix may be too large to copy."""
    diagonal = matrix.diagonal().copy()
    np.fill_diagonal(matrix, 0)
    squares: Array = np.einsum(subscripts, matrix, matrix)
    np.fill_diagonal(matrix, diagonal)
    return squares


def _for_each_level(root: Array, n_levels: int) -> Array:
    """Return root (x) I."""
    repeated = np.zeros((len(root), n_levels, root.shape[1], n_levels))
    repeated[:, np.arange(n_levels), :, np.arange(n_levels)] = root
    return repeated.reshape(len(root) * n_levels, -1)


class BlockFactor:
    """From each block's C = [W, y]' S [W, y]. Raises LinAlgError unless M is positive definite."""

    def __init__(self, layout: BlockLayout, Cs: Sequence[Array], theta: Array) -> None:
        self.layout = layout
        q, p = layout.q, layout.c - layout.q
        self._D = np.zeros(q)
        roots = []
        for i, term in layout.terms.items():
            variances, root = _parted(term, theta, i in layout.local_effects)
            self._D[term.columns] = variances.repeat(term.n_levels)
            roots.append(root)
        stand_ins = np.maximum(self._D, ZERO_VARIANCE * (np.abs(theta).max() or 1))
        self.blocks = [_Block(own, C, stand_ins) for own, C in zip(layout.blocks, Cs)]

        terms = list(zip(layout.terms.values(), roots))
        self._J_Gamma = block_diag(*(_for_each_level(root, term.n_levels) for term, root in terms), np.eye(p + 1))
        self._CJ_Gamma = np.zeros(self._J_Gamma.shape)
        for block in self.blocks:  # no block changes the rows that another reads
            columns = block.own.columns
            self._J_Gamma[columns] = reduced = block.J_times(self._J_Gamma[columns])
            self._CJ_Gamma[columns] += block.C @ reduced

        width = self._J_Gamma.shape[1]
        of_terms = [root.T @ self._CJ_Gamma[term.columns].reshape(len(root), -1) for term, root in terms]
        self._M = np.concatenate([*(rows.reshape(-1, width) for rows in of_terms), self._CJ_Gamma[q:]])
        self._n_random = g = width - p - 1
        data = self._M.diagonal()[:g].sum() + sum(block.data_diagonal.sum() + block.C[-1, -1] for block in self.blocks)
        self.noise = ROUNDING * data
        self._M[np.arange(g), np.arange(g)] += 1
        self._L = cholesky(self._M[:-1, :-1])

    def log_det(self, reml: bool) -> float:
        pivots = self._L.diagonal()[: None if reml else self._n_random]
        return 2 * float(np.log(pivots).sum()) + sum(block.log_det for block in self.blocks)

    def solve(self) -> Solution:
        spherical = cholesky_solve(self._L, self._M[:-1, -1])
        combination = np.append(-spherical, 1.0)
        t = self._CJ_Gamma[: self.layout.q] @ combination
        common = spherical[: self._n_random]
        return Solution(-self._J_Gamma[:-1] @ combination, t, self._D @ t**2 + common @ common)

    @cached_property
    def of_P(self) -> "BlockInverse":
        root = triangular_inverse(self._L, lower=True).T
        return BlockInverse(self.layout, self.blocks, self._J_Gamma[:-1, :-1] @ root, self._CJ_Gamma[:-1, :-1] @ root)

    @cached_property
    def of_V(self) -> "BlockInverse":
        g = self._n_random
        return BlockInverse(self.layout, self.blocks, self.of_P.A[:, :g], self.of_P.B[:, :g])


class BlockInverse:
    """With the methods of factor.py's `Inverse`, but for those of the exact expected information."""

    def __init__(self, layout: BlockLayout, blocks: list[_Block], A: Array, B: Array) -> None:
        self._layout = layout
        self._blocks = blocks
        self._q = layout.q
        self.A = A
        self.B = B

    @cached_property
    def Phi(self) -> Array:
        return self.A[self._q :] @ self.A[self._q :].T

    @cached_property
    def F_coefficients(self) -> Array:
        return self.A @ self.A[self._q :].T

    @cached_property
    def Z2_F(self) -> Array:
        return self.B[: self._q] @ self.A[self._q :].T

    def K_times(self, values: Array) -> Array:
        columns = as_columns(values)
        product = self.A @ (self.A.T @ columns)
        for block in self._blocks:
            local = block.own.columns[: block.k]
            product[local] += block.N_times(columns[local])
        return shaped_like(product, values)

    def _J_times(self, columns: Array) -> Array:
        """Return J times the (q, d) values, with a row for each column of [W, y]."""
        product = np.pad(columns, ((0, self._layout.c + 1 - self._q), (0, 0)))
        for block in self._blocks:
            product[block.own.columns] = block.J_times(product[block.own.columns])
        return product

    def E_times(self, values: Array) -> Array:
        columns = as_columns(values)
        return shaped_like(self._J_times(columns)[:-1] - self.A @ (self.B[: self._q].T @ columns), values)

    def T_times(self, values: Array) -> Array:
        columns, B = as_columns(values), self.B[: self._q]
        reduced = self._J_times(columns)
        product = np.zeros(reduced.shape)
        for block in self._blocks:
            product[block.own.columns] += block.C @ reduced[block.own.columns]
        return shaped_like(product[: self._q] - B @ (B.T @ columns), values)

    def _CJ_at_places(self, crossed: Crossed) -> Array:
        entries = np.zeros(len(crossed.rows))
        for block in self._blocks:
            entries[block.own.places] += block.CJ_at_places()
        return entries

    def entry_traces(self, crossed: Crossed) -> Array:
        traces = crossed.total(self._CJ_at_places(crossed))
        for term in crossed.terms.values():
            G = term.part.whole
            B = self.B[term.columns].reshape(G.structure.size, -1)
            traces[term.entries] -= (B @ B.T)[G.rows, G.columns]
        return traces

    def level_blocks(self, crossed: Crossed, i: int) -> Array:
        """Return T on the columns of each level of effect i, (k, k, levels), wherever its G has an entry."""
        term = crossed.terms[i]
        G, k = term.part.whole, term.part.structure.size
        places = crossed.places[term.entries]
        B = self.B[term.columns].reshape(k, term.n_levels, -1).swapaxes(0, 1)
        blocks = -(B @ B.mT).transpose(1, 2, 0)
        entries = self._CJ_at_places(crossed)[places[0].start : places[-1].stop]
        blocks[G.rows, G.columns] += entries.reshape(len(G.rows), term.n_levels)
        return blocks

    def roots(self, number: int, width: int) -> Iterator[Array]:
        """Yield a root of K on the columns of W that this block touches, so many of its columns at a time."""
        block = self._blocks[number]
        columns = block.own.columns[:-1]
        for some in slices(block.k, width):
            root = np.zeros((len(columns), some.stop - some.start))
            np.multiply(block.whitener[some].T, block.scale, out=root[: block.k])
            yield root
        for some in slices(self.A.shape[1], width):
            yield self.A[columns, some]
