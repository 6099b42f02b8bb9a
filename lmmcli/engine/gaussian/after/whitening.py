"""The lower Cholesky factor of R, with each subject's rows in the order of time. Values are (d, n), weighted."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.chain import Chain, Innovations
from lmmcli.engine.gaussian.field import Field, FieldRoot, fields_of
from lmmcli.engine.model import Model

_LARGE_FIELD = 100  # rows on average, from which a filter is quicker than a dense factor


class _BlockRoot:
    def __init__(self, model: Model, theta: Array) -> None:
        self._blocks = []  # for the m blocks of each size k: their (m, k) rows and (m, k, k) factors
        for index in model.correlated_rows():
            R = model.R_blocks(theta, index).transpose(2, 0, 1)
            self._blocks.append((index.T, np.sqrt(R) if len(index) == 1 else np.linalg.cholesky(R)))

    def times(self, values: Array) -> Array:
        result = np.empty_like(values)
        for rows, factors in self._blocks:
            result[:, rows] = np.einsum("mab,dmb->dma", factors, values[:, rows])
        return result

    def solve(self, values: Array) -> Array:
        result = values.T.copy()
        for rows, factors in self._blocks:
            result[rows] = np.linalg.solve(factors, result[rows])
        return result.T


class _ChainRoot:
    """L^-1 D^1/2, for a Markov R."""

    def __init__(self, model: Model, theta: Array) -> None:
        chain = Chain(model)
        self._order = chain.order
        self._R = Innovations(chain, theta)

    def times(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[:, self._order] = self._R.L_solve(self._R.sd * values[:, self._order])
        return result

    def solve(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[:, self._order] = self._R.L_times(values[:, self._order]) / self._R.sd
        return result


class _FieldsRoot:
    def __init__(self, fields: list[Field], theta: Array) -> None:
        self._roots = [(field.rows, FieldRoot(field, theta)) for field in fields]

    def times(self, values: Array) -> Array:
        result = np.empty_like(values)
        for rows, root in self._roots:
            result[:, rows] = root.times(values[:, rows].T).T
        return result

    def solve(self, values: Array) -> Array:
        result = np.empty_like(values)
        for rows, root in self._roots:
            result[:, rows] = root.solve(values[:, rows].T).T
        return result


def root_of_R(model: Model, theta: Array) -> _BlockRoot | _ChainRoot | _FieldsRoot:
    """`times` gives independent values the covariance R, and `solve` takes it away."""
    if model.residual.is_markov:
        return _ChainRoot(model, theta)
    fields = fields_of(model)
    return _FieldsRoot(fields, theta) if fields and model.n >= _LARGE_FIELD * len(fields) else _BlockRoot(model, theta)
