"""V1 for fields with a separable R, whose cost grows with their rows times their columns of W.

All random terms are in Z2. Each method does what its namesake in blocks.py does, field by field.
See "Fields" in docs/derivations.md.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from lmmcli.arrays import Array, diagonal
from lmmcli.covariance.whole import whole
from lmmcli.engine.algebra.block_factor import BlockInverse
from lmmcli.engine.algebra.factor import AnyInverse
from lmmcli.engine.gaussian.field import FieldInverse
from lmmcli.engine.gaussian.plan.columns import Columns
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.terms import ResidualAt


class FieldSlopes(NamedTuple):
    """The derivatives of a function of one field's R."""

    in_A: Array
    in_B: Array
    in_nugget: float


class GridSlopes(NamedTuple):
    """Those of -2l in each field, with what they were made from."""

    fields: list[FieldSlopes]
    columns: Columns
    inverse: BlockInverse
    a: Array


class GridBlocks:
    """Raises LinAlgError unless R is positive definite."""

    def __init__(self, plan: Plan, residual: ResidualAt) -> None:
        assert plan.grids
        self.grids = plan.grids
        self.fields = [FieldInverse(field, residual.theta) for field in plan.grids.fields]
        self.log_det = sum(R.log_det for R in self.fields)
        self.r = plan.inner.size
        first = plan.inner.positions[0]
        self._parameters = [slice(R.field.where.start - first, R.field.where.stop - first) for R in self.fields]
        # For each field, the values for W's gaps with which S W is what the full grid's inverse gives. See `cross`.
        self._fillings: list[Array] = []

    def solve(self, values: Array) -> Array:
        result = np.empty_like(values)
        for R in self.fields:
            result[:, R.field.rows] = R.solve(R.field.on_grid(values))[R.field.cells].T
        return result

    def R_times(self, values: Array) -> Array:
        result = np.empty_like(values)
        for R in self.fields:
            result[:, R.field.rows] = R.times(R.field.on_grid(values))[R.field.cells].T
        return result

    def cross(self, columns: Columns) -> list[Array]:
        """Return each field's part of it: that of the full grid, less what the gaps take."""
        Cs, self._fillings = [], []
        for number, R in enumerate(self.fields):
            W = self.grids.on(number, columns)
            C, in_gaps = np.empty((W.width, W.width)), np.empty((len(R.gaps), W.width))
            for some, values in W.pieces():
                solved = R.turned_back(R.turned_solution(values))
                C[:, some] = W.project(solved)
                in_gaps[:, some] = solved[R.gaps]
            whitened = R.gap_whitener @ in_gaps
            if len(R.gaps):
                dgemm(-1.0, whitened, whitened, 1.0, C.T, trans_a=1, overwrite_c=1)  # in place, since C may be large
            Cs.append(C)
            self._fillings.append(-R.gap_whitener.T @ whitened[:, :-1])
        return Cs

    def _derivative_products(self, values: Array) -> Iterator[tuple[FieldInverse, slice, Array]]:
        """Yield each field, its parameters, and V_r times the (d, n) values there, (parameters, cells, d)."""
        for R, parameters in zip(self.fields, self._parameters):
            yield R, parameters, R.derivative_times(R.field.on_grid(values))

    def derivative_times(self, values: Array) -> Array:
        result = np.zeros((self.r, *values.shape))
        for R, parameters, products in self._derivative_products(values):
            result[parameters, :, R.field.rows] = products[:, R.field.cells].swapaxes(1, 2)
        return result

    def scores(self, columns: Columns, a: Array) -> tuple[Array, Array]:
        USU, USW = np.zeros((self.r, self.r)), np.zeros((self.r, columns.width))
        for number, (R, parameters, products) in enumerate(self._derivative_products(a)):
            U = products[:, :, 0].T
            SU = R.solve(U)
            USU[parameters, parameters] += U.T @ SU
            USW[parameters, self.grids.layout.blocks[number].columns] += self.grids.on(number, columns).project(SU).T
        return USU, USW

    def derivative_cross(self, columns: Columns) -> Array:
        result = np.zeros((self.r, columns.width, columns.width))
        for R, parameters, products in self._derivative_products(columns.dense):
            result[parameters] += R.field.on_grid(columns.dense).T @ products
        return result

    def mixed(self, columns: Columns, F: Columns) -> Array:
        result = np.zeros((self.r, columns.width, F.width))
        for number, (R, parameters, products) in enumerate(self._derivative_products(F.dense)):
            W = self.grids.on(number, columns)
            result[parameters, self.grids.layout.blocks[number].columns] += [W.project(R.solve(U)) for U in products]
        return result

    def kenward_roger(self, F: Columns, W_inner: Array, W: Array | None) -> Array:
        """No convention defines the term in V_rs for a product, so W is never given."""
        total = np.zeros((F.width, F.width))
        for R, parameters, products in self._derivative_products(F.dense):
            weighted = np.tensordot(W_inner[parameters, parameters], products, 1)
            total += sum(R.solve(one).T @ other for one, other in zip(products, weighted))
        return total

    def root_products(self, number: int, columns: Columns, inverse: BlockInverse) -> Iterator[Array]:
        """Yield W K^1/2 on one field's grid, some columns at a time, with its gaps filled."""
        W = self.grids.on(number, columns)
        for root in inverse.roots(number, W.step):
            product = W.times(root)
            product[self.fields[number].gaps] = self._fillings[number] @ root
            yield product

    def _subtracted(self, number: int, columns: Columns, inverse: BlockInverse, a: Array) -> Iterator[Array]:
        """Yield, in the eigenbasis, the vectors x in d(-2l) / dR = (the full grid's inverse) - sum of x x'."""
        R = self.fields[number]
        yield np.hstack([R.Y, R.turned(R.field.on_grid(a))])
        yield from map(R.turned_solution, self.root_products(number, columns, inverse))

    def slopes(self, columns: Columns, inverse: AnyInverse, a: Array) -> GridSlopes:
        assert isinstance(inverse, BlockInverse)
        found = []
        for number, R in enumerate(self.fields):
            precisions = R.precisions.reshape(R.field.shape)
            in_A, in_B, squares = _of_squares(R, self._subtracted(number, columns, inverse, a))
            of_A = R.U * (precisions @ R.beta) @ R.U.T - in_A
            of_B = R.V * (R.alpha @ precisions) @ R.V.T - in_B
            found.append(FieldSlopes(of_A, of_B, precisions.sum() - squares))
        return GridSlopes(found, columns, inverse, a)

    def _in_theta(self, slopes: Iterable[FieldSlopes]) -> Array:
        total = np.zeros(self.r)
        for R, parameters, (in_A, in_B, in_nugget) in zip(self.fields, self._parameters, slopes):
            of_A, of_B = R.slopes
            found = np.concatenate([np.tensordot(of_A, in_A), np.tensordot(of_B, in_B), [in_nugget]])
            total[parameters] += found[: len(R.theta)]
        return total

    def gradient(self, slopes: GridSlopes) -> Array:
        return self._in_theta(slopes.fields)

    def quadratic(self, a: Array) -> Array:
        return self._in_theta(_of_squares(R, [R.turned(R.field.on_grid(a))]) for R in self.fields)

    def add_curvature(self, slopes: GridSlopes, H: Array) -> None:
        for number, (R, found) in enumerate(zip(self.fields, slopes.fields)):
            own = H[R.field.where, R.field.where]
            for (structure, where, _), lines, slope in zip(R.directions, R.field.lines, found[:2]):
                matrix = whole(structure)
                on_all_lines = np.zeros((structure.size, structure.size))
                on_all_lines[np.ix_(lines, lines)] = slope
                weights = on_all_lines[matrix.rows, matrix.columns]
                own[where, where] += matrix.jet(R.theta[where], 2).hessian_of_sum(weights, len(structure.parameters))
            mixed = _mixed_curvature(R, self._subtracted(number, slopes.columns, slopes.inverse, slopes.a))
            first, second = (direction.where for direction in R.directions)
            own[first, second] += mixed
            own[second, first] += mixed.T


