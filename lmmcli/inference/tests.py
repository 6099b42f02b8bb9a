"""t and F tests of L beta = rhs, with any covariance matrix of beta and any method for the df."""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from lmmcli.arrays import Array, apply, each, plain
from lmmcli.engine import Fit
from lmmcli.errors import Notice
from lmmcli.formula.terms import Term
from lmmcli.inference.estimator import Estimator
from lmmcli.inference.estimator import Information as Information
from lmmcli.inference.functions import Differences, Functions, Rows, moves_along, values_of, variances_of
from lmmcli.inference.methods import Covariance, DfMethod, ModelBased
from lmmcli.inference.registry import COVARIANCES, DF_METHODS, SANDWICHES
from lmmcli.inference.satterthwaite import Satterthwaite
from lmmcli.inference.units import Units
from lmmcli.linalg import cholesky, is_positive_definite, singular_values, triangular_inverse

if TYPE_CHECKING:
    Ddf = str
    StandardErrors = str
else:
    Ddf = Literal[tuple(DF_METHODS)]
    StandardErrors = Literal[("model", *SANDWICHES)]
Alternative = Literal["two-sided", "less", "greater"]

_LARGEST_T_DF = 1e10  # stands in for infinite df in the t distribution
_DRIFT = 1e-6  # a result is arbitrary if a direction that the data do not identify moves it by this share of its size


def sides(alternative: Alternative) -> int:
    return 2 if alternative == "two-sided" else 1


def extremity(t: Array, alternative: Alternative) -> Array:
    """Return how far t lies in the direction of the alternative."""
    if alternative == "two-sided":
        return np.abs(t)
    return -t if alternative == "less" else t


def t_tail(t: Array, df: Array) -> Array:
    """Return P(T > t)."""
    return special.stdtr(np.minimum(df, _LARGEST_T_DF), -t)


def t_quantile(tail: float, df: Array) -> Array:
    """Return the t at which P(T > t) is `tail`."""
    return -special.stdtrit(np.minimum(df, _LARGEST_T_DF), tail)


class Estimates(NamedTuple):
    """NaN where there is none; `df` is infinite for the asymptotic test."""

    estimate: Array
    std_error: Array
    df: Array

    def only(self, valid: Array) -> "Estimates":
        return Estimates(*(np.where(valid, column, np.nan) for column in self))

    def limits(self, critical: Array, alternative: Alternative) -> tuple[Array, Array]:
        """Return the lower and upper limits at this critical t. An open limit is NaN."""
        half_width = critical * self.std_error
        lower = self.estimate - half_width
        upper = self.estimate + half_width
        if alternative == "less":
            lower = np.full_like(lower, np.nan)
        if alternative == "greater":
            upper = np.full_like(upper, np.nan)
        return lower, upper

    def columns(self, confidence: float, alternative: Alternative = "two-sided", margin: float = 0) -> dict[str, Array]:
        """Return the columns estimate, std_error, df, t, p, lower and upper."""
        t = (self.estimate - margin) / self.std_error
        p = sides(alternative) * t_tail(extremity(t, alternative), self.df)
        critical = t_quantile((1 - confidence) / sides(alternative), self.df)
        lower, upper = self.limits(critical, alternative)
        return {**self._asdict(), "t": t, "p": p, "lower": lower, "upper": upper}


class FTest(NamedTuple):
    """For a cohort, each number but `num_df` is an array."""

    f: float = np.nan
    num_df: int | None = None
    den_df: float = np.nan
    p: float = np.nan
    unscaled: float = np.nan  # f before Kenward-Roger's scale factor


