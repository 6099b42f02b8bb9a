"""Draw new responses from a fitted model."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.after.whitening import root_of_R
from lmmcli.engine.model import Model
from lmmcli.linalg import eigen


class Sampler:
    """y = X beta + Z u + e, with u and e drawn anew each time."""

    def __init__(self, model: Model, beta: Array, theta: Array) -> None:
        self._model = model
        self._mean = model.predict(beta)
        self._loadings = []  # for each effect, G^1/2 z
        for effect, part in zip(model.effects, model.G_parts):
            d, U = eigen(part.matrix(theta))
            self._loadings.append(U * np.sqrt(np.maximum(d, 0)) @ U.T @ effect.z)
        self._root = root_of_R(model, theta)
        self._order = np.concatenate([index.T.ravel() for index in model.correlated_rows()])

    def draw(self, rng: np.random.Generator) -> Array:
        errors = np.empty((1, self._model.n))
        errors[0, self._order] = rng.standard_normal(self._model.n)
        y = self._model.unweighted(self._root.times(errors)[0])
        for effect, loadings in zip(self._model.effects, self._loadings):
            if effect.kinship:
                normals = effect.kinship.draw(rng, len(loadings))
            else:
                normals = rng.standard_normal((len(loadings), effect.size))
            y += (loadings * normals[:, effect.codes]).sum(axis=0)
        return y + self._mean
