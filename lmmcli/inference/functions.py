"""Sets of m linear functions l beta, as the t tests and the methods for their df see them."""

from typing import Protocol

import numpy as np

from lmmcli.arrays import Array

_SMALL = 10_000  # entries of L; up to here, its products with a whole stack of matrices fit in the cache


class Functions(Protocol):
    def __len__(self) -> int: ...

    def times(self, A: Array) -> Array:
        """l A for each function: (m,) for A of shape (p,), and (m, k) for (p, k)."""

    def forms(self, matrices: Array) -> Array:
        """l A l' for each matrix A of a (k, p, p) stack and each function, (k, m)."""


class Rows:
    """The rows of L, (m, p)."""

    def __init__(self, L: Array) -> None:
        self.L = L

    def __len__(self) -> int:
        return len(self.L)

    def times(self, A: Array) -> Array:
        return self.L @ A

    def forms(self, matrices: Array) -> Array:
        L = self.L
        if L.size <= _SMALL:
            return ((L @ matrices) * L).sum(axis=2)
        return np.array([((L @ A) * L).sum(axis=1) for A in matrices])


class Differences:
    """L[first] - L[second], without a row for each pair: k means have k (k - 1) / 2 of them."""

    def __init__(self, L: Array, first: Array, second: Array) -> None:
        self.L = L - L[second[0]] if len(second) else L  # what all rows share would only cost precision
        self.first = first
        self.second = second

    def __len__(self) -> int:
        return len(self.first)

    def times(self, A: Array) -> Array:
        products = self.L @ A
        return products[self.first] - products[self.second]

    def forms(self, matrices: Array) -> Array:
        first, second = self.first, self.second
        forms = np.empty((len(matrices), len(self)))
        for position, A in enumerate(matrices):
            C = self.L @ A @ self.L.T
            forms[position] = C[first, first] + C[second, second] - 2 * C[first, second]
        return forms
