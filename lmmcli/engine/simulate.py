"""Draw new responses from a fitted model."""

import numpy as np

from lmmcli.arrays import Array, groups_by_size
from lmmcli.engine.model import Model
from lmmcli.linalg import eigen


def correlated_rows(model: Model) -> list[Array]:
    """The blocks of R, as (k, m) arrays of rows in the order of time."""
    if model.residual.subject is None:
        return [np.arange(model.n)[None]]
    return list(groups_by_size(*model.residual.subject, model.residual.slot))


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
            for index in correlated_rows(model)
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
