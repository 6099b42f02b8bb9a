"""What the engine needs from a covariance structure, for G and R alike."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.lazy import cached_property


class Layout(NamedTuple):
    """The rows and columns of the matrix: a random term's columns, or the times of a residual pattern."""

    labels: list[str]
    positions: Array  # where each lies in time, for lags
    heterogeneous: bool = True
    bands: int | None = None
    positive: bool = False
    gaps: tuple[float, float] = (1.0, 1.0)  # the shortest and the usual lag between neighbours


class Parameter(NamedTuple):
    kind: str  # variance, covariance or correlation
    term: str | None = None
    term2: str | None = None


class Structure(ABC):
    """A covariance matrix Sigma(theta), evaluated at arrays of row and column numbers (a, b).

    theta holds the variances (one, or one for each label) and then the parameters of the off-diagonal entries.
    A subclass names those in `links`, and says in `link` which one an entry depends on. Then

        Sigma[a, b] = theta[link]                                   if it is linear,
        Sigma[a, b] = sqrt(v_a v_b) theta[link]^power(a, b)         otherwise.
    """

    name: ClassVar[str]
    needs_time: ClassVar[bool] = True
    needs_order: ClassVar[bool] = True  # lags matter
    numeric_time: ClassVar[bool] = False
    has_bands: ClassVar[bool] = False
    correlated: ClassVar[bool] = True
    heterogeneous_by_default: ClassVar[bool] = False

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.size = len(layout.labels)
        self.n_variances = self.size if layout.heterogeneous else 1

    @abstractmethod
    def links(self) -> list[Parameter]:
        """The off-diagonal parameters, as they are reported."""

    @abstractmethod
    def link(self, a: Array, b: Array) -> Array:
        """Which of `links` an off-diagonal entry depends on, or -1 if it is zero."""

    def power(self, a: Array, b: Array) -> Array | float:
        return 1.0

    @property
    def linear(self) -> bool:
        return not self.layout.heterogeneous

    def lag(self, a: Array, b: Array) -> Array:
        return np.abs(self.layout.positions[a] - self.layout.positions[b])

    @cached_property
    def parameters(self) -> list[Parameter]:
        labels: list[str] | list[None] = self.layout.labels if self.layout.heterogeneous else [None]
        return [*(Parameter("variance", label) for label in labels), *self.links()]

    @cached_property
    def n_parameters(self) -> int:
        return len(self.parameters)

    @cached_property
    def scales(self) -> Array:
        """Which parameters are in the response's squared units."""
        return self.linear | (np.arange(self.n_parameters) < self.n_variances)

    def start(self) -> Array:
        """Unit variances, and no correlation unless the derivatives would vanish there."""
        return 1.0 * (np.arange(self.n_parameters) < self.n_variances)

    def link_bounds(self) -> tuple[float, float]:
        limit = np.inf if self.linear else 1 - 1e-12
        return 0.0 if self.layout.positive else -limit, limit

    def _slots(self, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
        """The parameters of each entry: both variances and the link; and where the entry is not zero."""
        own, other = (a, b) if self.layout.heterogeneous else (0 * a, 0 * b)
        link = np.where(a == b, -1, self.link(a, b))
        return own, other, np.where(link < 0, own, link + self.n_variances), (a == b) | (link >= 0)

    def _correlation(self, rho: Array, a: Array, b: Array, order: int) -> Array:
        """The derivative of that order of rho^power, with power 0 on the diagonal."""
        power = np.where(a == b, 0.0, self.power(a, b))
        factor = [1.0, power, power * (power - 1)][order]
        rho = np.where(rho == 0, 1e-100, rho)  # 0^-0.5 would be infinite
        return factor * rho ** np.where(factor == 0, 0.0, power - order)

    def entries(self, theta: Array, a: Array, b: Array) -> Array:
        own, other, link, present = self._slots(a, b)
        if self.linear:
            return theta[link] * present
        return np.sqrt(theta[own] * theta[other]) * self._correlation(theta[link], a, b, 0) * present

    def first(self, theta: Array, a: Array, b: Array) -> Array:
        """dSigma[a, b] / dtheta, (parameters, entries), for one-dimensional a and b."""
        own, other, link, present = self._slots(a, b)
        result, entry = np.zeros((self.n_parameters, len(a))), np.arange(len(a))
        if self.linear:
            result[link, entry] = present
            return result
        scale = np.sqrt(theta[own] * theta[other]) * present
        value = scale * self._correlation(theta[link], a, b, 0)
        result[link, entry] = scale * self._correlation(theta[link], a, b, 1)
        for variance in (own, other):
            result[variance, entry] += value / (2 * theta[variance])
        return result

    def second(self, theta: Array, a: Array, b: Array) -> list[tuple[Array, Array, Array]]:
        """The second derivatives, sparsely: each (r, s, value) adds value[e] to d2Sigma[a[e], b[e]] / dr[e] ds[e]."""
        if self.linear:
            return []
        own, other, link, present = self._slots(a, b)
        scale = np.sqrt(theta[own] * theta[other]) * present
        value, slope, bend = (scale * self._correlation(theta[link], a, b, order) for order in range(3))
        parts = [(link, link, bend)]
        for one, two in ((own, other), (other, own)):
            mixed = slope / (2 * theta[one])
            parts += [(one, one, -value / (4 * theta[one] ** 2)), (one, two, value / (4 * theta[one] * theta[two]))]
            parts += [(one, link, mixed), (link, one, mixed)]
        return parts

    def reported(self, theta: Array) -> tuple[Array, Array]:
        """Variances and correlations, and their Jacobian with respect to theta."""
        values, jacobian = theta.copy(), np.eye(len(theta))
        if self.linear and len(theta) > self.n_variances:
            links = np.arange(self.n_variances, len(theta))
            own, other = self.ends
            scale = np.sqrt(theta[own] * theta[other])
            values[links] /= scale
            jacobian[links, links] = 1 / scale
            for variance in (own, other):
                jacobian[links, variance] -= values[links] / (2 * theta[variance])
        return values, jacobian

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """For a linear structure, the two variances that turn each covariance into a correlation."""
        zeros = np.zeros(self.n_parameters - self.n_variances, np.intp)
        return zeros, zeros

    @cached_property
    def basis(self) -> Array:
        """For a linear structure, dSigma / dtheta as whole matrices, (parameters, size, size)."""
        a, b = np.divmod(np.arange(self.size**2), self.size)
        return self.first(self.start(), a, b).reshape(-1, self.size, self.size)

    def matrix(self, theta: Array) -> Array:
        """Sigma itself, for a linear structure."""
        return theta.dot(self.basis.reshape(len(theta), -1)).reshape(self.size, self.size)

    def nearest(self, matrix: Array) -> Array:
        """For a linear structure, the theta whose matrix is closest to this one, or to each of a stack."""
        flat = self.basis.reshape(self.n_parameters, -1)
        return matrix.reshape(*matrix.shape[:-2], -1).dot(flat.T) / flat.sum(axis=1)
