"""V1 = R for a separable R: the fields, and the columns of W that each one touches."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmcli.arrays import Array, chunk, slices
from lmmcli.engine.algebra.block_factor import BlockLayout, is_local
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.gaussian.field import Field, fields_of
from lmmcli.engine.gaussian.plan.columns import Columns
from lmmcli.engine.model import Model

_FEWEST_COLUMNS = 32  # at a time, or BLAS would run on thin slivers


class Grids:
    """`Z` has each field's columns of Z2 on its grid, (cells, columns), in the order of `layout`."""

    def __init__(self, model: Model, crossed: Crossed | None, columns: Columns) -> None:
        from scipy import sparse

        fields = fields_of(model)
        assert fields and model.residual.subject
        self.fields = fields
        self.p = model.p
        Z2 = columns.sparse.Z if columns.sparse else columns.dense[: -model.p - 1].T
        touched = [np.flatnonzero(abs(Z2[field.rows]).sum(axis=0)) for field in fields]
        local = [i for i, effect in enumerate(model.effects) if is_local(effect, model.residual.subject[0])]
        self.layout = BlockLayout(crossed, local, touched, model.p)
        self.Z: list[Any] = []
        for field, block in zip(fields, self.layout.blocks):
            n = len(field.rows)
            onto_grid = sparse.csr_array((np.ones(n), (field.cells, np.arange(n))), (field.n_cells, n))
            Z = onto_grid @ Z2[field.rows][:, block.columns[: -model.p - 1]]
            self.Z.append(Z.tocsc() if columns.sparse else Z)

    def on(self, number: int, columns: Columns) -> "FieldColumns":
        field = self.fields[number]
        return FieldColumns(field, self.Z[number], field.on_grid(columns.dense[-self.p - 1 :]))


class FieldColumns:
    """[W, y] on the grid of one field, with zeros in its gaps. Only the columns that it touches count."""

    def __init__(self, field: Field, Z: Any, X_and_y: Array) -> None:
        self._Z = Z
        self._X_and_y = X_and_y
        self._q = Z.shape[1]
        self.width = self._q + X_and_y.shape[1]
        self.step = max(_FEWEST_COLUMNS, chunk() // (2 * field.n_cells))  # columns that fit in the cache together

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        """Yield some of the columns at a time, with their values."""
        for some in slices(self._q, self.step):
            Z = self._Z if self._q <= self.step else self._Z[:, some]
            yield some, Z if isinstance(Z, np.ndarray) else Z.toarray(order="C")
        for some in slices(self._X_and_y.shape[1], self.step):
            yield slice(self._q + some.start, self._q + some.stop), self._X_and_y[:, some]

    def project(self, grid: Array) -> Array:
        return np.concatenate([self._Z.T @ grid, self._X_and_y.T @ grid])

    def times(self, coefficients: Array) -> Array:
        """Return W, without y, times the (columns, d) coefficients."""
        product: Array = self._Z @ coefficients[: self._q]
        if coefficients[self._q :].any():
            product += self._X_and_y[:, :-1] @ coefficients[self._q :]
        return product
