"""A start for a refit, from the estimates of a related model."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.linear import Entrywise
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine.fit import MixedFit
from lmmcli.engine.model import Model


def carried_over(fit: MixedFit, model: Model) -> Array:
    """Return a theta for another model: whatever it has in common with the fitted one keeps its value."""
    theta = model.space.start(fit.yardstick)
    for effect, part in zip(model.effects, model.G_parts):
        for old_effect, old_part in zip(fit.model.effects, fit.model.G_parts):
            if old_effect.structure is effect.structure and _has_columns_of(old_effect, effect):
                theta[part.where] = effect.parameters_from(old_effect, fit.theta[old_part.where])
                break
            if isinstance(part.structure, Entrywise) and _has_columns_of(old_effect, effect):
                theta[part.where] = part.structure.read(_translated(old_part.matrix(fit.theta), old_effect, effect))
    if fit.model.residual.options == model.residual.options:
        theta[~model.space.in_G] = fit.theta[~fit.space.in_G]
    return theta


def _has_columns_of(larger: RandomEffect, smaller: RandomEffect) -> bool:
    same_groups = larger.group == smaller.group and larger.stratum == smaller.stratum
    same_relationship = larger.term.relationship == smaller.term.relationship
    return same_groups and same_relationship and set(smaller.names) <= set(larger.names)


def _translated(G: Array, larger: RandomEffect, smaller: RandomEffect) -> Array:
    """Return the part of the larger effect's G that the smaller one has, in the smaller one's basis."""
    columns = [larger.names.index(name) for name in smaller.names]
    translation = np.linalg.solve(smaller.basis, larger.basis[columns])
    return translation @ G @ translation.T
