"""Find the hypotheses that hold by construction, because a covariate was computed from the response.

A covariate that is a function of a factor takes some of the factor's df, and leaves a test of lack of fit: do the
factor's means depart from a line in the covariate? That is a sound test of doses, say. But if the covariate is those
very means, as in a model of assessors' scaling, they cannot depart from it, and F = 0 would be no evidence of anything.
"""

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.formula.terms import Term

# The least-squares F below which a hypothesis counts as met exactly. A covariate that is written to a thousandth of the
# means' standard error stays below it. With independent errors, chance takes at most one sound test in 400 there.
_MET_EXACTLY = 1e-5


def without_circular(design: FixedDesign, hypotheses: dict[Term, Array], y: Array) -> dict[Term, Array]:
    """Return the same hypotheses, but with no rows for those that the response y meets by construction."""
    suspects = [term for term in _tied_to_covariates(design) if len(hypotheses[term])]
    if not suspects:
        return hypotheses
    beta, variance = _least_squares(design, y)
    remaining = dict(hypotheses)
    for term in suspects:
        L = hypotheses[term]
        effects = beta @ np.linalg.qr(L.T)[0]
        if (effects**2).mean() < _MET_EXACTLY * variance:
            remaining[term] = L[:0]
    return remaining


def _tied_to_covariates(design: FixedDesign) -> list[Term]:
    """Return the terms of factors alone that are aliased, in part, with a term that has a covariate."""
    if not len(design.dropped):
        return []
    coding = design.standard
    involved = np.zeros((coding.width, len(design.dropped)), bool)  # the columns in each linear dependence
    involved[design.kept] = design.alias[:, design.dropped] != 0
    involved[design.dropped, np.arange(len(design.dropped))] = True
    has_covariate = np.zeros(len(design.dropped), bool)
    factor_blocks = []
    for block in coding.blocks:
        if coding.covariates(block.term):
            has_covariate |= involved[block.columns].any(axis=0)
        elif block.term:
            factor_blocks.append(block)
    return [block.term for block in factor_blocks if involved[block.columns, has_covariate].any()]


def _least_squares(design: FixedDesign, y: Array) -> tuple[Array, float]:
    """Return the coefficients on the orthonormal basis, and the residual mean square."""
    beta = np.zeros(design.p)
    for rows in pieces(design.n, design.p):
        beta += design(rows) @ y[rows]
    squares = 0.0
    for rows in pieces(design.n, design.p):
        squares += float(((y[rows] - beta @ design(rows)) ** 2).sum())
    return beta, squares / (design.n - design.p)
