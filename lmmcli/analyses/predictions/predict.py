"""Predictions for a grid or a file of new rows, with limits for their mean and for one new value."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from lmmcli import limits
from lmmcli.analyses.account import Account, Run, distinct, requests_of, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import ABSENT, notes
from lmmcli.analyses.means.predicted import (
    Predicted,
    RandomRows,
    TermRows,
    as_cells,
    df_of_predictions,
    require_model_errors,
    targets_of,
)
from lmmcli.analyses.means.scales import (
    SCALE_IN_TITLE,
    Scale,
    check_scale,
    from_link,
    needs_of_scale,
    with_default_back_transform,
)
from lmmcli.analyses.means.wording import on_scale
from lmmcli.analyses.points import At, Value, describe
from lmmcli.analyses.predictions.new_rows import FileRows, GridRows, NewRows, holds_levels
from lmmcli.analyses.predictions.new_values import residual_variances
from lmmcli.analyses.predictions.scaled import population_predictions, require_population, typical_predictions
from lmmcli.analyses.requests import FileUse, stacked
from lmmcli.arrays import Array
from lmmcli.dataset.options import FileOptions
from lmmcli.design.fixed.coding import coding_of
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.engine.prediction import prior_variances
from lmmcli.errors import SpecError, located
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Formula, Variable
from lmmcli.inference.tests import Estimates, t_quantile
from lmmcli.models.candidate import Candidate, Settings
from lmmcli.models.needs import Need, all_of
from lmmcli.options import Options, Probability
from lmmcli.tables import Declaration, Table, Tables, repeated

PREDICTIONS = Declaration(
    name="predictions",
    title="Predictions ({ddf}; {limits})",
    keys=("name", "row", "category"),
    later=("scale", "category"),
    in_title={"scale": SCALE_IN_TITLE},
    values=(
        "at",
        "cell",
        "estimate",
        "std_error",
        "df",
        "lower",
        "upper",
        "prediction_lower",
        "prediction_upper",
        "note",
    ),
    on_request=(
        "back_estimate",
        "back_lower",
        "back_upper",
        "back_prediction_lower",
        "back_prediction_upper",
        "confidence",
    ),
    hidden=("cell",),
    note_is_footnote=False,
)

_MOST_ENTRIES = 50 * limits.TABLE_ROWS  # of the new rows' model matrix


class PredictOptions(Options, frozen=True, kw_only=True):
    """Predictions for the rows of a file, or for a grid. `random` adds the predicted effects of each row's groups."""

    name: str | None = None
    data: str | FileOptions | None = None
    at: At = {}
    random: bool = False
    scale: Scale = "link"
    back_transform: bool | None = None
    confidence: Probability | None = None

    def __post_init__(self) -> None:
        check_scale(self.scale, self.back_transform)
        if self.random and self.scale == "population":
            raise SpecError("`population` averages over the random effects, and `random` sets them. Keep one.", "scale")
        if self.data is not None and self.at:
            raise SpecError("Give the rows under `data` or under `at`, not both. For both, make a list of two.", "at")
        if self.file and self.file.path in (None, "", "-"):
            raise SpecError("The new rows need the path of a file.", "data")

    @property
    def file(self) -> FileOptions | None:
        return FileOptions(path=self.data) if isinstance(self.data, str) else self.data


Requests = tuple[PredictOptions, ...]


def files(requests: Requests) -> list[FileUse]:
    return [FileUse(request.file, (i, "data")) for i, request in enumerate(requests) if request.file]


def needs(requests: Requests) -> Need:
    return Need.VARIANCES | Need.ONE_RESPONSE | all_of(needs_of_scale(request.scale) for request in requests)


def completed(requests: Requests, settings: Settings) -> Requests:
    return tuple(with_default_back_transform(request, settings, of_differences=False) for request in requests)


def validate(outline: Outline, requests: Requests) -> None:
    names = [request.name for request in requests]
    for position, request in enumerate(requests):
        with located(position):
            if request.name in names[:position]:
                raise SpecError("Each of several predictions needs a `name` of its own.")
            _new_rows(outline, request).columns(outline.design.standard)
            if request.back_transform:
                from_link(outline, np.ones((3, 1)))
            if request.scale == "population":
                require_population(outline)


def run(context: Context, requests: Requests) -> Tables:
    tables: list[Table] = []
    for position, request in enumerate(requests):
        with located(position):
            rows = _new_rows(context, request)
        if rows.size:
            tables += _predictions(context, request, rows)
    return {"predictions": stacked(PREDICTIONS, tables, requests)}


def _names(variables: Iterable[Variable]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.names))


def _needed(formula: Formula, random: bool) -> list[str]:
    return _names(formula.variables() if random else [*formula.fixed.variables(), *formula.offsets])


def _of_population(candidate: Candidate) -> list[str]:
    """Return the columns that a row's random effects and zeros depend on."""
    of_terms = [[*term.effects.variables(), *filter(None, [term.by])] for term in candidate.formula.random]
    return _names([*itertools.chain(*of_terms), *candidate.distribution.variables()])


