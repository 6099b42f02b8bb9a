"""Checks of the model's assumptions, each built to hold its level although residuals are correlated.

A residual that keeps the share 1 - h of its variance has squared correlations with all others that add up to at most
h / (1 - h). That bound inflates the variance of each statistic that is a sum over rows. docs/methods.md has the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.arrays import groups_by_size, is_nested, renumber
from lmmcli.covariance.structures import Independent
from lmmcli.dataset.levels import Factor
from lmmcli.design.times import read_times
from lmmcli.engine import stacks
from lmmcli.formula.terms import Variable
from lmmcli.inference.normality import normality
from lmmcli.linalg import eigen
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
        "random_effect_index",
        "random_effect_qq",
    ),
    rounding="median",
)


class DiagnosticsOptions(Options, frozen=True, kw_only=True):
    """Tests of the model's assumptions. A check is flagged when its p is below `alpha`."""

    alpha: Probability = 0.01


class Check(NamedTuple):
    check: str
    of: str | None
    statistic: float
    p: float
    message: str  # what it means if it is flagged


def run(context: Context, options: DiagnosticsOptions) -> Tables:
    measures, rows = context.shared(Measures), []
    for family in (_normality, _equal_variance, _linearity, _autocorrelation, _outliers, _subjects, _random_effects):
        for check in family(context, measures):
            flagged = bool(check.p < options.alpha)
            message = (
                check.message
                if flagged
                else "Too little data for this check."
                if np.isnan(check.p)
                else "No sign of a problem."
            )
            rows.append((*check[:2], float(check.statistic), float(check.p), flagged, message))
    summary = np.quantile(measures.rows.pearson, [0, 0.25, 0.5, 0.75, 1]).tolist()
    return {
        "diagnostics": DIAGNOSTICS.from_rows(rows),
        "residual_summary": RESIDUAL_SUMMARY.from_rows([summary]),
    }


def _normality(context: Context, measures: Measures) -> Iterator[Check]:
    known = ~np.isnan(measures.rows.standard)
    odds = np.maximum(1 / measures.rows.retained[known] - 1, 0)
    z, p, shape = normality(
        measures.rows.standard[known], 1 + np.minimum(np.minimum(odds, odds**2), 4).sum() / max(len(odds), 1)
    )
    yield Check("normality", None, z, p, f"The residuals are {shape}. Look for outliers, or transform the response.")


def _equal_variance(context: Context, measures: Measures) -> Iterator[Check]:
    """Score tests on |residual|^(2/3), which is close to normal."""
    known = ~np.isnan(measures.rows.standard)
    size, n = np.abs(measures.rows.standard[known]) ** (2 / 3), int(known.sum())
    size -= size.sum() / max(n, 1)
    unit = size @ size / measures.rows.retained[known].sum() if n >= 8 and size @ size > 1e-12 else np.nan
    x = measures.fitted[known]
    x = x - x.sum() / max(n, 1)
    varies = x @ x > 1e-20 * (context.observed @ context.observed)
    statistic = float((x @ size) ** 2 / (x @ x) / unit) if varies else np.nan
    cure = (
        "grows with the fitted value. Try log() or sqrt() of the response"
        if x @ size > 0
        else "shrinks as the fitted value grows. Try a transform, or `weights`"
    )
    yield Check("equal_variance", "fitted", statistic, special.chdtrc(1, statistic), f"The residual spread {cure}.")
    for variable, value in context.design.values.items():
        if isinstance(value, Factor):
            codes, present = renumber(value.codes[known], value.size)
            means = np.bincount(codes, size) / np.bincount(codes)
            statistic = float(means**2 @ np.bincount(codes) / unit) if len(present) > 1 else np.nan
            widest = value.levels[present[means.argmax()]] if len(present) else ""
            message = (
                f"The residual spread differs by {variable.label}, and is widest for {widest}. "
                f"Try `residual: {{by: {variable.names[0]}}}`."
            )
            yield Check(
                "equal_variance", variable.label, statistic, special.chdtrc(len(present) - 1, statistic), message
            )


def covariates(context: Context) -> list[str]:
    variables = [v for v, value in context.design.values.items() if not isinstance(value, Factor)]
    return [name for name in dict.fromkeys(n for v in variables for n in v.names) if not context.frame.holds_text(name)]


