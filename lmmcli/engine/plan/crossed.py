"""Z2, the random effects outside the blocks, and Lambda, the square root of their G2."""

from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.model import Model, Part
from lmmcli.linalg import eigen


class CrossedTerm(NamedTuple):
    part: Part
    columns: slice  # of Z2: all levels of the term's first column, then of its second
    k: int
    levels: int


class Crossed:
    """dG2 / dtheta_r is 1 at (rows[e], columns[e]) for the entries e with owner[e] = r, and 0 elsewhere."""

    def __init__(self, model: Model, outer: list[int]) -> None:
        from scipy import sparse

        self.terms: list[CrossedTerm] = []
        self.q = 0
        indices, pattern, self.entries = [], [], list[slice]()
        for i in outer:
            effect, part = model.effects[i], model.G_parts[i]
            k, levels = len(effect.z), len(effect.levels)
            number = np.zeros(effect.size, np.intp)
            number[effect.levels] = np.arange(levels)
            indices.append(self.q + levels * np.arange(k)[:, None] + number[effect.codes])
            for unit in part.structure.basis:
                pattern.append(
                    (self.q + levels * np.array(unit.nonzero())[:, :, None] + np.arange(levels)).reshape(2, -1)
                )
                start = self.entries[-1].stop if self.entries else 0
                self.entries.append(slice(start, start + pattern[-1].shape[1]))
            self.terms.append(CrossedTerm(part, slice(self.q, self.q + k * levels), k, levels))
            self.q += k * levels
        self.rows, self.columns = np.concatenate(pattern, axis=1)
        self.starts = np.array([entries.start for entries in self.entries])
        self.owner = np.repeat(np.arange(len(pattern)), [entries.shape[1] for entries in pattern])
        self.parameters = np.concatenate([np.arange(t.part.where.start, t.part.where.stop) for t in self.terms])
        self.diagonal = len(self.rows) == self.q
        index, values = np.concatenate(indices).T, np.concatenate([model.z[i] for i in outer]).T
        pointers = index.shape[1] * np.arange(model.n + 1)
        self.Z: Any = sparse.csr_array((values.ravel(), index.ravel(), pointers), shape=(model.n, self.q))

    def total(self, per_entry: Array) -> Array:
        """Add up the last axis over each parameter's entries."""
        return np.add.reduceat(per_entry, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """dG2 / dtheta_r times the (q, ...) values, for each r."""
        result = np.zeros((len(self.entries), *values.shape))
        result[self.owner, self.rows] = values[self.columns]
        return result


class Root:
    """Lambda = diag(U diag(scale), I), where U holds the eigenvectors of each G and scale^2 its eigenvalues.

    A zero eigenvalue gets a scale of 1e-20 residual SDs. That is zero to the likelihood, yet Cholesky factors keep the
    tiny entries to full relative precision, so dividing by the scale afterwards gives exact derivatives there too.
    """

    def __init__(self, crossed: Crossed, theta: Array, width: int) -> None:
        self.q = crossed.q
        variances, self.rotations = np.ones(width), list[tuple[CrossedTerm, Array]]()
        for term in crossed.terms:
            values = theta[term.part.where]
            if len(values) > term.k:
                values, vectors = eigen(term.part.structure.matrix(values))
                self.rotations.append((term, vectors))
            variances[term.columns] = values.repeat(term.levels)
        variances[: self.q] = np.maximum(variances[: self.q], 1e-40 * np.abs(theta).max())
        self.scale = np.sqrt(variances)

    def rotate(self, A: Array, back: bool = False) -> Array:
        """U' A, or U A."""
        A = A.copy() if self.rotations else A
        for term, U in self.rotations:
            A[term.columns] = ((U if back else U.T) @ A[term.columns].reshape(term.k, -1)).reshape(
                A[term.columns].shape
            )
        return A

    def inward(self, C: Array) -> Array:
        """Lambda' C Lambda."""
        M = self.rotate(self.rotate(C).T).T * self.scale
        M *= self.scale[:, None]
        return M

    def outward(self, A: Array, left: int, right: int) -> Array:
        """A with Lambda (1) or Lambda^-T (-1) applied to each side."""
        A = A * self.scale[: A.shape[1]] ** right
        A *= self.scale[: len(A), None] ** left
        return self.rotate(self.rotate(A, back=True).T, back=True).T
