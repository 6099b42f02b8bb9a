"""The additive relationships of a pedigree, without their matrix.

An animal's value is the mean of its parents' plus a Mendelian deviation of variance d. So A = T diag(d) T', where
T^-1 = I - P and P has 1/2 for each known parent. A^-1 is then as sparse as the pedigree (Henderson 1976).
"""

from functools import cached_property
from typing import Any

import numpy as np

from lmmcli.arrays import Array, chunk, slices

_CHUNKS = 8  # of columns of A at a time


class Pedigree:
    """`parents` is (2, animals), with -1 for an unknown one. `generations` exceed those of the parents."""

    def __init__(self, name: str, labels: list[str], parents: Array, generations: Array) -> None:
        from scipy import sparse

        self.name = name
        self.labels = labels
        n = len(labels)
        _, child = known = np.nonzero(parents >= 0)
        self._P: Any = sparse.csr_array((np.full(len(child), 0.5), (child, parents[known])), shape=(n, n))
        order = np.argsort(generations, kind="stable")
        self._generations = np.split(order, np.flatnonzero(np.diff(generations[order])) + 1)
        self._from_parents = [self._P[animals] for animals in self._generations]
        from_offspring = self._P.T.tocsr()
        self._from_offspring = [from_offspring[animals] for animals in self._generations]
        self.diagonal = np.ones(n)  # 1 + inbreeding
        self._d = np.ones(n)
        for number, animals in enumerate(self._generations):  # each needs only the generations before it
            self._d[animals] = 1 - self._from_parents[number] @ self.diagonal / 2
            bred = animals[(parents[:, animals] >= 0).all(axis=0)]
            self.diagonal[bred] += self.entries(parents[1, bred], parents[0, bred], number) / 2

    @property
    def log_det(self) -> float:
        return float(np.log(self._d).sum())

    @cached_property
    def precision(self) -> Any:
        """A^-1, as a sparse matrix."""
        from scipy import sparse

        inverse_T = sparse.eye_array(len(self.labels), format="csr") - self._P
        return (inverse_T.T @ sparse.diags_array(1 / self._d) @ inverse_T).tocsr()

    def root_times(self, values: Array) -> Array:
        """Return T diag(d)^1/2 times (animals, d) values, which turns independent normals into breeding values."""
        return self._downwards(values * np.sqrt(self._d)[:, None], len(self._generations))

    def times(self, values: Array, n_generations: int | None = None) -> Array:
        """Return the matrix A times (animals, d) values, by a pass up the pedigree and one down (Colleau 2002)."""
        n_generations = n_generations or len(self._generations)
        values = values.copy()
        for number in reversed(range(n_generations - 1)):
            values[self._generations[number]] += self._from_offspring[number] @ values
        values *= self._d[:, None]
        return self._downwards(values, n_generations)

    def _downwards(self, values: Array, n_generations: int) -> Array:
        for number in range(1, n_generations):
            values[self._generations[number]] += self._from_parents[number] @ values
        return values

    def columns(self, animals: Array, n_generations: int | None = None) -> Array:
        units = np.zeros((len(self.labels), len(animals)))
        units[animals, np.arange(len(animals))] = 1
        return self.times(units, n_generations)

    def entries(self, rows: Array, columns: Array, n_generations: int | None = None) -> Array:
        """Return A[rows, columns].

        Each distinct column off the diagonal costs a pass, over the first `n_generations`.
        """
        rows, columns = np.broadcast_arrays(rows, columns)
        entries = self.diagonal[rows]
        off = np.nonzero(rows != columns)
        wanted, column_of = np.unique(columns[off], return_inverse=True)
        found = np.empty(len(column_of))
        for some in slices(len(wanted), chunk(_CHUNKS) // len(self.labels)):
            here = (column_of >= some.start) & (column_of < some.stop)
            found[here] = self.columns(wanted[some], n_generations)[rows[off][here], column_of[here] - some.start]
        entries[off] = found
        return entries
