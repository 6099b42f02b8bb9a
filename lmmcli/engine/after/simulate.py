"""Draw new responses from a fitted model."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.model import Model
from lmmcli.linalg import eigen


class Sampler:
    """y = X beta + Z u + e, with u and e drawn anew each time."""

    def __init__(self, model: Model, beta: Array, theta: Array) -> None:
        self.model, self.mean = model, model.predict(beta)
        self.loadings = []
        for effect, (structure, where) in zip(model.effects, model.G_parts):
            d, U = eigen(structure.matrix(theta[where]))
            self.loadings.append(U * np.sqrt(np.maximum(d, 0)) @ U.T @ effect.z)
        self.roots = [
            (index.T, np.linalg.cholesky(model.R_blocks(theta, index).transpose(2, 0, 1)))
            for index in model.correlated_rows()
        ]

    def draw(self, rng: np.random.Generator) -> Array:
        y = np.empty(self.model.n)
        for rows, root in self.roots:
            y[rows] = np.einsum("mab,mb->ma", root, rng.standard_normal(rows.shape))
        if self.model.root is not None:
            y /= self.model.root
        for effect, z in zip(self.model.effects, self.loadings):
            y += (z * rng.standard_normal((len(z), effect.size))[:, effect.codes]).sum(axis=0)
        return y + self.mean
