"""The warnings that the estimates of theta call for."""

from itertools import compress

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine.fit import MixedFit, is_identified
from lmmcli.errors import Notice, listing, plural
from lmmcli.models.fitted import Fitted
from lmmcli.models.parameters import at_edge_of_invertibility, in_user_terms, labels

_CLEARLY_POSITIVE = 1e-6  # of the largest variance: a lone residual variance above this is not on its bound


def splits_variance_arbitrarily(fitted: Fitted) -> bool:
    """Whether the data leave open how V divides into G and R, so that predictions and residuals are arbitrary."""
    if is_identified(fitted.fit):
        return False
    fit = fitted.mixed
    arbitrary = fit.is_arbitrary(np.eye(fit.space.size))
    return bool((arbitrary & (fit.space.in_G | fit.space.is_variance)).any())


def structural_notices(fitted: Fitted) -> list[Notice]:
    """Return those that the model calls for, whatever its estimates."""
    model = fitted.model
    of_effects = dict.fromkeys(notice for effect in model.effects for notice in effect.notices)
    return [*model.residual.notices, *_fixed_and_random(fitted), *of_effects]


def covariance_notices(fitted: Fitted) -> list[Notice]:
    fit = fitted.fit
    if not isinstance(fit, MixedFit):
        return []
    notices = structural_notices(fitted)
    arbitrary = np.zeros(fit.space.size, bool)
    if fit.n_unidentified:
        _, jacobian = in_user_terms(fit.model, fit.theta, fitted.weight_unit)
        arbitrary = fit.is_arbitrary(jacobian)
        notices.append(_undetermined(fitted, arbitrary))
    for effect, rank, part in zip(fit.model.effects, fit.ranks, fit.model.G_parts):
        if rank < effect.full_rank and not arbitrary[part.where].any():
            notices.append(Notice("singular_fit", _singular(effect, rank, part.matrix(fit.theta))))
    return notices + _on_boundary(fitted, arbitrary)


def singular_notices(cohort: Fitted, member: int) -> list[Notice]:
    fit = cohort.mixed
    return [
        Notice("singular_fit", _singular(effect, int(rank), part.matrix(fit.theta[member])))
        for effect, ranks, part in zip(fit.model.effects, fit.ranks, fit.model.G_parts)
        if (rank := np.asarray(ranks)[member]) < effect.full_rank
    ]


def _fixed_and_random(fitted: Fitted) -> list[Notice]:
    fixed = [set(term) for term in fitted.candidate.formula.fixed.terms]
    notices = []
    for effect in fitted.model.effects:
        if effect.term.effects.intercept and set(effect.term.group) in fixed:
            message = (
                f"'{effect.group}' is both a fixed factor and the group of {effect.describe()}. The fixed effects take "
                "up all differences between its levels, so none is left for a variance. Keep one of the two: fixed to "
                "compare these levels, random to generalise beyond them."
            )
            notices.append(Notice("not_identifiable", message))
    return notices


def _undetermined(fitted: Fitted, arbitrary: Array) -> Notice:
    message = (
        f"The data cannot determine these parameters: {listing(compress(labels(fitted.model), arbitrary), 8)}. "
        f"They, and every result that depends on them, are left empty. {_cure(fitted, arbitrary)}"
    )
    return Notice("not_identifiable", message)


def _cure(fitted: Fitted, arbitrary: Array) -> str:
    model = fitted.model
    in_G = arbitrary[model.space.in_G].any()
    in_R = arbitrary[~model.space.in_G].any()
    if model.size > model.n - model.p:
        return f"There are more parameters ({model.p + model.size:,}) than rows ({model.n:,}); simplify the model."
    if fitted.is_separated:
        return "Separation leaves too few rows that could tell of them."
    if in_G and in_R:
        return "A random term and the residual describe the same variation; drop that term, or simplify one of the two."
    if in_G and np.isnan(fitted.tester.estimates(fitted.design.coefficients).std_error).any():
        return (
            "The fixed effects take up all differences between that term's groups, as when each treatment has one "
            "group only. Those differences then have no valid test; dropping the random term would give a false one."
        )
    if in_G:
        return "Drop the random term or slope that repeats another term, or that does not vary within its groups."
    if arbitrary[model.space.is_variance].any():
        return "A group or time has too few rows for a variance of its own; merge it with another, or filter it out."
    return "No subject has both of the times involved; a pattern such as ar1 or cs does not need them."


