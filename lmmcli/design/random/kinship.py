"""Known correlations between the levels of a random term's group."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.random.pedigree import Pedigree
from lmmcli.errors import DataError, listing, plural
from lmmcli.linalg import cholesky, eigen, triangular_inverse

_NEGLIGIBLE = 1e-9  # of the largest eigenvalue or pivot: what a singular matrix has in place of zero


class KnownMatrix(NamedTuple):
    """A positive semidefinite matrix over named levels, with the methods of a `Pedigree`."""

    name: str
    labels: list[str]
    matrix: Array

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def times(self, values: Array) -> Array:
        return self.matrix @ values

    def columns(self, levels: Array) -> Array:
        return self.matrix[:, levels]

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.matrix[rows, columns]


Relationship = KnownMatrix | Pedigree  # its levels need not all have rows of data


class Kinship:
    """`positions` has each group's place among the relationship's levels, and `with_data` those of a stratum's."""

    def __init__(self, relationship: Relationship, positions: Array, with_data: Array) -> None:
        self.relationship = relationship
        self.positions = positions
        self.with_data = with_data
        self._spectra: dict[bytes, tuple[Array, Array]] = {}

    @property
    def has_sparse_inverse(self) -> bool:
        return isinstance(self.relationship, Pedigree)

    @property
    def pedigree(self) -> Pedigree:
        assert isinstance(self.relationship, Pedigree)
        return self.relationship

    @cached_property
    def root(self) -> Array:
        """A dense (levels, rank) matrix, with root[i] . root[j] = K[i, j] wherever j has data.

        The effects of all levels are this times independent ones, plus a part that no level with data shares.
        """
        columns = self.relationship.columns(self.with_data)
        return columns @ _inverse_root(columns[self.with_data])

    def spectrum(self, levels: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of diag(sizes) K diag(sizes), among these of K's levels.

        The last answer is kept, since each refit with other fixed effects asks the same.
        """
        key = levels.tobytes() + sizes.tobytes()
        if key not in self._spectra:
            K = self.relationship.columns(levels)[levels]
            K *= np.outer(sizes, sizes)
            self._spectra = {key: eigen(K)}
        return self._spectra[key]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, groups) normal values with these correlations."""
        if self.has_sparse_inverse:
            values = self.pedigree.root_times(rng.standard_normal((len(self.pedigree.labels), count)))
        else:
            values = self.root @ rng.standard_normal((self.root.shape[1], count))
        return values[self.positions].T


def kinship_of(relationship: Relationship, group: str, labels: list[str], with_data: Array) -> Kinship:
    """Return the relationship as it applies to the groups of a random term.

    `labels` name the groups, and `with_data` lists those that have rows in the term's stratum.
    """
    position_of = {label: position for position, label in enumerate(relationship.labels)}
    if absent := [label for label in labels if label not in position_of]:
        raise DataError(
            f"The relationship {relationship.name} lacks {plural(len(absent), 'level')} of '{group}': "
            f"{listing(absent, 6)}. Its own are {listing(relationship.labels, 3)}. Add them to its file (to a "
            "pedigree, with unknown parents), or leave their rows out with `filter`."
        )
    positions = np.array([position_of[label] for label in labels])
    if not relationship.diagonal[positions[with_data]].any():
        raise DataError(f"The relationship {relationship.name} is zero for every level of '{group}'. Check its file.")
    return Kinship(relationship, positions, positions[with_data])


def _inverse_root(K: Array) -> Array:
    """Return a (levels, rank) matrix B with B'KB = I."""
    try:
        L = cholesky(K)
        if L.diagonal().min() ** 2 > _NEGLIGIBLE * K.max():
            return triangular_inverse(L, lower=True).T
    except np.linalg.LinAlgError:
        pass
    d, U = eigen(K)
    kept = d > _NEGLIGIBLE * d[-1]
    return U[:, kept] / np.sqrt(d[kept])
