"""The table of checks of the model's assumptions."""

import numpy as np

from lmmcli.analyses.account import Account, Run, View, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.checks.check import Check
from lmmcli.analyses.cohort import CohortContext
from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, each, plain
from lmmcli.models.needs import Need
from lmmcli.options import Options, Probability
from lmmcli.tables import Declaration, Table, Tables, as_list, is_null, records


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
    plots=("quantile_qq", "quantile_fitted"),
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
    if context.candidate.distribution.is_gaussian:
        from lmmcli.analyses.checks.assumptions import CHECKS
        from lmmcli.analyses.checks.measures import CohortMeasures, Measures

        measures = context.shared(CohortMeasures if isinstance(context, CohortContext) else Measures)
        checks = [check for kind in CHECKS for check in kind(context, measures)]
        pearson = measures.rows.pearson
    else:
        from lmmcli.analyses.checks.quantiles import Quantiles, family_checks, pearson_residuals

        checks = list(family_checks(context))
        pearson = pearson_residuals(context.shared(Quantiles).fit)
    has_residuals = context.candidate.distribution.response != "categories"
    return {
        "diagnostics": DIAGNOSTICS.from_rows(_row(check, options.alpha) for check in checks),
        "residual_summary": RESIDUAL_SUMMARY.from_rows([as_list(_quartiles(pearson))] if has_residuals else []),
    }


def _quartiles(values: Array) -> Array:
    """Return the minimum, the quartiles and the maximum, as R's quantile() gives them, skipping NaNs."""
    ascending = np.sort(values)
    places = each(np.count_nonzero(~np.isnan(values), axis=-1) - 1) * np.linspace(0, 1, 5)
    below, above = (np.take_along_axis(ascending, rounded(places).astype(int), -1) for rounded in (np.floor, np.ceil))
    return below + (above - below) * (places % 1)


def _row(check: Check, alpha: float) -> tuple[object, ...]:
    p = np.asarray(check.p)
    flagged = p < alpha
    messages = np.full(p.shape, "No sign of a problem.", object)
    messages[np.isnan(p)] = "Too little data for this check."
    for member in map(tuple, np.argwhere(flagged)):
        messages[member] = check.message(member)
    return check.name, check.of, *map(plain, (check.statistic, p, flagged, messages))


def account(run: Run, options: DiagnosticsOptions) -> Account:
    table = dict(run.tables.get(DIAGNOSTICS.name, {}))
    table["check"] = [check.replace("_", " ") for check in table.get("check", ())]
    checks = View(DIAGNOSTICS, table, [f"A check is flagged when p < {options.alpha:g}."])
    residuals = "residuals"
    if not run.settings.distribution.is_gaussian:
        residuals = f"randomised quantile residuals (Dunn and Smyth 1996; seed {run.settings.seed})"
    sentence = (
        f"The model's assumptions were checked by tests on its {residuals}, at the {100 * options.alpha:g}% level."
    )
    return Account([sentence], [checks, view(run, RESIDUAL_SUMMARY)])


ANALYSIS = Analysis(
    options=DiagnosticsOptions,
    run=run,
    tables=(DIAGNOSTICS, RESIDUAL_SUMMARY),
    needs=Need.VARIANCES | Need.G_AND_R_APART | Need.ONE_DATA_SET,
    part="checks",
    account=account,
)
