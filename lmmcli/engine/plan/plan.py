"""Everything that is computed once for a model, whatever its response and its parameters."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.engine.model import Model, Rows
from lmmcli.engine.plan.buckets import InnerParameters, make_buckets
from lmmcli.engine.plan.classes import Classes
from lmmcli.engine.plan.columns import Columns, SparseColumns
from lmmcli.engine.plan.crossed import Crossed
from lmmcli.engine.plan.rotation import Rotation
from lmmcli.engine.plan.split import Split, choose_split

_THIN = 4  # a block with this many times as many rows as W has columns is best multiplied by W first
_LARGE_BLOCK = 50  # rows, from which products of whole blocks cost more than all the rest


class Data(NamedTuple):
    """[W, y] for one response, compressed."""

    columns: Columns  # on the rows that compression keeps
    remainder: Array  # (classes, c + 1, c + 1): its cross-product over the rows that compression removes


class Plan:
    """W = [Z2, X] has c = q + p columns. `classes` is None where rows are not compressed."""

    def __init__(self, model: Model, split: Split | None = None) -> None:
        self.model = model
        self.split = split = split or choose_split(model)
        self.crossed = Crossed(model, split.outer) if split.outer else None
        self.q = self.crossed.q if self.crossed else 0
        self.c = self.q + model.p
        self.inner = InnerParameters(model, split)
        self.rotation = Rotation(model, split)
        dense_width = model.p if split.sparse else self.c
        self.buckets, self.z = make_buckets(model, split, self.inner, self.rotation, dense_width)
        self.classes = Classes(model, self.inner, self.rotation) if split.cells else None
        compressed_X = self.rotation.compress(self.weighted_X, model.p)
        self._columns = self._compressed_columns(compressed_X)
        self._remainder = self._removed_cross_products(compressed_X)
        self.largest_block = max((bucket.k for bucket in self.buckets), default=0)
        self.is_thin = not split.sparse and self.largest_block > max(_THIN * self.c, _LARGE_BLOCK)
        self.log_weights = 0.0 if model.root_weights is None else 2 * float(np.log(model.root_weights).sum())
        self.unidentified: dict[bool, Array] = {}  # the flat directions of REML (True) and of ML, once known

    def weighted_X(self, rows: Rows) -> Array:
        return self.model.weighted(self.model.X(rows), rows)

    def _compressed_columns(self, compressed_X: Array) -> Columns:
        """With zeros in the place of y."""
        N = self.rotation.N
        dense = np.concatenate([compressed_X, np.zeros((1, N))])
        if not self.crossed:
            return Columns(self.buckets, dense, None)
        Z = self.rotation.as_sparse().T.tocsr()[:N] @ self.crossed.Z
        if self.split.sparse and N:
            return Columns(self.buckets, dense, SparseColumns(Z, self.buckets))
        return Columns(self.buckets, np.concatenate([self.crossed.mix(Z.toarray().T), dense]), None)

    def _removed_cross_products(self, compressed_X: Array) -> Array:
        """With zeros in the place of y."""
        q, c, classes = self.q, self.c, self.classes
        if not classes:
            return np.zeros((0, c + 1, c + 1))
        remainder = np.zeros((classes.size, c + 1, c + 1))
        for rows in pieces(self.model.n, self.model.p):
            X = self.weighted_X(rows) - self.rotation.expand(compressed_X, rows)  # what the rotation leaves out
            for number, C in enumerate(remainder):
                X_of_class = classes.only(X, number, rows)
                C[q:c, q:c] += X_of_class @ X.T
                if self.crossed:
                    C[:q, q:c] += self.crossed.project(X_of_class, rows).T
        if self.crossed:
            for number, C in enumerate(remainder):
                C[:q, :q] = self._removed_Z2(self.crossed, classes, number)
                C[q:c, :q] = C[:q, q:c].T
        return remainder

    def _removed_Z2(self, crossed: Crossed, classes: Classes, number: int) -> Array:
        """Z2'Z2 over all rows of a class, less that over its compressed rows: what is left of Z2 is not sparse."""
        whole = crossed.cross_product(None if classes.size == 1 else classes.codes == number)
        in_class = (classes.codes[self.rotation.source] == number)[None]
        selectors = ((np.eye(bucket.k)[:, :, None] * bucket.of(in_class))[None] for bucket in self.buckets)
        return whole - self._columns.cross(selectors, 1)[0, : self.q, : self.q]

    def load(self, response: Array) -> Data:
        """Compress an unweighted response."""
        y = self.model.weighted(response)[None]
        dense = self._columns.dense.copy()
        dense[-1:] = self.rotation.compress_array(y)
        remainder = self._remainder.copy()
        if self.classes:
            left_out = (y - self.rotation.expand(dense[-1:]))[0]
            for number, C in enumerate(remainder):
                y_of_class = self.classes.only(left_out, number)
                if self.crossed:
                    C[-1, : self.q] = self.crossed.project(y_of_class[None])[0]
                C[-1, self.q : -1] = self.model.project(self.model.weighted(y_of_class))
                C[-1, -1] = y_of_class @ y_of_class
                C[:, -1] = C[-1]
        return Data(Columns(self.buckets, dense, self._columns.sparse), remainder)
