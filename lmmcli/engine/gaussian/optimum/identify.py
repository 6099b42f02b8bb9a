"""Directions in theta that no response could identify: those along which the expected information is zero."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.model import Model
from lmmcli.engine.search.feasible import feasible
from lmmcli.engine.space import Space
from lmmcli.linalg import FLAT, eigen

_NO_INFORMATION = 1e-9  # about the degrees of freedom that a parameter rests on, at a harmless theta
_NOT_INVOLVED = 1e-6  # a component of a flat direction of unit length below this is rounding error
_FINEST_RESOLUTION = 1e-13  # of an eigenvalue of a matrix with a unit diagonal, in double precision


def find_flat_directions(
    objective: Callable[[Array], Derivatives], space: Space, variance: float
) -> tuple[Array, Derivatives]:
    """The (directions, parameters), in units of the variance, and the harmless point at which they were found."""
    point = objective(feasible(space, space.start(variance)))
    flat = _null_space(point, variance)
    if len(flat) and not space.linear:  # it may be flat only by a coincidence of the start, such as equal variances
        with suppress(np.linalg.LinAlgError):
            point = objective(feasible(space, space.typical(variance)))
            flat = _null_space(point, variance)
    return flat, point


def _null_space(point: Derivatives, variance: float) -> Array:
    space = point.plan.model.space
    units = space.units(variance) * ~space.is_held
    known = np.diag(space.is_held)
    if point.is_costly:  # a regular average information proves the expected one regular
        flat = _null_space_of(point.average * units * units[:, None] + known)
        if (
            not len(flat) or point.plan.lacks_whole_inverse
        ):  # differences of the gradient are too coarse to find a null space
            return flat
    return _null_space_of(point.expected * units * units[:, None] + known)


def _null_space_of(information: Array) -> Array:
    alone = information.diagonal() < _NO_INFORMATION
    scale = ~alone / np.sqrt(np.where(alone, 1, information.diagonal()))
    values, vectors = eigen(information * scale * scale[:, None] + np.diag(alone))
    together = without_noise(vectors[:, values <= FLAT].T) * scale
    return np.concatenate([np.eye(len(information))[alone], together])


def without_noise(directions: Array) -> Array:
    return np.where(np.abs(directions) > _NOT_INVOLVED, directions, 0)


def resolution(model: Model, n_flat: int) -> float:
    """The least eigenvalue of the information that counts.

    Residuals that are nearly dependent give it tiny ones, which are real unless flat directions or a singular G could
    explain them.
    """
    has_other_cause = model.space.cones or not model.residual.options.is_simple or n_flat
    return FLAT if model.residual.subject is None or has_other_cause else _FINEST_RESOLUTION
