"""W = [Z2, X, y] on the compressed rows, and its products with block-diagonal matrices."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lmmcli.arrays import Array, pairs_within_blocks, starts_of
from lmmcli.engine import stacks
from lmmcli.engine.algebra.factor import AnyInverse, Inverse
from lmmcli.engine.algebra.sparse_factor import SparseInverse
from lmmcli.engine.algebra.sparsity import Bordered, Sparsity
from lmmcli.engine.gaussian.plan.buckets import Bucket


class SparseColumns:
    """A sparse Z2, with a table of the products of its entries within each block.

    The table has a row for each entry of each block, and a column for each entry of a q x q matrix, or for each place
    of its `sparsity`. For a block-diagonal B, Z2' B Z2 is then one sparse product with B's entries, and the blocks of
    Z2 K Z2' are one with K's. Only one of each symmetric pair is stored.
    """

    def __init__(self, Z: Any, buckets: list[Bucket], sparsity: Sparsity | None) -> None:
        from scipy import sparse

        self.Z = Z
        self.q = Z.shape[1]
        self.sparsity = sparsity
        size = sparsity.size if sparsity else self.q**2
        self._starts = np.cumsum([0, *(bucket.k**2 * bucket.m for bucket in buckets)])
        tables = [self._products(bucket, start) for bucket, start in zip(buckets, self._starts)]
        tables.append((np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32)))  # there may be no bucket
        products, in_blocks, in_square = map(np.concatenate, zip(*tables))
        self._table: Any = sparse.coo_array((products, (in_blocks, in_square)), shape=(self._starts[-1], size))
        self._transposed = self._table.T

    def _products(self, bucket: Bucket, start: int) -> tuple[Array, Array, Array]:
        """Return each product of two of Z2's entries within a block, and its row and column in the table."""
        k, m = bucket.k, bucket.m
        block_by_block = (np.arange(m)[:, None] + m * np.arange(k)).ravel()
        Z = self.Z[bucket.rows.start + block_by_block]
        block, row = np.divmod(np.repeat(np.arange(k * m), np.diff(Z.indptr)), k)  # of each entry
        counts, partners = pairs_within_blocks(Z.indptr[k * (block + 1)])
        products = np.repeat(Z.data, counts) * Z.data[partners]
        products[starts_of(counts)] /= 2  # an entry with itself has no mirror image
        in_blocks = np.repeat((start + row * k * m + block).astype(np.int32), counts)
        in_blocks += (row * m).astype(np.int32)[partners]
        column = Z.indices.astype(np.int32)
        if self.sparsity:
            return products, in_blocks, self.sparsity.find(np.repeat(column, counts), column[partners]).astype(np.int32)
        return products, in_blocks, np.repeat(column * self.q, counts) + column[partners]

    def cross(self, entries: Array, out: Array) -> None:
        """Write Z2' B Z2 into `out`, given the entries of all blocks of B."""
        half = (self._transposed @ entries).reshape(self.q, self.q)
        np.add(half, half.T, out=out)

    def cross_values(self, entries: Array) -> Array:
        """The same, as values over its sparsity."""
        assert self.sparsity
        half = self._transposed @ entries
        return half + half[self.sparsity.mirror]

    def blocks(self, K: Array) -> list[Array]:
        """Return flat blocks for each bucket, whose symmetric part is that of Z2 K Z2'."""
        return np.split(2 * (self._table @ K.ravel()), self._starts[1:-1])