def _optional(outline: Outline, random: bool) -> list[str]:
    """Return the columns that only the variance of a new value needs, and those of terms that `step` removed."""
    formula, pattern, _ = outline.original
    names = _needed(formula, random)
    for term in formula.random:
        names += _names([*term.effects.variables(), *filter(None, [term.by])])
    names += [column.name for column in pattern.columns() if column.role != "subject"]
    return [*names, *_of_population(outline.original), *filter(None, [outline.frame.weights_name])]


def _new_rows(outline: Outline, request: PredictOptions) -> NewRows:
    if request.random:
        with located("random"):
            if not outline.original.formula.random:
                raise SpecError("The model has no random term whose effects could be added. Remove `random`.")
            require_model_errors(outline, "Predictions with `random`")
    needed = _needed(outline.candidate.formula, request.random)
    if request.scale == "population":
        needed = list(dict.fromkeys(needed + _of_population(outline.candidate)))
    rows: NewRows
    if request.file:
        coding = outline.design.coding
        factors = [factor for factor in filter(coding.is_factor, coding.shapes) if not is_condition(factor.node)]
        with located("data"):
            rows = FileRows(outline, outline.files[request.file])
            rows.require(needed, factors)
    else:
        optional = _optional(outline, request.random)
        # A random slope's covariate has a mean, as the fixed ones have.
        slopes = _names(variable for term in outline.candidate.formula.random for variable in term.effects.variables())
        needed += [name for name in slopes if name not in needed and not holds_levels(outline, name)]
        rows = GridRows(outline, request.at, needed, optional)
    if rows.size * outline.design.standard.width > _MOST_ENTRIES:
        raise SpecError(f"{rows.size:,} rows are too many to predict at once with this model. Use fewer.")
    return rows


def _predictions(context: Context, request: PredictOptions, rows: NewRows) -> Iterator[Table]:
    """Yield the table of one request, or on the response scale of an ordinal model one for each category."""
    confidence = context.confidence(request.confidence)
    on_link, L, reasons = _estimates(context, request, rows)
    critical = t_quantile((1 - confidence) / 2, on_link.df)
    has_new_values = context.candidate.distribution.is_gaussian
    new_limits = np.full((2, rows.size), np.nan)
    if has_new_values:
        errors_of_new = np.sqrt(on_link.std_error**2 + _added_variances(context, request, rows, on_link.estimate))
        new_limits = np.array(on_link._replace(std_error=errors_of_new).limits(critical, "two-sided"))
    remarks = _remarks(context, rows, np.isnan(new_limits[0]) & has_new_values)
    explained = [
        reason if is_empty else "; ".join(filter(None, [reason, *remark])) or None
        for reason, remark, is_empty in zip(reasons, remarks, np.isnan(on_link.std_error).tolist())
    ]
    cells = _cells(context, request, rows)
    keys: Table = {**repeated(rows.size, name=request.name), "row": rows.row_numbers}
    keys |= {"at": [describe(cell) for cell in cells], "cell": cells}

    by_category: dict[str | None, Estimates] = {None: on_link}
    if has_new_values and (request.back_transform or request.scale != "link"):
        new_back = from_link(context, np.array([on_link.estimate, *new_limits]))[1:]
        new_limits = new_limits if request.scale == "link" else new_back
    if request.scale == "response":
        by_category = typical_predictions(context, on_link, L)
    elif request.scale == "population":
        targets = list(targets_of(context, _random_rows(context, rows, with_groups=False)))
        by_category = population_predictions(context, on_link, L, rows, targets)
    for category, estimates in by_category.items():
        lower, upper = estimates.limits(critical, "two-sided")
        table = keys | {**estimates._asdict(), "lower": lower, "upper": upper}
        table |= {"prediction_lower": new_limits[0], "prediction_upper": new_limits[1], "note": explained}
        if request.back_transform:
            back = from_link(context, np.array([estimates.estimate, lower, upper]))
            table |= dict(zip(("back_estimate", "back_lower", "back_upper"), back))
            table |= dict(
                zip(("back_prediction_lower", "back_prediction_upper"), new_back if has_new_values else new_limits)
            )
        table |= repeated(rows.size, confidence=confidence, scale=request.scale)
        yield table if category is None else table | repeated(rows.size, category=category)


