"""A response with its family, and the log densities of its rows."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.families.family import Family, Side
from lmmcli.families.taylor import Taylor, where

_ENDLESS_THRESHOLD = 1e6


class Predictor(NamedTuple):
    """One side of the family, as a function of phi, which holds all the family's own parameters."""

    side: Side
    where: slice  # in phi
    design: Array | None = None  # (columns, n). Without one, the parameter is the side's value in every row
    settled: Array | None = None  # the predictor in rows where it is as good as endless, and NaN in the others

    def value(self, phi: Array, with_slope: bool, shift: Array | float = 0.0) -> Taylor:
        own = phi[..., self.where]
        x = (own if self.design is None else own @ self.design) + shift
        predictor = Taylor.of_side(self.side.name, x) if with_slope else Taylor.constant(x)
        if self.settled is not None:
            predictor = where(np.isnan(self.settled), predictor, Taylor.constant(self.settled))
        return predictor if self.design is None else self.side.value(predictor)

    def columns(self, n: int) -> Array:
        """Return the slope of each row's predictor in each of its parameters."""
        return np.ones((1, n)) if self.design is None else self.design


class Observations(NamedTuple):
    """In a cohort, y is (members, n), and so may the trials be."""

    family: Family
    y: Array
    trials: Array
    weights: Array | None  # each multiplies its row's log density
    offset: Array | float
    designs: Mapping[str, Array] = {}  # for each side that has a formula: (columns, n), of unit size
    predictors: tuple[Predictor, ...] = ()  # `with_predictors` makes them
    settled: Array | None = None  # as a predictor has it, for eta

    @property
    def n_parameters(self) -> int:
        return max((predictor.where.stop for predictor in self.predictors), default=0)

    def only(self, chosen: Array | int) -> "Observations":
        """Return some members of a cohort. What has no axis for them is the same for all."""
        y, trials = (values[chosen] if values.ndim > 1 else values for values in (self.y, self.trials))
        return self._replace(y=y, trials=trials)

    def with_predictors(self) -> "Observations":
        """Return it with the predictors that its family and its response call for, and nothing settled."""
        if self.family.response == "categories":
            return self._replace(predictors=_threshold_predictors(self.family, self.y), settled=None)
        predictors = []
        start = 0
        for side in self.family.sides:
            design = self.designs.get(side.name)
            size = 1 if design is None else len(design)
            predictors.append(Predictor(side, slice(start, start + size), design))
            start += size
        return self._replace(predictors=tuple(predictors), settled=None)

    def settle(self, eta: Array) -> Array:
        """Return eta with the separated rows at their limits."""
        return eta if self.settled is None else np.where(np.isnan(self.settled), eta, self.settled)

    def values(self, phi: Array) -> dict[str, Array]:
        """Return the family's own parameters in each row, as its moments and draws take them."""
        if self.family.response == "categories":
            return {"thresholds": phi @ threshold_basis(self.n_parameters + 1)}
        return {predictor.side.name: predictor.value(phi, False).value for predictor in self.predictors}


def threshold_basis(count: int) -> Array:
    """Return (count - 1, count) orthonormal rows that span the thresholds whose sum is 0: Helmert's contrasts."""
    sizes = np.arange(1, count)[:, None]
    return (sizes * np.eye(count)[1:] - np.tri(count - 1, count)) / np.sqrt(sizes * (sizes + 1))


def _threshold_predictors(family: Family, y: Array) -> tuple[Predictor, ...]:
    categories = y.astype(np.intp)
    count = int(categories.max())
    basis = np.pad(
        threshold_basis(count), ((0, 0), (1, 1))
    )  # with one below the first category, and one above the last
    lower, upper = family.sides
    where = slice(0, count - 1)
    return (
        Predictor(lower, where, basis[:, categories], np.where(categories == 0, -_ENDLESS_THRESHOLD, np.nan)),
        Predictor(upper, where, basis[:, categories + 1], np.where(categories == count, _ENDLESS_THRESHOLD, np.nan)),
    )


class Densities:
    """The weighted log densities of the rows at one phi, as functions of eta."""

    def __init__(self, data: Observations, phi: Array, shifts: Mapping[str, Array | float] = {}) -> None:
        """`shifts` are added to the predictors of the sides that they name."""
        self.data = data
        self.phi = phi
        self._shifts = shifts

    def _sides_of(self, with_slopes: bool) -> dict[str, Taylor]:
        return {
            predictor.side.name: predictor.value(self.phi, with_slopes, self._shifts.get(predictor.side.name, 0.0))
            for predictor in self.data.predictors
        }

    @cached_property
    def _sides(self) -> dict[str, Taylor]:
        return self._sides_of(with_slopes=False)

    @cached_property
    def _sides_with_slopes(self) -> dict[str, Taylor]:
        return self._sides_of(with_slopes=True)

    def kernel(self, eta: Array, order: int, with_sides: bool = False) -> Taylor:
        """Return the part that depends on eta, with so many derivatives in it."""
        data = self.data
        predictor = Taylor.of_eta(eta, order)
        if data.settled is not None:
            predictor = where(np.isnan(data.settled), predictor, Taylor.constant(data.settled))
        sides = self._sides_with_slopes if with_sides else self._sides
        return self._weighted(data.family.kernel(data.y, data.trials, predictor, sides))

    @cached_property
    def normaliser(self) -> Taylor:
        """The rest, with its slopes in the sides."""
        data = self.data
        return self._weighted(data.family.normaliser(data.y, data.trials, self._sides_with_slopes))

    def _weighted(self, density: Taylor) -> Taylor:
        return density if self.data.weights is None else density * self.data.weights
