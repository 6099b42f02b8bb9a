"""The R of one field, which is A (x) B + nugget I on a full grid, less the cells that have no row.

The eigenvectors of A and of B together diagonalise it, so no matrix over the plots is formed. Values on the grid are
(cells, d), with the cells of each line of the first direction together. See "Fields" in docs/derivations.md.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.separable import Separable, separable
from lmmcli.covariance.whole import whole
from lmmcli.engine.model import Model
from lmmcli.linalg import cholesky, eigen, triangular_inverse


class Field(NamedTuple):
    """The rows of one subject, on the grid of the lines that they have in each direction."""

    pattern: Separable
    where: slice  # of its parameters in theta
    rows: Array  # of the model, in the order of their cells
    cells: Array  # of each row
    lines: tuple[Array, Array]  # the rows of each direction's structure that it has

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines[0]), len(self.lines[1])

    @property
    def n_cells(self) -> int:
        return len(self.lines[0]) * len(self.lines[1])

    @property
    def gaps(self) -> Array:
        """The cells without a row."""
        return np.delete(np.arange(self.n_cells), self.cells)

    def on_grid(self, values: Array) -> Array:
        """Return its part of the (d, n) values as (cells, d), with zeros in the gaps."""
        grid = np.zeros((self.n_cells, len(values)))
        grid[self.cells] = values[:, self.rows].T
        return grid


def fields_of(model: Model) -> list[Field] | None:
    """Return the field of each subject, or None unless R is separable and no two rows share a cell."""
    residual = model.residual
    patterns = [separable(part.structure) for part in model.R_parts]
    if residual.subject is None or not all(patterns):
        return None
    subject, _ = residual.subject
    order = np.lexsort((residual.slot, subject))
    fields = []
    for rows in np.split(order, np.flatnonzero(np.diff(subject[order])) + 1):
        stratum = residual.stratum[rows[0]]
        pattern = patterns[stratum]
        assert pattern
        first, i = np.unique(pattern.first.lines[residual.slot[rows]], return_inverse=True)
        second, j = np.unique(pattern.second.lines[residual.slot[rows]], return_inverse=True)
        cells = i * len(second) + j
        if (np.diff(cells) <= 0).any():
            return None
        fields.append(Field(pattern, model.R_parts[stratum].where, rows, cells, (first, second)))
    return fields


class FieldCovariance:
    """A, B and the nugget at one theta."""

    def __init__(self, field: Field, theta: Array) -> None:
        self.field = field
        self.theta = theta[field.where]
        self.directions = field.pattern.first, field.pattern.second
        self.A, self.B = (
            whole(direction.structure).matrix(self.theta[direction.where])[np.ix_(lines, lines)]
            for direction, lines in zip(self.directions, field.lines)
        )
        self.nugget = 0.0 if field.pattern.nugget is None else float(self.theta[field.pattern.nugget])

    @cached_property
    def slopes(self) -> list[Array]:
        """The derivatives of A and of B in their own parameters, each (parameters, lines, lines)."""
        return [
            whole(structure).derivatives(self.theta[where])[:, lines[:, None], lines]
            for (structure, where, _), lines in zip(self.directions, self.field.lines)
        ]

    def times(self, grid: Array) -> Array:
        return kronecker_times(self.A, self.B, grid) + self.nugget * grid

    def derivative_times(self, grid: Array) -> Array:
        """Return each derivative of R times the values, (its parameters, cells, d), with zeros in the gaps."""
        of_A, of_B = self.slopes
        products = [kronecker_times(slope, self.B, grid) for slope in of_A]
        products += [kronecker_times(self.A, slope, grid) for slope in of_B]
        stack = np.array(products if self.field.pattern.nugget is None else [*products, grid])
        stack[:, self.field.gaps] = 0
        return stack

    def least_eigenvalue(self) -> float:
        """Return a lower bound on that of R's correlations, which is attained on a full grid of equal variances."""
        variance = self.A.diagonal().max() * self.B.diagonal().max()
        if variance == 0:
            return 1.0
        least = variance
        for matrix in (self.A, self.B):
            sds = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
            least *= eigen(matrix / np.outer(sds, sds))[0][0]
        return float((least + self.nugget) / (variance + self.nugget))