def _estimates(context: Context, request: PredictOptions, rows: NewRows) -> tuple[Estimates, Array, Array]:
    """Return the predictions on the link scale, the L of their errors, and a note for each empty row or new group."""
    design = context.design
    formula = context.candidate.formula
    X = rows.columns(design.standard)
    offset = sum((context.frame.evaluate_on(rows, variable.node) for variable in formula.offsets), np.zeros(rows.size))
    is_defined = np.isfinite(X).all(axis=1) & np.isfinite(offset)
    L, defects = design.functions(np.where(is_defined[:, None], X, 0))
    estimable = is_estimable(defects)
    is_new = np.zeros(rows.size, bool)
    if request.random and formula.random:
        predicted = Predicted(context, L, _random_rows(context, rows, with_groups=True))
        estimates = predicted.estimates()
        is_new, L = predicted.is_new, predicted.error_rows
    else:
        estimates = context.fitted.tester.estimates(L)
        is_exact = ~L.any(axis=1)  # as a line through the origin is there
        estimates.std_error[is_exact] = 0
        estimates.df[is_exact] = df_of_predictions(context.fitted, estimates.df[is_exact])
    estimates = estimates._replace(estimate=estimates.estimate + offset).only(is_defined & estimable)
    reasons = np.array(notes(context, "predictions", estimable, estimates.std_error), object)
    reasons[is_new & ~np.isnan(estimates.std_error)] = "a new group, with an effect of 0"
    reasons[~is_defined] = "a transform is undefined at its values"
    for factor in filter(design.coding.is_factor, design.coding.shapes):
        reasons[rows.codes(factor) < 0] = ABSENT
    groups = _names(variable for term in formula.random for variable in term.group)  # an empty one is a new group
    needed = _needed(formula, random=False) + [name for name in _needed(formula, request.random) if name not in groups]
    reasons[rows.lacks(needed)] = "a value is missing"
    return estimates, L, reasons


def _random_rows(context: Context, rows: NewRows, with_groups: bool) -> RandomRows:
    """Return the columns, groups and strata of each random term on the new rows.

    Without `with_groups`, each row is in a new group.
    """
    random = {}
    for term in context.candidate.formula.random:
        Z = rows.columns(coding_of(context.frame, term.effects, context.settings.coding))
        levels = [rows.labels(variable) if with_groups else np.full(rows.size, "", object) for variable in term.group]
        strata = rows.labels(term.by) if term.by else np.full(rows.size, None)
        random[term] = TermRows(Z, as_cells(levels), strata)
    return random


def _added_variances(context: Context, request: PredictOptions, rows: NewRows, predictions: Array) -> Array:
    """Return the variance of a new value about its mean.

    It is that of the residual, and of the random terms that the mean leaves out.
    """
    fit = context.fitted.gaussian
    if context.settings.pool or fit.n_unidentified:
        return np.full(rows.size, np.nan)
    variances = residual_variances(context, rows, predictions)
    if request.random:
        return variances
    for term in context.candidate.formula.random:
        if not all(name in rows for name in _names([*term.effects.variables(), *filter(None, [term.by])])):
            return np.full(rows.size, np.nan)
    targets = list(targets_of(context, _random_rows(context, rows, with_groups=False)))
    return variances + prior_variances(fit, targets, rows.size)


def _remarks(context: Context, rows: NewRows, lacks_limits: Array) -> Iterator[list[str]]:
    """Yield, for each row, the covariates in which it extrapolates, and why it has no prediction limits."""
    coding = context.design.coding
    outside = {}
    for name in _names(variable for variable in coding.shapes if not coding.is_factor(variable)):
        if not context.frame.holds_text(name):
            low = context.frame.numbers(name).min()
            high = context.frame.numbers(name).max()
            remark = f"extrapolation: {name} is outside {low:g} to {high:g}"
            outside[remark] = (rows.numbers(name) < low) | (rows.numbers(name) > high)
    cause = "the fit or the row's columns do not give the variance of a new value"
    if context.settings.pool:
        cause = "variances are not pooled"
    applies = outside | {f"no prediction limits: {cause}": lacks_limits}
    for row in range(rows.size):
        yield [remark for remark, of_rows in applies.items() if of_rows[row]]


def _cells(context: Context, request: PredictOptions, rows: NewRows) -> list[dict[str, Value]]:
    """Return the values that each prediction rests on."""
    position = context.frame.variables.data.position
    names = {position(name): name for name in _optional(context, request.random) if name in rows}
    columns = {name: rows.values(name) for name in names.values()}
    return [
        {name: value for name, values in columns.items() if (value := values[row]) is not None}
        for row in range(rows.size)
    ]


def account(run: Run, options: PredictOptions | tuple[PredictOptions, ...]) -> Account:
    sentences = []
    for request in requests_of(options):
        subject = f"The predictions {request.name}" if request.name else "Predictions"
        if request.random:
            sentences.append(f"{subject} include the predicted random effects, with their error (Henderson 1975).")
        else:
            sentences.append(f"{subject} are from the fixed effects alone.")
    sentences += [sentence for request in requests_of(options) for sentence in on_scale(run, request, "Predictions")]
    notes = distinct(sentences)
    if run.settings.distribution.is_gaussian:
        notes.append("The plain limits are for the mean, and those of prediction for one new value.")
    return Account(distinct(sentences), [view(run, PREDICTIONS, *notes)])


ANALYSIS = Analysis(
    options=Requests,
    run=run,
    tables=(PREDICTIONS,),
    validate=validate,
    files=files,
    needs=needs,
    completed=completed,
    part="means",
    account=account,
)
