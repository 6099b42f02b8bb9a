"""One term with related levels, beside a single residual variance.

Compression leaves a row for each level, on which that term has the covariance g z K z. Along its eigenvectors the rows
are independent, so each is a block with a level of its own. See "One relationship" in docs/derivations.md.
"""

from functools import cached_property

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.plan.rotation import Rotation
from lmmcli.engine.model import Model


class TurnedTerm:
    """Making it turns the rotation. `z` is the term's column on the turned rows, (1, N)."""

    def __init__(self, model: Model, i: int, rotation: Rotation) -> None:
        effect = model.effects[i]
        assert effect.kinship
        self._rotation = rotation
        self._relationship = effect.kinship.relationship
        self._levels = effect.kinship.positions[effect.codes[rotation.source]]
        self._sizes = rotation.compress_array(model.z[i])[0]
        eigenvalues, rotation.turn = effect.kinship.spectrum(self._levels, self._sizes)
        self.z = np.sqrt(np.maximum(eigenvalues, 0))[None]
        self.unrelated = model.with_effects(
            [other._replace(kinship=None) if other is effect else other for other in model.effects]
        )

    @cached_property
    def links(self) -> Array:
        """K Z' on the turned rows, for all levels of K: (levels, N)."""
        return self._rotation.turned(self._relationship.columns(self._levels) * self._sizes)
