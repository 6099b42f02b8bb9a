"""The two choices behind a test, each with its plainest cases: a covariance matrix of beta, and a method for the df."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from lmmcli.arrays import Array
from lmmcli.inference.estimator import Estimator
from lmmcli.inference.functions import Functions, Rows


class Covariance(Protocol):
    """An estimate of the covariance matrix of beta."""

    @property
    def matrix(self) -> Array:
        """The (p, p) matrix that gives standard errors and Wald statistics."""

    @property
    def unadjusted(self) -> Array:
        """`matrix` before any adjustment for small samples, or `matrix` itself. The df refer to this one."""

    def satterthwaite_df(self, functions: Functions) -> Array:
        """The df of the scaled chi-square that has the mean and variance of each l `unadjusted` l', (m,)."""


class ModelBased:
    """Phi, which is right if the model's V is."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self.unadjusted = estimator.Phi

    @property
    def matrix(self) -> Array:
        return self.unadjusted

    def satterthwaite_df(self, functions: Functions) -> Array:
        """2 (l Phi l')^2 / (d' W d), where d_r = l J_r l' (Kuznetsova, Brockhoff and Christensen 2017)."""
        variance = functions.forms(self.unadjusted[None])[0]
        d = functions.forms(self.estimator.J)
        variance_of_variance = ((self.estimator.W @ d) * d).sum(axis=0)
        return 2 * variance**2 / variance_of_variance


class Denominator(NamedTuple):
    """`scale` times the Wald statistic over h is referred to the F distribution on h and `df` degrees of freedom."""

    df: float
    scale: float = 1.0


class DfMethod(ABC):
    """A method for the denominator degrees of freedom."""

    def __init__(self, estimator: Estimator, covariance: Covariance) -> None:
        self.estimator = estimator
        self.covariance = covariance

    @abstractmethod
    def for_t(self, functions: Functions) -> Array:
        """The df of each function's t test, (m,)."""

    @abstractmethod
    def for_f(self, rows: Rows) -> Denominator:
        """For the joint test of h rows, which `covariance.unadjusted` makes uncorrelated and of unit variance."""


class Residual(DfMethod):
    """n - p, as in least squares."""

    def for_t(self, functions: Functions) -> Array:
        return np.full(len(functions), float(self.estimator.n - self.estimator.p))

    def for_f(self, rows: Rows) -> Denominator:
        return Denominator(float(self.estimator.n - self.estimator.p))


class Asymptotic(DfMethod):
    """Infinite df: the normal and chi-square tests."""

    def for_t(self, functions: Functions) -> Array:
        return np.full(len(functions), np.inf)

    def for_f(self, rows: Rows) -> Denominator:
        return Denominator(np.inf)
