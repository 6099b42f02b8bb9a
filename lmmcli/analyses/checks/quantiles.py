"""Randomised quantile residuals (Dunn and Smyth 1996), and the checks of a family that rest on them.

If the model is right, they are independent and standard normal, whatever the family. Fitting makes them a little more
so than chance would, so each check flags less often than its level.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import special

from lmmcli.analyses.checks.check import Check, MemberIndex
from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, each, sum_of_known
from lmmcli.engine.laplace.after import eta_given_data
from lmmcli.engine.laplace.fit import LaplaceFit, as_laplace
from lmmcli.families.taylor import Taylor
from lmmcli.models.distribution import Distribution

_EXTREME = 1e-15  # the least probability in a tail that a distribution function resolves
_FEWEST_ROWS = 8
_ERROR_OF_SQUARES = 8  # a variance that is off by this times e moves a normal distribution function by at most e


class Quantiles:
    """For a cohort, each has a first axis for the members. Rows that separation settles, and gaps, are NaN."""

    def __init__(self, context: Context) -> None:
        self.fit = fit = as_laplace(context.fitted.fit)
        self._data = data = fit.data
        rng = np.random.default_rng(context.settings.seed)
        self._eta = eta_given_data(fit, rng)
        self.is_known = np.broadcast_to(True if data.settled is None else np.isnan(data.settled), data.y.shape)
        up_to = self._cdf(data.y)
        below = np.where(data.y > 0, self._cdf(np.maximum(data.y - 1, 0)), 0) if data.family.is_discrete else up_to
        if context.candidate.distribution.zeros:
            below = np.where(data.y == 0, 0, below)
        uniform = below + (up_to - below) * rng.random(data.y.shape[-1])
        self.uniform = np.where(self.is_known, np.clip(uniform, _EXTREME, 1 - _EXTREME), np.nan)
        self.normal = special.ndtri(self.uniform)
        self.n = np.count_nonzero(self.is_known, axis=-1)
        # With weights, a row stands for several, which the checks cannot take as independent.
        self.can_test = (self.n >= _FEWEST_ROWS + fit.model.p) & (context.frame.weights is None)

    @cached_property
    def _error(self) -> Array:
        """How far the approximations may move the distribution function of the residuals. Each check allows for it.

        It is the first term of Edgeworth's series, for the mean skewness of a row's eta given the data: once for the
        draw, and once for the fit.
        """
        point = self.fit.point
        skewness = np.abs(point.at_mode.derivative(3)) * np.abs(point.curvature.leverages) ** 1.5
        error: Array = 2 * skewness.mean(axis=-1) / (6 * math.sqrt(2 * math.pi))
        return error

    def _cdf(self, y: Array) -> Array:
        return self._data.family.cdf(y, self._data.trials, self._eta, self.fit.values)

    def dispersion(self) -> tuple[Array, Array]:
        """Return the mean square of the residuals, and its two-sided p. The lower tail allows for the fit."""
        squares = sum_of_known(self.normal**2)
        fewest_df = np.maximum(self.n - self.fit.model.p - self.fit.n_other_parameters, 1)
        factor = 1 + _ERROR_OF_SQUARES * self._error
        p = 2 * np.minimum(special.chdtrc(self.n, squares / factor), special.chdtr(fewest_df, squares * factor))
        return squares / self.n, np.minimum(p, 1)

    def zeros(self) -> tuple[Array, Array, Array]:
        """Return the numbers of zeros seen and expected, and the two-sided p of a binomial with the same moments."""
        chances = np.where(self.is_known, self._cdf(np.zeros(self._data.y.shape)), 0)
        seen = np.count_nonzero(self.is_known & (self._data.y == 0), axis=-1)
        expected = np.maximum(chances.sum(axis=-1), np.finfo(float).tiny ** 0.25)
        share = np.clip((chances**2).sum(axis=-1) / expected, expected / self.n, 1 - _EXTREME)
        allowance = self._error * np.minimum(expected, self.n - expected)
        tested = seen - np.clip(seen - expected, -allowance, allowance).round()
        size = np.maximum(expected / share, tested)
        share = expected / size
        at_least = np.where(tested > 0, special.betainc(np.maximum(tested, 1), size - tested + 1, share), 1)
        at_most = special.betainc(np.maximum(size - tested, _EXTREME), tested + 1, 1 - share)
        return seen, expected, np.minimum(2 * np.minimum(at_least, np.where(tested < size, at_most, 1)), 1)

    def uniformity(self) -> tuple[Array, Array]:
        """Return Kolmogorov and Smirnov's distance, and its p by the approximation of Stephens (1970)."""
        n = each(self.n)
        above = np.arange(1, self.uniform.shape[-1] + 1) / n - np.sort(self.uniform)
        distance = np.nan_to_num(np.maximum(above, 1 / n - above)).max(axis=-1)
        root = np.sqrt(self.n)
        return distance, special.kolmogorov((root + 0.12 + 0.11 / root) * np.maximum(distance - self._error, 0))


