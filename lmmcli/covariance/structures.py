"""The covariance structures. A new one is a class here and an entry in STRUCTURES."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.base import Parameter, Structure
from lmmcli.lazy import cached_property

_RHO = Parameter("correlation", "rho")


class Independent(Structure):
    """No correlation. With a variance for each label, it is also the G of (x || g)."""

    name = "independent"
    needs_time = needs_order = correlated = False
    linear = True

    def links(self) -> list[Parameter]:
        return []

    def link(self, a: Array, b: Array) -> Array:
        return np.full(np.shape(a), -1)


class CompoundSymmetry(Structure):
    """One correlation between any two rows of a subject."""

    name = "cs"
    needs_time = needs_order = False

    def links(self) -> list[Parameter]:
        return [_RHO]

    def link(self, a: Array, b: Array) -> Array:
        return np.zeros(np.shape(a), np.intp)


class Banded(CompoundSymmetry):
    """One correlation at lags below `bands`, and none beyond."""

    name = "banded"
    needs_time = needs_order = has_bands = True

    def links(self) -> list[Parameter]:
        return [] if self.layout.bands == 1 else [_RHO]

    def link(self, a: Array, b: Array) -> Array:
        return np.where(self.lag(a, b) < (self.layout.bands or np.inf), 0, -1)


class AutoRegressive(CompoundSymmetry):
    """Correlation rho^lag, with the lag counted in levels of time."""

    name = "ar1"
    needs_time = needs_order = True
    linear = False

    def power(self, a: Array, b: Array) -> Array:
        return self.lag(a, b)

    def start(self) -> Array:
        return np.append(np.ones(self.n_variances), 0.4 ** (self.layout.gaps[0] / self.layout.gaps[1]))


class AutoRegressiveInTime(AutoRegressive):
    """Correlation rho^lag, with the lag in the units of time.

    theta holds the correlation at the shortest lag instead of rho, so that those units do not matter.
    """

    name = "ar-time"
    numeric_time = True

    def power(self, a: Array, b: Array) -> Array:
        return self.lag(a, b) / self.layout.gaps[0]

    def link_bounds(self) -> tuple[float, float]:
        return 0.0, super().link_bounds()[1]

    def reported(self, theta: Array) -> tuple[Array, Array]:
        values, jacobian = super().reported(theta)
        values[-1] = theta[-1] ** (1 / self.layout.gaps[0])
        jacobian[-1, -1] = values[-1] / (self.layout.gaps[0] * theta[-1]) if theta[-1] else 1.0
        return values, jacobian


class Toeplitz(Structure):
    """A correlation for each lag below `bands`."""

    name = "toeplitz"
    has_bands = True

    @cached_property
    def _lags(self) -> Array:
        lags = np.unique(np.abs(self.layout.positions - self.layout.positions[:, None]))[1:]
        return lags[lags < (self.layout.bands or np.inf)]

    def links(self) -> list[Parameter]:
        return [Parameter("correlation", f"lag {lag:.0f}") for lag in self._lags]

    def link(self, a: Array, b: Array) -> Array:
        position = np.searchsorted(self._lags, self.lag(a, b))
        return np.where(position < len(self._lags), position, -1)


class Unstructured(Structure):
    """A covariance for each pair. It is also the G of (x | g)."""

    name = "unstructured"
    needs_order = False
    heterogeneous_by_default = True
    linear = True

    def links(self) -> list[Parameter]:
        labels = self.layout.labels
        return [Parameter("correlation", one, two) for i, one in enumerate(labels) for two in labels[i + 1 :]]

    def link(self, a: Array, b: Array) -> Array:
        low, high = np.minimum(a, b), np.maximum(a, b)
        return low * (2 * self.size - low - 3) // 2 + high - 1

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        own, other = np.triu_indices(self.size, 1)
        return (own, other) if self.layout.heterogeneous else (0 * own, 0 * other)


STRUCTURES: dict[str, type[Structure]] = {
    structure.name: structure
    for structure in (
        Independent,
        CompoundSymmetry,
        AutoRegressive,
        AutoRegressiveInTime,
        Toeplitz,
        Banded,
        Unstructured,
    )
}
