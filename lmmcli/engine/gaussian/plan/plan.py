"""Everything that is computed once for a model, whatever its response and its parameters."""

from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.algebra.sparsity import Bordered
from lmmcli.engine.algebra.split import Split
from lmmcli.engine.gaussian.plan.buckets import Bucket, InnerParameters, make_buckets
from lmmcli.engine.gaussian.plan.classes import Classes
from lmmcli.engine.gaussian.plan.columns import Columns, SparseColumns
from lmmcli.engine.gaussian.plan.grids import Grids
from lmmcli.engine.gaussian.plan.planner import choose_split
from lmmcli.engine.gaussian.plan.rotation import Rotation
from lmmcli.engine.gaussian.plan.schedule import Schedule
from lmmcli.engine.gaussian.plan.series import Series
from lmmcli.engine.gaussian.plan.spectrum import TurnedTerm
from lmmcli.engine.model import Model, Rows

_THIN = 4  # a block with this many times as many rows as W has columns is best multiplied by W first
_LARGE_BLOCK = 50  # rows, from which products of whole blocks cost more than all the rest


class Data(NamedTuple):
    """[W, y] for one response, compressed."""

    columns: Columns  # on the rows that compression keeps
    # For each class, its cross-product over the rows that compression removes: an array (classes, c + 1, c + 1), or
    # beside a sparse factor a list of `Bordered` matrices.
    remainder: Any


