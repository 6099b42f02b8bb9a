"""Covariances that come from a few common factors: L L', with or without a specific variance for each row."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import NOT_NEGATIVE, Parameter
from lmmcli.covariance.pattern import Layout, Pattern
from lmmcli.covariance.structure import Structure

_FIRST_LOADING = 0.7  # at the start, so that the first factor has half of a unit variance
_LATER_LOADING = 0.3


class ReducedRank(Structure):
    """L L', for loadings L with `rank` columns. L is zero above its diagonal, since any rotation of it would do."""

    def __init__(self, layout: Layout) -> None:
        self.size = len(layout.labels)
        self._keeps_signs = layout.holdable
        self.parameters = []
        self._places = np.full((layout.rank, self.size), -1)  # of each loading in theta
        for factor in range(layout.rank):
            for row in range(factor, self.size):
                self._places[factor, row] = len(self.parameters)
                wave = np.cos(2.0 * factor * (row - factor))  # so that the factors start far from dependent
                start = _LATER_LOADING * wave if factor else _FIRST_LOADING
                loading = Parameter("loading", layout.labels[row], f"factor {factor + 1}", start, units=(row,))
                self.parameters.append(loading)

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        total = theta.constant(np.zeros(len(a)))
        for places in self._places:
            loadings = theta[places] * (places >= 0)
            total += loadings[a] * loadings[b]
        return total

    def loadings(self, theta: Array) -> Array:
        """Return L, (rows, factors)."""
        return (theta[self._places] * (self._places >= 0)).T

    def report(self, theta: Array) -> tuple[Array, Array]:
        """Return the reported values and their Jacobian.

        The sign of a factor means nothing, so each is turned to make its loadings add up to more than zero.
        """
        signs = np.ones(len(theta))
        for places in self._places:
            factor = places[places >= 0]
            if theta[factor].sum() < 0 and not self._keeps_signs:
                signs[factor] = -1
        return theta * signs, np.diag(signs)


class FactorAnalytic(Pattern):
    """L L' + diag(psi). The matrix can stay regular where a specific variance psi is zero, so each may reach that."""

    name = "factor-analytic"
    needs_order = False
    heterogeneous_by_default = True
    has_rank = True
    is_correlation = False
    grows_with_times = True

    def describe_parameters(self) -> list[Parameter]:
        self._common = ReducedRank(self.layout)
        specific = [
            p._replace(start=1 - _FIRST_LOADING**2, bounds=NOT_NEGATIVE, is_specific=True)
            for p in self.layout.variances()
        ]
        self._n_specific = len(specific)
        return specific + self._common.parameters

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        specific = theta[a if self.layout.heterogeneous else np.zeros(len(a), np.intp)]
        return specific * (a == b) + self._common.entries(theta[self._n_specific :], a, b)

    def loadings(self, theta: Array) -> Array:
        return self._common.loadings(theta[self._n_specific :])

    def specific_variances(self, theta: Array) -> Array:
        return np.broadcast_to(theta[: self._n_specific], self.size)

    def report(self, theta: Array) -> tuple[Array, Array]:
        n = self._n_specific
        values, jacobian = theta.copy(), np.eye(len(theta))
        values[n:], jacobian[n:, n:] = self._common.report(theta[n:])
        return values, jacobian

    @classmethod
    def covariance(cls, layout: Layout) -> Structure:
        return cls(layout)
