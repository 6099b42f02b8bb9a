"""Z2, the random effects outside the blocks, and where the entries of their Gs stand in G2."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmmcli.arrays import Array, starts_of
from lmmcli.engine.algebra.layout import SparseLayout, level_count, level_numbers
from lmmcli.engine.algebra.split import Split
from lmmcli.engine.model import Model, Rows
from lmmcli.engine.space import Part


class CrossedTerm(NamedTuple):
    part: Part
    columns: slice  # of Z2: all levels of the term's first column, then of its second
    n_levels: int  # for related levels, the independent effects that they are made from
    entries: slice  # its G's, among the entries of all Gs


class Crossed:
    """G2 repeats each entry of each G once for every level.

    Those places are (rows[i], columns[i]), and `entry_of[i]` says which entry stands there. The likelihood is linear
    in the entries, and `jacobian` takes it from them to theta.

    `Z` is sparse, with a column for each level that has rows. It is Z2 unless levels are related by some K = B B'. Such
    a term's part of Z2 is Z B, which is dense, and so is never formed. In a sparse `layout`, Z2 is always Z, and a
    pedigree's A is part of G2.
    """

    def __init__(self, model: Model, split: Split) -> None:
        from scipy import sparse

        self.terms: dict[int, CrossedTerm] = {}
        self.q = 0
        indices, rows, columns = [], [], []
        repeats: list[int] = []
        self._roots: list[tuple[slice, Array | None]] = []  # columns of Z, and their B
        width = 0  # of Z
        self.layout = SparseLayout(model, split.outer, split.fill) if split.fill else None
        self._precisions: list[tuple[slice, Any]] = []  # columns of Z2, and the inverse of their pedigree's matrix
        for i in split.outer:
            effect, part = model.effects[i], model.G_parts[i]
            root = None if self.layout else effect.root_with_data()
            numbers = level_numbers(effect) if self.layout else effect.level_numbers()
            n_in_Z = level_count(effect) if self.layout else len(effect.levels)
            n_levels = n_in_Z if root is None else root.shape[1]
            G, n_columns = part.whole, n_levels * len(effect.names)
            first_columns = self.q + n_levels * np.arange(part.structure.size)[:, None]
            for _ in effect.names:
                indices.append(width + numbers)
                self._roots.append((slice(width, width + n_in_Z), root))
                if self.layout and effect.kinship:
                    self._precisions.append((slice(width, width + n_in_Z), effect.kinship.pedigree.precision))
                width += n_in_Z
            rows.append((first_columns[G.rows] + np.arange(n_levels)).ravel())
            columns.append((first_columns[G.columns] + np.arange(n_levels)).ravel())
            entries = slice(len(repeats), len(repeats) + len(G.rows))
            self.terms[i] = CrossedTerm(part, slice(self.q, self.q + n_columns), n_levels, entries)
            repeats += [n_levels] * len(G.rows)
            self.q += n_columns
        self.rows = np.concatenate(rows)
        self.columns = np.concatenate(columns)
        self.entry_of = np.repeat(np.arange(len(repeats)), repeats)
        self._starts = starts_of(np.array(repeats))
        self.places = [slice(start, start + count) for start, count in zip(self._starts, repeats)]  # of each entry
        self.diagonal = len(self.rows) == self.q
        self.parameters = np.concatenate([term.part.positions for term in self.terms.values()])  # in theta

        index = np.array(indices).T
        values = np.concatenate([model.z[i] for i in split.outer]).T.copy()
        pointers = index.shape[1] * np.arange(model.n + 1)
        self.Z: Any = sparse.csr_array((values.ravel(), index.ravel(), pointers), shape=(model.n, width))
        self.Z.eliminate_zeros()
        self._has_relatives = any(root is not None for _, root in self._roots)

        self._constant_jacobian: Array | None = None
        if all(term.part.structure.linear for term in self.terms.values()):
            self._constant_jacobian = self.jacobian(model.space.start(1.0))

    def prior_times(self, values: Array) -> Array:
        """Return A^-1 times the rows of a pedigree in a sparse layout, with all other rows as they are."""
        if not self._precisions:
            return values
        values = values.copy()
        for where, precision in self._precisions:
            values[where] = precision @ values[where]
        return values

    def mix(self, values: Array) -> Array:
        """Return values with a row for each column of Z2, from those with a row for each column of Z."""
        if not self._has_relatives:
            return values
        return np.concatenate([values[where] if B is None else B.T @ values[where] for where, B in self._roots])

    def unmix(self, values: Array) -> Array:
        """Return values with a row for each column of Z, from those with a row for each column of Z2."""
        if not self._has_relatives:
            return values
        widths = [where.stop - where.start if B is None else B.shape[1] for where, B in self._roots]
        parts = zip(np.split(values, np.cumsum(widths)[:-1]), self._roots)
        return np.concatenate([part if B is None else B @ part for part, (_, B) in parts])

    def times(self, coefficients: Array, rows: Rows = slice(None)) -> Array:
        """Return Z2 times the (q, d) coefficients on these rows, (rows, d)."""
        return self._on(rows) @ self.unmix(coefficients)

    def project(self, values: Array, rows: Rows = slice(None)) -> Array:
        """Return Z2' times each of the (d, rows) values, (d, q)."""
        return self.mix(self._on(rows).T @ values.T).T

    def cross_product(self, rows: Array | None = None) -> Array:
        """Return Z2' Z2, over all rows or some. In a sparse layout, return its values at M's places."""
        Z = self.Z if rows is None else self.Z[rows]
        if self.layout:
            return self.layout.sparsity.values_of(Z.T @ Z)
        return self.mix(self.mix((Z.T @ Z).toarray()).T)

    def squared_lengths(self) -> Array:
        """Return the squared length of each column of Z2."""
        if self._has_relatives:
            return self.cross_product().diagonal()
        return np.bincount(self.Z.indices, self.Z.data**2, self.q)

    def _on(self, rows: Rows) -> Any:
        is_all = isinstance(rows, slice) and rows.indices(self.Z.shape[0]) == (0, self.Z.shape[0], 1)
        return self.Z if is_all else self.Z[rows]

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of the entries of the Gs, (G2's parameters, entries)."""
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        parts = [term.part for term in self.terms.values()]
        return block_diag(*(part.whole.jacobian(theta[part.where]) for part in parts))

    def total(self, per_place: Array) -> Array:
        """Add up the last axis over the places of each entry."""
        return np.add.reduceat(per_place, self._starts, axis=-1)

    def derivative_times(self, theta: Array, values: Array) -> Array:
        """Return dG2 / dtheta_r times the (q, ...) values, for each of G2's parameters."""
        products = np.zeros((len(self.parameters), *values.shape))
        first = 0
        for term in self.terms.values():
            slopes = term.part.whole.derivatives(theta[term.part.where])
            of_term = values[term.columns]
            by_column = slopes @ of_term.reshape(term.part.structure.size, -1)
            products[first : first + len(slopes), term.columns] = by_column.reshape(len(slopes), *of_term.shape)
            first += len(slopes)
        return products