def _of_squares(R: FieldInverse, turned: Iterable[Array]) -> FieldSlopes:
    """Return the derivatives of the sum of x'R x, over the columns x of some values in the eigenbasis."""
    a, b = R.field.shape
    by_first, by_second = np.zeros((a, b, b)), np.zeros((b, a, a))
    for values in turned:
        x = values.reshape(a, b, -1)
        by_first += x @ x.mT
        x = x.swapaxes(0, 1)
        by_second += x @ x.mT
    in_A, in_B = np.tensordot(R.beta, by_second, 1), np.tensordot(R.alpha, by_first, 1)
    return FieldSlopes(R.U @ in_A @ R.U.T, R.V @ in_B @ R.V.T, np.einsum("abb->", by_first))


def _mixed_curvature(R: FieldInverse, subtracted: Iterable[Array]) -> Array:
    """Return d(-2l) / dR summed against A_r (x) B_s, for each parameter r of A and s of B."""
    a, b = R.field.shape
    of_A, of_B = R.U.T @ R.slopes[0] @ R.U, R.V.T @ R.slopes[1] @ R.V
    mixed = diagonal(of_A) @ R.precisions.reshape(a, b) @ diagonal(of_B).T
    for values in subtracted:
        x = values.reshape(a, b, -1)
        for s, slope in enumerate(of_B):
            mixed[:, s] -= np.tensordot(of_A, x.reshape(a, -1) @ (slope @ x).reshape(a, -1).T)
    return mixed
