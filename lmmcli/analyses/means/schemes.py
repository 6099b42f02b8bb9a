"""The families of comparisons among a slice's means: pairs of them, or sums with weights."""

import math
from functools import reduce
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Outline
from lmmcli.analyses.means.slices import Slice
from lmmcli.arrays import Array
from lmmcli.errors import SpecError
from lmmcli.formula.bases import polynomials
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Variable
from lmmcli.inference.tests import AnyTester, Estimates

Scheme = Literal["pairs", "consecutive", "polynomial", "mean"]

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")  # as far as emmeans goes
_MOST_WEIGHTS = 10 * limits.TABLE_ROWS  # of one slice's sums


class Pairs(NamedTuple):
    """Comparison i is mean first[i] less mean second[i]. k means can have k (k - 1) / 2, so no weights are stored."""

    levels: list[str]
    first: Array
    second: Array

    @property
    def size(self) -> int:
        return len(self.first)

    def sides(self) -> tuple[list[str], list[str]]:
        levels = np.array(self.levels, object)
        return levels[self.first].tolist(), levels[self.second].tolist()

    def names(self) -> list[str]:
        return [f"{one} - {other}" for one, other in zip(*self.sides())]

    def of(self, values: Array, chosen: Array | slice = slice(None)) -> Array:
        """Return the chosen comparisons of (means, ...) values."""
        return values[self.first[chosen]] - values[self.second[chosen]]

    def rows(self, L: Array, chosen: Array | slice) -> Array:
        """Return the L of the chosen comparisons, from the (..., means, p) L of the means."""
        return L[..., self.first[chosen], :] - L[..., self.second[chosen], :]

    def estimates(self, tester: AnyTester, L: Array) -> Estimates:
        return tester.differences(L, self.first, self.second)

    def variances(self, covariance: Array) -> Array:
        diagonal = covariance.diagonal()
        return diagonal[self.first] + diagonal[self.second] - 2 * covariance[self.first, self.second]


class Sums(NamedTuple):
    labels: list[str]
    weights: Array  # (comparisons, means)

    @property
    def size(self) -> int:
        return len(self.weights)

    def sides(self) -> tuple[list[None], list[None]]:
        return [None] * self.size, [None] * self.size

    def names(self) -> list[str]:
        return self.labels

    def of(self, values: Array, chosen: Array | slice = slice(None)) -> Array:
        return self.weights[chosen] @ values

    def rows(self, L: Array, chosen: Array | slice) -> Array:
        return self.weights[chosen] @ L

    def estimates(self, tester: AnyTester, L: Array) -> Estimates:
        return tester.estimates(self.weights @ L)

    def variances(self, covariance: Array) -> Array:
        return (self.weights @ covariance * self.weights).sum(axis=1)


Comparisons = Pairs | Sums


def all_pairs(levels: list[str]) -> Pairs:
    first, second = np.triu_indices(len(levels), 1)
    return Pairs(levels, first, second)


def among_cells(outline: Outline, part: Slice, scheme: Scheme, control: str | None) -> Comparisons:
    return _among(outline, part.term[0], part.levels, scheme, control)


def _among(outline: Outline, factor: Variable, levels: list[str], scheme: Scheme, control: str | None) -> Comparisons:
    k = len(levels)
    if control is not None:
        position = levels.index(control)
        others = np.delete(np.arange(k), position)
        return Pairs(levels, others, np.full_like(others, position))
    if scheme == "pairs":
        return all_pairs(levels)
    if scheme == "consecutive":
        return Pairs(levels, np.arange(1, k), np.arange(k - 1))
    if scheme == "mean":
        _require_few_weights(k, k)
        return Sums([f"{level} - mean" for level in levels], np.eye(k) - 1 / k)
    positions = _positions(outline, factor, levels)
    degree = min(k - 1, len(_DEGREES))
    return Sums(list(_DEGREES[:degree]), polynomials(positions, degree)(positions))


def _positions(outline: Outline, factor: Variable, levels: list[str]) -> Array:
    """Return the levels' values if they are different numbers, else their ranks in the file.

    A gap between levels thus stays a gap.
    """
    if is_condition(factor.node):
        return np.arange(len(levels), dtype=float)
    variables = outline.frame.variables
    values = variables.data.column(factor.names[0]).values_of(levels)
    if np.isfinite(values).all() and len(set(values.tolist())) == len(levels):
        return values
    rank = {level: i for i, level in enumerate(variables.level_counts(factor.names[0]))}
    return np.array([rank[level] for level in levels], float)


def interactions(outline: Outline, part: Slice, schemes: tuple[Scheme, ...], control: str | None) -> Sums:
    """Return the products of each factor's comparisons.

    A control is a cell, which gives each factor its control level.
    """
    crossed = crossed_levels(part)
    controls = [None] * len(crossed) if control is None else part.means.cells[part.levels.index(control)]
    of_factors = [_among(outline, *factor) for factor in zip(part.term, crossed, schemes, controls)]
    _require_few_weights(math.prod(one.size for one in of_factors), math.prod(map(len, crossed)))
    weights = reduce(np.kron, [one.of(np.eye(len(levels))) for one, levels in zip(of_factors, crossed)])
    names = [[name if name in _DEGREES else f"({name})" for name in one.names()] for one in of_factors]
    return Sums([":".join(parts) for parts in product(*names)], _on_cells(part, crossed, weights))


def equality(part: Slice, interaction: bool) -> Comparisons:
    """Return the comparisons of each mean less the first, or for an interaction the products of such differences."""
    if not interaction:
        others = np.arange(1, len(part.levels))
        return Pairs(part.levels, others, np.zeros_like(others))
    crossed = crossed_levels(part)
    weights = reduce(np.kron, [np.eye(len(levels))[1:] - np.eye(len(levels))[0] for levels in crossed])
    return Sums([], _on_cells(part, crossed, weights))


def crossed_levels(part: Slice) -> list[list[str]]:
    """Return the levels of each factor of the term."""
    return [list(dict.fromkeys(levels)) for levels in zip(*part.means.cells)]


def _on_cells(part: Slice, crossed: list[list[str]], weights: Array) -> Array:
    """Reorder the weights, which cover every combination of the levels, to match the slice's cells."""
    position = {cell: i for i, cell in enumerate(product(*crossed))}
    if len(position) > len(part.means.cells):
        raise SpecError(
            f"The factors of {part.label} are nested, so they have no interaction. Put the outer one under `by`.",
            "interaction",
        )
    return weights[:, [position[cell] for cell in part.means.cells]]


def _require_few_weights(n_comparisons: int, n_means: int) -> None:
    if n_comparisons * n_means > _MOST_WEIGHTS:
        raise SpecError(f"This asks for {n_comparisons:,} contrasts of {n_means:,} means, too many. Use `by` or `at`.")


def require_few_pairs(parts: list[Slice]) -> None:
    count = sum(math.comb(len(part.means.cells), 2) for part in parts)
    if count > limits.TABLE_ROWS:
        raise SpecError(
            f"This asks for {count:,} pairs; the limit is {limits.TABLE_ROWS:,}. Compare with a `control`, or use `by`."
        )