class Columns:
    """`dense` is (columns, N). It holds Z2 too, unless that is `sparse`."""

    def __init__(self, buckets: list[Bucket], dense: Array, sparse: SparseColumns | None) -> None:
        self.buckets = buckets
        self.dense = dense
        self.sparse = sparse
        self.n_sparse = sparse.q if sparse else 0
        self.width = self.n_sparse + len(dense)
        self.stacks = [bucket.of(dense) for bucket in buckets]

    def cross(self, blocks: Iterable[Array], r: int) -> Array:
        """W' B_r W, (r, width, width), from an (r, k, k, m) stack of symmetric blocks for each bucket."""
        q, d = self.n_sparse, len(self.dense)
        result = np.zeros((r, self.width, self.width))
        entries, products = [], []
        for bucket, W, B in zip(self.buckets, self.stacks, blocks):
            n_rows = bucket.k * bucket.m
            BW = stacks.times(W, B).reshape(r * d, n_rows)
            result[:, q:, q:] += (BW @ self.dense[:, bucket.rows].T).reshape(r, d, d)
            if self.sparse:
                entries.append(np.broadcast_to(B, (r, bucket.k, bucket.k, bucket.m)).reshape(r, -1))
                products.append(BW.reshape(r, d, n_rows))
        if self.sparse:
            for C, B, BW in zip(result, np.concatenate(entries, axis=1), np.concatenate(products, axis=2)):
                self.sparse.cross(B, out=C[:q, :q])
                C[:q, q:] = self.sparse.Z.T @ BW.T
                C[q:, :q] = C[:q, q:].T
        return result

    def sparse_cross(self, blocks: Iterable[Array], sparsity: Sparsity) -> Bordered:
        """W' B W for a sparse factor, from a (k, k, m) stack for each bucket."""
        assert self.sparse
        entries, BW = [np.zeros(0)], np.empty_like(self.dense)
        for bucket, W, B in zip(self.buckets, self.stacks, blocks):
            BW[:, bucket.rows] = stacks.times(W, B).reshape(len(W), -1)
            entries.append(np.broadcast_to(B, (bucket.k, bucket.k, bucket.m)).ravel())
        return Bordered(sparsity, self.sparse.cross_values(np.concatenate(entries)), self.project(BW))

    def blocks(self, inverse: AnyInverse) -> list[Array]:
        """Return the diagonal blocks of W K W', a (k, k, m) stack for each bucket. K leaves out y."""
        if isinstance(inverse, SparseInverse):
            return list(self._blocks_of_sparse(inverse))
        assert isinstance(inverse, Inverse)
        return list(self._blocks_of_dense(inverse.K))

    def _blocks_of_sparse(self, inverse: SparseInverse) -> Iterator[Array]:
        assert self.sparse
        d = inverse.low_rank.shape[1]
        low_rank = self.times(np.concatenate([inverse.low_rank.T, np.zeros((d, 1))], axis=1))
        for bucket, flat in zip(self.buckets, self.sparse.blocks(inverse.K_values)):
            half, rows = flat.reshape(bucket.k, bucket.k, bucket.m) / 2, bucket.of(low_rank)
            yield half + half.swapaxes(0, 1) + stacks.outer_sum(rows, rows)

    def _blocks_of_dense(self, K: Array) -> Iterator[Array]:
        q = self.n_sparse
        if self.sparse:
            of_sparse = self.sparse.blocks(K[:q, :q])
            mixed = 2 * (self.sparse.Z @ K[:q, q:]).T
        for position, (bucket, W) in enumerate(zip(self.buckets, self.stacks)):
            KW = K[q:, q:] @ self.dense[:-1, bucket.rows]
            if self.sparse:
                KW += mixed[:, bucket.rows]
            B = stacks.outer_sum(KW.reshape(len(KW), bucket.k, bucket.m), W[:-1])
            if self.sparse:
                B = B + of_sparse[position].reshape(B.shape)
                B = (B + B.swapaxes(0, 1)) / 2
            yield B

    def times(self, coefficients: Array) -> Array:
        """W times each of the (d, width) rows, (d, N)."""
        q = self.n_sparse
        values = coefficients[:, q:].dot(self.dense)
        if self.sparse:
            values += (self.sparse.Z @ coefficients[:, :q].T).T
        return values

    def project(self, values: Array) -> Array:
        """W' times each of the (d, N) rows, (d, width)."""
        on_dense = values.dot(self.dense.T)
        if not self.sparse:
            return on_dense
        return np.hstack([(self.sparse.Z.T @ values.T).T, on_dense])
