"""Residuals and influence, for each row and each subject."""

import numpy as np

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.analyses.requests import ColumnUse
from lmmcli.covariance.structures import Independent
from lmmcli.design.times import read_times
from lmmcli.engine.after.subjects import cooks_distance
from lmmcli.linalg import cholesky, triangular_inverse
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
    measures, frame, fit = context.shared(Measures), context.frame, context.fitted.fit
    rows, subjects, projector = measures.rows, measures.subjects, measures.projector
    origin, nothing = frame.variables.data.origin.take(frame.rows), np.full(frame.n, None)
    time = context.candidate.residual.time
    times = read_times(frame, time, Independent) if time else None
    pull = ((triangular_inverse(cholesky(fit.Phi), lower=True) @ projector.F) ** 2).sum(axis=0)
    table: Table = {
        "row": origin.rows,
        "stacked": np.array(origin.stacked.levels, object)[origin.stacked.codes] if origin.stacked else nothing,
        "subject": np.array(measures.subject_labels, object)[subjects.codes] if subjects else nothing,
        "time": np.array(times.labels, object)[times.codes] if times else nothing,
        "observed": context.observed,
        "fitted_marginal": context.observed - measures.marginal,
        "fitted": measures.fitted,
        "marginal": measures.marginal,
        **{name: getattr(rows, name) for name in ("conditional", "pearson", "studentized", "normalized", "leverage")},
        "cooks_d": pull * (projector.a / rows.P_diagonal) ** 2 / fit.model.p,
    }
    each = SUBJECTS.from_rows([])
    if subjects:
        influence = cooks_distance(projector, subjects.codes, subjects.size)
        each = dict(
            zip(each, (measures.subject_labels, subjects.counts, subjects.mahalanobis, subjects.misfit, influence))
        )
    return {"residuals": table, "subjects": each}
