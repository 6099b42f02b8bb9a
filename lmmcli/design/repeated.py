"""The rows of a study, repeated to make a larger one."""

from collections.abc import Collection

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.frame import Frame
from lmmcli.formula.terms import Variable


class RepeatedFrame(Frame):
    """Each copy has levels of its own in the `renewed` columns. Splines and the like keep their bases."""

    def __init__(self, frame: Frame, copies: int, renewed: Collection[str]) -> None:
        rows = np.tile(frame.rows, copies)
        super().__init__(frame.variables, rows, frame.pool)
        self._pick = rows
        self._learnt = frame._learnt
        self.weights_name = frame.weights_name
        self.weights = None if frame.weights is None else np.tile(frame.weights, copies)
        self._once = frame
        self._copies = copies
        self._renewed = {frame.variables.data.position(name) for name in renewed}

    def _evaluate(self, variable: Variable) -> Factor | Array:
        value = self._once.value(variable)
        if not isinstance(value, Factor):
            return np.tile(value, self._copies)
        is_column = variable.node.kind == "name" or variable.makes_factor
        if not is_column or self.variables.data.position(variable.names[0]) not in self._renewed:
            return value._replace(codes=np.tile(value.codes, self._copies))
        codes = value.codes + value.size * np.arange(self._copies)[:, None]
        later = [f"{level} (copy {copy})" for copy in range(2, self._copies + 1) for level in value.levels]
        return Factor(codes.ravel(), [*value.levels, *later], value.reference)
