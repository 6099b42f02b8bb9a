"""The space that theta lives in. Only this module knows in which order theta holds the parameters."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array, each, plain
from lmmcli.covariance.linear import Entrywise
from lmmcli.covariance.parameter import Parameter
from lmmcli.covariance.structure import Structure
from lmmcli.covariance.whole import Whole, whole
from lmmcli.linalg import eigen

Structures = tuple[Structure, ...]
Scales = tuple[float, ...]  # see `Residual.scales`
Held = tuple[tuple[int, float], ...]  # positions in theta, and the values that they keep

_ROUNDING = 1e-12  # of the largest eigenvalue: a smallest one may be negative by this much, and still be zero
_UNEVENNESS = 0.4  # by up to this share, the variances of a typical theta differ from those of the start


class Part(NamedTuple):
    """One G, or one stratum of R. Its methods take the whole theta."""

    structure: Structure
    where: slice

    @property
    def positions(self) -> Array:
        return np.arange(self.where.start, self.where.stop)

    @property
    def whole(self) -> Whole:
        return whole(self.structure)

    def matrix(self, theta: Array) -> Array:
        return self.whole.matrix(theta[..., self.where])

    def eigenvalues(self, theta: Array) -> Array:
        """Return the matrix's eigenvalues, in ascending order."""
        if self.structure.diagonal:
            return np.sort(self.whole.values(theta[..., self.where]))
        values, _ = eigen(self.matrix(theta))
        return values


class Cone(NamedTuple):
    """An unstructured G. Its parameters are free but for the matrix being positive semidefinite."""

    structure: Entrywise
    where: slice

    def matrix(self, theta: Array) -> Array:
        return whole(self.structure).matrix(theta[..., self.where])


