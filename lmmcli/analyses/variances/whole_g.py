"""The whole G of each grouping, in the user's units: the sum over its random terms, with what loadings give."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import MixedFit, Model

# An entry is undetermined if a small step along a flat direction moves it by more than rounding could.
_FLAT_STEP = 1e-6
_UNMOVED = 1e-9  # of the largest entry


class WholeG(NamedTuple):
    of: str  # the grouping, and any stratum
    names: list[str]  # of its rows and columns
    covariance: Array

    @property
    def correlation(self) -> Array:
        """It is NaN beside a variance of zero."""
        variances = self.covariance.diagonal()
        sds = np.sqrt(np.where(variances > 0, variances, np.nan))
        return (self.covariance / np.outer(sds, sds)).clip(-1, 1)


def where_determined(fit: MixedFit, matrix_at: Callable[[Array], Array]) -> Array:
    """Return this function of theta at the estimates, with NaN for the entries that the data do not determine."""
    matrix = matrix_at(fit.theta)
    moved = np.zeros(matrix.shape, bool)
    for direction in fit.flat_directions:
        moved |= np.abs(matrix_at(fit.theta + _FLAT_STEP * direction) - matrix) > _UNMOVED * matrix.max()
    return np.where(moved, np.nan, matrix)


def whole_Gs(fit: MixedFit) -> dict[str, WholeG]:
    """Return each by the name of its grouping and stratum."""
    positions: dict[str, list[int]] = {}
    for position, effect in enumerate(fit.model.effects):
        positions.setdefault(effect.group_and_stratum, []).append(position)
    found = {}
    for of, of_grouping in positions.items():
        names = list(dict.fromkeys(name for i in of_grouping for name in fit.model.effects[i].names))
        found[of] = WholeG(of, names, where_determined(fit, partial(_sum_of_Gs, fit.model, of_grouping, names)))
    return found


def _sum_of_Gs(model: Model, positions: list[int], names: list[str], theta: Array) -> Array:
    total = np.zeros((len(names), len(names)))
    for i in positions:
        effect = model.effects[i]
        places = [names.index(name) for name in effect.names]
        total[np.ix_(places, places)] += effect.basis @ model.G_parts[i].matrix(theta) @ effect.basis.T
    return total
