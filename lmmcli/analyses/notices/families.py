"""The warnings that a generalised model calls for. Each says what to write in the spec instead."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from lmmcli import limits
from lmmcli.analyses.checks.check import MemberIndex
from lmmcli.analyses.checks.quantiles import Quantiles, cure_for_dispersion, has_own_spread, pearson_residuals
from lmmcli.analyses.context import Context
from lmmcli.analyses.notices.separation import separation_notices
from lmmcli.arrays import Array, diagonal, sum_of_known
from lmmcli.engine.laplace.after import steps_by_quadrature
from lmmcli.engine.laplace.fit import LaplaceFit, as_laplace
from lmmcli.errors import Notice, listing
from lmmcli.formula.terms import term_label
from lmmcli.inference.term_df import Containment
from lmmcli.models.fitted import Fitted

_FEW_DF = 30
_PLENTY_OF_GROUPS = 3 * _FEW_DF  # beyond the fixed columns: the count of df is then spared
_SETTLING = 30  # times the variance behind a single trial: groups that vary so much leave a row no say

# Overdispersion.
_FAR_MORE = 1.5  # Pearson's statistic over its df
_BEYOND_DOUBT = 1e-3  # the p of the check of the dispersion
# The roughness of Laplace's approximation.
_ROUGH_COEFFICIENT = 0.25  # standard errors
_ROUGH_SD = 0.05
_TRIAL_POINTS = {1: 9, 2: 5, 3: 3}  # by the number of random columns
_ADVISED_POINTS = {1: 25, 2: 11, 3: 7}

_Found = Iterator[tuple[MemberIndex, Notice]]


def family_notices(context: Context) -> list[list[Notice]]:
    """Return those of each member."""
    fit = as_laplace(context.fitted.fit)
    shared = [*separation_notices(context, fit), *_one_level_for_each_row(context, fit), *_few_groups(context)]
    notices = [list(shared) for _ in context.members]
    for member, notice in itertools.chain(
        _at_limits(fit), _settled_by_groups(context, fit), _overdispersed(context, fit), _laplace_rough(context, fit)
    ):
        notices[member[0] if member else 0].append(notice)
    return notices


def _members(flags: Array) -> Iterator[MemberIndex]:
    return map(tuple, np.argwhere(flags))


def _one_level_for_each_row(context: Context, fit: LaplaceFit) -> Iterator[Notice]:
    for effect in fit.model.effects:
        if effect.size == fit.model.n and not effect.kinship and not has_own_spread(fit) and len(effect.names) == 1:
            message = (
                f"Each level of {effect.describe()} has one row, and a single trial or rating cannot show how rows "
                "differ. That variance then rests on the shape of the link alone. Remove the term."
            )
            yield Notice("not_identifiable", message)


def _few_groups(context: Context) -> Iterator[Notice]:
    model = context.fitted.model
    if context.settings.ddf != "asymptotic" or not (model.effects or context.candidate.distribution.has_parameters):
        return
    fewest = min((len(effect.levels) for effect in model.effects), default=model.n)
    if fewest > model.p + _PLENTY_OF_GROUPS:
        return
    if few := context.designs.once((_few_groups, context.candidate), partial(_terms_with_few_df, context)):
        cure = "Use `method: reml` with `ddf: satterthwaite`"
        if context.settings.quadrature > 1:
            cure = "Use `ddf: satterthwaite`"
        found = listing((f"{label} ({df} df)" for label, df in few.items()), 6)
        yield Notice(
            "few_groups",
            f"The design gives few degrees of freedom to {found}, so a z or chi-square test rejects too often. {cure}.",
        )


def _terms_with_few_df(context: Context) -> dict[str, int]:
    """Return the containment df of each term that has few.

    A term that varies within groups is tested against the family's own variance. Where that is known, it needs no df.
    """
    design = context.design
    counted = Containment.among_groups(context.fitted.units, widest=design.p + _PLENTY_OF_GROUPS)
    if context.candidate.distribution.built().sides and context.fitted.model.n < _PLENTY_OF_GROUPS:
        counted = Containment.counted(context.fitted.units)
    return {term_label(term): df for term, df in counted.items() if df < _FEW_DF and (term or not design.effects.terms)}


def _at_limits(fit: LaplaceFit) -> _Found:
    for side, where, design, _ in fit.data.predictors:
        if design is None and side.scale != "plain":
            for member in _members(fit.phi[..., where.start] == 0):
                message = f"The estimate of {side.meaning}, is at its limit, so the fit is that of {side.at_zero}."
                yield member, Notice("boundary", message if "," in side.meaning else message.replace(", is", " is"))


def _settled_by_groups(context: Context, fit: LaplaceFit) -> _Found:
    if context.candidate.distribution.response not in ("events", "categories"):
        return
    for position, (effect, part) in enumerate(zip(fit.model.effects, fit.model.G_parts)):
        variance = (part.matrix(fit.theta) * fit.mean_squares(position)).sum(axis=(-2, -1))
        for member in _members(variance > _SETTLING * fit.latent_variance):
            message = (
                f"The groups of {effect.describe()} all but settle the response, so their variance of "
                f"{variance[member]:,.1f} and every test are unreliable: p values can be far too small. Summarise "
                "each group in one row, and drop that term."
            )
            yield member, Notice("separation", message)


def _overdispersed(context: Context, fit: LaplaceFit) -> _Found:
    distribution = context.candidate.distribution
    if distribution.family not in ("poisson", "binomial") or not has_own_spread(fit):
        return
    pearson = pearson_residuals(fit)
    fitted_df = fit.model.p + np.vecdot(fit.point.curvature.leverages, fit.point.mode.w)
    ratio = sum_of_known(pearson**2) / np.maximum(np.count_nonzero(~np.isnan(pearson), axis=-1) - fitted_df, 1)
    if not (ratio > _FAR_MORE).any():
        return
    quantiles = context.shared(Quantiles)
    mean_square, p = quantiles.dispersion()
    for member in _members((ratio > _FAR_MORE) & (mean_square > 1) & (p < _BEYOND_DOUBT) & quantiles.can_test):
        message = (
            f"The response varies {ratio[member]:.1f} times as much as `family: {distribution.family}` allows, so "
            f"standard errors and p values are too small. {cure_for_dispersion(distribution)}"
        )
        yield member, Notice("overdispersed", message)


def _laplace_rough(context: Context, fit: LaplaceFit) -> _Found:
    blocks = fit.plan.blocks
    if fit.reml or fit.points > 1 or fit.plan.crossed or not blocks or len(blocks.z) > limits.QUADRATURE_COLUMNS:
        return
    L = context.design.coefficients[context.fitted.shown_coefficients]
    errors = context.fitted.own_tester.estimates(L).std_error
    before = _variances(context.fitted, fit.theta)

    def roughness(beta: Array, theta: Array) -> tuple[Array, Array]:
        """Return the largest move of a coefficient in standard errors, and of an SD as a share."""
        of_beta = np.nan_to_num(np.abs((beta - fit.beta) @ L.T) / errors).max(axis=-1, initial=0)
        ratios = np.sqrt(np.maximum(_variances(context.fitted, theta), 0) / np.where(before > 0, before, np.nan))
        return of_beta, np.nan_to_num(np.abs(ratios - 1)).max(axis=-1, initial=0)

    for beta, theta in steps_by_quadrature(fit, _TRIAL_POINTS[len(blocks.z)]):
        of_beta, of_sd = roughness(beta, theta)
        if (np.maximum(of_beta / _ROUGH_COEFFICIENT, of_sd / _ROUGH_SD) < 0.5).all():  # further steps change little
            break
    for member in _members((of_beta > _ROUGH_COEFFICIENT) | (of_sd > _ROUGH_SD)):
        message = (
            f"Laplace's approximation is rough here: quadrature would move an SD by about {of_sd[member]:.0%}, and a "
            f"coefficient by {of_beta[member]:.2f} standard errors. Add `quadrature: {_ADVISED_POINTS[len(blocks.z)]}`."
        )
        yield member, Notice("laplace_rough", message)


def _variances(fitted: Fitted, theta: Array) -> Array:
    """Return the variance of each random column, as the user wrote it."""
    pairs = zip(fitted.model.effects, fitted.model.G_parts)
    return np.concatenate([diagonal(effect.basis @ part.matrix(theta) @ effect.basis.T) for effect, part in pairs], -1)
