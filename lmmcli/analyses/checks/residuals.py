"""Residuals and influence, for each row and each subject."""

from collections.abc import Sequence

import numpy as np

from lmmcli.analyses.account import Account, Run, view, without
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.analyses.requests import ColumnUse
from lmmcli.arrays import Array
from lmmcli.design.random.effects import group_labels, grouping
from lmmcli.design.times import read_times
from lmmcli.engine.gaussian.after.subjects import cooks_distance
from lmmcli.linalg import cholesky, triangular_inverse
from lmmcli.models.needs import Need
from lmmcli.options import Options
from lmmcli.tables import Declaration, Table, Tables

RESIDUALS = Declaration(
    name="residuals",
    title="Residuals",
    keys=("row", "stacked"),
    values=(
        "subject",
        "time",
        "observed",
        "fitted_marginal",
        "fitted",
        "marginal",
        "conditional",
        "pearson",
        "studentized",
        "normalized",
        "leverage",
        "cooks_d",
    ),
    later=("quantile",),
    rounding="median",
)
SUBJECTS = Declaration(
    name="subjects",
    title="Subjects",
    keys=("level",),
    values=("n", "mahalanobis", "covariance_misfit", "cooks_d"),
    rounding="median",
)


class ResidualsOptions(Options, frozen=True, kw_only=True):
    """A table of all rows and one of all subjects. `subject` names the column that defines those."""

    subject: str | None = None


def columns(options: ResidualsOptions) -> list[ColumnUse]:
    return [ColumnUse(options.subject, ("subject",), is_group=True)] if options.subject else []


def configure(context: Context, options: ResidualsOptions) -> None:
    context.subject_column = options.subject


def run(context: Context, options: ResidualsOptions) -> Tables:
    if not context.candidate.distribution.is_gaussian:
        return {"residuals": _keys(context) | _of_family(context), "subjects": SUBJECTS.from_rows([])}
    measures = context.shared(Measures)
    return {"residuals": _keys(context) | _of_normal_errors(context, measures), "subjects": _subjects(measures)}


def _keys(context: Context) -> Table:
    frame = context.frame
    origin = frame.variables.data.origin.take(frame.rows)
    time = context.candidate.residual.time
    times = read_times(frame, time) if time else None
    empty = np.full(frame.n, None)
    subject = context.subject
    return {
        "row": origin.rows,
        "stacked": _labelled(origin.stacked.codes, origin.stacked.levels) if origin.stacked else empty,
        "subject": _labelled(grouping(frame, subject)[0], group_labels(frame, subject)) if subject else empty,
        "time": _labelled(times.codes, times.labels) if times else empty,
    }


def _of_family(context: Context) -> Table:
    """Return the values on the scale of the response. A category is numbered from 1."""
    from lmmcli.analyses.checks.quantiles import Quantiles, expected_response, pearson_residuals

    quantiles = context.shared(Quantiles)
    fit, observed = quantiles.fit, context.observed
    fitted = expected_response(fit, fit.eta)
    typical = expected_response(fit, fit.data.settle(fit.beta @ fit.plan.X + fit.data.offset))
    nothing = np.full(context.frame.n, np.nan)
    return {
        "observed": observed + bool(context.designs.outcomes.categories),
        "fitted_marginal": typical,
        "fitted": fitted,
        "marginal": observed - typical,
        "conditional": observed - fitted,
        "pearson": pearson_residuals(fit),
        **dict.fromkeys(("studentized", "normalized", "leverage", "cooks_d"), nothing),
        "quantile": quantiles.normal,
    }


def _of_normal_errors(context: Context, measures: Measures) -> Table:
    return {
        "observed": context.observed,
        "fitted_marginal": context.observed - measures.marginal,
        "fitted": measures.fitted,
        "marginal": measures.marginal,
        "conditional": measures.rows.conditional,
        "pearson": measures.rows.pearson,
        "studentized": measures.rows.studentized,
        "normalized": measures.rows.normalized,
        "leverage": measures.rows.leverage,
        "cooks_d": _cooks_distance_of_rows(measures),
        "quantile": measures.rows.pearson,
    }


def _labelled(codes: Array, labels: Sequence[str]) -> Array:
    return np.array(labels, object)[codes]


def _cooks_distance_of_rows(measures: Measures) -> Array:
    """Return Cook's distance d' Phi^-1 d / p, where deleting row i changes beta by d = F_i (P y)_i / P_ii."""
    projector = measures.projector
    whitened_F = triangular_inverse(cholesky(measures.fit.Phi), lower=True) @ projector.F  # (p, n)
    deletion_residuals = projector.a / measures.rows.P_diagonal
    return (whitened_F**2).sum(axis=0) * deletion_residuals**2 / measures.model.p


def _subjects(measures: Measures) -> Table:
    subjects = measures.subjects
    if subjects is None:
        return SUBJECTS.from_rows([])
    return {
        "level": measures.subject_labels,
        "n": subjects.counts,
        "mahalanobis": subjects.mahalanobis,
        "covariance_misfit": subjects.misfit,
        "cooks_d": cooks_distance(measures.projector, subjects.codes, subjects.size),
    }


def account(run: Run, options: ResidualsOptions) -> Account:
    """With normal errors, the quantile residual only repeats Pearson's."""
    shown = view(run, RESIDUALS)
    repeats = ["quantile"] if run.settings.distribution.is_gaussian else []
    return Account([], [shown._replace(table=without(shown.table, *repeats))])


ANALYSIS = Analysis(
    options=ResidualsOptions,
    run=run,
    tables=(RESIDUALS, SUBJECTS),
    columns=columns,
    configure=configure,
    needs=Need.VARIANCES | Need.G_AND_R_APART | Need.ONE_FIT,
    part="details",
    account=account,
)
