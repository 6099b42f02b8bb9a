"""Residuals and predicted effects, computed once for the tables, checks and plots that use them."""

from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array
from lmmcli.design.random import RandomEffect, group_labels, grouping
from lmmcli.engine import stacks
from lmmcli.engine.after.rows import Projector
from lmmcli.engine.after.subjects import mahalanobis
from lmmcli.formula.terms import Term, term_label
from lmmcli.lazy import cached_property


class Prediction(NamedTuple):
    """The predicted effects of one random term in the user's columns, each (columns, levels)."""

    effect: RandomEffect
    estimate: Array
    conditional_sd: Array
    std_error: Array
    spread: Array  # the SD of the estimate over repeated samples


class Subjects(NamedTuple):
    group: Term
    codes: Array
    size: int
    counts: Array
    mahalanobis: Array

    @property
    def name(self) -> str:
        return term_label(self.group)

    @property
    def misfit(self) -> Array:
        return self.counts - 2 * self.mahalanobis + self.mahalanobis**2


class Rows(NamedTuple):
    """Each (n,). The last two describe the residuals after whitening with the Cholesky factor of R."""

    conditional: Array
    pearson: Array
    studentized: Array
    normalized: Array
    leverage: Array
    P_diagonal: Array
    standard: Array  # whitened, then scaled to unit variance
    retained: Array  # the variance before that scaling


class Measures:
    def __init__(self, context: Context) -> None:
        self.context, self.fit, self.model = context, context.fitted.fit, context.fitted.model
        self.projector = Projector(self.fit)
        self.root = 1.0 if self.model.root is None else self.model.root

    @property
    def marginal(self) -> Array:
        return self.projector.marginal / self.root

    @property
    def fitted(self) -> Array:
        return self.context.observed - self.rows.conditional

    @cached_property
    def rows(self) -> Rows:
        indices, result = self.model.correlated_rows(), np.empty((len(Rows._fields), self.model.n))
        for index, P in zip(indices, self.projector.blocks(indices)):
            R, a = self.model.R_blocks(self.fit.theta, index), self.projector.a[index][None]
            upper = np.sqrt(R) if len(R) == 1 else np.linalg.cholesky(R.transpose(2, 0, 1)).transpose(2, 1, 0)
            e, whitened, RP = stacks.times(a, R)[0], stacks.times(a, upper)[0], stacks.times(R, P)
            variance, retained = np.einsum("aam->am", R), (stacks.times(upper, P) * upper).sum(axis=1)
            share = (RP * R).sum(axis=1) / variance
            share, retained = (np.where(x > 1e-9, x, np.nan) for x in (share, retained))  # else the row fits itself
            pearson, own = e / np.sqrt(variance), np.einsum("aam->am", P)
            own = np.where(own * variance > 1e-9, own, np.nan)
            columns = (
                e,
                pearson,
                pearson / np.sqrt(share),
                whitened,
                1 - np.einsum("aam->am", RP),
                own,
                whitened / np.sqrt(retained),
                retained,
            )
            for row, values in zip(result, columns):
                row[index] = values
        result[0] /= self.root
        return Rows(*result)

    @cached_property
    def subjects(self) -> Subjects | None:
        group = self.context.subject
        if not group:
            return None
        codes, size = grouping(self.context.frame, group)
        return Subjects(group, codes, size, np.bincount(codes), mahalanobis(self.projector, codes, size))

    @cached_property
    def subject_labels(self) -> list[str]:
        return group_labels(self.context.frame, self.subjects.group) if self.subjects else []

    @cached_property
    def predictions(self) -> list[Prediction]:
        """u = G Z'P y, with variances from G - G Z'V^-1 Z G and G - G Z'P Z G."""
        result = []
        for i, (effect, z, (structure, where)) in enumerate(zip(self.model.effects, self.model.z, self.model.G_parts)):
            BG = effect.basis @ structure.matrix(self.fit.theta[where])
            scores = np.array(
                [np.bincount(effect.codes, column * self.projector.a, effect.size)[effect.levels] for column in z]
            )
            given, spread = (
                np.einsum("ia,ib,abl->il", BG, BG, self.projector.level_blocks(i, fixed)) for fixed in (False, True)
            )
            prior = (BG * effect.basis).sum(axis=1)[:, None]
            deviations = (
                np.sqrt(np.maximum(x, 0))
                for x in (prior - given, prior - spread, np.where(spread > 1e-10 * prior, spread, 0))
            )
            result.append(Prediction(effect, BG @ scores, *deviations))
        return result

    def level_labels(self, effect: RandomEffect) -> list[str]:
        labels = group_labels(self.context.frame, effect.term.group)
        return [labels[level] for level in effect.levels.tolist()]

    def row_label(self, row: int) -> str:
        origin = self.context.frame.variables.data.origin.take(self.context.frame.rows[[row]])
        return f"row {origin.rows[0]}" + (
            f" ({origin.stacked.levels[origin.stacked.codes[0]]})" if origin.stacked else ""
        )
