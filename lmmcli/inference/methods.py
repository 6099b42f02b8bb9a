"""The two choices behind a test, each with its plainest cases: a covariance matrix of beta, and a method for the df."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lmmcli.arrays import Array, each
from lmmcli.errors import Notice
from lmmcli.formula.terms import Term
from lmmcli.inference.estimator import Estimator
from lmmcli.inference.functions import Functions, Rows, variances_of
from lmmcli.linalg import cholesky, triangular_inverse


class Roots(NamedTuple):
    """A covariance matrix is `root` times its transpose."""

    root: Array
    inverse: Array

    @staticmethod
    def of(matrix: Array) -> "Roots":
        root = cholesky(matrix)
        return Roots(root, triangular_inverse(root, lower=True))


class Covariance(ABC):
    """An estimate of the covariance matrix of beta."""

    unadjusted: Array  # `matrix` before any adjustment for small samples. The df refer to this one

    @property
    def matrix(self) -> Array:
        """The (p, p) matrix that gives standard errors and Wald statistics."""
        return self.unadjusted

    @cached_property
    def roots(self) -> Roots:
        """The roots of `unadjusted`."""
        return Roots.of(self.unadjusted)

    @abstractmethod
    def satterthwaite_df(self, functions: Functions) -> Array:
        """Return the df of the scaled chi-square that has the mean and variance of each l `unadjusted` l', (m,)."""

    def covers(self, functions: Functions) -> Array | bool:
        """Return whether it gives each function a valid variance."""
        return True

    def covers_jointly(self, standard: Array) -> bool:
        """Return whether it gives a valid variance to all combinations of these rows.

        It makes the rows uncorrelated and of unit variance.
        """
        return True

    def notices(self) -> list[Notice]:
        return []


class ModelBased(Covariance):
    """Phi, which is right if the model's V is."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self.unadjusted = estimator.Phi

    def satterthwaite_df(self, functions: Functions) -> Array:
        """Return 2 (l Phi l')^2 / (d' W d), where d_r = l J_r l' (Kuznetsova, Brockhoff and Christensen 2017)."""
        variance = variances_of(functions, self.unadjusted)
        d = functions.forms(self.estimator.J)
        variance_of_variance = ((self.estimator.W @ d) * d).sum(axis=-2)
        return 2 * variance**2 / variance_of_variance


class Denominator(NamedTuple):
    """`scale` times the Wald statistic over h is referred to the F distribution on h and `df` degrees of freedom."""

    df: float | Array
    scale: float | Array = 1.0


class DfMethod(ABC):
    """A method for the denominator degrees of freedom."""

    by_term = False  # a function's df depend on the fixed term that it belongs to
    reads_W = False  # they depend on the covariance matrix of theta

    def __init__(self, estimator: Estimator, covariance: Covariance) -> None:
        self.estimator = estimator
        self.covariance = covariance

    def of_terms(self, terms: Sequence[Term]) -> Self:
        """Return the method for functions that belong to these terms: one for all, or one for each."""
        return self

    @abstractmethod
    def for_t(self, functions: Functions) -> Array:
        """Return the df of each function's t test, (m,)."""

    @abstractmethod
    def for_f(self, rows: Rows) -> Denominator:
        """Return the denominator of the joint test of h rows.

        `covariance.unadjusted` makes the rows uncorrelated and of unit variance.
        """


class Residual(DfMethod):
    """n - p, as in least squares."""

    def for_t(self, functions: Functions) -> Array:
        return each(self.estimator.n - self.estimator.p) * np.ones(len(functions))

    def for_f(self, rows: Rows) -> Denominator:
        return Denominator(1.0 * (self.estimator.n - self.estimator.p))


class Asymptotic(DfMethod):
    """Infinite df: the normal and chi-square tests."""

    def for_t(self, functions: Functions) -> Array:
        return np.full(len(functions), np.inf)

    def for_f(self, rows: Rows) -> Denominator:
        return Denominator(np.inf)
