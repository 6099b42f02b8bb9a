"""A warning that one label may stand for several subjects, as when each arm of a trial numbers its own from 1.

The layout cannot tell that from a crossover, but the responses can. If subject 3 of one arm is not subject 3 of the
other, the residuals of each cell of subject and arm hang together, and the cells of one label do not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.context import Outline
from lmmcli.arrays import Array, combine, is_nested, representatives
from lmmcli.dataset.levels import Factor
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine import Model
from lmmcli.errors import Notice
from lmmcli.formula.terms import Variable, term_code

_CELLS_DIFFER = 1e-4  # a p so small that sound models of a thousand responses seldom meet it
_LABELS_AGREE = 0.05  # below this p, the cells of one label have something in common
_ROUNDING = 1e-9  # a random column whose range is below this share of its size is the intercept


class _MeanSquare(NamedTuple):
    value: float
    df: int

    def p_against(self, error: "_MeanSquare") -> float:
        return float(special.fdtrc(self.df, error.df, np.divide(self.value, error.value)))


class _Strata(NamedTuple):
    """The analysis of variance of rows within cells within labels."""

    labels: _MeanSquare
    cells: _MeanSquare
    rows: _MeanSquare


class _Cells(NamedTuple):
    """Of the subjects' labels and one factor."""

    variable: Variable
    codes: Array  # of each row
    counts: Array  # rows of each cell
    labels: Array  # of each cell


def may_reuse_ids(outline: Outline, model: Model) -> bool:
    """Return whether these rows, or some of them in any order, could get the warning."""
    subjects = _innermost_grouping(model)
    return subjects is not None and bool(_replicated_cells(outline, subjects))


def _replicated_cells(outline: Outline, subjects: RandomEffect) -> list[_Cells]:
    """Return the cells of each factor that varies within labels, unless no cell has a second row."""
    found = []
    for variable in outline.candidate.formula.fixed.variables():
        if isinstance(value := outline.frame.value(variable), Factor):
            codes, size = combine([(subjects.codes, subjects.size), (value.codes, value.size)])
            if size not in (subjects.size, outline.frame.n):
                found.append(_Cells(variable, codes, np.bincount(codes), subjects.codes[representatives(codes, size)]))
    return found


def reused_id_notices(outline: Outline, model: Model, residuals: Array) -> Iterator[Notice]:
    """Yield warnings where one label seems to stand for several subjects. `residuals` are those of least squares."""
    subjects = _innermost_grouping(model)
    if subjects is None:
        return

    def suspects() -> list[_Cells]:
        return [] if _rows_stand_together(subjects) else _replicated_cells(outline, subjects)

    for cells in outline.designs.once((_Cells, outline.candidate), suspects):
        strata = _analyse(residuals, cells)
        cells_differ = strata.cells.p_against(strata.rows) < _CELLS_DIFFER
        if not cells_differ or strata.labels.p_against(strata.cells) < _LABELS_AGREE:
            continue
        slopes = [_analyse(z, cells) for z in subjects.z if np.ptp(z) > _ROUNDING * np.abs(z).max()]
        if not any(slope.cells.value > slope.rows.value for slope in slopes):  # else a random slope explains it
            yield _notice(subjects, cells.variable.label, cells.variable.code)


def _rows_stand_together(subjects: RandomEffect) -> bool:
    """Return whether the rows of each label follow each other.

    A file that lists all rows of one label, and then all of the next, was written with one subject to a label.
    """
    n_runs = 1 + np.count_nonzero(np.diff(subjects.codes))
    return bool(n_runs == subjects.size)


def _innermost_grouping(model: Model) -> RandomEffect | None:
    """Return the random effect that is nested in all the others.

    Return None if the model has another way to make the rows of a cell alike, since the test would mistake that.
    """
    if not model.effects or model.residual.n_parameters > 1 or model.root_weights is not None:
        return None
    *others, innermost = sorted(model.effects, key=lambda effect: effect.size)
    for other in others:
        if other.size == innermost.size or not is_nested(innermost.codes, innermost.size, other.codes):
            return None
    return innermost


def _analyse(values: Array, cells: _Cells) -> _Strata:
    def mean_square(squares: float, df: int) -> _MeanSquare:
        return _MeanSquare(squares / df, df)

    of_cells = np.bincount(cells.codes, values)
    of_labels = np.bincount(cells.labels, of_cells)
    n_cells, n_labels = len(of_cells), len(of_labels)
    by_mean = float(of_labels.sum()) ** 2 / len(values)
    by_labels = float((of_labels**2 / np.bincount(cells.labels, cells.counts)).sum())
    by_cells = float((of_cells**2 / cells.counts).sum())
    return _Strata(
        labels=mean_square(by_labels - by_mean, n_labels - 1),
        cells=mean_square(by_cells - by_labels, n_cells - n_labels),
        rows=mean_square(float(values @ values) - by_cells, len(values) - n_cells),
    )


def _notice(subjects: RandomEffect, label: str, code: str) -> Notice:
    group = subjects.group
    message = (
        f"The same labels of '{group}' occur under several levels of {label}, but their rows are alike only within "
        f"one level, so the test of {label} is too optimistic. If each level numbers its own subjects, group by "
        f"{code}:{term_code(subjects.term.group)}. If they are the same subjects, add that as a second random term."
    )
    return Notice("reused_ids", message)
