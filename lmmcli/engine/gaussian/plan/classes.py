"""The rows that compression removes. They are independent, and those of one class have the same variance."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.plan.buckets import InnerParameters
from lmmcli.engine.gaussian.plan.rotation import Rotation
from lmmcli.engine.model import Model
from lmmcli.engine.terms import ResidualAt


class Classes:
    """`codes` has the class of each original row, and `counts` the number of removed rows in each class."""

    def __init__(self, model: Model, inner: InnerParameters, rotation: Rotation) -> None:
        self.codes, examples = model.residual.classes
        self.size = len(examples)
        kept = np.bincount(self.codes[rotation.source], minlength=self.size)
        self.counts = np.bincount(self.codes, minlength=self.size) - kept
        self.entries = model.R_entries(examples[None])
        self._inner = inner
        self._constant_jacobian: Array | None = None
        if all(part.structure.linear for part in model.R_parts):
            self._constant_jacobian = self.jacobian(ResidualAt(model.space.start(1.0)))

    def only(self, values: Array, number: int, rows: Array | slice = slice(None)) -> Array:
        """The values on these rows, with zeros outside one class."""
        return values if self.size == 1 else values * (self.codes[rows] == number)

    def variances(self, residual: ResidualAt) -> Array:
        if self._constant_jacobian is not None:
            return residual.theta[self._inner.positions].dot(self._constant_jacobian)
        variances = np.zeros(self.size)
        for entries in self.entries:
            residual.fill(entries, variances)
        return variances

    def jacobian(self, residual: ResidualAt) -> Array:
        """The derivatives of the variances, (V1's parameters, classes)."""
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        jacobian = np.zeros((self._inner.size, self.size))
        for entries in self.entries:
            residual.fill_derivatives(entries, jacobian[self._inner.of(entries.part)])
        return jacobian
