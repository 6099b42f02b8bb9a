"""A small structure as one matrix, as a G is used."""

from functools import lru_cache

import numpy as np

from lmmcli.arrays import Array, diagonal_matrix
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.structure import Structure


class Whole:
    """(rows[e], columns[e]) are the entries that can differ from zero, on both sides of the diagonal."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        size = structure.size
        if structure.diagonal:
            self.rows = self.columns = np.arange(size)
        else:
            self.rows, self.columns = np.divmod(np.arange(size * size), size)
        self._constant_jacobian: Array | None = None
        if structure.linear:
            self._constant_jacobian = self.jacobian(np.ones(len(structure.parameters)))

    def jet(self, theta: Array, order: int) -> Jet:
        return self.structure.entries(Jet.of_parameters(theta, order), self.rows, self.columns)

    def values(self, theta: Array) -> Array:
        if self._constant_jacobian is not None:
            return theta.dot(self._constant_jacobian)
        return self.jet(theta, order=0).value

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of the entries, (parameters, entries)."""
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        return self.jet(theta, order=1).jacobian(len(theta))

    def derivatives(self, theta: Array) -> Array:
        """Return those of the whole matrix, (parameters, size, size)."""
        slopes = np.zeros((len(theta), self.structure.size, self.structure.size))
        slopes[:, self.rows, self.columns] = self.jacobian(theta)
        return slopes

    def matrix(self, theta: Array) -> Array:
        """Return the whole matrix at theta. For a linear structure, theta may be (..., parameters)."""
        size = self.structure.size
        if self.structure.diagonal:
            return diagonal_matrix(self.values(theta))
        return self.values(theta).reshape(*theta.shape[:-1], size, size)


@lru_cache(maxsize=512)
def whole(structure: Structure) -> Whole:
    return Whole(structure)
