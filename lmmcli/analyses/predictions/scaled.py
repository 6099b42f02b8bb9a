"""Predictions on the scale of the response, with errors by the delta method."""

from collections.abc import Sequence

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.expected import Expectation, Expected, Spread, require_finite_mean, spread_of_effects
from lmmcli.analyses.means.population import side_designs
from lmmcli.analyses.predictions.new_rows import NewRows
from lmmcli.arrays import Array, each
from lmmcli.engine.prediction import Target
from lmmcli.errors import SpecError
from lmmcli.inference.functions import Rows, moves_along
from lmmcli.inference.tests import Estimates


def require_population(outline: Outline) -> None:
    require_finite_mean(outline)
    if outline.candidate.residual.describe() != "independent" or (
        outline.frame.weights_name and outline.candidate.distribution.is_gaussian
    ):
        raise SpecError(
            "A new row's mean over the population needs one residual variance. Use `scale: response`.", "scale"
        )


def typical_predictions(context: Context, on_link: Estimates, L: Array) -> dict[str | None, Estimates]:
    return _with_errors(context, Expectation(context).typical(on_link.estimate), on_link, L)


def population_predictions(
    context: Context, on_link: Estimates, L: Array, rows: NewRows, targets: Sequence[Target]
) -> dict[str | None, Estimates]:
    fit = context.fitted.mixed
    variances, slopes = spread_of_effects(fit, targets, rows.size)
    in_R = ~fit.space.in_G
    spread = Spread(variances + fit.theta[in_R].sum(), slopes + in_R)
    expectation = Expectation(context, side_designs(context, rows.columns))
    return _with_errors(context, expectation.averaged(on_link.estimate, spread), on_link, L)


def _with_errors(context: Context, expected: Expected, on_link: Estimates, L: Array) -> dict[str | None, Estimates]:
    """Return the estimates for each category. The error on the link scale has any of the random effects in it."""
    p = L.shape[1]
    covariance = context.fitted.joint_tester.covariance
    with_others = L @ covariance[:p, p:]
    found: dict[str | None, Estimates] = {}
    for category, values, in_eta, in_others in zip(context.designs.outcomes.rows_of_a_mean, *expected):
        variances = (in_eta * on_link.std_error) ** 2
        variances += np.vecdot(2 * each(in_eta) * with_others + in_others @ covariance[p:, p:], in_others)
        is_endless = moves_along(Rows(np.hstack([each(in_eta) * L, in_others])), context.fitted.mixed.endless)
        found[category] = Estimates(values, np.sqrt(variances), on_link.df).only(~is_endless)
    return found
