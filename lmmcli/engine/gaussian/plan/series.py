"""V1 = R + Z1 G1 Z1' for a Markov R, where each block is one group of every term in Z1."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.split import Split
from lmmcli.engine.gaussian.chain import Chain
from lmmcli.engine.model import Model


class Series:
    """The rows are those of the chain, in which each block is one run. `z` has the k columns of Z1, (k, n)."""

    def __init__(self, model: Model, split: Split) -> None:
        self.chain = Chain(model, split.blocks)
        order = self.chain.order
        self.starts = np.flatnonzero(np.diff(split.blocks[order], prepend=-1))
        self.lengths = np.diff(self.starts, append=model.n)
        self.z = np.concatenate([np.zeros((0, model.n)), *(model.z[i][:, order] for i in split.inner)])
        self.columns: dict[int, slice] = {}  # of z, for each effect
        first = 0
        for i in split.inner:
            self.columns[i] = slice(first, first + len(model.z[i]))
            first += len(model.z[i])

    def products(self, left: Array, right: Array) -> Array:
        """left right' within each of the m blocks: (x, n) and (y, n) give (m, x, y)."""
        result = np.empty((len(self.starts), len(left), len(right)))
        for i, row in enumerate(left):
            result[:, i] = np.add.reduceat(row * right, self.starts, axis=-1).T
        return result

    def combine(self, coefficients: Array, values: Array) -> Array:
        """Each block's (m, x, y) matrix times its part of the (y, n) values: (x, n)."""
        result = np.zeros((coefficients.shape[1], values.shape[1]))
        for j, row in enumerate(values):
            result += np.repeat(coefficients[:, :, j].T, self.lengths, axis=1) * row
        return result
