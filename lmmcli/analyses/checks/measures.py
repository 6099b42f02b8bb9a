"""Residuals and predicted effects, computed once for the tables, checks and plots that use them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.checks.check import MemberIndex
from lmmcli.analyses.context import Context, Member
from lmmcli.arrays import Array, sums_by
from lmmcli.design.frame import Frame
from lmmcli.design.random.effects import RandomEffect, group_labels, grouping
from lmmcli.engine.gaussian.after.moments import RowMoments, row_moments
from lmmcli.engine.gaussian.after.subjects import mahalanobis
from lmmcli.engine.gaussian.cohort.fit import CohortFit
from lmmcli.engine.gaussian.cohort.rows import CohortProjector
from lmmcli.formula.terms import Term, term_label
from lmmcli.models.kinds import kind_of

_FITS_ITSELF = 1e-9  # a residual that keeps less than this share of its variance is zero, whatever the data
_NEVER_PREDICTED = 1e-10  # likewise for the share of an effect's variance that its prediction has


class Prediction(NamedTuple):
    """The predicted effects of one random term in the user's columns, each (..., columns, levels)."""

    effect: RandomEffect
    estimate: Array
    conditional_sd: Array
    std_error: Array
    spread: Array  # the SD of the estimate over repeated samples

    @property
    def group(self) -> str:
        """The name of the grouping, followed by the stratum if there is one."""
        return self.effect.group_and_stratum


class Subjects(NamedTuple):
    group: Term
    codes: Array  # of each row
    size: int
    counts: Array  # rows of each subject
    mahalanobis: Array

    @property
    def name(self) -> str:
        return term_label(self.group)

    @property
    def misfit(self) -> Array:
        return misfit_of(self.counts, self.mahalanobis)


def misfit_of(n: Array, m: Array) -> Array:
    """Return ||I - w w'||^2 for a subject's n whitened marginal residuals w, with m = w'w."""
    return n - 2 * m + m**2


class Residuals(NamedTuple):
    """A value for each row. The first five are defined under "Residuals and predictions" in docs/methods.md."""

    conditional: Array
    pearson: Array
    studentized: Array
    normalized: Array
    leverage: Array
    P_diagonal: Array
    standard: Array  # `normalized`, scaled to unit variance
    retained: Array  # the variance of `normalized`


class Measures:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.fit = context.fitted.mixed
        self.model = context.fitted.model

    @cached_property
    def projector(self) -> Any:
        """The Gaussian `Projector`. That of another family has only what predictions need."""
        return kind_of(self.context.fitted).projector(self.fit)

    def _moments(self) -> RowMoments:
        return row_moments(self.projector)

    def _counts_and_distances(self, codes: Array, size: int) -> tuple[Array, Array]:
        return np.bincount(codes), mahalanobis(self.projector, codes, size)

    @property
    def marginal(self) -> Array:
        return self.model.unweighted(self.projector.marginal)

    @property
    def fitted(self) -> Array:
        return self.context.observed - self.rows.conditional

    @cached_property
    def rows(self) -> Residuals:
        moments = self._moments()
        pearson = moments.RPy / np.sqrt(moments.R)
        retained = _unless_zero(moments.UPU)
        return Residuals(
            conditional=self.model.unweighted(moments.RPy),
            pearson=pearson,
            studentized=pearson / np.sqrt(_unless_zero(moments.RPR / moments.R)),
            normalized=moments.UPy,
            leverage=1 - moments.RP,
            P_diagonal=_unless_zero(moments.P * moments.R) / moments.R,
            standard=moments.UPy / np.sqrt(retained),
            retained=retained,
        )

    @cached_property
    def subjects(self) -> Subjects | None:
        group = self.context.subject
        if not group:
            return None
        codes, size = grouping(self.context.frame, group)
        return Subjects(group, codes, size, *self._counts_and_distances(codes, size))

    @cached_property
    def subject_labels(self) -> list[str]:
        return group_labels(self.context.frame, self.subjects.group) if self.subjects else []

    @cached_property
    def predictions(self) -> list[Prediction]:
        return [self._prediction(position) for position in range(len(self.model.effects))]

    def _prediction(self, position: int) -> Prediction:
        """Return the predictions u = G Z'P y of one random term.

        Their variances come from G - G Z'V^-1 Z G and G - G Z'P Z G.

        With B the term's basis, the user's effects are B u.
        """
        effect = self.model.effects[position]
        BG = effect.basis @ self.model.G_parts[position].matrix(self.fit.theta)

        def explained(blocks: Array) -> Array:
            """Return the (k, levels) diagonals of B G blocks G B', for (k, k, levels) blocks."""
            return np.einsum("...ia,...ib,...abl->...il", BG, BG, blocks)

        prior = (BG * effect.basis).sum(axis=-1)[..., None] * effect.level_variances()  # the diagonal of B G B'
        with_beta_known = explained(self.projector.level_blocks(position, False))
        with_beta_estimated = explained(self.projector.level_blocks(position, True))
        return Prediction(
            effect,
            estimate=BG @ self.projector.level_scores(position),
            conditional_sd=np.sqrt(np.maximum(prior - with_beta_known, 0)),
            std_error=np.sqrt(np.maximum(prior - with_beta_estimated, 0)),
            spread=np.sqrt(np.where(with_beta_estimated > _NEVER_PREDICTED * prior, with_beta_estimated, 0)),
        )

    def level_labels(self, effect: RandomEffect) -> list[str]:
        if effect.kinship:
            return effect.kinship.relationship.labels
        labels = group_labels(self.context.frame, effect.term.group)
        return [labels[level] for level in effect.levels.tolist()]

    def row_label(self, row: int, member: MemberIndex = ()) -> str:
        return _row_label(self.context.frame, row)


class CohortMeasures(Measures):
    """Those that the diagnostics need, with a first axis for the members, and NaN in their gaps."""

    @cached_property
    def projector(self) -> Any:
        assert isinstance(self.fit, CohortFit)
        return CohortProjector(self.fit)

    def _moments(self) -> RowMoments:
        moments: RowMoments = self.projector.moments()
        return moments

    def _counts_and_distances(self, codes: Array, size: int) -> tuple[Array, Array]:
        return sums_by(codes, size, ~np.isnan(self.context.observed)), self.projector.mahalanobis(codes, size)

    def row_label(self, row: int, member: MemberIndex = ()) -> str:
        own = self.context.members[member[0]]
        assert isinstance(own, Member)
        return _row_label(own.frame, int(np.argmax(own.places == row)))


def _row_label(frame: Frame, row: int) -> str:
    origin = frame.variables.data.origin.take(frame.rows[[row]])
    label = f"row {origin.rows[0]}"
    if origin.stacked:
        label += f" ({origin.stacked.levels[origin.stacked.codes[0]]})"
    return label


def _unless_zero(share_of_variance: Array) -> Array:
    return np.where(share_of_variance > _FITS_ITSELF, share_of_variance, np.nan)


def covariates(context: Context) -> list[str]:
    """Return the numeric columns that the fixed effects use."""
    coding = context.design.coding
    names = [name for variable in coding.shapes if not coding.is_factor(variable) for name in variable.names]
    return [name for name in dict.fromkeys(names) if not context.frame.holds_text(name)]
