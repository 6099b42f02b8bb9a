"""The common factors of an `fa` or `rr` term, turned to the principal axes of L L'."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.analyses.variances.whole_g import whole_Gs
from lmmcli.arrays import Array
from lmmcli.covariance.factor_analytic import FactorAnalytic, ReducedRank
from lmmcli.formula.terms import RandomTerm


class Axes(NamedTuple):
    of: str  # the grouping, and any stratum
    terms: list[str]
    levels: list[str]
    loadings: Array  # (terms, axes)
    variances: Array  # the whole variance of each term
    scores: Array  # (levels, axes)

    @property
    def explained(self) -> Array:
        """The share of each term's variance on each axis."""
        return self.loadings**2 / np.where(self.variances > 0, self.variances, np.nan)[:, None]


def axes_of(context: Context, term: RandomTerm) -> Iterator[Axes]:
    """Yield those of each stratum of the term.

    The effects are L f plus any specific ones, with f standard normal, so f is predicted by L'Z'P y.
    """
    fit, measures = context.fitted.mixed, context.shared(Measures)
    Gs = whole_Gs(fit)
    for position, (effect, (structure, where)) in enumerate(zip(fit.model.effects, fit.model.G_parts)):
        if effect.term != term:
            continue
        assert isinstance(structure, FactorAnalytic | ReducedRank)
        L = structure.loadings(fit.theta[where])
        _, _, turn = np.linalg.svd(effect.basis @ L, full_matrices=False)
        L = L @ turn.T
        L *= np.where((effect.basis @ L).sum(axis=0) < 0, -1, 1)
        G = Gs[effect.group_and_stratum]
        variances = G.covariance.diagonal()[[G.names.index(name) for name in effect.names]]
        scores = measures.projector.level_scores(position).T @ L
        yield Axes(G.of, effect.names, measures.level_labels(effect), effect.basis @ L, variances, scores)
