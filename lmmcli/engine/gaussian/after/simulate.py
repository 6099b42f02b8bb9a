"""Draw new responses from a fitted model."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.after.whitening import root_of_R
from lmmcli.engine.model import Model
from lmmcli.engine.sampling import EffectSampler


class GaussianSampler:
    """y = X beta + Z u + e, with u and e drawn anew each time."""

    def __init__(self, model: Model, beta: Array, theta: Array) -> None:
        self._model = model
        self._mean = model.predict(beta)
        self._effects = EffectSampler(model, theta)
        self._root = root_of_R(model, theta)
        self._order = np.concatenate([index.T.ravel() for index in model.correlated_rows()])

    def draw(self, rng: np.random.Generator) -> Array:
        errors = np.empty((1, self._model.n))
        errors[0, self._order] = rng.standard_normal(self._model.n)
        y = self._model.unweighted(self._root.times(errors)[0])
        return self._effects.draw(rng, y) + self._mean
