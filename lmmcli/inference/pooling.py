"""Tests that are pooled over m imputed copies of the data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.formula.terms import Term
from lmmcli.inference.tests import AnyTester, Estimates, FTest


def rubins_rules(copies: Sequence[Estimates]) -> Estimates:
    """Return Rubin's (1987) estimates and standard errors, with Barnard and Rubin's (1999) df."""
    m = len(copies)
    estimates = np.array([copy.estimate for copy in copies])
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean([copy.std_error**2 for copy in copies], axis=0) + between
    lost = between / total  # the share of the variance that is due to the gaps
    complete_df = np.mean([copy.df for copy in copies], axis=0)
    inverse_df = lost**2 / (m - 1) + _inverse_observed_df(complete_df, lost)
    with np.errstate(divide="ignore"):
        return Estimates(estimates.mean(axis=0), np.sqrt(total), 1 / inverse_df)


def _inverse_observed_df(complete_df: Array, lost: Array) -> Array:
    """Return (v + 3) / (v (v + 1) (1 - lost)), with v the complete-data df, in a form that allows an infinite v."""
    return (1 + 3 / complete_df) / ((complete_df + 1) * (1 - lost))


def _inverse_d1_df(h: int, m: int, increase: float) -> float:
    """Return one over Li, Raghunathan and Rubin's (1991) df.

    For one row the first form is Rubin's, as in the t test.
    """
    if increase == 0:
        return 0.0
    t = h * (m - 1)
    if t <= 4 or h == 1:
        return 1 / (t * (1 + 1 / h) * (1 + 1 / increase) ** 2 / 2)
    return 1 / (4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2)


class PooledTester:
    """Each L is on the first copy's basis. L times a copy's (p, p) translation is the same function on that copy's."""

    def __init__(self, testers: Sequence[AnyTester], translations: Sequence[Array]) -> None:
        self._testers = testers
        self._translations = translations
        self._copies = list(zip(testers, translations))

    def of_term(self, term: Term) -> Self:
        return self.of_terms([term])

    def of_terms(self, terms: Sequence[Term]) -> Self:
        return type(self)([tester.of_terms(terms) for tester in self._testers], self._translations)

    def by_design(self) -> "PooledTester | None":
        of_copies = [tester.by_design() for tester in self._testers]
        if not any(of_copies):
            return None
        return PooledTester([one or tester for one, tester in zip(of_copies, self._testers)], self._translations)

    @cached_property
    def _betas(self) -> Array:
        """The coefficients of each copy, (m, p)."""
        return np.array([A @ tester.beta for tester, A in self._copies])

    @cached_property
    def _within(self) -> Array:
        return np.mean([A @ tester.covariance @ A.T for tester, A in self._copies], axis=0)

    @cached_property
    def _between(self) -> Array:
        m = len(self._copies)
        centred = self._betas - self.beta
        return (1 + 1 / m) * centred.T @ centred / (m - 1)

    @property
    def beta(self) -> Array:
        return self._betas.mean(axis=0)

    @property
    def covariance(self) -> Array:
        return self._within + self._between

    def estimates(self, L: Array) -> Estimates:
        return rubins_rules([tester.estimates(L @ A) for tester, A in self._copies])

    def differences(self, L: Array, first: Array, second: Array) -> Estimates:
        return rubins_rules([tester.differences(L @ A, first, second) for tester, A in self._copies])

    def f_test(self, L: Array, rhs: Array | None = None) -> FTest:
        """Return the test of L beta = rhs by Li, Raghunathan and Rubin's (1991) D1.

        Their df assume complete data without end, so they are joined with those of the data as in the t test.
        """
        h = len(L)
        complete_df = np.array(np.mean([tester.f_test(L @ A, rhs).den_df for tester, A in self._copies]))
        if np.isnan(complete_df):
            return FTest(num_df=h)
        Q, R = np.linalg.qr(L.T)  # Q' is the same hypothesis, better conditioned
        deviation = np.linalg.solve(R.T, L @ self.beta - (0 if rhs is None else rhs))
        within = Q.T @ self._within @ Q
        increase = float(np.trace(np.linalg.solve(within, Q.T @ self._between @ Q))) / h
        f = float(deviation @ np.linalg.solve(within, deviation)) / (h * (1 + increase))
        lost = np.array(increase / (1 + increase))
        inverse_df = _inverse_d1_df(h, len(self._copies), increase) + float(_inverse_observed_df(complete_df, lost))
        if inverse_df == 0:
            return FTest(f, h, np.inf, float(special.chdtrc(h, h * f)), f)
        return FTest(f, h, 1 / inverse_df, float(special.fdtrc(h, 1 / inverse_df, f)), f)
