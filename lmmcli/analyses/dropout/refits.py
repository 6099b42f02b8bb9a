"""The imputation model, fitted to a jackknife or bootstrap sample of the subjects."""

from dataclasses import replace
from functools import partial

import numpy as np

from lmmcli.arrays import Array, combine
from lmmcli.engine import Model, Plan
from lmmcli.engine.gaussian.fit import GaussianFit
from lmmcli.engine.gaussian.fitting import fit_with_R_as_given
from lmmcli.errors import FitError
from lmmcli.linalg import eigen

_NO_INFORMATION = 1e-9  # an eigenvalue of X'X in a sample. On all rows, each is 1
_ESTIMABLE = 1e-6  # of a row of L's length may lie in the directions without information


class Refits:
    def __init__(self, fit: GaussianFit, y: Array, rows_of_subjects: Array) -> None:
        """`rows_of_subjects` has the fitted rows of each subject, (subjects, times), with -1 for a missed visit."""
        self.beta = fit.beta
        self.theta = fit.theta
        self._model = fit.model
        self._reml = fit.reml
        self._X = fit.model.X(slice(None))
        self._y = y
        self._rows = rows_of_subjects

    def on(self, subjects: Array, needed: Array) -> tuple[Array, Array]:
        """Return beta and theta for these subjects. One that is drawn twice counts as two.

        Raises FitError if there is no fit, or if it leaves open one of the `needed` functions of beta.
        """
        subject, _ = np.nonzero(self._rows[subjects] >= 0)
        rows = self._rows[subjects][self._rows[subjects] >= 0]
        X = self._X[:, rows]
        values, vectors = eigen(X @ X.T)
        is_lost = values < _NO_INFORMATION
        if (np.linalg.norm(needed @ vectors[:, is_lost], axis=1) > _ESTIMABLE * np.linalg.norm(needed, axis=1)).any():
            raise FitError("The sample lacks a level that a missed visit needs.")
        basis = vectors[:, ~is_lost] / np.sqrt(values[~is_lost])  # in which its X is orthonormal
        model = self._sample(rows, subject, basis.T @ X)
        fit = fit_with_R_as_given(Plan(model), self._y[rows], self._reml, self.theta)
        return basis @ fit.beta, fit.theta

    def _sample(self, rows: Array, subject: Array, X: Array) -> Model:
        taken = self._model.take(rows)
        codes, size = combine([(subject, int(subject.max()) + 1)])
        residual = taken.residual
        if residual.subject:
            residual = replace(residual, subject=combine([(codes, size), (residual.stratum, len(residual.strata))]))
        effects = [
            effect._replace(codes=codes, size=size, levels=np.unique(codes[np.isin(effect.codes, effect.levels)]))
            for effect in taken.effects
        ]
        return Model(partial(_on_rows, X), len(X), effects, residual, taken.root_weights, taken.held)


def _on_rows(X: Array, rows: Array | slice) -> Array:
    return X[:, rows]
