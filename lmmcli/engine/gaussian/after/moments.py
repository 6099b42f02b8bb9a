"""Residuals and their covariances under the fit, on the weighted scale. R = U'U, with U upper triangular in time.

For a long series, P = Q - E'E within each subject, where E has a few rows. Since U Q U' = I, every moment is then a
sum over those rows, and no block of P or R is formed.
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import stacks
from lmmcli.engine.algebra.block_factor import BlockFactor
from lmmcli.engine.gaussian.after.rows import Projector
from lmmcli.engine.gaussian.chain import Innovations, following, preceding
from lmmcli.engine.gaussian.field import FieldRoot
from lmmcli.engine.gaussian.forms.grid import GridBlocks
from lmmcli.engine.gaussian.forms.markov import MarkovBlocks


class RowMoments(NamedTuple):
    """A value for each row: two vectors, and the diagonals of five matrices."""

    RPy: Array
    UPy: Array
    R: Array
    P: Array
    RP: Array
    RPR: Array
    UPU: Array  # of U P U'


def row_moments(projector: Projector) -> RowMoments:
    model, theta = projector.model, projector.fit.theta
    columns = np.empty((len(RowMoments._fields), model.n))
    if series := projector.series:
        columns[:, series.series.chain.order] = _along_chain(projector, series)
        return RowMoments(*columns)
    if grids := projector.grids:
        for number, R in enumerate(grids.fields):
            columns[:, R.field.rows] = _in_field(projector, grids, number)
        return RowMoments(*columns)
    indices = model.correlated_rows()
    for index, P in zip(indices, projector.blocks(indices)):
        columns[:, index] = _in_blocks(model.R_blocks(theta, index), P, projector.a[index])
    return RowMoments(*columns)


def upper_cholesky(R: Array) -> Array:
    """U, for each block of a (k, k, m) stack."""
    if len(R) == 1:
        return np.sqrt(R)
    return np.linalg.cholesky(R.transpose(2, 0, 1)).transpose(2, 1, 0)


def _in_blocks(R: Array, P: Array, Py: Array) -> RowMoments:
    """Return the moments of m blocks of k rows. R and P are (k, k, m); Py and each result are (k, m)."""
    U = upper_cholesky(R)
    RP = stacks.times(R, P)
    return RowMoments(
        RPy=stacks.times(Py[None], R)[0],
        UPy=stacks.times(Py[None], U)[0],
        R=_diagonals(R),
        P=_diagonals(P),
        RP=_diagonals(RP),
        RPR=(RP * R).sum(axis=1),
        UPU=(stacks.times(U, P) * U).sum(axis=1),
    )


def _diagonals(blocks: Array) -> Array:
    return np.einsum("aam->am", blocks)


def _thin_part(projector: Projector, series: MarkovBlocks) -> Array:
    """E, in the chain's order."""
    point = projector.fit.point
    return np.concatenate([series.Y, series.solved_root(point.data.columns, point.factor.of_P)])


def _U_times(R: Innovations, values: Array) -> Array:
    return R.sd * R.L_solve(values, transposed=True)


def _along_chain(projector: Projector, series: MarkovBlocks) -> RowMoments:
    R, order = series.R, series.series.chain.order
    variances = projector.model.R_diagonal(projector.fit.theta)[order]
    E = _thin_part(projector, series)
    UE = _U_times(R, E)
    RE = R.L_solve(R.sd * UE)
    Py = projector.a[order]
    return RowMoments(
        RPy=R.R_times(Py),
        UPy=_U_times(R, Py),
        R=variances,
        P=R.Q_diagonal - (E * E).sum(axis=0),
        RP=1 - (RE * E).sum(axis=0),
        RPR=variances - (RE * RE).sum(axis=0),
        UPU=1 - (UE * UE).sum(axis=0),
    )


def _in_field(projector: Projector, grids: GridBlocks, number: int) -> RowMoments:
    """Here P = S - S E E' S, with E = W K^1/2, and U S = U^-T."""
    point, R = projector.fit.point, grids.fields[number]
    assert isinstance(point.factor, BlockFactor)
    cells, root = R.field.cells, FieldRoot(R.field, point.theta)
    sums = np.zeros((4, len(cells)))
    for filled in grids.root_products(number, point.data.columns, point.factor.of_P):
        E, SE = filled[cells], R.turned_back(R.turned_solution(filled))[cells]
        UE = root.solve(E)
        sums += [np.vecdot(SE, SE), np.vecdot(E, SE), np.vecdot(E, E), np.vecdot(UE, UE)]
    variances = np.outer(R.A.diagonal(), R.B.diagonal()).ravel()[cells] + R.nugget
    RPy = R.times(R.field.on_grid(projector.a[None]))[cells]
    return RowMoments(
        RPy=RPy[:, 0],
        UPy=root.solve(RPy)[:, 0],
        R=variances,
        P=R.diagonal()[cells] - sums[0],
        RP=1 - sums[1],
        RPR=variances - sums[2],
        UPU=1 - sums[3],
    )


def neighbour_moments(projector: Projector, indices: list[Array]) -> tuple[float, float]:
    """The mean and variance of r'Ar, where r = U P y and A is one for neighbours in these (k, m) series of rows.

    With M = U P U' the covariance of r, they are tr(MA) and 2 tr(MAMA). Where R is not diagonal, the series are its
    subjects.
    """
    if series := projector.series:
        return _neighbours_along_chain(projector, series)
    mean = variance = 0.0
    for index, P in zip(indices, projector.blocks(indices)):
        U = upper_cholesky(projector.model.R_blocks(projector.fit.theta, index))
        M = stacks.times(stacks.times(U, P), U)
        A = np.eye(len(index), k=1) + np.eye(len(index), k=-1)
        MA = stacks.times(M, A[:, :, None])
        mean += np.einsum("aam->", MA)
        variance += 2 * np.einsum("abm,bam->", MA, MA)
    return mean, variance


def _neighbours_along_chain(projector: Projector, series: MarkovBlocks) -> tuple[float, float]:
    """Here M = I - B'B, with B = E U'."""
    follows = series.series.chain.follows
    B = _U_times(series.R, _thin_part(projector, series))
    BA = preceding(B) * follows + following(B * follows)
    starts = np.flatnonzero(~follows)
    BAB_squared = sum((np.add.reduceat(row * BA, starts, axis=1) ** 2).sum() for row in B)
    return -(B * BA).sum(), 2 * (2 * follows.sum() - 2 * (BA * BA).sum() + BAB_squared)
