"""Tests of functions of beta and of the other parameters together, which the delta method gives."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.engine.fit import MixedFit
from lmmcli.formula.terms import Term
from lmmcli.inference.functions import Differences, Functions, Rows, moves_along, values_of, variances_of
from lmmcli.inference.tests import Estimates, FTest, Tester
from lmmcli.linalg import FLAT, count_flat, independent_columns


class JointTester:
    """Each L has a column for each of beta and then of `MixedFit.others`. The df are those of its part in beta."""

    def __init__(self, tester: Tester, fit: MixedFit) -> None:
        self._tester = tester
        self._p = fit.model.p
        self._endless = fit.endless
        self._fit = fit
        self.beta = np.concatenate([tester.beta, fit.others])
        cross, of_others = fit.cross_covariance, fit.covariance_of_others()
        self.covariance = np.block([[tester.covariance, cross], [cross.T, of_others]])

    def of_term(self, term: Term) -> Self:
        return self.of_terms([term])

    def of_terms(self, terms: Sequence[Term]) -> Self:
        joint = copy(self)
        joint._tester = self._tester.of_terms(terms)
        return joint

    def by_design(self) -> "JointTester | None":
        tester = self._tester.by_design()
        if tester is None:
            return None
        joint = copy(self)
        joint._tester = tester
        return joint

    def estimates(self, L: Array) -> Estimates:
        in_beta = L[:, : self._p]
        return self._estimates(Rows(L), self._tester.estimates(in_beta), np.count_nonzero(in_beta, axis=1) > 0)

    def differences(self, L: Array, first: Array, second: Array) -> Estimates:
        of_beta = self._tester.differences(L[:, : self._p], first, second)
        return self._estimates(Differences(L, first, second), of_beta, np.ones(len(first), bool))

    def _estimates(self, functions: Functions, of_beta: Estimates, has_beta: Array) -> Estimates:
        variance = variances_of(functions, self.covariance)
        is_endless = moves_along(functions, self._endless)
        has_error = (variance > 0) & ~is_endless & ~(has_beta & np.isnan(of_beta.std_error))
        if self._fit.n_unidentified:
            of_theta = np.eye(len(self.beta))[:, self._p : self._p + self._fit.space.size]
            is_endless |= self._fit.is_arbitrary(functions.times(of_theta))
        estimates = Estimates(
            values_of(functions, self.beta),
            np.sqrt(np.where(has_error, variance, np.nan)),
            np.where(has_error, np.where(has_beta, of_beta.df, np.inf), np.nan),
        )
        return estimates.only(~is_endless)

    def f_test(self, L: Array, rhs: Array | None = None) -> FTest:
        h = len(L)
        in_beta = L[:, : self._p]
        df = self._tester.f_test(in_beta[independent_columns(in_beta.T)]).den_df
        covariance = L @ self.covariance @ L.T
        if np.isnan(df) or moves_along(Rows(L), self._endless).any() or count_flat(covariance, FLAT):
            return FTest(num_df=h)
        deviation = L @ self.beta - (0 if rhs is None else rhs)
        f = float(deviation @ np.linalg.solve(covariance, deviation)) / h
        p = special.chdtrc(h, h * f) if df == np.inf else special.fdtrc(h, df, f)
        return FTest(f, h, df, float(p), f)