class Space:
    """Each array has a value for each parameter, unless it says that it holds positions."""

    def __init__(self, G_structures: Structures, R_structures: Structures, held: Held, R_scales: Scales) -> None:
        self.parameters: list[Parameter] = []
        self.G_parts = [self._add(structure) for structure in G_structures]
        self.R_parts = [self._add(structure) for structure in R_structures]
        self.parts = self.G_parts + self.R_parts
        self.size = len(self.parameters)
        self.linear = all(structure.linear for structure, _ in self.parts)
        self.has_curvature = all(structure.curvature != "undefined" for structure, _ in self.parts)
        self.is_held = np.zeros(self.size, bool)
        self._held_values = np.zeros(self.size)
        for position, value in held:
            self.is_held[position] = True
            self._held_values[position] = value
        self.cones = [
            Cone(structure, where)
            for structure, where in self.G_parts
            if isinstance(structure, Entrywise) and not structure.diagonal and not self.is_held[where].any()
        ]
        # Structures that neither bounds nor a cone keep positive semidefinite. The likelihood refuses a theta beyond
        # those of a lone R by itself.
        in_cones = [cone.where for cone in self.cones]
        self.walls = [
            leaf
            for leaf in self.leaves()
            if not leaf.structure.confined and leaf.structure.parameters and leaf.where not in in_cones
        ]
        self._unguarded_walls = [wall for wall in self.walls if wall.structure.may_be_singular]
        self.has_corners = np.zeros(self.size, bool)
        for structure, where in self.leaves():
            self.has_corners[where] = structure.has_corners
        self.in_G = np.zeros(self.size, bool)
        for _, where in self.G_parts:
            self.in_G[where] = True
        self.degree = np.array([parameter.degree for parameter in self.parameters], int)
        bounds = np.array([parameter.bounds for parameter in self.parameters], float).reshape(-1, 4)
        self.lower, self.upper = bounds.T[:2].copy()
        self.reaches_lower, self.reaches_upper = bounds.T[2:] > 0
        self.is_variance = self.is_of_kind("variance")
        self.open_variances = np.flatnonzero(self.is_variance & ~self.reaches_lower)  # positions; they only near zero
        self._unit_start = np.array([value for part in self.parts for value in self._start_of(part)])
        self.scales = np.ones(self.size)  # of each parameter, against those of its degree
        if R_scales:
            self.scales[~self.in_G] = R_scales
            is_log_ratio = self.is_of_kind("ratio")
            self._unit_start[is_log_ratio] += np.log(self.scales[is_log_ratio])
            self.scales[is_log_ratio] = 1
        self._R_sizes = np.flatnonzero(~self.in_G & (self.is_variance | (self.degree == 1)))

    def _add(self, structure: Structure) -> Part:
        first = len(self.parameters)
        self.parameters += structure.parameters
        return Part(structure, slice(first, len(self.parameters)))

    def _start_of(self, part: Part) -> Array:
        """R gets half of a unit variance, and the Gs share the other half."""
        share = 0.5 if self.G_parts else 1.0
        if self.in_G[part.where.start]:
            share /= len(self.G_parts) * part.structure.size
        return np.array([p.start * share ** (p.degree / 2) for p in part.structure.parameters])

    def is_of_kind(self, kind: str) -> Array:
        return np.array([parameter.kind == kind for parameter in self.parameters], bool)

    def leaves(self) -> list[Part]:
        """The simple structures that the parts are built from."""
        return [Part(*leaf) for structure, where in self.parts for leaf in structure.leaves(where.start)]

    def units(self, variance: float | Array) -> Array:
        """The size that each parameter has, roughly, for a response of this variance."""
        return self.multipliers(variance) * self.scales

    def multipliers(self, factor: float | Array) -> Array:
        """Return what each parameter is multiplied by when V is multiplied by this factor."""
        return each(factor) ** (self.degree / 2)

    def start(self, variance: float | Array) -> Array:
        """A harmless theta that shares out the variance."""
        return self.with_held(self._unit_start * self.units(variance))

    def with_held(self, theta: Array) -> Array:
        return np.where(self.is_held, self._held_values, theta)

    def require_within_walls(self, theta: Array) -> None:
        """Raises LinAlgError if a G, or a part of a sum, has a negative eigenvalue."""
        for wall in self._unguarded_walls:
            d = wall.eigenvalues(theta / self.scales)
            if d[0] < -_ROUNDING * d[-1]:
                raise np.linalg.LinAlgError

    def typical(self, variance: float, sign: int = 1) -> Array:
        """A harmless theta without coincidences: unequal variances, and correlations of this sign where allowed."""
        theta = self.start(variance)
        theta *= 1 + _UNEVENNESS * np.sin(2.0 * np.arange(self.size)) * (self.degree > 0)
        for structure, where in self.parts:
            level = variance
            if structure.parameters[0].kind == "variance":
                level = theta[where.start] / self.scales[where.start]
            for i, parameter in enumerate(structure.parameters, start=where.start):
                if parameter.typical is not None:
                    theta[i] = parameter.typical * level ** (parameter.degree / 2) * self.scales[i]
                if parameter.shown_as == "correlation" and parameter.bounds.lower < 0:
                    theta[i] *= sign
        return self.with_held(theta.clip(self.lower, self.upper))

    def with_G_scaled(self, theta: Array, factor: float) -> Array:
        """The theta at which every G is this multiple of what it was."""
        return np.where(self.in_G & ~self.is_held, theta * self.multipliers(factor), theta)

    def residual_variance(self, theta: Array) -> Any:
        """About the size of R's diagonal, as a yardstick for what counts as zero."""
        sizes = (theta / self.scales)[..., self._R_sizes] ** (2 / self.degree[self._R_sizes])
        return plain(sizes.sum(axis=-1) / len(self._R_sizes))

    def nearest(self, theta: Array) -> Array:
        """The closest theta that lies within the bounds, and whose unstructured Gs have no negative eigenvalue."""
        nearest = theta.clip(self.lower, self.upper)
        for cone in self.cones:
            d, U = eigen(cone.matrix(theta))
            clipped = cone.structure.read(U * np.maximum(d, 0)[..., None, :] @ U.mT)
            nearest[..., cone.where] = np.where(d[..., :1] >= 0, theta[..., cone.where], clipped)
        return nearest


@lru_cache(maxsize=64)
def space_of(G_structures: Structures, R_structures: Structures, held: Held, R_scales: Scales) -> Space:
    """Models of many responses, and the refits of one, mostly have the same structures."""
    return Space(G_structures, R_structures, held, R_scales)


def uninformed(flat: Array) -> Array:
    """Return which parameters are one of these (directions, parameters) by themselves."""
    if not len(flat):
        return np.zeros(flat.shape[1], bool)
    return (flat[np.count_nonzero(flat, axis=1) == 1] != 0).any(axis=0)
