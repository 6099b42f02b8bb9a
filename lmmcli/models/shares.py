"""How the variance of a row, on average over the rows, divides among the covariance parameters."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, diagonal, diagonal_matrix
from lmmcli.covariance.linear import Entrywise
from lmmcli.engine import Fit
from lmmcli.linalg import eigen


class Contributions(NamedTuple):
    """To the mean diagonal of V."""

    random: Array  # s_u
    residual: Array  # s_e
    each: Array  # for each parameter. In an unstructured G a variance takes its covariances with earlier columns


def contributions(fit: Fit) -> Contributions:
    """By Euler's theorem.

    Each part of V grows with the square of the response's unit. So it is the sum, over its
    parameters, of parameter times derivative times half the parameter's power of that unit.
    """
    model, theta = fit.model, fit.theta
    in_R = ~fit.space.in_G
    slopes = fit.mean_slopes() * fit.space.degree / 2
    each = theta * slopes
    random, residual = each[..., ~in_R].sum(axis=-1), each[..., in_R].sum(axis=-1)
    for position, (structure, where) in enumerate(model.G_parts):
        if isinstance(structure, Entrywise) and not structure.diagonal:
            each[..., where] = structure.read(diagonal_matrix(_in_turn(fit, position)))
    return Contributions(random, residual, each)


def _in_turn(fit: Fit, position: int) -> Array:
    """Return what each column of an unstructured G adds to the variance, once it is orthogonal to those before it.

    So a slope's covariate is centred, and the intercept has the variance at its mean. About the user's own origin,
    the parts of variances and covariances could be huge, and cancel.
    """
    values, vectors = eigen(fit.mean_squares(position))
    root = (
        np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT
    )  # the engine's columns are orthonormal ones times this
    turn, _ = np.linalg.qr(root @ np.linalg.inv(fit.model.effects[position].basis))
    loadings = turn.mT @ root
    return diagonal(loadings @ fit.model.G_parts[position].matrix(fit.theta) @ loadings.mT)
