"""Where the crossed terms meet each other and the blocks, found once, so that new weights cost only sums.

Z1 has the terms of one grouping, and Z the columns of `Crossed`. For any signed weights W, and a matrix K1 for each
group, this gives

    B = Z1' W Z        C = Z' W Z - B' K1 B

A group's row of B is zero but in its *cells*: the columns of Z that its rows touch.
"""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from lmmcli.arrays import Array, pieces, renumber, starts_of
from lmmcli.engine.algebra import small
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.algebra.groups import GroupedZ

_TABLE_PAYS = 150  # a product of two dense rows of B costs this many times less for each entry than a pair of cells


def _pairs(counts: Array) -> tuple[Array, Array]:
    """Return all ordered pairs of items within runs of these lengths, ordered by their first item."""
    partners = np.repeat(counts, counts)
    first = np.repeat(np.arange(len(partners)), partners)
    second = np.arange(len(first)) + np.repeat(np.repeat(starts_of(counts), counts) - starts_of(partners), partners)
    return first, second


class Coupling:
    """Symmetric matrices over Z's columns are flat here: all their entries, or in a sparse layout their values."""

    def __init__(self, crossed: Crossed, blocks: GroupedZ | None) -> None:
        Z = crossed.Z
        n, self.width = Z.shape
        self._sparsity = crossed.layout.sparsity if crossed.layout else None
        self._n_places = self._sparsity.size if self._sparsity else self.width**2
        counts = np.diff(Z.indptr).astype(np.intp)
        first, second = _pairs(counts)
        places = self._places(Z.indices[first], Z.indices[second])
        pointers = np.append(0, (counts**2).cumsum())
        self._row_squares = sparse.csr_array((Z.data[first] * Z.data[second], places, pointers), (n, self._n_places))
        if blocks is None:
            return
        self._blocks = blocks
        keys = np.repeat(blocks.codes, counts) * self.width + Z.indices
        cell_of_entry, cells = renumber(keys, blocks.size * self.width)
        self._group, self._column = np.divmod(cells, self.width)
        self._cells = sparse.csr_array((Z.data, cell_of_entry, Z.indptr), (n, len(cells)))
        n_cells = np.bincount(self._group, minlength=blocks.size)
        self._first_cells = np.append(0, n_cells.cumsum())
        self._by_table = not self._sparsity and blocks.size * self.width**2 < _TABLE_PAYS * (n_cells**2).sum()
        if not self._by_table:
            self._first, self._second = _pairs(n_cells)
            self._pair_places = self._places(self._column[self._first], self._column[self._second])

    def _places(self, rows: Array, columns: Array) -> Array:
        return self._sparsity.find(rows, columns) if self._sparsity else rows.astype(np.intp) * self.width + columns

    def cross_product(self, w: Array) -> Array:
        """Return Z'WZ."""
        return self._row_squares.T @ w

    def row_forms(self, K: Array) -> Array:
        """Return z' K z for each row z of Z."""
        return self._row_squares @ K

    def B(self, w: Array) -> Array:
        """Return B in its cells, (k, cells)."""
        return np.array([self._cells.T @ (z * w) for z in self._blocks.z])

    def through_blocks(self, B: Array, K1: Array) -> Array:
        """Return B' K1 B."""
        K1_B = small.times(K1.take(self._group, axis=-1), B)
        if not self._by_table:
            products = sum(one[self._first] * other[self._second] for one, other in zip(K1_B, B))
            return np.bincount(self._pair_places, products, self._n_places)
        total = np.zeros((self.width, self.width))
        for groups, cells, places in self._tables:
            total += self._table(K1_B[:, cells], groups, places).T @ self._table(B[:, cells], groups, places)
        return total.ravel()

    def times(self, B: Array, K: Array) -> Array:
        """Return B K in the cells of B."""
        if not self._by_table:
            entries = K[self._pair_places]
            return np.array([np.bincount(self._first, entries * row[self._second], len(row)) for row in B])
        product = np.empty(B.shape)
        for groups, cells, places in self._tables:
            table = self._table(B[:, cells], groups, places) @ K.reshape(self.width, self.width)
            product[:, cells] = table.reshape(len(B), -1).take(places, axis=1)
        return product

    def group_products(self, one: Array, other: Array) -> Array:
        """Return each group's (k, k) product of two matrices that are given in the cells."""
        return np.array([[np.bincount(self._group, a * b, self._blocks.size) for b in other] for a in one])

    def row_products(self, K1: Array, in_cells: Array) -> Array:
        """Return z1' K1 D z for each row, for a matrix D that is given in the cells."""
        K1_D = small.times(K1.take(self._group, axis=-1), in_cells)
        return reduce(np.add, (z * (self._cells @ row) for z, row in zip(self._blocks.z, K1_D)))

    @cached_property
    def _tables(self) -> list[tuple[int, slice, Array]]:
        """Dense pieces of B: the number of groups in each, their cells, and where those lie in it."""
        tables = []
        for groups in pieces(self._blocks.size, self.width * len(self._blocks.z)):
            cells = slice(self._first_cells[groups.start], self._first_cells[groups.stop])
            places = (self._group[cells] - groups.start) * self.width + self._column[cells]
            tables.append((groups.stop - groups.start, cells, places))
        return tables

    def _table(self, in_cells: Array, n_groups: int, places: Array) -> Array:
        table = np.zeros((len(in_cells), n_groups * self.width))
        for row, values in zip(table, in_cells):
            row[places] = values
        return table.reshape(-1, self.width)
