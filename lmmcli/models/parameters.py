"""theta in the user's terms: names and units."""

from typing import Literal, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.linear import Covariances
from lmmcli.covariance.parameter import Kind
from lmmcli.covariance.structure import Structure
from lmmcli.engine import MixedFit, Model

# Where a structure's covariances are given as correlations. The `variance` table has them so in R.
Correlations = Literal["nowhere", "in R", "everywhere"]

_NO_CURVATURE = 1e-6  # of -2l in a coefficient: what rounding leaves beside a variance of zero


class Label(NamedTuple):
    group: str
    stratum: str | None
    term: str | None
    term2: str | None
    kind: Kind
    n_levels: int | None
    lag: float | None  # of a correlation in continuous time
    is_specific: bool  # a variance to which common factors add

    def __str__(self) -> str:
        text = f"{self.group} specific variance" if self.is_specific else f"{self.group} {self.kind}"
        if terms := ", ".join(filter(None, [self.term, self.term2])):
            text += f" ({terms})"
        if self.stratum:
            text += f" in {self.stratum}"
        return text

    @property
    def keys(self) -> tuple[str, str | None, str | None, str | None]:
        return self.group, self.stratum, self.term, self.term2


def per_unit_of_time(correlation: Array, lag: float) -> Array:
    """rho, from the correlation at this lag. It may round to 0 or 1, so all work is done before this step."""
    return correlation ** (1 / lag)


def _keeps_covariances(structure: Structure, in_G: bool, correlations: Correlations) -> bool:
    as_correlations = correlations == "everywhere" or (correlations == "in R" and not in_G)
    return isinstance(structure, Covariances) and (structure.diagonal or not as_correlations)


def labels(model: Model, correlations: Correlations = "in R", fit: MixedFit | None = None) -> list[Label]:
    """Return a label for each parameter, in the order of theta. A cohort's `fit` counts each member's levels."""
    counts = [fit.n_groups(e.codes, len(e.levels)) if fit else len(e.levels) for e in model.effects]
    owners: list[tuple[str, str | None, int | None]] = [(e.group, e.stratum, n) for e, n in zip(model.effects, counts)]
    owners += [("Residual", stratum.label, None) for stratum in model.residual.strata]
    result = []
    for (group, stratum, n_levels), (structure, where) in zip(owners, model.space.parts):
        as_in_theta = _keeps_covariances(structure, model.space.in_G[where.start], correlations)
        for parameter in structure.parameters:
            kind = parameter.kind if as_in_theta else parameter.shown_as
            keys = group, stratum, parameter.term, parameter.term2
            result.append(Label(*keys, kind, n_levels, parameter.lag, parameter.is_specific))
    return result


def scalings(model: Model, weight_unit: float) -> list[Array]:
    """Return, for each part of theta, the matrix from the engine's columns and weights to the user's."""
    units = model.space.multipliers(weight_unit)
    return [effect.user_jacobian() for effect in model.effects] + [np.diag(units[where]) for _, where in model.R_parts]


def in_user_terms(
    model: Model, theta: Array, weight_unit: float, correlations: Correlations = "in R"
) -> tuple[Array, Array]:
    """The values that `labels` name, for the user's columns and weights, and their Jacobian with respect to theta."""
    space = model.space
    values = np.empty(theta.shape)
    jacobian = np.zeros((*theta.shape, space.size))
    for (structure, where), scaling in zip(space.parts, scalings(model, weight_unit)):
        values[..., where] = theta[..., where] @ scaling.T
        jacobian[..., where, where] = scaling
        if not _keeps_covariances(structure, space.in_G[where.start], correlations):
            values[..., where], reporting = structure.report(values[..., where])
            jacobian[..., where, where] = reporting @ scaling
    return values, jacobian


def at_edge_of_invertibility(fit: MixedFit) -> Array:
    """The moving-average coefficients at 1 or -1. V has no slope there, but it bends, so they do have an effect."""
    candidates = fit.dormant & fit.space.is_of_kind("coefficient")
    if not candidates.any():
        return candidates
    return candidates & (np.abs(fit.hessian.diagonal()) > _NO_CURVATURE)
