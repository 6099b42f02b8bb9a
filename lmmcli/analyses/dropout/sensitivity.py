"""What the arms' difference would be under other assumptions about those who left."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.dropout.account import account
from lmmcli.analyses.dropout.estimates import REDRAWS, Trial, by_jackknife, by_rubins_rules
from lmmcli.analyses.dropout.options import DROPOUTS, SENSITIVITY, TIPPING_POINTS, USUAL_COPIES, SensitivityOptions
from lmmcli.analyses.dropout.refits import Refits
from lmmcli.analyses.dropout.subjects import Subjects
from lmmcli.analyses.dropout.visits import in_reference_arm, visit_model
from lmmcli.analyses.requests import ColumnUse, with_confidence
from lmmcli.analyses.variances.whole_g import where_determined
from lmmcli.arrays import Array
from lmmcli.errors import FitError, SpecError, listing, plural
from lmmcli.inference.tests import Estimates
from lmmcli.models.needs import Need
from lmmcli.tables import Table, Tables, concat, repeated

AtDelta = Callable[[float], Estimates]  # each of whose arrays is (assumptions, times, contrasts)

_SCAN = 200  # steps over the range of the deltas, among which a tipping point is sought
_HALVINGS = 40


def columns(options: SensitivityOptions) -> list[ColumnUse]:
    return [ColumnUse(name, ("covariates",)) for name in options.covariates or ()]


def validate(outline: Outline, options: SensitivityOptions) -> None:
    Subjects(outline, options)


def run(context: Context, options: SensitivityOptions) -> Tables:
    subjects = Subjects(context, options)
    subjects.warn_of_those_without_values()
    trial = _trial(context, options, subjects)
    try:
        whole = trial.as_fitted()
    except FitError as error:
        raise SpecError(f"{error} Name fewer under `covariates`.") from None
    if options.method == "multiple":
        at_delta = _multiple_imputation(context, trial, whole, options.copies or USUAL_COPIES)
    else:
        at_delta = _conditional_means(context, trial, whole, np.array(subjects.schedule.subjects)[subjects.is_usable])

    confidence = context.confidence(options.confidence)
    times = subjects.schedule.times
    contrasts = [f"{arm} - {options.reference}" for arm in subjects.arm_names[1:]]
    n_imputed = np.count_nonzero(~trial.is_observed, axis=0).repeat(len(contrasts))
    keys: Table = {"time": [time for time in times for _ in contrasts], "contrast": contrasts * len(times)}
    of_deltas = {delta: at_delta(delta).columns(confidence) for delta in options.deltas}
    parts = [
        repeated(len(n_imputed), assume=assumption, delta=delta)
        | keys
        | {name: values[i].ravel() for name, values in of_delta.items()}
        | {"n_imputed": n_imputed, **repeated(len(n_imputed), method=options.method)}
        for i, assumption in enumerate(options.assumptions)
        for delta, of_delta in of_deltas.items()
    ]
    tables = {SENSITIVITY.name: with_confidence(concat(parts, []), options), DROPOUTS.name: _counts(trial, subjects)}
    if len(options.deltas) > 1:
        rows = [
            (assumption, times[-1], contrast, *_tipping_point(at_delta, (i, -1, j), options, confidence))
            for i, assumption in enumerate(options.assumptions)
            for j, contrast in enumerate(contrasts)
        ]
        tables[TIPPING_POINTS.name] = TIPPING_POINTS.from_rows(rows)
    return tables


def _trial(context: Context, options: SensitivityOptions, subjects: Subjects) -> Trial:
    schedule, kept = subjects.schedule, np.flatnonzero(subjects.is_usable)

    def visit(position: int, where: str = "") -> str:
        subject, time = divmod(position, len(schedule.times))
        who = f"{schedule.subject_name} {schedule.subjects[kept[subject]]}"
        return f"{who} at {schedule.time_name} {schedule.times[time]}{where}"

    own = reference = visit_model(context, {name: rows[kept] for name, rows in subjects.sources.items()}, visit)
    is_affected = (schedule.has_left & subjects.is_covered[:, None])[kept]
    if options.assumptions != ("mar",):
        switched = in_reference_arm(schedule, subjects.sources, subjects.arms, 0)
        has_left = is_affected.any(axis=1, keepdims=True)  # the others never need the reference's model
        sources = {
            name: np.where(has_left, switched[name][kept], rows[kept]) for name, rows in subjects.sources.items()
        }
        reference = visit_model(context, sources, partial(visit, where=f" in the arm {options.reference}"))
    fit = context.fitted.gaussian
    if np.isnan(where_determined(fit, own.covariances)).any():
        raise SpecError(
            "The data do not determine the covariance of some visits, so they cannot be imputed. Use a `residual` "
            "pattern with fewer parameters."
        )
    fitted_rows = schedule.fitted[kept]
    return Trial(
        y=np.where(fitted_rows >= 0, context.observed[fitted_rows], np.nan),
        is_observed=fitted_rows >= 0,
        is_affected=is_affected,
        arms=subjects.arms[kept],
        covariates=subjects.covariates[kept],
        own=own,
        reference=reference,
        assumptions=options.assumptions,
        refits=Refits(fit, context.fitted.y, fitted_rows),
        seed=context.settings.seed,
    )


def _stacked(outcomes: list[Array | None], like: Array) -> tuple[Array, Array]:
    """Return the outcomes of the refits as one array, with NaN for each that failed, and which those are."""
    has_failed = np.array([outcome is None or np.isnan(outcome).all() for outcome in outcomes])
    return np.array([like * np.nan if failed else one for one, failed in zip(outcomes, has_failed)]), has_failed


def _conditional_means(context: Context, trial: Trial, whole: Array, names: Array) -> AtDelta:
    outcomes = context.map(trial.without, len(names), context.refit_seconds, "jackknife")
    left_out, has_failed = _stacked(outcomes, whole)
    if has_failed.any():
        context.warn(
            "refit_failed",
            f"`sensitivity` has no standard errors: the jackknife needs a fit without each subject, and there is none "
            f"without {listing(names[has_failed])}. Merge rare levels, or use a `residual` pattern with fewer "
            "parameters.",
        )
    return partial(by_jackknife, whole, left_out)


def _multiple_imputation(context: Context, trial: Trial, whole: Array, n_copies: int) -> AtDelta:
    copies, has_failed = _stacked(context.map(trial.imputed_copy, n_copies, context.refit_seconds, "imputing"), whole)
    cure = "Merge rare levels, or use a `residual` pattern with fewer parameters."
    if has_failed.any():
        message = f"`sensitivity` is left empty: {has_failed.sum():,} of the copies found no bootstrap sample to fit."
        context.warn("refit_failed", f"{message} {cure}")
    elif redraws := int(copies[:, REDRAWS, 0, 0, 0].sum()):
        message = f"For the {n_copies:,} copies, {plural(redraws, 'bootstrap sample')} could not be fitted, and were"
        context.warn("replicates_failed", f"{message} drawn again. If they are many, errors may be too small. {cure}")
    return partial(by_rubins_rules, copies)


def _tipping_point(
    at_delta: AtDelta, place: tuple[int, int, int], options: SensitivityOptions, confidence: float
) -> tuple[float, str | None]:
    """Return the delta nearest to the first, within the range of those given, at which a limit reaches zero."""

    def margin(delta: float) -> float:
        """How far the nearer limit lies from zero, on the side of the first estimate."""
        columns = at_delta(delta).columns(confidence)
        return float(min(side * columns["lower"][place], side * columns["upper"][place]))

    start = options.first_delta
    side = np.sign(at_delta(start).estimate[place])
    if not margin(start) > 0:
        return np.nan, "no test" if np.isnan(margin(start)) else f"not significant at delta {start:g}"
    scan = sorted(np.linspace(min(options.delta), max(options.delta), _SCAN), key=lambda delta: abs(delta - start))
    lost = next((delta for delta in scan if margin(delta) <= 0), None)
    if lost is None:
        return np.nan, f"significant at every delta from {min(options.delta):g} to {max(options.delta):g}"
    kept = start
    for _ in range(_HALVINGS):
        middle = (kept + lost) / 2
        kept, lost = (middle, lost) if margin(middle) > 0 else (kept, middle)
    return float(lost), None


def _counts(trial: Trial, subjects: Subjects) -> Table:
    has_left = subjects.schedule.has_left[subjects.is_usable]
    kinds = {
        "n_subjects": np.ones(len(has_left)),
        "n_left": has_left.any(axis=1),
        "n_covered": trial.is_affected.any(axis=1),
        "n_with_gaps": (~trial.is_observed & ~has_left).any(axis=1),
        "n_without_values": has_left.all(axis=1),
    }
    counts = {name: np.bincount(trial.arms, is_one).astype(int) for name, is_one in kinds.items()}
    covariates = ", ".join(variable.label for variable in subjects.covariate_variables) or None
    return {"arm": subjects.arm_names, **counts, **repeated(len(subjects.arm_names), covariates=covariates)}


ANALYSIS = Analysis(
    options=SensitivityOptions,
    run=run,
    tables=(SENSITIVITY, DROPOUTS, TIPPING_POINTS),
    validate=validate,
    columns=columns,
    needs=Need.NORMAL_ERRORS | Need.MAXIMUM | Need.ONE_FIT,
    part="dropout",
    account=account,
)