class AnyTester(Protocol):
    """The tests of one fit, or those pooled over several. `Tester` describes the methods."""

    @property
    def beta(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...

    def of_term(self, term: Term) -> Self: ...

    def of_terms(self, terms: Sequence[Term]) -> Self: ...

    def by_design(self) -> "AnyTester | None": ...

    def estimates(self, L: Array) -> Estimates: ...

    def differences(self, L: Array, first: Array, second: Array) -> Estimates: ...

    def f_test(self, L: Array, rhs: Array | None = None) -> FTest: ...


class Tester:
    """The tests on one fit. Each L is on the design's orthonormal basis, (..., rows, p)."""

    def __init__(
        self,
        fit: Fit,
        ddf: Ddf,
        information: Information = "auto",
        standard_errors: StandardErrors = "model",
        units: Units | None = None,
    ) -> None:
        """Choose the covariance matrix and the method of df.

        A sandwich needs `units`, and so do the df that go by terms.
        """
        entry = DF_METHODS[ddf]
        self._estimator = Estimator(fit, information if entry.reads_information else "observed", units)
        covariance = entry.covariance if standard_errors == "model" or not fit.model.p else standard_errors
        self._is_sandwich = covariance in SANDWICHES
        self._covariance: Covariance = COVARIANCES[covariance](self._estimator)
        self._df: DfMethod = entry.method(self._estimator, self._covariance)

    def by_design(self) -> "Tester | None":
        """Return the same tests with each variance of zero still counted as unknown, so that their df are the design's.

        None if that changes nothing.
        """
        if not self._df.reads_W or self._is_sandwich or not self._estimator.takes_a_zero_as_known:
            return None
        tester = copy(self)
        tester._estimator = self._estimator.with_expected_information()
        tester._covariance = ModelBased(tester._estimator)
        tester._df = Satterthwaite(tester._estimator, tester._covariance)
        return tester

    def of_term(self, term: Term) -> Self:
        """Return the tests of this fixed term's hypotheses, means and differences.

        Some methods give them all the term's df.
        """
        return self.of_terms([term])

    def of_terms(self, terms: Sequence[Term]) -> Self:
        """Return the tests as `of_term` does, but with a term for each row of L."""
        if not self._df.by_term:
            return self
        tester = copy(self)
        tester._df = self._df.of_terms(terms)
        return tester

    def notices(self) -> list[Notice]:
        return self._covariance.notices()

    @property
    def beta(self) -> Array:
        return self._estimator.beta

    @property
    def W(self) -> Array:
        """The covariance matrix of theta that these tests use."""
        return self._estimator.W

    @property
    def covariance(self) -> Array:
        """The covariance matrix of beta that gives the standard errors."""
        return self._covariance.matrix

    def estimates(self, L: Array) -> Estimates:
        return self._estimates(Rows(L))

    def differences(self, L: Array, first: Array, second: Array) -> Estimates:
        """Return the estimates of L[first] - L[second]."""
        return self._estimates(Differences(L, first, second))

    def _estimates(self, functions: Functions) -> Estimates:
        estimator = self._estimator
        estimate = values_of(functions, estimator.beta)
        variance = variances_of(functions, self.covariance)
        variance[~((variance > 0) & self._covariance.covers(functions))] = np.nan
        if not estimator.identified:
            beta_drift, Phi_drift = estimator.drifts
            model_variance = variances_of(functions, estimator.Phi)
            variance_drift = np.abs(functions.forms(Phi_drift)).max(axis=0)
            variance[variance_drift > _DRIFT * model_variance] = np.nan
            estimate_drift = np.abs(functions.times(beta_drift)).max(axis=1)
            estimate[estimate_drift**2 > _DRIFT**2 * model_variance] = np.nan
        if len(estimator.endless):
            is_endless = moves_along(functions, estimator.endless)
            estimate[is_endless] = variance[is_endless] = np.nan
        df = np.where(np.isnan(variance), np.nan, self._df.for_t(functions))
        return Estimates(estimate, np.sqrt(variance), df)

    def f_test(self, L: Array, rhs: Array | None = None) -> FTest:
        """Return the test of L beta = rhs, for an L with independent rows.

        Where there is none, only `num_df` is given.
        """
        h = L.shape[-2]
        if h == 0:
            return FTest(num_df=0)
        if len(self._estimator.endless) and moves_along(Rows(L), self._estimator.endless).any():
            return FTest(num_df=h)
        L, deviation = self._standardise(L, rhs)
        if self._is_arbitrary(L) or not self._covariance.covers_jointly(L):
            return FTest(num_df=h)
        df, scale = self._df.for_f(Rows(L))
        exists = np.greater(df, 0) & np.greater(scale, 0)
        if self.covariance is not self._covariance.unadjusted:
            adjusted = L @ self.covariance @ L.mT
            exists = exists & is_positive_definite(adjusted)
            adjusted_root = cholesky(np.where(each(exists, 2), adjusted, np.eye(h)))
            deviation = apply(triangular_inverse(adjusted_root, lower=True), deviation)
        unscaled = np.where(exists, np.vecdot(deviation, deviation) / h, np.nan)
        df = np.where(np.isnan(unscaled), np.nan, df)
        f = scale * unscaled
        p = np.where(df == np.inf, special.chdtrc(h, h * f), special.fdtrc(h, df, f))
        return FTest(plain(f), h, plain(df), plain(p), plain(unscaled))

    def _standardise(self, L: Array, rhs: Array | None) -> tuple[Array, Array]:
        """Return the same hypothesis in rows that are uncorrelated and of unit variance, and their L beta - rhs.

        They are the eigenvectors of L C L', with C the unadjusted covariance. The singular values of L C^1/2 give
        them without squaring the condition number.
        """
        root, inverse_root = self._covariance.roots
        rotation, std_errors, directions = singular_values(L @ root)
        standard = directions @ inverse_root
        # The first coefficient holds the response's level, which may dwarf all else. So a zero there must stay exact.
        if not L[..., 0].any():
            standard[..., 0] = 0
        deviation = apply(standard, self._estimator.beta)
        if rhs is not None:
            deviation -= apply(rotation.mT, rhs) / std_errors
        return standard, deviation

    def _is_arbitrary(self, standard: Array) -> bool:
        """Return whether the covariance of these standardised rows depends on unidentified parameters."""
        if self._estimator.identified:
            return False
        _, Phi_drift = self._estimator.drifts
        return bool(np.abs(standard @ Phi_drift @ standard.T).max() > _DRIFT)