class FieldInverse(FieldCovariance):
    """S = R^-1. In the eigenbasis it is diag(1 / spectrum) - Y Y', where Y has a column for each gap.

    Raises LinAlgError unless R is positive definite.
    """

    def __init__(self, field: Field, theta: Array) -> None:
        super().__init__(field, theta)
        self.alpha, self.U = eigen(self.A)
        self.beta, self.V = eigen(self.B)
        spectrum = (np.outer(self.alpha, self.beta) + self.nugget).reshape(-1, 1)
        if not spectrum.min() > 0:
            raise np.linalg.LinAlgError
        self.precisions = 1 / spectrum
        self.gaps = field.gaps
        i, j = np.divmod(self.gaps, len(self.B))
        of_gaps = (self.U[i].T[:, None] * self.V[j].T).reshape(field.n_cells, len(i))  # unit vectors, turned
        solved = of_gaps * self.precisions
        root = cholesky(of_gaps.T @ solved)
        self.gap_whitener = triangular_inverse(root, lower=True)
        self.Y = solved @ self.gap_whitener.T
        self.log_det = float(np.log(spectrum).sum() + 2 * np.log(root.diagonal()).sum())

    def turned(self, grid: Array) -> Array:
        """Return the values in the eigenbasis."""
        return kronecker_times(self.U.T, self.V.T, grid)

    def turned_back(self, grid: Array) -> Array:
        return kronecker_times(self.U, self.V, grid)

    def turned_solution(self, grid: Array) -> Array:
        """Return the inverse for the full grid times the values, in the eigenbasis."""
        turned = self.turned(grid)
        turned *= self.precisions
        return turned

    def solve(self, grid: Array) -> Array:
        turned = self.turned(grid)
        return self.turned_back(turned * self.precisions - self.Y @ (self.Y.T @ turned))

    def diagonal(self) -> Array:
        """Return that of S, for each cell."""
        of_full_grid = kronecker_times(self.U**2, self.V**2, self.precisions)[:, 0]
        return of_full_grid - np.square(self.turned_back(self.Y)).sum(axis=1)


def kronecker_times(first: Array, second: Array, grid: Array) -> Array:
    """Return (first (x) second) times the (cells, d) values."""
    a, b, d = len(first), len(second), grid.shape[1]
    return (second @ (first @ grid.reshape(a, b * d)).reshape(a, b, d)).reshape(a * b, d)


class FieldRoot:
    """The lower Cholesky factor of a field's R, by Kalman's filter along its first direction. Values are (rows, d)."""

    def __init__(self, field: Field, theta: Array) -> None:
        R = FieldCovariance(field, theta)
        line_of_row, position = np.divmod(field.cells, len(R.B))
        ends = np.cumsum(np.bincount(line_of_row))
        self._width = len(R.B)
        self._steps: list[_Step] = []
        uncertainty = np.zeros(R.B.shape)  # of the line's values without the nugget, given the rows so far
        for i, rows in enumerate(map(slice, [0, *ends], ends)):
            covariance = R.A[i, i - 1] if i else 0.0
            phi = covariance / R.A[i - 1, i - 1] if covariance else 0.0
            uncertainty = phi**2 * uncertainty + (R.A[i, i] - phi * covariance) * R.B
            seen = position[rows]
            root = cholesky(uncertainty[np.ix_(seen, seen)] + R.nugget * np.eye(len(seen)))
            whitener = triangular_inverse(root, lower=True)
            gain = uncertainty[:, seen] @ whitener.T
            uncertainty = uncertainty - gain @ gain.T
            self._steps.append(_Step(rows, seen, phi, root, whitener, gain))

    def times(self, values: Array) -> Array:
        result = np.empty(values.shape)
        expected = np.zeros((self._width, values.shape[1]))
        for step in self._steps:
            expected *= step.phi
            result[step.rows] = expected[step.seen] + step.root @ values[step.rows]
            expected += step.gain @ values[step.rows]
        return result

    def solve(self, values: Array) -> Array:
        result = np.empty(values.shape)
        expected = np.zeros((self._width, values.shape[1]))
        for step in self._steps:
            expected *= step.phi
            result[step.rows] = step.whitener @ (values[step.rows] - expected[step.seen])
            expected += step.gain @ result[step.rows]
        return result


class _Step(NamedTuple):
    """One line of the filter."""

    rows: slice
    seen: Array  # where those rows lie in the line
    phi: float  # the regression of the line on the one before
    root: Array  # of the covariance of its rows, given all earlier ones
    whitener: Array  # the inverse of that
    gain: Array
