"""Patterns in which each correlation is a parameter, and the covariance matrices that are linear because of it."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, diagonal_matrix
from lmmcli.covariance.combined import Product
from lmmcli.covariance.jet import Jet, where
from lmmcli.covariance.parameter import NOT_NEGATIVE, Bounds, Parameter
from lmmcli.covariance.pattern import Layout, Pattern, Variances
from lmmcli.covariance.structure import Structure

_NEARLY_AT_END = 0.999  # of a correlation's bound, at a start: the matrix is then still regular
_MOST_WAVES = 12
_WAVE_SHARE = 0.9  # of the variance, at a start. The rest is independent, so that the matrix is regular


class Linked(Pattern):
    """Each entry off the diagonal is one of the parameters, or zero."""

    curvature = "defined"
    confined = False

    @abstractmethod
    def names(self) -> list[tuple[str, str | None]]:
        """Return the `term` and `term2` of each parameter."""

    @abstractmethod
    def link(self, a: Array, b: Array) -> Array:
        """Return which parameter an entry off the diagonal is, or -1 if it is zero."""

    def describe_parameters(self) -> list[Parameter]:
        # Correlations below 1 / size leave the matrix diagonally dominant, and so regular.
        return [
            Parameter(
                "correlation",
                term,
                term2,
                bounds=self.layout.correlation_bounds,
                typical=(0.2 + 0.1 * np.cos(i)) / self.size,
            )
            for i, (term, term2) in enumerate(self.names())
        ]

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        identity = 1.0 * (a == b)
        if not self.parameters:
            return theta.constant(identity)
        link = np.where(a == b, -1, self.link(a, b))
        return theta[link] * (link >= 0) + identity

    @classmethod
    def covariance(cls, layout: Layout) -> Structure:
        if layout.heterogeneous:
            return super().covariance(layout)
        if layout.may_be_singular or layout.holdable:  # bounds and held values are simple only for correlations
            return Product([Variances(layout), cls(layout)], curvature="none")
        return OneVariance(cls(layout))


class Independent(Linked):
    """No correlation. With a variance for each row, it is the G of (x || g)."""

    name = "independent"
    needs_time = False
    needs_order = False
    diagonal = True
    confined = True

    def names(self) -> list[tuple[str, str | None]]:
        return []

    def link(self, a: Array, b: Array) -> Array:
        return np.full(len(a), -1)

    @classmethod
    def covariance(cls, layout: Layout) -> Structure:
        return Entrywise(layout, diagonal=True) if layout.heterogeneous else OneVariance(cls(layout))


class CompoundSymmetry(Linked):
    """One correlation between any two rows."""

    name = "cs"
    needs_time = False
    needs_order = False

    def names(self) -> list[tuple[str, str | None]]:
        return [("rho", None)]

    def link(self, a: Array, b: Array) -> Array:
        return np.zeros(len(a), np.intp)

    def describe_parameters(self) -> list[Parameter]:
        (rho,) = super().describe_parameters()
        if not self.may_be_singular:
            return [rho]
        self.confined = True  # the eigenvalues are 1 - rho and 1 + (size - 1) rho
        lower = max(rho.bounds.lower, -1 / max(self.size - 1, 1))
        # At a variance of zero, the likelihood's slope in it is linear in rho, and so steepest at one of its ends.
        ends = (_NEARLY_AT_END, _NEARLY_AT_END * lower)
        return [rho._replace(bounds=rho.bounds._replace(lower=lower), other_starts=ends)]


class Banded(Linked):
    """One correlation at lags below `bands`, and none beyond."""

    name = "banded"
    has_bands = True

    def names(self) -> list[tuple[str, str | None]]:
        return [] if self.layout.bands == 1 else [("rho", None)]

    def link(self, a: Array, b: Array) -> Array:
        return np.where(self.lag(a, b) < (self.layout.bands or np.inf), 0, -1)


class Toeplitz(Linked):
    """A correlation for each lag below `bands`."""

    name = "toeplitz"
    grows_with_times = True
    has_bands = True

    @cached_property
    def _lags(self) -> Array:
        positions = self.layout.positions
        lags = np.unique(np.abs(positions - positions[:, None]))[1:]
        return lags[lags < (self.layout.bands or np.inf)]

    def names(self) -> list[tuple[str, str | None]]:
        return [(f"lag {lag:.0f}", None) for lag in self._lags]

    def describe_parameters(self) -> list[Parameter]:
        """Return the parameters, with waves as further starts where the matrix may be singular.

        Every Toeplitz matrix is a mixture of waves cos(frequency lag).
        """
        parameters = super().describe_parameters()
        if not self.may_be_singular or self.layout.bands or self.layout.positive:
            return parameters
        frequencies = np.linspace(0, np.pi, min(2 * self.size, _MOST_WAVES))
        waves = _WAVE_SHARE * np.cos(np.outer(self._lags, frequencies))
        return [parameter._replace(other_starts=tuple(wave)) for parameter, wave in zip(parameters, waves.tolist())]

    def link(self, a: Array, b: Array) -> Array:
        position = np.searchsorted(self._lags, self.lag(a, b))
        return np.where(position < len(self._lags), position, -1)


class Unstructured(Linked):
    """A correlation for each pair of rows. With a variance for each row, it is the G of (x | g)."""

    name = "unstructured"
    needs_order = False
    heterogeneous_by_default = True
    grows_with_times = True
    has_bands = True

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The row and the column of each parameter, above the diagonal."""
        rows, columns = np.triu_indices(self.size, 1)
        if not self.layout.bands:
            return rows, columns
        within_bands = self.lag(rows, columns) < self.layout.bands
        return rows[within_bands], columns[within_bands]

    @cached_property
    def _links(self) -> Array:
        rows, columns = self.pairs
        links = np.full((self.size, self.size), -1)
        links[rows, columns] = links[columns, rows] = np.arange(len(rows))
        return links

    def names(self) -> list[tuple[str, str | None]]:
        labels = self.layout.labels
        return [(labels[i], labels[j]) for i, j in zip(*self.pairs)]

    def link(self, a: Array, b: Array) -> Array:
        return self._links[a, b]

    @classmethod
    def covariance(cls, layout: Layout) -> Structure:
        if not layout.heterogeneous:
            return super().covariance(layout)
        if layout.holdable:
            return Product([Variances(layout), cls(layout)])
        return Entrywise(layout, diagonal=False)


