"""The table of checks of the model's assumptions."""

import math

import numpy as np

from lmmcli.analyses.checks.assumptions import CHECKS, Check
from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.options import Options, Probability
from lmmcli.tables import Declaration, Table, Tables, is_null, records


def _explain_flags(table: Table) -> list[str]:
    notes = []
    for row in records(table):
        if row["flagged"]:
            check = f"{row['check']} of {row['of']}" if row["of"] else row["check"]
            notes.append(f"{check}: {row['message']}")
    if any(is_null(p) for p in table["p"]):
        notes.append("A check without a p had too little to go on.")
    return notes


DIAGNOSTICS = Declaration(
    name="diagnostics",
    title="Diagnostics",
    keys=("check", "of"),
    values=("statistic", "p", "flagged", "message"),
    adjusted_across=False,
    hidden=("message",),
    footnotes=_explain_flags,
    rounding="median",
)
RESIDUAL_SUMMARY = Declaration(
    name="residual_summary",
    title="Pearson residuals",
    values=("min", "q1", "median", "q3", "max"),
    plots=(
        "subjects",
        "marginal_residuals",
        "covariance_misfit",
        "residual_index",
        "residual_fitted",
        "residual_qq",
        "residual_autocorrelation",
        "variogram",
        "residual_map",
        "random_effect_index",
        "random_effect_qq",
    ),
    rounding="median",
)


class DiagnosticsOptions(Options, frozen=True, kw_only=True):
    """Tests of the model's assumptions. A check is flagged when its p is below `alpha`."""

    alpha: Probability = 0.01


def run(context: Context, options: DiagnosticsOptions) -> Tables:
    measures = context.shared(Measures)
    rows = [_row(check, options.alpha) for checks in CHECKS for check in checks(context, measures)]
    quartiles = np.quantile(measures.rows.pearson, [0, 0.25, 0.5, 0.75, 1]).tolist()
    return {
        "diagnostics": DIAGNOSTICS.from_rows(rows),
        "residual_summary": RESIDUAL_SUMMARY.from_rows([quartiles]),
    }


def _row(check: Check, alpha: float) -> tuple[object, ...]:
    p = float(check.p)
    flagged = p < alpha
    if flagged:
        message = check.message
    elif math.isnan(p):
        message = "Too little data for this check."
    else:
        message = "No sign of a problem."
    return check.name, check.of, float(check.statistic), p, flagged, message