def _linearity(context: Context, measures: Measures) -> Iterator[Check]:
    """The score test for adding the square and cube of a covariate, on the scale on which it enters the model."""
    for name in covariates(context):
        forms = [
            np.asarray(value)
            for v, value in context.design.values.items()
            if v.names == [name] and not isinstance(value, Factor)
        ]
        x = forms[0][0] if len(forms) == 1 else context.frame.numbers(name)
        x = (x - x.mean()) / (x.std() or 1)
        added = context.fitted.model.weighted(np.array([x * x, x * x * x]))
        values, vectors = eigen(measures.projector.project(added) @ added.T)
        new = values > 1e-9 * (measures.projector.solve(added) * added).sum()
        statistic = ((added @ measures.projector.a @ vectors[:, new]) ** 2 / values[new]).sum() if new.any() else np.nan
        message = f"The residuals curve with {name}. Try poly({name}, 2), a transform, or {name} as a factor."
        yield Check("linearity", name, statistic, special.chdtrc(new.sum(), statistic), message)


def _autocorrelation(context: Context, measures: Measures) -> Iterator[Check]:
    """The sum of products of neighbouring whitened residuals, against its mean and variance under the model."""
    pattern, frame, model = context.candidate.residual, context.frame, context.fitted.model
    if not pattern.time:
        return
    times = read_times(frame, pattern.time, Independent).codes
    subject = model.residual.subject
    if not subject and pattern.subject:
        subject = (factor := frame.factor(Variable.named(pattern.subject))).codes, factor.size
    if not (subject := subject or (measures.subjects and measures.subjects[1:3])):
        if len(np.unique(times)) < frame.n:
            return
        subject = np.zeros(frame.n, np.intp), 1
    longest = frame.n if model.residual.subject else 50  # where R is diagonal, a long series is taken in stretches
    indices = [
        own[start : start + longest]
        for own in groups_by_size(*subject, times)
        for start in range(0, len(own) - 1, longest)
    ]
    excess = variance = 0.0
    for index, P in zip(indices, measures.projector.blocks(indices)):
        upper = np.linalg.cholesky(model.R_blocks(measures.fit.theta, index).transpose(2, 0, 1)).transpose(2, 1, 0)
        M, r = stacks.times(stacks.times(upper, P), upper), measures.rows.normalized[index]
        A = np.eye(len(index), k=1) + np.eye(len(index), k=-1)
        MA = stacks.times(M, A[:, :, None])
        excess += 2 * (r[1:] * r[:-1]).sum() - np.einsum("aam->", MA)
        variance += 2 * np.einsum("abm,bam->", MA, MA)
    z = excess / np.sqrt(variance) if variance > 1e-6 else np.nan
    cure = "ar1" if pattern.structure in ("independent", "cs") else "toeplitz or unstructured"
    message = (
        f"Residuals at neighbouring times are {'more' if z > 0 else 'less'} alike than the model allows. "
        f"Try {cure} under `residual`."
    )
    yield Check("autocorrelation", None, z, 2 * special.ndtr(-abs(z)), message)


def _outliers(context: Context, measures: Measures) -> Iterator[Check]:
    """The largest studentized residual, as a t with its own row left out of the variance, times the number of rows."""
    t, df = np.nan_to_num(measures.rows.studentized), measures.model.n - measures.model.p
    row = int(np.abs(t).argmax())
    left_out = abs(t[row]) * np.sqrt((df - 1) / max(df - t[row] ** 2, 1e-9))
    p = np.minimum(2 * len(t) * special.stdtr(df - 1, -left_out), 1)
    message = (
        f"The value in {measures.row_label(row)} lies {abs(t[row]):.1f} SDs from its fit. "
        "Check it; `--table residuals` lists all rows."
    )
    yield Check("outliers", None, abs(t[row]), p, message)


def _subjects(context: Context, measures: Measures) -> Iterator[Check]:
    if subjects := measures.subjects:
        p = special.chdtrc(subjects.counts, subjects.mahalanobis)
        worst = int(np.lexsort((-subjects.mahalanobis, p))[0])
        message = (
            f"{subjects.name} {measures.subject_labels[worst]} is far from what the model expects. Check its rows."
        )
        yield Check("outlying_subjects", None, subjects.mahalanobis[worst], min(1, subjects.size * p[worst]), message)


def _random_effects(context: Context, measures: Measures) -> Iterator[Check]:
    for effect, estimates, _, _, spreads in measures.predictions:
        parents = [
            e.size
            for e in measures.model.effects
            if e.size < effect.size and is_nested(effect.codes, effect.size, e.codes)
        ]
        inflation = 1 / (1 - min(0.5, (sum(parents) + 1) / effect.size))  # siblings' predictions are correlated
        for name, estimate, spread in zip(effect.names, estimates, spreads):
            z, p, shape = normality(estimate[spread > 0] / spread[spread > 0], inflation)
            of = f"{name} | {effect.group}" + f" in {effect.stratum}" * bool(effect.stratum)
            yield Check(
                "random_effect_normality",
                of,
                z,
                p,
                f"These effects are {shape}. Look for an outlying group or a missing fixed effect.",
            )
