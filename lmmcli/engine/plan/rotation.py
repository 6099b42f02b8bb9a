"""Compress the rows: within each cell, rotate onto the span of V1's random columns.

A cell of any size leaves at most as many rows as there are such columns. All other rotated rows are independent, with
the cell's residual variance, so they enter the likelihood only through a count and a cross-product.
"""

from collections.abc import Callable

import numpy as np

from lmmcli.arrays import Array, pieces, representatives
from lmmcli.engine.model import Model, Rows
from lmmcli.engine.plan.split import Split


class Rotation:
    """Q, (n, N) with orthonormal columns: row j has q[i, j] in column slot[i, j]. Column N is a sink for zeros."""

    def __init__(self, model: Model, split: Split) -> None:
        self.n = model.n
        if split.cells is None:
            self.q, self.source = np.ones((1, model.n)), np.arange(model.n)
            self.slot, self.N = self.source[None], model.n
            return
        cells, size = split.cells
        columns = [column for i in split.inner for column in model.z[i]]
        self.q, present = _orthonormalise(columns, cells, size)
        self.N = int(np.count_nonzero(present))
        number = np.where(present, present.T.cumsum().reshape(size, len(present)).T - 1, self.N)
        self.slot = number.take(cells, axis=1)
        self.source = representatives(cells, size)[present.T.nonzero()[0]]  # an original row for each new one

    def reorder(self, order: Array) -> None:
        position = np.full(self.N + 1, self.N)
        position[order] = np.arange(self.N)
        self.slot, self.source = position[self.slot], self.source[order]

    def compress(self, values: Callable[[Rows], Array], d: int) -> Array:
        """Q' values, (d, N), where `values(rows)` is (d, rows)."""
        result = np.zeros((d, self.N + 1))
        offsets = (self.N + 1) * np.arange(d)[:, None]
        for rows in pieces(self.n, d) if self.N else ():
            piece = values(rows)
            for q, slot in zip(self.q, self.slot):
                np.add.at(result.ravel(), (slot[rows] + offsets).ravel(), (piece * q[rows]).ravel())
        return result[:, :-1].copy()  # contiguous, or each `take` from it would copy it whole

    def compress_array(self, values: Array) -> Array:
        return self.compress(lambda rows: values[:, rows], len(values))

    def expand(self, compressed: Array, rows: Rows = slice(None)) -> Array | float:
        """Q compressed, (d, rows)."""
        return sum(
            compressed.take(slot[rows], axis=1, mode="clip") * q[rows] for q, slot in zip(self.q, self.slot) if self.N
        )


def _orthonormalise(columns: list[Array], cells: Array, size: int) -> tuple[Array, Array]:
    """Gram-Schmidt in all cells at once. Returns the new columns (i, n), and where each is not zero (i, cells)."""
    basis, present = list[Array](), list[Array]()
    for column in columns:
        length = np.bincount(cells, column * column, size)
        for _ in range(2):
            for q in basis:
                column = column - q * np.bincount(cells, q * column, size)[cells]
        remaining = np.bincount(cells, column * column, size) if basis else length
        new = remaining > 1e-26 * length
        if new.any():
            basis.append(column * (new / np.sqrt(remaining + ~new))[cells])
            present.append(new)
    return np.array(basis).reshape(len(basis), len(cells)), np.array(present, bool).reshape(len(basis), size)