def expected_response(fit: LaplaceFit, eta: Array) -> Array:
    """Return each row's expected response at this eta, with its trials and its zeros. NaN for categories."""
    if fit.data.family.response == "categories":
        return np.full(eta.shape, np.nan)
    sides = {name: Taylor.constant(value) for name, value in fit.values.items()}
    expected: Array = fit.data.family.mean(Taylor.constant(eta), sides).value * fit.data.trials
    return expected


def pearson_residuals(fit: LaplaceFit) -> Array:
    """Return them at the modes. With zeros, the mean square of y is the family's own, times the ratio of the means."""
    data = fit.data
    expected = expected_response(fit, fit.eta)
    variance = data.family.variance(data.trials, fit.eta, fit.values)
    if "zeros" in fit.values:
        own = data.family.link.inverse(fit.eta)
        variance = expected / own * (variance + own**2) - expected**2
    residuals = (data.y - expected) / np.sqrt(variance)
    return residuals if data.settled is None else np.where(np.isnan(data.settled), residuals, np.nan)


def has_own_spread(fit: LaplaceFit) -> bool:
    """Return whether the rows can show a dispersion. Single trials and categories cannot."""
    response = fit.data.family.response
    return response != "categories" and not (response == "events" and np.all(fit.data.trials == 1))


def cure_for_dispersion(distribution: Distribution) -> str:
    wider = {"poisson": "negative-binomial", "binomial": "beta-binomial"}.get(distribution.family)
    if wider:
        return f"Use `family: {wider}`, or add a random term with a level for each row."
    return "Look for outliers or a missing term, or let the spread differ with `dispersion: ~ ...`."


def family_checks(context: Context) -> Iterator[Check]:
    quantiles = context.shared(Quantiles)
    fit, distribution = quantiles.fit, context.candidate.distribution

    def check(name: str, statistic: Array, p: Array, message: Callable[[MemberIndex], str]) -> Check:
        return Check(name, None, statistic, np.where(quantiles.can_test, p, np.nan), message)

    if has_own_spread(fit):
        ratio, p = quantiles.dispersion()

        def of_dispersion(member: MemberIndex) -> str:
            if ratio[member] > 1:
                return f"The rows vary more than the family allows. {cure_for_dispersion(distribution)}"
            return (
                "The rows vary less than the family expects, so tests are conservative. Look for a bound or a rounding."
            )

        yield check("dispersion", ratio, p, of_dispersion)
    if has_own_spread(fit) and fit.data.family.is_discrete and distribution.zeros != "hurdle":
        seen, expected, p = quantiles.zeros()

        def of_zeros(member: MemberIndex) -> str:
            cure = _cure_for_zeros(distribution, too_many=np.asarray(seen)[member] > expected[member])
            return (
                f"There are {np.asarray(seen)[member]:,} zeros, where the model expects {expected[member]:,.1f}. {cure}"
            )

        yield check("zeros", seen / expected, p, of_zeros)
    message = (
        "The residuals do not follow the family. See the plot `quantile_qq`, and `compare` another family or link."
    )
    yield check("uniformity", *quantiles.uniformity(), lambda member: message)


def _cure_for_zeros(distribution: Distribution, too_many: bool) -> str:
    if distribution.response == "events":
        return (
            "Use `family: beta-binomial`."
            if too_many and distribution.family == "binomial"
            else "Look for a missing term."
        )
    if not too_many:
        return "Try `zeros: {model: hurdle}`."
    if distribution.zeros:
        return "Let their share depend on more terms, under `zeros.formula`."
    wider = "`family: negative-binomial`, or " if distribution.family == "poisson" else ""
    return f"Try {wider}`zeros: {{model: inflated}}`."
