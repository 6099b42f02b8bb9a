"""Give each parameter a scale of its own, where rows are in different units, as the traits of one model may be.

The search judges starts, steps and zeros against one residual variance. So `Designs` rescales each random column, and
each parameter of R is told its size, and that one yardstick then fits them all. V and the likelihood stay as they are.
"""

from dataclasses import replace

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.model import Model

_UNEQUAL = 100  # variances that differ by less suit one yardstick
_FEWEST_ROWS = 3  # whose residuals say anything about a variance
_ROUNDING = 1e-26  # of the mean square of y: the residuals of a group are then no more than rounding error


def unequal_sds(model: Model, y: Array) -> Array | None:
    """Return each row's rough SD relative to that of all, or None unless R lets them differ, and they differ widely."""
    groups = model.residual.variance_groups
    if groups is None:
        return None
    squares = model.weighted(y - model.predict(model.project(y))) ** 2
    counts = np.bincount(groups.codes)
    variances = np.bincount(groups.codes, squares) / counts
    is_measured = (counts >= _FEWEST_ROWS) & (variances > _ROUNDING * np.mean(y * y))
    if not is_measured.any() or variances[is_measured].max() < _UNEQUAL * variances[is_measured].min():
        return None
    return np.sqrt(np.where(is_measured, variances / squares.mean(), 1))[groups.codes]


def with_scales_of_R(model: Model, sds: Array) -> Model:
    """Return the model with the size of each parameter of R, for rows of these SDs."""
    return model.with_residual(replace(model.residual, scales=_scales_of_R(model, sds**2)))


def _scales_of_R(model: Model, variances: Array) -> tuple[float, ...]:
    """Return `Residual.scales`, from the variances of the rows that each parameter bears on."""
    space = model.space
    _, rows = model.residual.classes
    variances = variances[rows]
    bears_on = model.R_slopes(space.typical(1.0), rows) != 0
    is_ratio = space.is_of_kind("ratio")
    has_no_ratio = ~bears_on[is_ratio].any(axis=0)

    scales = np.ones(space.size)
    for structure, where in space.leaves():
        sds = {}  # of each row of the structure
        for parameter, of_parameter in zip(structure.parameters, bears_on[where] & has_no_ratio):
            if parameter.units and of_parameter.any():
                sds[parameter.units[0]] = np.sqrt(variances[of_parameter].mean())
        scales[where] = [np.prod([sds.get(row, 1.0) for row in parameter.units]) for parameter in structure.parameters]
    for part in space.R_parts:
        at_first_level = bears_on[part.where].any(axis=0) & has_no_ratio
        for i in part.positions[is_ratio[part.where]]:
            scales[i] = np.sqrt(variances[bears_on[i]].mean() / variances[at_first_level].mean())
    return tuple(scales[~space.in_G].tolist())
