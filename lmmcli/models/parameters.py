"""theta in the user's terms: names, units and the warnings that its estimates call for."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.model import Model
from lmmcli.errors import Notice, listing
from lmmcli.models.fitted import Fitted


class Label(NamedTuple):
    group: str
    stratum: str | None
    term: str | None
    term2: str | None
    kind: str
    n_levels: int | None

    def __str__(self) -> str:
        terms = ", ".join(term for term in (self.term, self.term2) if term)
        return f"{self.group} {self.kind}" + f" ({terms})" * bool(terms) + f" in {self.stratum}" * bool(self.stratum)


def labels(model: Model) -> list[Label]:
    """G has variances and covariances; R has variances and correlations."""
    result = []
    for effect in model.effects:
        result += [
            Label(effect.group, effect.stratum, term, term2, "covariance" if term2 else kind, len(effect.levels))
            for kind, term, term2 in effect.structure.parameters
        ]
    for stratum, structure in model.residual.strata:
        result += [Label("Residual", stratum, term, term2, kind, None) for kind, term, term2 in structure.parameters]
    return result


def rescaled(
    model: Model, theta: Array, weight_unit: float, G_correlations: bool, R_correlations: bool
) -> tuple[Array, Array]:
    """theta for the user's columns and weights, and the Jacobian. The flags turn covariances into correlations."""
    values, jacobian = np.empty(len(theta)), np.zeros((len(theta), len(theta)))
    maps = [effect.user_jacobian() for effect in model.effects] + [
        np.diag(weight_unit**s.scales) for s, _ in model.R_parts
    ]
    for i, ((structure, where), linear) in enumerate(zip(model.parts, maps)):
        values[where] = linear @ theta[where]
        wanted = G_correlations if i < len(model.effects) else R_correlations or not structure.linear
        if wanted and structure.n_parameters > structure.n_variances:
            values[where], outer = structure.reported(values[where])
            linear = outer @ linear
        jacobian[where, where] = linear
    return values, jacobian


def splits_variance_arbitrarily(fitted: Fitted) -> bool:
    """Whether the data leave open how V divides into G and R, so that predictions and residuals are arbitrary."""
    fit, model = fitted.fit, fitted.model
    if not fit.n_unidentified:
        return False
    arbitrary = fit.is_arbitrary(np.eye(model.size))
    return bool(arbitrary[: model.first_R].any() or arbitrary[model.R_variances].any())


def covariance_notices(fitted: Fitted) -> list[Notice]:
    fit, model, notices = fitted.fit, fitted.model, []
    fixed = [set(term) for term in fitted.candidate.formula.fixed.terms]
    twice = [e for e in model.effects if e.term.effects.intercept and any(set(e.term.group) == term for term in fixed)]
    for effect in twice:
        message = (
            f"'{effect.group}' is both a fixed factor and the group of {effect.describe()}. The fixed effects take up "
            "all differences between its levels, so none is left for a variance. Keep one of the two: fixed to "
            "compare these levels, random to generalise beyond them."
        )
        notices.append(Notice("not_identifiable", message))
    arbitrary = np.zeros(model.size, bool)
    if fit.n_unidentified:
        arbitrary = fit.is_arbitrary(rescaled(model, fit.theta, fitted.weight_unit, False, True)[1])
        message = (
            f"The data cannot determine these parameters: {listing(compress(labels(model), arbitrary), 8)}. "
            f"They, and every result that depends on them, are left empty. {_cure(model, arbitrary)}"
        )
        notices.append(Notice("not_identifiable", message))
    for effect, rank, (structure, where) in zip(model.effects, fit.ranks, model.G_parts):
        if rank < structure.size and not arbitrary[where].any():
            notices.append(
                Notice(
                    "singular_fit",
                    _singular(
                        effect.describe(),
                        effect.names,
                        rank,
                        effect.user_matrix(fit.theta[where]),
                        effect.term.diagonal,
                    ),
                )
            )
    if model.residual.n_parameters > 1 or not fit.theta[-1] > 1e-6 * fit.theta.max():
        stuck = fit.at_bound & ~arbitrary
        if names := list(compress(labels(model)[model.first_R :], stuck[model.first_R :])):
            message = f"Estimated as zero, the lowest value allowed: {listing(names)}. Tests take that as known."
            notices.append(Notice("boundary", message))
    return notices


def _cure(model: Model, arbitrary: Array) -> str:
    in_G, in_R = arbitrary[: model.first_R].any(), arbitrary[model.first_R :].any()
    if model.size > model.n - model.p:
        return f"There are more parameters ({model.p + model.size:,}) than rows ({model.n:,}); simplify the model."
    if in_G and in_R:
        return "A random term and the residual describe the same variation; drop that term, or simplify one of the two."
    if in_G:
        return "Drop the random term or slope that repeats another term, or that does not vary within its groups."
    if arbitrary[model.R_variances].any():
        return "A group or time has too few rows for a variance of its own; merge it with another, or filter it out."
    return "No subject has both of the times involved; a pattern such as ar1 or cs does not need them."


def _singular(term: str, names: list[str], rank: int, G: Array, diagonal: bool) -> str:
    if rank == 0:
        which = "variance of" if len(names) == 1 else "variances of"
        return (
            f"The {which} {term} {'is' if len(names) == 1 else 'are'} estimated as zero, so the fit is the same as "
            "without that term: its groups differ no more than chance would make them. The tests remain usable."
        )
    if diagonal:
        zero = [names[i] for i in sorted(np.argsort(G.diagonal())[: len(names) - rank])]
        return f"In {term}, the variance of {listing(zero)} is estimated as zero, so the fit is the same as without it."
    return (
        f"The covariance matrix of {term} is singular: its {len(names)} effects vary in only {rank} "
        f"direction{'s' * (rank > 1)}, so some are perfectly correlated. The tests remain usable, but the data "
        "support a simpler term: drop a slope, or write || for |."
    )
