"""Regression splines, in the bases of R's bs() and ns() (Hastie 1992). They keep the knots that they learn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmmcli.arrays import Array
from lmmcli.formula.bases import Basis, Unsuitable

CUBIC = 3
_INWARD = 1 / 8  # R moves a knot that falls on the boundary by this share of the way to the next one


@dataclass(frozen=True)
class _BSplines:
    """Beyond the boundary, the outermost polynomial pieces go on."""

    knots: Array  # with each boundary knot degree + 1 times
    degree: int
    intercept: bool  # without it the first B-spline is left out, since all of them sum to one

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        from scipy.interpolate import BSpline

        count = len(self.knots) - self.degree - 1
        columns = BSpline(self.knots, np.eye(count), self.degree)(x, derivative).T
        return columns if self.intercept else columns[1:]

    def slope(self, x: Array) -> Array:
        return self(x, derivative=1)


@dataclass(frozen=True)
class _NaturalSplines:
    """The combinations of cubic B-splines that have no curvature at the boundary, and go on straight beyond it."""

    splines: _BSplines
    combinations: Array  # (columns, B-splines)

    def __call__(self, x: Array) -> Array:
        inside = np.clip(x, self.splines.knots[0], self.splines.knots[-1])
        extended = self.splines(inside) + (x - inside) * self.splines(inside, derivative=1)
        return self.combinations @ extended

    def slope(self, x: Array) -> Array:
        return self.combinations @ self.splines.slope(np.clip(x, self.splines.knots[0], self.splines.knots[-1]))


def b_splines(
    x: Array,
    df: int | None = None,
    knots: Sequence[float] = (),
    degree: int = CUBIC,
    intercept: bool = False,
    boundary_knots: Sequence[float] = (),
) -> Basis:
    """Return the B-spline basis of R's bs()."""
    fewest = degree + 1 if intercept else degree
    return _BSplines(_all_knots(x, df, fewest, knots, boundary_knots, degree), degree, intercept)


def natural_splines(
    x: Array,
    df: int | None = None,
    knots: Sequence[float] = (),
    intercept: bool = False,
    boundary_knots: Sequence[float] = (),
) -> Basis:
    """Return the natural spline basis of R's ns().

    Of all bases of these splines, it is the one that Householder's QR of the two constraints gives.
    """
    fewest = 2 if intercept else 1
    splines = _BSplines(_all_knots(x, df, fewest, knots, boundary_knots, CUBIC), CUBIC, intercept)
    curvature = splines(splines.knots[[0, -1]], derivative=2)  # (B-splines, 2)
    Q = np.linalg.qr(curvature, mode="complete")[0]
    return _NaturalSplines(splines, Q[:, 2:].T)


def _all_knots(
    x: Array, df: int | None, fewest: int, knots: Sequence[float], boundary: Sequence[float], degree: int
) -> Array:
    """Return the knots as B-splines need them. The basis has `fewest` columns, and one more for each interior knot."""
    if len(np.unique(x)) < 2:
        raise Unsuitable("needs a column that varies. Remove it from the formula.")
    low, high = sorted(boundary) if boundary else (x.min(), x.max())
    if df is None:
        interior = np.sort(knots)
    elif df < fewest:
        raise Unsuitable(f"has at least {fewest} columns. Raise `df` to that.")
    else:
        interior = _quantile_knots(x[(low <= x) & (x <= high)], df - fewest, low, high)
    if ((interior <= low) | (interior >= high)).any():
        raise Unsuitable(f"needs its knots strictly between {low:g} and {high:g}. Move them, or set Boundary.knots.")
    return np.concatenate([np.full(degree + 1, low), interior, np.full(degree + 1, high)])


def _quantile_knots(x: Array, count: int, low: float, high: float) -> Array:
    """Return knots that cut the values into equal shares.

    With ties, some may fall on the boundary, and are moved in.
    """
    if count == 0:
        return np.empty(0)
    if len(x) == 0:
        raise Unsuitable("has no value between its Boundary.knots. Widen them.")
    knots = np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])
    for end in (low, high):
        on_end = knots == end
        if on_end.all():
            raise Unsuitable(f"would have all its knots at {end:g}, where most values lie. Give `knots`, not `df`.")
        nearest = min(knots[~on_end], key=lambda knot: abs(knot - end))
        knots[on_end] = end + _INWARD * (nearest - end)
    return knots
