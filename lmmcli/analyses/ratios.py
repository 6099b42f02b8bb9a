"""Likelihood ratio tests."""

import math
from typing import NamedTuple

from scipy import special

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array
from lmmcli.errors import FitError
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import kind_of

SAME_LIKELIHOOD = 1e-7  # a difference in -2l that is within the precision of the search
_POORER_OPTIMUM = 1e-3  # if a smaller model gains more than this in -2l, imprecision does not explain it


class RatioTest(NamedTuple):
    chi_sq: float
    df: int
    p: float


def likelihood_ratio(context: Context, larger: Fitted, smaller: Fitted) -> RatioTest:
    chi_sq = smaller.minus2loglik - larger.minus2loglik
    df = larger.n_parameters - smaller.n_parameters
    return ratio_test(context, chi_sq, df, f"~ {smaller.candidate.formula.code()}")


def ratio_test(context: Context, chi_sq: float, df: int, smaller_model: str) -> RatioTest:
    if chi_sq < -_POORER_OPTIMUM:
        is_global = context.settings.optimizer == "differential-evolution"
        cure = "Try another `seed`." if is_global else "Try `optimizer: differential-evolution`."
        if not context.candidate.distribution.is_gaussian:
            cure = "Prefer the smaller model."
        context.warn(
            "test_undefined",
            f"The smaller model {smaller_model} fits better than the one that contains it, "
            "so that one is not at its best optimum, and their test is left empty. " + cure,
        )
        return RatioTest(math.nan, df, math.nan)
    if chi_sq <= SAME_LIKELIHOOD:
        chi_sq = 0.0
    p = float(special.chdtrc(df, chi_sq)) if df > 0 else math.nan
    return RatioTest(chi_sq, df, p)


def ratio_test_of(context: Context, fitted: Fitted, L: Array, what: str) -> RatioTest:
    """Return the test of L beta = 0, from ML fits with and without that. `what` names the hypothesis."""
    try:
        full = context.refit(fitted.candidate, reml=False, near=fitted)
        if full.design is not fitted.design:
            L = L @ fitted.design.T @ full.design.inverse
        restricted = kind_of(full).refitter(full.fit, full.model.restricted(L)).alone(full.y)
    except FitError as error:
        context.warn("refit_failed", f"There is no likelihood ratio test of {what}. {error}")
        return RatioTest(math.nan, len(L), math.nan)
    df = full.mixed.n_coefficients - restricted.n_coefficients
    return ratio_test(context, restricted.value - full.fit.value, df, f"without {what}")
