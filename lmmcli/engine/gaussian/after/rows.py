"""P on the original rows: its products with vectors and its diagonal blocks, without forming it.

Everything here is on the weighted scale. Q is the rotation, S_c the inverse of V1 on the compressed rows, and the
diagonal matrix D holds one over each row's variance, which is all of S on the rows that compression removed. Then

    S = D + Q (S_c - D_c) Q'        and        P = S - Y Y',  with  Y = S W K^1/2.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array, chunk, pairs_within_blocks, pieces, rank_within, slices
from lmmcli.engine import stacks
from lmmcli.engine.algebra.block_factor import BlockFactor
from lmmcli.engine.algebra.levels import crossed_level_blocks, level_scores
from lmmcli.engine.algebra.sparse_factor import SparseFactor, SparseInverse
from lmmcli.engine.gaussian.fit import GaussianFit
from lmmcli.engine.gaussian.forms.blocks import Blocks
from lmmcli.engine.gaussian.forms.grid import GridBlocks
from lmmcli.engine.gaussian.forms.markov import MarkovBlocks

_CHUNKS_OF_Y = 8  # that are held at a time
_FEWEST_COLUMNS_OF_Y = 8  # at a time, since each batch costs a pass over all rows


class _Lookup(NamedTuple):
    """The entry of S_c - D_c for the compressed rows (i, j) of one block is values[base[i] + offset[j]]."""

    values: Array
    base: Array
    offset: Array


class Projector:
    def __init__(self, fit: GaussianFit) -> None:
        self.fit = fit
        self.model = fit.model
        self._point = fit.point
        self._plan = fit.plan
        self._blocks = blocks = fit.point.within.blocks
        self.series = blocks if isinstance(blocks, MarkovBlocks) else None
        self.grids = blocks if isinstance(blocks, GridBlocks) else None
        removed, classes = fit.point.within.removed, fit.plan.classes
        self._D = removed.precisions[classes.codes] if removed and classes else np.zeros(fit.model.n)

    def solve(self, values: Array) -> Array:
        """S times each of the (d, n) rows."""
        rotation = self._plan.rotation
        compressed = rotation.compress_array(values)
        return (values - rotation.expand(compressed)) * self._D + rotation.expand(self._blocks.solve(compressed))

    def _W_times(self, coefficients: Array) -> Array:
        """W times each of the (d, c) rows, (d, n)."""
        plan = self._plan
        on_X = coefficients[:, plan.q :]
        values = np.hstack([on_X @ plan.weighted_X(rows) for rows in pieces(self.model.n, self.model.p)])
        if plan.crossed:
            values += plan.crossed.times(coefficients[:, : plan.q].T).T
        return values

    def project(self, values: Array) -> Array:
        """P times each of the (d, n) rows."""
        solved = self.solve(values)
        on_W = self.model.project(self.model.weighted(solved))
        if self._plan.crossed:
            on_W = np.hstack([self._plan.crossed.project(solved), on_W])
        return solved - self.solve(self._W_times(self._point.factor.of_P.K_times(on_W.T).T))

    @cached_property
    def a(self) -> Array:
        """P y."""
        return self.solve(self.model.weighted(self.fit.residuals) - self._W_times(self._point.solution.b[None]))[0]

    def conditional(self) -> Array:
        """y - X beta - Z u = R P y, unweighted."""
        residuals = np.empty(self.model.n)
        if self.series:
            order = self._plan.rotation.source
            residuals[order] = self.series.R.R_times(self.a[order])
        elif self.grids:
            residuals = self.grids.R_times(self.a[None])[0]
        else:
            for index in self.model.correlated_rows():
                residuals[index] = stacks.times(self.a[index][None], self.model.R_blocks(self.fit.theta, index))[0]
        return self.model.unweighted(residuals)

    @cached_property
    def marginal(self) -> Array:
        """y - X beta."""
        return self.model.weighted(self.fit.residuals - self.model.predict(self._point.beta))

    @cached_property
    def F(self) -> Array:
        """V^-1 X Phi, stored as (p, n)."""
        return self.solve(self._W_times(self._point.factor.of_P.F_coefficients.T))

    def blocks(self, indices: list[Array]) -> list[Array]:
        """Return the (k, k, m) blocks of P for each (k, m) array of rows."""
        plan = self._plan
        factor = self._point.factor
        if isinstance(factor, BlockFactor):
            return [self._blocks_by_projection(index) for index in indices]
        results = [self._S_blocks(index) for index in indices]
        if isinstance(factor, SparseFactor):
            for index, result in zip(indices, results):
                self._subtract_sparse_part(factor.of_V, index, result)
            root = factor.of_P.low_rank
        else:
            root = factor.root_of_K()
        Q = plan.rotation.as_sparse()
        for columns in slices(root.shape[1], max(_FEWEST_COLUMNS_OF_Y, chunk(_CHUNKS_OF_Y) // max(plan.rotation.N, 1))):
            coefficients = np.ascontiguousarray(root[:, columns])
            correction = self._compressed_correction(coefficients)
            width = coefficients.shape[1]
            for index, result in zip(indices, results):
                k, m = index.shape
                for some in slices(m, chunk() // (k * max(width, self.model.p))):
                    rows = index[:, some].T.ravel()
                    Y = plan.weighted_X(rows).T @ coefficients[plan.q :]
                    if plan.crossed:
                        Y += plan.crossed.times(coefficients[: plan.q], rows)
                    Y *= self._D[rows, None]
                    Y += Q[rows] @ correction
                    result[:, :, some] -= _squares(Y.reshape(-1, k, width))
        return results

    def _blocks_by_projection(self, index: Array) -> Array:
        k, m = index.shape
        P = np.empty((k * m, k))
        for some in slices(k * m, max(_FEWEST_COLUMNS_OF_Y, chunk(4) // self.model.n)):
            entries = np.arange(some.start, some.stop)
            units = index.ravel()[entries, None] == np.arange(self.model.n)
            P[some] = np.take_along_axis(self.project(units.astype(float)), index.T[entries % m], axis=1)
        return P.reshape(k, m, k).swapaxes(1, 2)

    @cached_property
    def _S_Z2(self) -> Any:
        """S Z2, as a sparse matrix."""
        from scipy import sparse

        plan, lookup = self._plan, self._lookup
        assert plan.crossed
        Q = plan.rotation.as_sparse()[:, :-1]
        rows, columns = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
        for bucket in plan.buckets:
            numbers = np.arange(bucket.rows.start, bucket.rows.stop).reshape(bucket.k, bucket.m)
            rows.append(np.repeat(numbers, bucket.k, axis=0).ravel())
            columns.append(np.tile(numbers, (bucket.k, 1)).ravel())
        row, column = np.concatenate(rows), np.concatenate(columns)
        middle = sparse.csr_array(
            (lookup.values[lookup.base[row] + lookup.offset[column]], (row, column)), (Q.shape[1],) * 2
        )
        return (sparse.diags_array(self._D) @ plan.crossed.Z + Q @ (middle @ (Q.T @ plan.crossed.Z))).tocsr()

    def _subtract_sparse_part(self, inverse: SparseInverse, index: Array, result: Array) -> None:
        """The blocks of S Z2 K2 Z2' S, each from the few columns of Z2 that its rows of S Z2 touch."""
        k, m = index.shape
        q = self._plan.q
        typical_width = int(np.clip(k * self._S_Z2.nnz / self.model.n, 1, q))
        for some in slices(m, chunk(2) // (typical_width * max(k, typical_width))):
            Y = self._S_Z2[index[:, some].T.ravel()].tocoo()
            block, row = np.divmod(Y.row.astype(np.intp), k)
            n_blocks = some.stop - some.start
            pairs, pair_of_entry = np.unique(block * q + Y.col, return_inverse=True)  # of a block and a column
            pair_block, pair_column = np.divmod(pairs, q)
            local = rank_within(pair_block, n_blocks)
            width = int(local.max(initial=0)) + 1
            narrow = np.zeros((n_blocks, k, width))
            narrow[block, row, local[pair_of_entry]] = Y.data
            counts, other = pairs_within_blocks(np.searchsorted(pair_block, pair_block, side="right"))
            one = np.repeat(np.arange(len(pairs)), counts)
            K = np.zeros((n_blocks, width, width))
            entries = inverse.K_entries(pair_column[one], pair_column[other])
            K[pair_block[one], local[one], local[other]] = K[pair_block[one], local[other], local[one]] = entries
            result[:, :, some] -= (narrow @ K @ narrow.swapaxes(1, 2)).transpose(1, 2, 0)

    def _compressed_correction(self, coefficients: Array) -> Array:
        """(S_c - D_c) Q'W times the (c, d) coefficients, with a row of zeros for the rotation's sink: (N + 1, d)."""
        rotation, d = self._plan.rotation, coefficients.shape[1]
        values = self._point.data.columns.times(np.hstack([coefficients.T, np.zeros((d, 1))]))
        correction = np.zeros((rotation.N + 1, d))
        correction[:-1] = rotation.turned_back(self._blocks.solve(values) - values * self._D[rotation.source]).T
        return correction

    @cached_property
    def _lookup(self) -> _Lookup:
        assert isinstance(self._blocks, Blocks)
        values, base, offset = [], [], []
        start = 0
        D = self._D[self._plan.rotation.source][None]
        for bucket, S in zip(self._plan.buckets, self._blocks.S):
            k, m, distinct = bucket.k, bucket.m, bucket.distinct
            values.append((S - np.eye(k)[:, :, None] * bucket.of(D)[:, :, :distinct]).ravel())
            base.append((start + k * distinct * np.arange(k)[:, None] + np.arange(m) % distinct).ravel())
            offset.append(np.repeat(distinct * np.arange(k), m))
            start += k * k * distinct
        sink = np.zeros(1, np.intp)
        return _Lookup(*(np.concatenate([*parts, sink]) for parts in (values, base, offset)))

    def _S_blocks(self, index: Array) -> Array:
        block = self._plan.split.blocks[index]
        if self.series:
            return self.series.S_entries(self._plan.rotation.targets[0, index]) * (block[:, None] == block)
        if self._plan.spectrum:
            return self._turned_S_blocks(index)
        lookup, rotation = self._lookup, self._plan.rotation
        layers = [(Q[index], targets[index]) for Q, targets in zip(rotation.values, rotation.targets)]
        S = np.zeros((len(index), *index.shape))
        for row_Q, row_targets in layers:
            for column_Q, column_targets in layers:
                places = lookup.base[row_targets][:, None] + lookup.offset[column_targets]
                S += lookup.values.take(places, mode="clip") * row_Q[:, None] * column_Q
        return S * (block[:, None] == block) + np.eye(len(index))[:, :, None] * self._D[index]

    def _turned_S_blocks(self, index: Array) -> Array:
        rotation = self._plan.rotation
        assert rotation.turn is not None
        k, m = index.shape
        excess = self._blocks.solve(np.ones((1, rotation.N)))[0] - self._D[0]  # S_c - D_c is diagonal
        S = np.eye(k)[:, :, None] * self._D[index]
        for some in slices(m, chunk() // (k * rotation.N)):
            rows = index[:, some].T
            Q = rotation.turn.take(rotation.targets[0, rows], axis=0, mode="clip") * rotation.values[0, rows, None]
            S[:, :, some] += (Q * excess @ Q.mT).transpose(1, 2, 0)
        return S

    def level_scores(self, i: int) -> Array:
        """Z' P y for each group of effect i, (columns, levels). For related levels it is K Z' P y, for all of K's."""
        return level_scores(self.model.effects[i], self.model.z[i], self.a)

    def level_blocks(self, i: int, fixed: bool) -> Array:
        """Z' P Z (or Z' V^-1 Z, if not `fixed`) for each of those levels, (columns, columns, levels)."""
        plan, effect = self._plan, self.model.effects[i]
        inverse = self._point.factor.of_P if fixed else self._point.factor.of_V
        if plan.crossed and i in plan.crossed.terms:
            return crossed_level_blocks(plan.crossed, i, effect, inverse)
        if plan.spectrum:
            solved = self._blocks.solve(plan.spectrum.links)
            on_W = self._point.data.columns.project(solved)[:, :-1]
            return (np.vecdot(solved, plan.spectrum.links) - np.vecdot(on_W, inverse.K_times(on_W.T).T))[None, None]
        if self.series:
            block_of_group = np.empty(effect.size, np.intp)
            block_of_group[effect.codes] = plan.split.blocks
            by_level = block_of_group[effect.levels]
            return self.series.z_blocks(i, self._point.data.columns, inverse)[by_level].transpose(1, 2, 0)
        assert isinstance(self._blocks, Blocks)
        z = plan.z[i]
        codes = effect.codes[plan.rotation.source]
        Pz = np.empty_like(z)  # with P cut down to the pairs of rows within a group
        for bucket, S, WKW in zip(plan.buckets, self._blocks.S, self._point.data.columns.blocks(inverse)):
            P = S - stacks.times(stacks.times(WKW, S).swapaxes(0, 1), S)
            group = bucket.of(codes[None])[0]
            Pz[:, bucket.rows] = stacks.times(bucket.of(z), P * (group[:, None] == group)).reshape(len(z), -1)
        return np.array([[np.bincount(codes, one * two, effect.size)[effect.levels] for two in Pz] for one in z])


def _squares(Y: Array) -> Array:
    """Y Y' for each of the (m, k, d) blocks, as a stack."""
    if Y.shape[1] < 3:  # too small for BLAS to pay
        return np.einsum("mad,mbd->abm", Y, Y)
    return (Y @ Y.swapaxes(1, 2)).transpose(1, 2, 0)
