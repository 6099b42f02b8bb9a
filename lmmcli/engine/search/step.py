"""The step to the minimum of a quadratic, within the box of a chart."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.search.chart import Chart
from lmmcli.linalg import FLAT, cholesky, cholesky_solve, eigen

_RIDGE = 1e-11  # of the diagonal: too small to bend a step, yet directions that the data do not identify stay put
_LEAST_CURVATURE = 0.02  # of the metric's, so that a repaired step is at most 50 scoring steps long
_TINY = np.finfo(float).tiny


def bounded_step(chart: Chart, H: Array, free: Array, metric: Array | None = None) -> Array:
    """Go towards the minimum of g's + s'Hs / 2, fixing each coordinate that meets its bound on the way.

    Only the `free` coordinates move. Where H is not positive definite, its eigenvalues relative to the metric are
    made positive.
    """
    step = np.zeros(len(free))
    index = free.nonzero()[0]
    if not len(index):
        return step
    g, lower, upper = chart.gradient[index], chart.lower[index], chart.upper[index]
    H = H.take(index, 0).take(index, 1)
    H.flat[:: len(H) + 1] *= 1 + _RIDGE
    try:
        factor = cholesky(H)
    except np.linalg.LinAlgError:
        H = _made_positive(H, None if metric is None else metric[index][:, index])
        factor = cholesky(H)

    position = np.zeros(len(index))
    target = cholesky_solve(factor, -g)
    moving = np.ones(len(index), bool)
    while np.count_nonzero(outside := (target < lower) | (target > upper)):
        wall = target.clip(lower, upper)
        shares = np.where(outside, (wall - position) / (target - position), np.inf)  # of the way, up to each wall
        first = shares.argmin()
        position = (position + shares[first] * (target - position)).clip(lower, upper)
        position[first] = wall[first]
        moving[first] = False
        slope = g + H.dot(position * ~moving)
        target = position.copy()
        target[moving] = cholesky_solve(cholesky(H[moving][:, moving]), -slope[moving])
    step[index] = target
    return step


def _made_positive(H: Array, metric: Array | None) -> Array:
    """H with each eigenvalue, relative to the metric or else to its diagonal, replaced by its size."""
    scale = np.sqrt(np.maximum(np.abs((H if metric is None else metric).diagonal()), _TINY))
    values, vectors = eigen(np.eye(len(H)) if metric is None else metric / scale / scale[:, None])
    roots = np.sqrt(np.maximum(values, FLAT))
    whitening = vectors / roots / scale[:, None]
    colouring = vectors * roots * scale[:, None]  # the inverse of its transpose
    curvatures, directions = eigen(whitening.T @ H @ whitening)
    half = colouring @ directions * np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
    return half @ half.T
