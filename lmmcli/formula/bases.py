"""Transforms that learn from the data, and then give the same basis at any other values, as under `at`.

Each function here takes the finite values of a covariate, (n,), and R's arguments, and returns what it learnt.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmmcli.arrays import Array


class Basis(Protocol):
    def __call__(self, x: Array) -> Array:
        """Return the columns at (n,) values: (columns, n), or (n,) for a single column."""

    def slope(self, x: Array) -> Array:
        """Return the derivatives of those columns."""


class Unsuitable(Exception):
    """The values cannot support the basis. The message goes on from the call, as in "ns(x) needs ..."."""


@dataclass(frozen=True)
class _Standardised:
    centre: float
    spread: float

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) / self.spread

    def slope(self, x: Array) -> Array:
        return np.full_like(x, 1 / self.spread)


def standardised(x: Array, center: bool = True, scale: bool = True) -> Basis:
    """Return the basis that centres and scales x, as R's scale() does."""
    centre = x.sum() / len(x) if center else 0.0
    spread = np.sqrt(((x - centre) ** 2).sum() / (len(x) - 1)) if scale else 1.0
    return _Standardised(centre, spread)


@dataclass(frozen=True)
class _Powers:
    degree: int

    def __call__(self, x: Array) -> Array:
        return x ** np.arange(1, self.degree + 1)[:, None]

    def slope(self, x: Array) -> Array:
        powers = np.arange(1, self.degree + 1)[:, None]
        return powers * x ** (powers - 1)


@dataclass(frozen=True)
class _OrthogonalPolynomials:
    """The three-term recurrence that R's poly() uses (Kennedy and Gentle 1980), for z = x - centre:

    p[0] = 1 / norms[0],    p[d + 1] = ((z - shifts[d]) p[d] - norms[d] p[d - 1]) / norms[d + 1]
    """

    centre: float
    shifts: list[float]
    norms: list[float]

    def __call__(self, x: Array) -> Array:
        z = x - self.centre
        p = [np.zeros_like(z), np.full_like(z, 1 / self.norms[0])]
        for d, shift in enumerate(self.shifts):
            p.append(((z - shift) * p[-1] - self.norms[d] * p[-2]) / self.norms[d + 1])
        return np.array(p[2:])

    def slope(self, x: Array) -> Array:
        z = x - self.centre
        p = [np.full_like(z, 1 / self.norms[0]), *self(x)]
        dp = [np.zeros_like(z), np.zeros_like(z)]
        for d, shift in enumerate(self.shifts):
            dp.append((p[d] + (z - shift) * dp[-1] - self.norms[d] * dp[-2]) / self.norms[d + 1])
        return np.array(dp[2:])


def polynomials(x: Array, degree: int = 1, raw: bool = False) -> Basis:
    """Return the basis of R's poly().

    Unless `raw`, the columns are orthonormal on these values, and orthogonal to a constant.
    """
    if raw:
        return _Powers(degree)
    centre = float(x.mean())
    z = x - centre
    shifts = []
    norms = [float(np.sqrt(len(z)))]
    previous = np.zeros_like(z)
    current = np.full_like(z, 1 / norms[0])
    for d in range(degree):
        shifts.append(float((z * current**2).sum()))
        following = (z - shifts[d]) * current - norms[d] * previous
        norms.append(float(np.sqrt((following**2).sum())))
        previous = current
        current = following / norms[d + 1]
    return _OrthogonalPolynomials(centre, shifts, norms)