class BandedUnstructured(Unstructured):
    """With `bands`, the order of the times comes to matter."""

    needs_order = True
    counts_lags = False


class Covariances(Structure):
    """theta holds variances, and then covariances. `variances_of` gives, for each of the latter, its two variances."""

    linear = True
    curvature = "none"

    def __init__(self, layout: Layout, pattern: Linked, variances_of: tuple[Array, Array]) -> None:
        self.layout = layout
        self.size = pattern.size
        self.diagonal = pattern.diagonal
        self.confined = pattern.diagonal
        self.may_be_singular = layout.may_be_singular
        self.pattern = pattern
        self.variances_of = variances_of
        self.parameters = layout.variances()
        self.n_variances = len(self.parameters)
        bounds = NOT_NEGATIVE if layout.positive else Bounds()
        for correlation, i, j in zip(pattern.parameters, *variances_of):
            self.parameters.append(correlation._replace(kind="covariance", bounds=bounds, units=(int(i), int(j))))

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        variance = theta[a if self.layout.heterogeneous else np.zeros(len(a), np.intp)]
        if len(self.parameters) == self.n_variances:
            return variance * (a == b)
        link = self.pattern.link(a, b)
        return where(a == b, variance, theta[self.n_variances + link] * (link >= 0))

    def products_of_sds(self, theta: Array) -> Array:
        """Return the value that each covariance would have at a correlation of 1."""
        one, other = self.variances_of
        return np.sqrt(theta[..., one] * theta[..., other])

    def report(self, theta: Array) -> tuple[Array, Array]:
        covariances = np.arange(self.n_variances, len(self.parameters))
        scale = self.products_of_sds(theta)
        values = theta.copy()
        values[..., covariances] /= scale
        jacobian = diagonal_matrix(np.ones(theta.shape))
        jacobian[..., covariances, covariances] = 1 / scale
        for variances in self.variances_of:
            jacobian[..., covariances, variances] -= values[..., covariances] / (2 * theta[..., variances])
        return values, jacobian


class OneVariance(Covariances):
    """One variance, with a pattern of covariances."""

    def __init__(self, pattern: Linked) -> None:
        only_variance = np.zeros(len(pattern.parameters), np.intp)
        super().__init__(pattern.layout, pattern, (only_variance, only_variance))


class Entrywise(Covariances):
    """Each parameter is one entry of the matrix: theta[r] = Sigma[rows[r], columns[r]]."""

    def __init__(self, layout: Layout, diagonal: bool) -> None:
        if diagonal:
            super().__init__(layout, Independent(layout), (np.zeros(0, np.intp), np.zeros(0, np.intp)))
        else:
            pattern = Unstructured(layout)
            super().__init__(layout, pattern, pattern.pairs)
        self.rows, self.columns = np.array([parameter.units for parameter in self.parameters]).T

    def read(self, matrix: Array) -> Array:
        """Return the theta of this matrix."""
        return matrix[..., self.rows, self.columns]

    def congruence(self, B: Array) -> Array:
        """Return the matrix that turns the theta of Sigma into that of B Sigma B'."""
        at_rows, at_columns = B[..., self.rows, :], B[..., self.columns, :]
        result = at_rows[..., self.rows] * at_columns[..., self.columns]
        result += at_rows[..., self.columns] * at_columns[..., self.rows]
        result[..., : self.n_variances] /= 2  # a covariance stands twice in the matrix, and a variance once
        return result
