"""The step to the minimum of a quadratic, within the box of a chart."""

import numpy as np

from lmmcli.arrays import Array, apply, diagonal, outer
from lmmcli.engine.search.chart import Chart
from lmmcli.linalg import FLAT, among, eigen, is_positive_definite, positive_solve

_RIDGE = 1e-11  # of the diagonal: too small to bend a step, yet directions that the data do not identify stay put
_LEAST_CURVATURE = 0.02  # of the metric's, so that a repaired step is at most 50 scoring steps long
_TINY = np.finfo(float).tiny


def bounded_step(chart: Chart, H: Array, free: Array, metric: Array | None = None) -> Array:
    """Go towards the minimum of g's + s'Hs / 2, fixing each coordinate that meets its bound on the way.

    Only the `free` coordinates move. Where H is not positive definite, its eigenvalues relative to the metric are
    made positive. H is (..., parameters, parameters).
    """
    size = free.shape[-1]
    H = among(free, H) * (1 + _RIDGE * np.eye(size))
    is_bent = ~is_positive_definite(H)
    if is_bent.any():
        H[is_bent] = _made_positive(H[is_bent], None if metric is None else among(free, metric)[is_bent])

    position = np.zeros(free.shape)
    moving = free
    while True:
        slope = chart.gradient + apply(H, position * ~moving)
        target = np.where(moving, positive_solve(among(moving, H), np.where(moving, -slope, 0)), position)
        outside = (target < chart.lower) | (target > chart.upper)
        if not outside.any():
            return target
        wall = target.clip(chart.lower, chart.upper)
        shares = np.where(outside, (wall - position) / (target - position), 1)  # of the way, up to each wall
        is_first = outside & (np.arange(size) == np.where(outside, shares, np.inf).argmin(axis=-1, keepdims=True))
        on_the_way = position + shares.min(axis=-1, keepdims=True) * (target - position)
        position = np.where(is_first, wall, on_the_way.clip(chart.lower, chart.upper))
        moving = moving & ~is_first


def _made_positive(H: Array, metric: Array | None) -> Array:
    """A stack of H with each eigenvalue, relative to the metric or else to its diagonal, replaced by its size."""
    scale = np.sqrt(np.maximum(np.abs(diagonal(H if metric is None else metric)), _TINY))
    values, vectors = eigen(np.eye(H.shape[-1]) if metric is None else metric / outer(scale, scale))
    roots = np.sqrt(np.maximum(values, FLAT))[..., None, :]
    whitening = vectors / roots / scale[..., None]
    colouring = vectors * roots * scale[..., None]  # the inverse of its transpose
    curvatures, directions = eigen(whitening.mT @ H @ whitening)
    half = colouring @ directions * np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))[..., None, :]
    return half @ half.mT
