"""Everything that is computed once for a model, whatever its response and its parameters."""

from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.engine.model import Model, Rows
from lmmcli.engine.plan.buckets import make_buckets
from lmmcli.engine.plan.columns import Columns, SparseColumns
from lmmcli.engine.plan.crossed import Crossed
from lmmcli.engine.plan.rotation import Rotation
from lmmcli.engine.plan.split import Split, choose_split


class Data(NamedTuple):
    """One response, compressed."""

    columns: Columns
    remainder: Array  # (variances, width, width): W'W over the rows that compression removed


class Plan:
    """W = [Z2, X] has c = q + p columns. `inner` lists V1's parameters, and R's come last among them."""

    def __init__(self, model: Model, split: Split | None = None) -> None:
        self.model, self.split = model, split or choose_split(model)
        split = self.split
        self.crossed = Crossed(model, split.outer) if split.outer else None
        self.q = self.crossed.q if self.crossed else 0
        self.c = self.q + model.p
        parts = [model.G_parts[i] for i in split.inner] + model.R_parts
        self.inner = np.concatenate([np.arange(where.start, where.stop) for _, where in parts])
        self.rotation = rotation = Rotation(model, split)
        self.buckets, self.z = make_buckets(model, split, rotation, model.p if split.sparse else self.c)
        self.n_classes = model.residual.n_parameters if split.cells else 0
        self.classes = model.residual.variance
        self.counts: Array = np.zeros(0)  # of the removed rows, for each variance
        if split.cells:
            kept = np.bincount(self.classes[rotation.source], minlength=self.n_classes)
            self.counts = np.bincount(self.classes, minlength=self.n_classes) - kept
        X = rotation.compress(self.fixed, model.p)
        self.dense, self.sparse = np.concatenate([X, np.zeros((1, rotation.N))]), None
        if self.crossed:
            Z = self.Q().T.tocsr()[: rotation.N] @ self.crossed.Z
            if split.sparse and rotation.N:
                self.sparse = SparseColumns(Z, self.buckets)
            else:
                self.dense = np.concatenate([Z.toarray().T, self.dense])
        self.remainder = np.zeros((self.n_classes, self.c + 1, self.c + 1))
        if self.n_classes:
            self._fill_remainder(X)
        self.log_weights = 0.0 if model.root is None else 2 * float(np.log(model.root).sum())
        self.unidentified: dict[bool, Array] = {}  # for REML and for ML, once known

    def fixed(self, rows: Rows) -> Array:
        return self.model.weighted(self.model.X(rows), rows)

    def Q(self) -> Any:
        """The rotation as a sparse matrix, (n, N + 1)."""
        from scipy import sparse

        q, slot = self.rotation.q, self.rotation.slot
        pointers = len(q) * np.arange(self.model.n + 1)
        return sparse.csr_array((q.T.ravel(), slot.T.ravel(), pointers), shape=(self.model.n, self.rotation.N + 1))

    def _fill_remainder(self, compressed_X: Array) -> None:
        q, c = self.q, self.c
        for rows in pieces(self.model.n, self.model.p):
            rest = self.fixed(rows) - self.rotation.expand(compressed_X, rows)
            for variance, C in enumerate(self.remainder):
                own = rest * (self.classes[rows] == variance) if self.n_classes > 1 else rest
                C[q:c, q:c] += own @ rest.T
                if self.crossed:
                    C[:q, q:c] += (self.crossed.Z if rest.shape[1] == self.model.n else self.crossed.Z[rows]).T @ own.T
        if not self.crossed:
            return
        Z, columns = self.crossed.Z, Columns(self.buckets, self.dense, self.sparse)
        for variance, C in enumerate(self.remainder):
            own = Z[self.classes == variance] if self.n_classes > 1 else Z
            kept = (self.classes[self.rotation.source] == variance)[None]
            selectors = ((np.eye(bucket.k)[:, :, None] * bucket.of(kept))[None] for bucket in self.buckets)
            C[:q, :q] = (own.T @ own).toarray() - columns.cross(selectors, 1)[0, :q, :q]
            C[q:c, :q] = C[:q, q:c].T

    def load(self, y: Array) -> Data:
        """Compress an unweighted response."""
        y = self.model.weighted(y)[None]
        dense, remainder = self.dense.copy(), self.remainder.copy()
        dense[-1:] = self.rotation.compress_array(y)
        rest = y - self.rotation.expand(dense[-1:])
        for variance, C in enumerate(remainder):
            own = rest[0] * (self.classes == variance) if self.n_classes > 1 else rest[0]
            if self.crossed:
                C[-1, : self.q] = own @ self.crossed.Z
            C[-1, self.q : -1], C[-1, -1] = self.model.inner(self.model.weighted(own)), own @ own
            C[:, -1] = C[-1]
        return Data(Columns(self.buckets, dense, self.sparse), remainder)

    def cross_product(self, data: Data, theta: Array) -> tuple[Array, list[Array], float]:
        """[W, y]' S [W, y], with S for each bucket and log|V1| over the buckets."""
        own = theta[self.inner]
        inverses, log_det = [], 0.0
        for bucket in self.buckets:
            S, part = bucket.inverse(theta, own)
            inverses.append(S)
            log_det += part
        C = data.columns.cross([S[None] for S in inverses], 1)[0]
        for variance in range(-self.n_classes, 0):
            C += data.remainder[variance] / theta[variance]
        return C, inverses, log_det
