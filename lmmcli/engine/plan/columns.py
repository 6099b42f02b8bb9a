"""W = [Z2, X, y] on the compressed rows, and its products with block-diagonal matrices."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import stacks
from lmmcli.engine.plan.buckets import Bucket


class SparseColumns:
    """A sparse Z2, with a table of the products of its entries within each block.

    For a block-diagonal B, Z2' B Z2 is then one sparse product with B's entries, and the blocks of Z2 K Z2' are one
    with K's. Only one of each symmetric pair is stored.
    """

    def __init__(self, Z: Any, buckets: list[Bucket]) -> None:
        from scipy import sparse

        self.Z, self.q = Z, Z.shape[1]
        self.starts = np.cumsum([0, *(bucket.k**2 * bucket.m for bucket in buckets)])
        values, entries, pairs = [], [], []
        for bucket, start in zip(buckets, self.starts):
            k, m = bucket.k, bucket.m
            part = Z[bucket.rows.start + (np.arange(m)[:, None] + m * np.arange(k)).ravel()]  # block by block
            block, a = np.divmod(np.repeat(np.arange(k * m), np.diff(part.indptr)), k)
            counts = part.indptr[k * (block + 1)] - np.arange(part.nnz)
            firsts = counts.cumsum() - counts
            later = np.arange(counts.sum()) - np.repeat(firsts - np.arange(part.nnz), counts)
            values.append(np.repeat(part.data, counts) * part.data[later])
            values[-1][firsts] /= 2
            entries.append(
                np.repeat((start + a * k * m + block).astype(np.int32), counts) + (a * m).astype(np.int32)[later]
            )
            column = part.indices.astype(np.int32)
            pairs.append(np.repeat(column * self.q, counts) + column[later])
        positions = np.concatenate(entries), np.concatenate(pairs)
        self.table: Any = sparse.coo_array((np.concatenate(values), positions), shape=(self.starts[-1], self.q**2))
        self.transposed = self.table.T


class Columns:
    """`dense` is (columns, N). It holds Z2 too, unless that is `sparse`."""

    def __init__(self, buckets: list[Bucket], dense: Array, sparse: SparseColumns | None) -> None:
        self.buckets, self.dense, self.sparse = buckets, dense, sparse
        self.q = sparse.q if sparse else 0
        self.width = self.q + len(dense)
        self.parts = [bucket.of(dense) for bucket in buckets]

    def cross(self, blocks: Iterable[Array], r: int) -> Array:
        """W' B_r W, (r, width, width), from an (r, k, k, m) stack of symmetric blocks for each bucket."""
        q, result = self.q, np.zeros((r, self.width, self.width))
        entries, products = [], []
        for bucket, part, B in zip(self.buckets, self.parts, blocks):
            BW = stacks.times(part, B).reshape(r, len(part), bucket.k * bucket.m)
            result[:, q:, q:] += (BW.reshape(r * len(part), BW.shape[2]) @ self.dense[:, bucket.rows].T).reshape(
                r, len(part), len(part)
            )
            if self.sparse:
                entries.append(np.broadcast_to(B, (*B.shape[:3], bucket.m)).reshape(r, -1))
                products.append(BW)
        if self.sparse:
            for C, flat, BW in zip(result, np.concatenate(entries, axis=1), np.concatenate(products, axis=2)):
                half = (self.sparse.transposed @ flat).reshape(q, q)
                np.add(half, half.T, out=C[:q, :q])
                C[:q, q:] = self.sparse.Z.T @ BW.T
                C[q:, :q] = C[:q, q:].T
        return result

    def blocks(self, K: Array) -> Iterator[Array]:
        """The diagonal blocks of W K W', a (k, k, m) stack for each bucket. K leaves out y."""
        q = self.q
        if self.sparse:
            flat, mixed = 2 * (self.sparse.table @ K[:q, :q].ravel()), 2 * (self.sparse.Z @ K[:q, q:]).T
        for position, bucket in enumerate(self.buckets):
            KW = K[q:, q:] @ self.dense[:-1, bucket.rows]
            if self.sparse:
                KW += mixed[:, bucket.rows]
            B = stacks.outer(KW.reshape(len(KW), bucket.k, bucket.m), self.parts[position][:-1])
            if self.sparse:
                B = B + flat[self.sparse.starts[position] : self.sparse.starts[position + 1]].reshape(B.shape)
                B = (B + B.swapaxes(0, 1)) / 2
            yield B

    def times(self, coefficients: Array) -> Array:
        """W times each of the (d, width) rows, (d, N)."""
        values = coefficients[:, self.q :].dot(self.dense)
        return values + (self.sparse.Z @ coefficients[:, : self.q].T).T if self.sparse else values

    def inner(self, values: Array) -> Array:
        """W' times each of the (d, N) rows, (d, width)."""
        dense = values.dot(self.dense.T)
        return np.hstack([(self.sparse.Z.T @ values.T).T, dense]) if self.sparse else dense
