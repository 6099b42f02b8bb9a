"""The fitted model at every planned visit, in each subject's own arm and in the reference arm."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.dropout.schedule import BorrowedRows, Schedule
from lmmcli.arrays import Array, combine, is_nested
from lmmcli.design.fixed.coding import coding_of
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.design.random.effects import RandomEffect, grouping
from lmmcli.engine import Model
from lmmcli.errors import SpecError

Sources = dict[str, Array]  # for each column, the (subjects, times) rows of the data that have its values


class VisitModel(NamedTuple):
    """Its rows are the visits of the first subject, then those of the second, and so on."""

    L: Array  # (subjects, times, p), on the fit's beta
    offset: Array  # (subjects, times)
    covariance: Model

    def means(self, beta: Array) -> Array:
        return self.L @ beta + self.offset

    def covariances(self, theta: Array) -> Array:
        """Return the V of each subject on the scale of the data, (subjects, times, times)."""
        index = np.arange(self.covariance.n).reshape(self.offset.shape)
        sds = self.covariance.unweighted(np.ones(self.covariance.n))[index]
        return self.covariance.V_blocks(theta, index.T).transpose(2, 0, 1) * sds[:, None] * sds[:, :, None]


def model_columns(outline: Outline) -> list[str]:
    candidate = outline.candidate
    names = [name for variable in candidate.formula.variables() for name in variable.names]
    names += [column.name for column in candidate.residual.columns()]
    return list(dict.fromkeys([*names, *filter(None, [outline.settings.weights])]))


def own_sources(outline: Outline, schedule: Schedule) -> Sources:
    """Return where the model's columns get their values: from the subject, the time, or the visit's own row."""
    sources = {}
    for name in model_columns(outline):
        rows = schedule.planned_rows(name)
        sources[name] = _own_rows(schedule, name) if rows is None else rows
    return sources


def _own_rows(schedule: Schedule, name: str) -> Array:
    is_unknown = (schedule.planned < 0) | schedule.variables.missing(name)[schedule.planned]
    if is_unknown.any():
        subject, time = np.argwhere(is_unknown)[0]
        raise SpecError(
            f"'{name}' changes within a subject, and is unknown for {schedule.subject_name} "
            f"{schedule.subjects[subject]} at {schedule.time_name} {schedule.times[time]}, so that visit cannot be "
            "imputed. Use its baseline value in the model, or give each missed visit a row that has it."
        )
    return schedule.planned


def in_reference_arm(schedule: Schedule, sources: Sources, arms: Array, reference: int) -> Sources:
    """Return the sources with the reference's arm, and its values of all else that stands for the treatment.

    That is a column which the arm and the time settle, such as a planned dose, or one that is zero throughout the
    reference arm, such as the dose received. `arms` has that of each subject.
    """
    n_times = len(schedule.times)
    n_cells = (int(arms.max()) + 1) * n_times
    arm = arms[schedule.subject]
    cells = np.where((arm >= 0) & (schedule.time >= 0), arm * n_times + schedule.time, -1)
    switched = dict(sources)
    for name, rows in sources.items():
        if (of_arms := schedule.settling_rows(name, arm, int(arms.max()) + 1)) is not None:
            switched[name] = np.full(rows.shape, of_arms[reference])
        elif schedule.settling_rows(name, schedule.time, n_times) is not None:
            continue
        elif (of_cells := schedule.settling_rows(name, cells, n_cells)) is not None:
            switched[name] = np.broadcast_to(of_cells.reshape(-1, n_times)[reference], rows.shape)
        elif (row := _row_if_all_are_zero(schedule, name, schedule.rows[arm == reference])) is not None:
            switched[name] = np.full(rows.shape, row)
    return switched


def _row_if_all_are_zero(schedule: Schedule, name: str, rows: Array) -> int | None:
    if schedule.variables.is_factor(name):
        return None
    values = schedule.variables.data.column(name).parsed.values[rows]
    is_zero = values == 0
    return int(rows[is_zero.argmax()]) if is_zero.any() and (is_zero | np.isnan(values)).all() else None


def require_independent_subjects(outline: Outline, schedule: Schedule) -> None:
    if schedule.has_repeats:
        raise SpecError(
            f"A subject has two values at one {schedule.time_name}. Average them, or choose one by `filter`."
        )
    if outline.candidate.residual.follows_fit:
        raise SpecError("A missed visit has no fitted value for `residual.variance` to follow. Use a covariate there.")
    subject, n_subjects = grouping(outline.frame, outline.candidate.subject)
    for term in outline.candidate.formula.random:
        groups, n_groups = grouping(outline.frame, term.group)
        if term.relationship or n_groups != n_subjects or not is_nested(groups, n_groups, subject):
            raise SpecError(
                f"Subjects are imputed and left out one by one, so each random term must be one of "
                f"{schedule.subject_name}, and {term.code()} is not. Make it a fixed effect, or remove it."
            )


def visit_model(context: Context, sources: Sources, describe: Callable[[int], str]) -> VisitModel:
    """Raises SpecError if the fit does not settle a visit, which `describe` names by its position."""
    shape = next(iter(sources.values())).shape
    rows = BorrowedRows(context, sources, math.prod(shape))
    design, model = context.design, context.fitted.model
    X = rows.columns(design.standard)
    L, defects = design.functions(np.nan_to_num(X))
    offset = sum((context.frame.evaluate_on(rows, one.node) for one in context.candidate.formula.offsets), 0 * L[:, 0])
    is_unknown = np.isnan(X).any(axis=1) | ~is_estimable(defects) | ~np.isfinite(offset)
    if is_unknown.any():
        raise SpecError(
            f"The model has no mean for {describe(int(is_unknown.argmax()))}, since no such visit has a value. "
            "Remove an interaction or merge levels, or `filter` that time out."
        )
    subject = np.arange(shape[0]).repeat(shape[1])
    residual = model.residual.take(_rows_with_same_variance(context, rows, describe))
    if residual.subject:
        residual = replace(residual, subject=combine([(subject, shape[0]), (residual.stratum, len(residual.strata))]))
    effects = [_at_visits(context, effect, rows, subject) for effect in model.effects]
    weights = context.settings.weights
    root_weights = np.sqrt(rows.numbers(weights) / context.fitted.weight_unit) if weights else None
    covariance = Model(model.X, 0, effects, residual, root_weights, model.held)
    return VisitModel(L.reshape(*shape, -1), offset.reshape(shape), covariance)


def _rows_with_same_variance(context: Context, rows: BorrowedRows, describe: Callable[[int], str]) -> Array:
    """Return, for each visit, a fitted row that is in the same place in R, but for its subject."""
    frame = context.frame
    names = [column.name for column in context.candidate.residual.columns() if column.role != "subject"]
    fitted = BorrowedRows(context, dict.fromkeys(names, frame.rows), frame.n)
    row_of = {key: row for row, key in enumerate(zip(*map(fitted.values, names)))}
    found = np.array([row_of.get(key, -1) for key in zip(*map(rows.values, names))])
    if (found < 0).any():
        raise SpecError(
            f"The model has no variance for {describe(int(found.argmin()))}, since no row with a value has the same "
            f"{' and '.join(names)}. Use a `residual` pattern with fewer parameters, or `filter` that time out."
        )
    return found


def _at_visits(context: Context, effect: RandomEffect, rows: BorrowedRows, subject: Array) -> RandomEffect:
    coding = coding_of(context.frame, effect.term.effects, context.settings.coding)
    Z = rows.columns(coding)[:, np.isin(coding.names, effect.names)]
    if effect.term.by:
        Z *= (rows.labels(effect.term.by) == effect.stratum)[:, None]
    size = int(subject.max()) + 1
    return effect._replace(z=effect.basis.T @ Z.T, codes=subject, size=size, levels=np.arange(size))