class Plan:
    """W = [Z2, X] has c = q + p columns. `classes` is None where rows are not compressed."""

    def __init__(self, model: Model, split: Split | None = None) -> None:
        self.model = model
        self.split = split = split or choose_split(model)
        self.crossed = Crossed(model, split) if split.outer else None
        self.sparsity = split.fill.sparsity if split.fill else None
        self.q = self.crossed.q if self.crossed else 0
        self.c = self.q + model.p
        self.inner = InnerParameters(model, split)
        self.rotation = Rotation(model, split)
        dense_columns = model.p if split.sparse else self.c
        self.series = Series(model, split) if split.form == "markov" else None
        self.spectrum = TurnedTerm(model, split.inner[0], self.rotation) if split.form == "spectral" else None
        self.buckets: list[Bucket] = []
        self.z: dict[int, Array] = {}
        if self.series:
            self.rotation.reorder(self.series.chain.order)
        elif self.spectrum:
            z = {split.inner[0]: self.spectrum.z}
            self.buckets, self.z = make_buckets(self.spectrum.unrelated, split, self.inner, self.rotation, z, self.c)
        elif split.form != "grid":
            z = {i: self.rotation.compress_array(model.z[i]) for i in split.inner}
            self.buckets, self.z = make_buckets(model, split, self.inner, self.rotation, z, dense_columns)
        self.classes = Classes(model, self.inner, self.rotation) if split.cells else None
        compressed_X = self.rotation.compress(self.weighted_X, model.p)
        self._columns = self._compressed_columns(compressed_X)
        self.grids = Grids(model, self.crossed, self._columns) if split.form == "grid" else None
        self._removed_borders = self._removed_X(compressed_X)
        self._removed_squares = [
            self._removed_Z2(number) for number in range(len(self._removed_borders) if self.q else 0)
        ]
        strata = range(len(model.R_parts)) if split.form == "patterned" else ()
        self.schedules = [Schedule(model, s, self.inner, self.buckets, self.rotation.source) for s in strata]
        self.largest_block = max((bucket.k for bucket in self.buckets), default=0)
        self.is_thin = not split.sparse and self.largest_block > max(_THIN * self.c, _LARGE_BLOCK)
        self.log_weights = 0.0 if model.root_weights is None else 2 * float(np.log(model.root_weights).sum())
        self.unidentified: dict[bool, Array] = {}  # the flat directions of REML (True) and of ML, once known

    @property
    def lacks_whole_inverse(self) -> bool:
        """Whether second derivatives must come from differences of the gradient."""
        return bool(self.sparsity or self.grids)

    @property
    def dense_width(self) -> float:
        """The width of a dense factor that would take as long as this plan's."""
        return self.model.p + (3 * self.split.fill.fronts.operations) ** (1 / 3) if self.split.fill else self.c

    def weighted_X(self, rows: Rows) -> Array:
        return self.model.weighted(self.model.X(rows), rows)

    def _compressed_columns(self, compressed_X: Array) -> Columns:
        """Return [W, y] on the compressed rows, with zeros in the place of y."""
        N = self.rotation.N
        dense = np.concatenate([compressed_X, np.zeros((1, N))])
        if not self.crossed:
            return Columns(self.buckets, dense, None)
        Z = self.rotation.as_sparse().T.tocsr()[:N] @ self.crossed.Z
        if self.sparsity or (self.split.sparse and N):
            return Columns(self.buckets, dense, SparseColumns(Z, self.buckets, self.sparsity))
        Z2 = self.rotation.turned(self.crossed.mix(Z.toarray().T))
        return Columns(self.buckets, np.concatenate([Z2, dense]), None)

    def cross(self, columns: Columns, blocks: list[Array]) -> Any:
        """W' B W for a stack of blocks for each bucket, in the form that the factor takes."""
        if self.sparsity:
            return columns.sparse_cross(blocks, self.sparsity)
        return columns.cross([B[None] for B in blocks], 1)[0]

    def _removed_X(self, compressed_X: Array) -> Array:
        """[X, y]' [W, y] over the removed rows of each class, with zeros in the place of y."""
        q, c, classes = self.q, self.c, self.classes
        borders = np.zeros((classes.size if classes else 0, self.model.p + 1, c + 1))
        if not classes:
            return borders
        for rows in pieces(self.model.n, self.model.p):
            X = self.weighted_X(rows) - self.rotation.expand(compressed_X, rows)  # what the rotation leaves out
            for number, border in enumerate(borders):
                X_of_class = classes.only(X, number, rows)
                border[:-1, q:c] += X_of_class @ X.T
                if self.crossed:
                    border[:-1, :q] += self.crossed.project(X_of_class, rows)
        return borders

    def _removed_Z2(self, number: int) -> Array:
        """Z2'Z2 over all rows of a class, less that over its compressed rows: what is left of Z2 is not sparse."""
        crossed, classes = self.crossed, self.classes
        assert crossed and classes
        whole = crossed.cross_product(None if classes.size == 1 else classes.codes == number)
        in_class = (classes.codes[self.rotation.source] == number)[None]
        kept = self.cross(
            self._columns, [np.eye(bucket.k)[:, :, None] * bucket.of(in_class) for bucket in self.buckets]
        )
        return whole - (kept.square if self.sparsity else kept[: self.q, : self.q])

    def load(self, response: Array) -> Data:
        """Compress an unweighted response."""
        y = self.model.weighted(response)[None]
        dense = self._columns.dense.copy()
        dense[-1:] = self.rotation.compress_array(y)
        borders = self._removed_borders.copy()
        if self.classes:
            left_out = (y - self.rotation.expand(dense[-1:]))[0]
            for number, border in enumerate(borders):
                y_of_class = self.classes.only(left_out, number)
                if self.crossed:
                    border[-1, : self.q] = self.crossed.project(y_of_class[None])[0]
                border[-1, self.q : -1] = self.model.project(self.model.weighted(y_of_class))
                border[-1, -1] = y_of_class @ y_of_class
                border[:, -1] = border[-1, self.q :]
        return Data(Columns(self.buckets, dense, self._columns.sparse), self._remainder(borders))

    def _remainder(self, borders: Array) -> Any:
        q = self.q
        if self.sparsity:
            return [Bordered(self.sparsity, *parts) for parts in zip(self._removed_squares, borders)]
        if not q:
            return borders
        remainder = np.empty((len(borders), self.c + 1, self.c + 1))
        for C, square, border in zip(remainder, self._removed_squares, borders):
            C[:q, :q] = square
            C[:q, q:] = border[:, :q].T
            C[q:] = border
        return remainder
