"""Symmetric matrices that are sparse over Z2, and dense along X and y."""

from functools import cached_property
from typing import Any

import numpy as np

from lmmcli.arrays import Array


class Sparsity:
    """Where a symmetric q x q matrix may differ from zero. Its values are an array over these places, row by row."""

    def __init__(self, example: Any) -> None:
        """`example` is a sparse matrix with an entry at every place."""
        example = example.tocsr()
        example.sort_indices()
        self.q = example.shape[0]
        self.pointers = example.indptr  # where each row starts
        self.columns = example.indices
        self.size = len(self.columns)
        self.rows = np.repeat(np.arange(self.q, dtype=self.columns.dtype), np.diff(self.pointers))
        self._keys = self.rows.astype(np.int64) * self.q + self.columns
        self.mirror = self.matrix(np.arange(self.size)).T.tocsr().data  # the place of each entry's transpose

    def matrix(self, values: Array) -> Any:
        from scipy import sparse

        return sparse.csr_array((values, self.columns, self.pointers), shape=(self.q, self.q))

    def find(self, rows: Array, columns: Array) -> Array:
        """The places of these entries, which must be among them."""
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.q + columns)

    def search(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The places of any entries, and which of them have one."""
        places = np.minimum(self.find(rows, columns), self.size - 1)
        return places, (self.rows[places] == rows) & (self.columns[places] == columns)

    def values_of(self, matrix: Any) -> Array:
        """Return the values at these places, for a sparse matrix that has no entries elsewhere."""
        matrix = matrix.tocoo()
        return np.bincount(self.find(matrix.row, matrix.col), matrix.data, self.size)


class Bordered:
    """[[A, B'], [B, D]], with A given by its `square` values, and `border` = [B, D]. It acts as an array would."""

    def __init__(self, sparsity: Sparsity, square: Array, border: Array) -> None:
        self.sparsity = sparsity
        self.square = square
        self.border = border

    def __mul__(self, factor: float) -> "Bordered":
        return Bordered(self.sparsity, self.square * factor, self.border * factor)

    def __add__(self, other: "Bordered") -> "Bordered":
        return Bordered(self.sparsity, self.square + other.square, self.border + other.border)

    @cached_property
    def _A(self) -> Any:
        return self.sparsity.matrix(self.square)

    def __matmul__(self, values: Array) -> Array:
        q = self.sparsity.q
        upper = self._A @ values[:q] + self.border[:, :q].T @ values[q:]
        return np.concatenate([upper, self.border @ values])
