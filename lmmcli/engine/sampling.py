"""Draw new random effects."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.model import Model
from lmmcli.linalg import eigen


class EffectSampler:
    """In a cohort, all members get the same standard normal numbers, which are those that each would get alone."""

    def __init__(self, model: Model, theta: Array) -> None:
        self._model = model
        self._loadings = []  # for each effect, G^1/2 z
        for effect, part in zip(model.effects, model.G_parts):
            d, U = eigen(part.matrix(theta))
            self._loadings.append(U * np.sqrt(np.maximum(d, 0))[..., None, :] @ U.mT @ effect.z)

    def draw(self, rng: np.random.Generator, added_to: Array | None = None) -> Array:
        """Return Z u, plus any values that are given."""
        total = np.zeros(self._model.n) if added_to is None else added_to
        for effect, loadings in zip(self._model.effects, self._loadings):
            k = len(effect.z)
            normals = effect.kinship.draw(rng, k) if effect.kinship else rng.standard_normal((k, effect.size))
            total = total + (loadings * normals[:, effect.codes]).sum(axis=-2)
        return total