def _singular(effect: RandomEffect, rank: int, G: Array) -> str:
    term, names = effect.describe(), effect.names
    if rank == 0:
        subject = f"variance of {term} is" if len(names) == 1 else f"variances of {term} are"
        return (
            f"The {subject} estimated as zero, so the fit is the same as without that term: its groups differ no "
            "more than chance would make them."
        )
    if effect.term.shape.name not in ("us", "diag"):
        return (
            f"The covariance matrix of {term} has rank {rank}, below the {effect.full_rank} that its structure allows. "
            "The data support a simpler structure."
        )
    if effect.structure.diagonal:
        zero = [names[i] for i in sorted(np.argsort(G.diagonal())[: len(names) - rank])]
        return f"In {term}, the variance of {listing(zero)} is estimated as zero, so the fit is the same as without it."
    return (
        f"The covariance matrix of {term} is singular: its {len(names)} effects vary in only "
        f"{plural(rank, 'direction')}, so some are perfectly correlated. The data "
        "support a simpler term: drop a slope, or write || for | (with `coding: sum`, if a slope is a factor)."
    )


def _on_boundary(fitted: Fitted, arbitrary: Array) -> list[Notice]:
    """Return the warnings about the bounds that do not show in the rank of a G."""
    fit = fitted.mixed
    space = fit.space
    is_plain = fit.model.residual.n_parameters <= 1 and space.linear
    if is_plain and (not space.R_parts or fit.yardstick > _CLEARLY_POSITIVE * fit.theta.max()):
        return []  # the commonest fit is spared the look at its boundary
    stuck = ((fit.at_bound & ~fit.dormant) | at_edge_of_invertibility(fit)) & ~arbitrary
    for rank, effect, part in zip(fit.ranks, fit.model.effects, space.G_parts):
        if part.structure.linear or rank < effect.full_rank:
            stuck[part.where] = False
    endless = stuck & fit.endless_ranges
    stuck &= ~endless
    at_zero = stuck & (space.lower == 0) & ((space.degree > 0) | (fit.theta < 0.5))
    names = labels(fit.model)
    notices = []
    if endless.any():
        formula, pattern, _ = fitted.candidate
        in_formula = {name for variable in formula.fixed.variables() for name in variable.names}
        has_trend = in_formula.issuperset(column.name for column in pattern.columns() if column.role == "coordinate")
        trend = (
            "Let the formula's trend in the coordinates bend more"
            if has_trend
            else "Add the coordinates to the formula"
        )
        message = (
            f"The likelihood keeps rising as {listing(compress(names, endless))} grows far beyond the longest "
            "distance, so the data show a trend and no range. Differences are sound, but that range, its variance and "
            f"the standard errors of means are arbitrary. {trend}, or `hold` the range."
        )
        notices.append(Notice("boundary", message))
    if at_zero.any():
        message = f"Estimated as zero, the lowest value allowed: {listing(compress(names, at_zero))}."
        notices.append(Notice("boundary", f"{message} Tests take that as known."))
    if (stuck & ~at_zero).any():
        message = f"Estimated at the end of its range: {listing(compress(names, stuck & ~at_zero))}."
        notices.append(
            Notice("boundary", f"{message} Tests take that as known, but a simpler pattern may fit as well.")
        )
    if any(not space.in_G[wall.where.start] for wall in fit.singular_walls):
        message = (
            "A residual correlation matrix is estimated as singular, and other terms account for the rest of the "
            "variation. Tests take that as known, but a simpler pattern may fit as well."
        )
        notices.append(Notice("boundary", message))
    return notices
