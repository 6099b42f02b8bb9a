"""Products with the Z of one grouping, which are sums over each group's rows."""

from functools import cached_property, reduce

import numpy as np

from lmmcli.arrays import Array

_SMALL_TABLE = 20_000  # rows times groups, up to which a dense product sums many vectors fastest


class GroupedZ:
    """Z has the (k, n) columns `z` for each group. Values of rows are (..., n), and of groups (k, ..., groups)."""

    def __init__(self, codes: Array, size: int, z: Array) -> None:
        self.codes = codes
        self.size = size
        self.z = z
        self.is_intercept = len(z) == 1 and bool((z == 1).all())

    @cached_property
    def _indicators(self) -> Array:
        return 1.0 * (self.codes[:, None] == np.arange(self.size))

    def sums(self, values: Array) -> Array:
        """Return the sum over each group's rows, (..., groups)."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.size)
        if len(self.codes) * self.size <= _SMALL_TABLE:
            sums = values.reshape(-1, len(self.codes)) @ self._indicators
        else:
            sums = np.array([np.bincount(self.codes, row, self.size) for row in values.reshape(-1, len(self.codes))])
        return sums.reshape(*values.shape[:-1], self.size)

    def on_rows(self, of_groups: Array) -> Array:
        return of_groups.take(self.codes, axis=-1)

    def project(self, values: Array) -> Array:
        """Return Z' values."""
        if self.is_intercept:
            return self.sums(values)[None]
        return np.array([self.sums(z * values) for z in self.z])

    def times(self, effects: Array) -> Array:
        """Return Z effects."""
        if self.is_intercept:
            return self.on_rows(effects[0])
        return reduce(np.add, (z * self.on_rows(effect) for z, effect in zip(self.z, effects)))

    def cross_product(self, w: Array) -> Array:
        """Return each group's Z'WZ, (k, k, ..., groups)."""
        if self.is_intercept:
            return self.sums(w)[None, None]
        A = np.empty((len(self.z), len(self.z), *w.shape[:-1], self.size))
        for a, z in enumerate(self.z):
            weighted = z * w
            for b in range(a + 1):
                A[a, b] = A[b, a] = self.sums(weighted * self.z[b])
        return A

    def forms(self, matrices: Array) -> Array:
        """Return z' A z for each row, with the symmetric matrix A of its group."""
        if self.is_intercept:
            return self.on_rows(matrices[0, 0])
        return reduce(np.add, (z * self.times(row) for z, row in zip(self.z, matrices)))
