"""Compress the rows: within each cell, rotate onto the span of V1's random columns.

A cell of any size leaves at most as many rows as there are such columns. All other rotated rows are independent, with
the cell's residual variance, so they enter the likelihood only through a count and a cross-product. See "Compression"
in docs/derivations.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lmmcli.arrays import Array, pieces, representatives
from lmmcli.engine.algebra.split import Split
from lmmcli.engine.model import Model, Rows

_NEW_SQUARES = 1e-26  # of a column's sum of squares in a cell: less than (1e-13)^2 is left by rounding alone


class Rotation:
    """Q, (n, N) with orthonormal columns. Row j has values[i, j] in column targets[i, j], for each i.

    Column N is a sink for zeros. `source` gives one original row for each compressed one. In the spectral
    form, Q is that matrix times the dense and orthogonal `turn`.
    """

    def __init__(self, model: Model, split: Split) -> None:
        self.n = model.n
        self.turn: Array | None = None
        if split.cells is None:
            self.N = model.n
            self.values = np.ones((1, model.n))
            self.source = np.arange(model.n)
            self.targets = self.source[None]
            return
        cells, n_cells = split.cells
        columns = [column for i in split.inner for column in model.z[i]]
        self.values, present = orthonormalise(columns, cells, n_cells)
        self.N = int(np.count_nonzero(present))
        numbers = present.T.cumsum().reshape(n_cells, len(present)).T - 1  # the compressed rows go cell by cell
        self.targets = np.where(present, numbers, self.N).take(cells, axis=1)
        cell_of_compressed, _ = present.T.nonzero()
        self.source = representatives(cells, n_cells)[cell_of_compressed]

    def turned(self, values: Array) -> Array:
        """Return the (d, N) values times `turn`, if there is one."""
        return values if self.turn is None else values @ self.turn

    def turned_back(self, values: Array) -> Array:
        return values if self.turn is None else values @ self.turn.T

    def reorder(self, order: Array) -> None:
        """Put the compressed rows in this order."""
        if self.turn is not None:  # these all have one variance, so any source will do
            self.turn = self.turn if (np.diff(order) > 0).all() else self.turn[:, order]
            return
        position = np.full(self.N + 1, self.N)
        position[order] = np.arange(self.N)
        self.targets = position[self.targets]
        self.source = self.source[order]

    def compress(self, matrix: Callable[[Rows], Array], d: int) -> Array:
        """Q' times a matrix, (d, N), where `matrix(rows)` is (d, rows)."""
        if not self.N:
            return np.zeros((d, 0))
        result = np.zeros((d, self.N + 1))
        offsets = (self.N + 1) * np.arange(d)[:, None]
        for rows in pieces(self.n, d):
            piece = matrix(rows)
            for values, targets in zip(self.values, self.targets):
                np.add.at(result.ravel(), (targets[rows] + offsets).ravel(), (piece * values[rows]).ravel())
        return self.turned(result[:, :-1].copy())  # contiguous, or each `take` from it would copy it whole

    def compress_array(self, matrix: Array) -> Array:
        return self.compress(lambda rows: matrix[:, rows], len(matrix))

    def expand(self, compressed: Array, rows: Rows = slice(None)) -> Array | float:
        """Q times a (d, N) matrix, on these rows: (d, rows)."""
        if not self.N:
            return 0.0
        compressed = self.turned_back(compressed)
        return sum(
            compressed.take(targets[rows], axis=1, mode="clip") * values[rows]  # the sink has a value of 0
            for values, targets in zip(self.values, self.targets)
        )

    def as_sparse(self) -> Any:
        """Return Q with its sink and without `turn`, (n, N + 1)."""
        from scipy import sparse

        pointers = len(self.values) * np.arange(self.n + 1)
        return sparse.csr_array((self.values.T.ravel(), self.targets.T.ravel(), pointers), shape=(self.n, self.N + 1))


def orthonormalise(columns: list[Array], cells: Array, n_cells: int) -> tuple[Array, Array]:
    """Gram-Schmidt in all cells at once. Returns the new columns (i, n), and where each is not zero (i, cells)."""
    basis: list[Array] = []
    present: list[Array] = []
    for column in columns:
        squares = np.bincount(cells, column * column, n_cells)
        for _ in range(2):  # the second pass removes the rounding error of the first
            for earlier in basis:
                column = column - earlier * np.bincount(cells, earlier * column, n_cells)[cells]
        remaining = np.bincount(cells, column * column, n_cells) if basis else squares
        is_new = remaining > _NEW_SQUARES * squares
        if is_new.any():
            scale = np.zeros(n_cells)
            scale[is_new] = 1 / np.sqrt(remaining[is_new])
            basis.append(column * scale[cells])
            present.append(is_new)
    return np.array(basis).reshape(len(basis), len(cells)), np.array(present, bool).reshape(len(basis), n_cells)
