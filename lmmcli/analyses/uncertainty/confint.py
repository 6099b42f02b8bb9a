"""Confidence limits for the coefficients, and for the covariance parameters as SDs and correlations."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context
from lmmcli.analyses.replicates import replicate
from lmmcli.analyses.requests import with_confidence
from lmmcli.analyses.variances.derived import Quantity, quantities
from lmmcli.arrays import Array, each
from lmmcli.engine import MixedFit, Model
from lmmcli.errors import FitError, SpecError, listing
from lmmcli.inference.functions import Rows, moves_along
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import MixedKind, kind_of
from lmmcli.models.needs import Need
from lmmcli.models.parameters import Label, in_user_terms, labels, per_unit_of_time
from lmmcli.models.shares import contributions
from lmmcli.options import Options, Probability, Runs
from lmmcli.tables import Declaration, Table, Tables, concat, title_suffix

CONFINT = Declaration(
    name="confint",
    title="Confidence intervals ({limits})",
    keys=("group", "stratum", "term", "term2"),
    values=("kind", "estimate", "lower", "upper", "method"),
    on_request=("lag", "lag_estimate", "lag_lower", "lag_upper", "share", "share_lower", "share_upper", "confidence"),
    in_title={"method": title_suffix("method: {}")},
    rounding="value",
)

_POSITIVE = ("variance", "range", "ratio")  # kinds whose Wald limits are taken for the log
DEFAULT_RUNS = 1000
_NO_ERROR = 1e-7  # a standard error below this share of its estimate is that of a parameter held on the boundary
_REFITS_IN_A_PROFILE = 20  # roughly, to judge whether workers pay
_CORRELATION_STEP = 0.3  # the longest step along the profile of a correlation, whose range is only 2


class ConfintOptions(Options, frozen=True, kw_only=True):
    """Limits for every parameter. `runs` is the size of the bootstrap, 1000 unless given."""

    method: Literal["profile", "wald", "bootstrap"] = "profile"
    runs: Runs | None = None
    confidence: Probability | None = None

    def __post_init__(self) -> None:
        if self.runs and self.method != "bootstrap":
            raise SpecError("`runs` applies to `method: bootstrap` only. Set that, or remove it.", "runs")

    @property
    def replicates(self) -> int:
        return (self.runs or DEFAULT_RUNS) if self.method == "bootstrap" else 0


class _Parameters(NamedTuple):
    """What gets limits: the covariance parameters in the order of theta, then the coefficients. Workers get a copy."""

    kind: MixedKind
    fit: MixedFit
    weight_unit: float
    labels: list[Label]
    L: Array  # the coefficients, as functions of beta

    @staticmethod
    def of(fitted: Fitted) -> "_Parameters":
        names = labels(fitted.model, correlations="everywhere")
        L = fitted.design.coefficients[fitted.shown_coefficients]
        return _Parameters(kind_of(fitted), fitted.mixed, fitted.weight_unit, names, L)

    @property
    def kinds(self) -> Array:
        return np.array([label.kind for label in self.labels] + ["coefficient"] * len(self.L))

    def at(self, theta: Array) -> tuple[Array, Array]:
        """Return the covariance parameters and their Jacobian."""
        return in_user_terms(self.fit.model, theta, self.weight_unit, correlations="everywhere")

    def values(self, fit: MixedFit) -> Array:
        """Return the parameters' estimates in this fit, or in a refit, whose random columns may have been turned."""
        covariance_parameters, _ = in_user_terms(fit.model, fit.theta, self.weight_unit, correlations="everywhere")
        coefficients = np.where(self.are_endless(fit), np.nan, fit.beta @ self.L.T)
        return np.concatenate([covariance_parameters, coefficients], axis=-1)

    def are_endless(self, fit: MixedFit) -> Array:
        return moves_along(Rows(self.L), fit.endless[:, : fit.model.p])


def needs(options: ConfintOptions) -> Need:
    always = Need.VARIANCES | Need.MAXIMUM | Need.G_AND_R_APART | Need.ONE_FIT
    return always | Need.DRAWS if options.method == "bootstrap" else always


def run(context: Context, options: ConfintOptions) -> Tables:
    try:
        fitted = context.refit(context.candidate, reml=False) if options.method == "profile" else context.fitted
    except FitError:
        message = "Profile limits rest on a fit by ML, which failed, so there are none."
        context.warn("refit_failed", f"{message} Try `method: wald` or `method: bootstrap`.")
        return {"confint": CONFINT.from_rows([])}
    parameters = _Parameters.of(fitted)
    confidence = context.confidence(options.confidence)
    z = float(special.ndtri(0.5 + confidence / 2))
    of_functions = np.empty((0, 3))
    derived = {name: found for name, found in context.shared(quantities).items() if found}
    if options.method == "profile":
        limits = _profile(context, parameters, z)
        _warn_of_missing_limits(context, fitted, limits)
    elif options.method == "wald":
        limits = _wald(fitted, parameters, z)
    else:
        measure = partial(_measured, parameters, list(derived.values()), contributions(fitted.mixed).is_centred)
        coefficients = slice(len(parameters.labels), len(parameters.kinds))
        found = _bootstrap(context, measure, options.replicates, confidence, coefficients)
        limits = found[: len(parameters.kinds), 1:]
        of_functions = found[len(parameters.kinds) :]
    numbers = _as_reported(np.column_stack([parameters.values(fitted.mixed), limits]), parameters)
    numbers[: fitted.model.size][fitted.mixed.space.is_held, 1:] = np.nan
    numbers[: fitted.model.size][fitted.mixed.dormant & (fitted.mixed.space.degree == 0)] = np.nan
    at_lags = _columns_at_lags(parameters, numbers)
    for i, label in enumerate(parameters.labels):
        if label.lag:
            numbers[i] = per_unit_of_time(numbers[i], label.lag)
    rows = [(*keys, *values, options.method) for keys, values in zip(_keys(fitted), numbers.tolist())]
    table = CONFINT.from_rows(rows) | at_lags
    if options.method == "bootstrap":
        table = _with_functions(table, parameters, list(derived), of_functions)
    return {"confint": with_confidence(table, options)}


def _measured(parameters: _Parameters, derived: list[Quantity], is_centred: Array, fit: MixedFit) -> Array:
    """Return the values that the bootstrap covers.

    They are the parameters, then each covariance parameter's share, then the derived values.
    """
    parts = contributions(fit, is_centred)
    shares = parts.each / each(parts.random + parts.residual)
    of_derived = [each(quantity.value(fit)) for quantity in derived]
    return np.concatenate([parameters.values(fit), shares, *of_derived], axis=-1)


def _with_functions(table: Table, parameters: _Parameters, derived: list[str], numbers: Array) -> Table:
    """Return the table with columns for the shares, and rows for the derived values.

    `numbers` has each one's estimate and limits.
    """
    size = len(parameters.labels)
    variances = np.flatnonzero(parameters.kinds == "variance")
    if len(variances) > 1:
        shares = np.full((len(parameters.kinds), 3), np.nan)
        shares[variances] = numbers[variances]
        table = table | dict(zip(("share", "share_lower", "share_upper"), shares.T))
    if not derived:
        return table
    rows = [
        (None, None, name, None, "derived", *row, "bootstrap") for name, row in zip(derived, numbers[size:].tolist())
    ]
    return concat([table, CONFINT.from_rows(rows)], [])


def _columns_at_lags(parameters: _Parameters, numbers: Array) -> Table:
    """Return the columns that give each correlation in continuous time, and its limits, at the usual lag."""
    lags = np.array([label.lag or np.nan for label in parameters.labels] + [np.nan] * len(parameters.L))
    if np.isnan(lags).all():
        return {}
    estimate, lower, upper = np.where(np.isnan(lags), np.nan, numbers.T)
    return {"lag": lags, "lag_estimate": estimate, "lag_lower": lower, "lag_upper": upper}


def _keys(fitted: Fitted) -> Iterator[tuple[str | None, ...]]:
    for label in labels(fitted.model, correlations="everywhere"):
        yield *label.keys, "sd" if label.kind == "variance" else label.kind
    for name in fitted.design.names[fitted.shown_coefficients]:
        yield None, None, name, None, "coefficient"


def _as_reported(numbers: Array, parameters: _Parameters) -> Array:
    """Return the numbers, a row for each parameter, with variances as SDs and correlations within their range."""
    kinds = parameters.kinds
    reported = numbers.copy()
    reported[kinds == "variance"] = np.sqrt(np.maximum(numbers[kinds == "variance"], 0))
    reported[kinds == "correlation"] = numbers[kinds == "correlation"].clip(-1, 1)
    return reported


def _wald(fitted: Fitted, parameters: _Parameters, z: float) -> Array:
    """Return (parameters, 2) normal limits for coefficients, log variances and Fisher's z.

    They are NaN on the boundary.
    """
    fit = fitted.mixed
    values, jacobian = parameters.at(fit.theta)
    errors = np.sqrt(((jacobian @ fit.observed_covariance) * jacobian).sum(axis=1))
    errors = np.where(errors > _NO_ERROR * np.abs(values), errors, np.nan)
    errors = np.append(errors, fitted.tester.estimates(parameters.L).std_error)
    x = parameters.values(fit)[:, None]
    margins = np.outer(errors, [-z, z])
    on_log_scale = x * np.exp(margins / x)
    on_fisher_scale = np.tanh(np.arctanh(x) + margins / (1 - x * x))
    kinds = parameters.kinds[:, None]
    limits = np.select(
        [np.isin(kinds, _POSITIVE), kinds == "correlation"], [on_log_scale, on_fisher_scale], x + margins
    )
    for i, label in enumerate(parameters.labels):
        if label.lag:  # normal limits for log(-log rho), which a change of the lag only shifts
            limits[i] = x[i] ** np.exp(margins[i] / (x[i] * np.log(x[i])))
        elif fit.space.lower[i] == 0:  # as `positive` keeps a correlation
            limits[i] = np.maximum(limits[i], 0)
    return limits


def _bootstrap(
    context: Context, measure: Callable[[MixedFit], Array], runs: int, confidence: float, coefficients: slice
) -> Array:
    """Return (values, 3) estimates and percentile limits, from refits of data simulated from the fit."""
    fit = context.fitted.mixed
    estimates = measure(fit)
    kind = kind_of(context.fitted)
    sampler, refit = kind.sampler(fit, fit.beta), kind.refitter(fit)
    replicates = replicate(context, sampler, [refit], measure, runs, "bootstrap limits").reshape(-1, len(estimates))
    tail = (1 - confidence) / 2
    limits = np.full((len(estimates), 2), np.nan)
    n_separated = np.count_nonzero(
        np.isnan(replicates[:, coefficients][:, ~np.isnan(estimates[coefficients])]).any(axis=1)
    )
    if n_separated:
        context.warn(
            "replicates_failed",
            f"In {n_separated:,} of {len(replicates):,} simulated data sets, separation made a coefficient endless. "
            "Its limits rest on the others, and are too narrow if those are many. Use `method: profile`.",
        )
    for i, values in enumerate(replicates.T):
        known = values[np.isfinite(values)]  # a correlation does not exist beside a zero variance
        if len(known):
            limits[i] = np.quantile(known, [tail, 1 - tail], method="weibull")
    return np.column_stack([estimates, limits])


def _profile(context: Context, parameters: _Parameters, z: float) -> Array:
    """Return the (parameters, 2) limits at which the profile of -2l has risen by z^2."""
    limits = np.full((len(parameters.kinds), 2), np.nan)

    def find(wanted: Array) -> None:
        chosen = np.flatnonzero(wanted).tolist()
        work = partial(_profile_one, parameters, z, chosen)
        seconds = _REFITS_IN_A_PROFILE * context.refit_seconds
        for i, found in zip(chosen, context.map(work, len(chosen), seconds, "profile limits")):
            if found is not None:
                limits[i] = found

    pending = parameters.kinds == "correlation"
    is_endless = np.append(np.zeros(len(parameters.labels), bool), parameters.are_endless(parameters.fit))
    find(~pending & ~is_endless)
    for correlation, variances in _correlations_in_G(parameters.fit.model):
        if (limits[variances, 0] == 0).any():  # if a variance may be zero, its correlations may be anything
            limits[correlation] = (-1, 1)
            pending[correlation] = False
    find(pending)
    return limits


def _correlations_in_G(model: Model) -> Iterator[tuple[int, list[int]]]:
    """Yield the position in theta of each correlation between random effects, with those of its two variances."""
    for structure, where in model.space.cones:
        covariances = range(where.start + structure.n_variances, where.stop)
        for covariance, first, second in zip(covariances, *structure.variances_of):
            yield covariance, [where.start + first, where.start + second]


def _profile_one(parameters: _Parameters, z: float, chosen: list[int], position: int) -> tuple[float, float]:
    i = chosen[position]
    fit = parameters.fit
    if i >= fit.model.size:
        return parameters.kind.limits_in_beta(fit, parameters.L[i - fit.model.size], z)
    kind = parameters.labels[i].kind
    is_sd = fit.space.parameters[i].kind == "sd"

    def measure(theta: Array) -> tuple[float, Array]:
        values, jacobian = parameters.at(theta)
        if is_sd:  # its square has no slope at zero
            return float(theta[i]), np.eye(len(theta))[i]
        if kind == "range":  # it may be open above, and the likelihood is nearer a parabola in its log
            return float(np.log(values[i])), jacobian[i] / values[i]
        return float(values[i]), jacobian[i]

    longest_step = _CORRELATION_STEP if kind == "correlation" else np.inf
    limits = np.array(parameters.kind.limits_in_theta(fit, measure, z, longest_step))
    if is_sd:
        limits = parameters.at(np.ones(fit.model.size))[0][i] * limits**2
    lower, upper = np.exp(limits) if kind == "range" else limits
    return float(lower), float(upper)


def _warn_of_missing_limits(context: Context, fitted: Fitted, limits: Array) -> None:
    names = [*map(str, labels(fitted.model)), *fitted.design.names[fitted.shown_coefficients]]
    is_missing = np.isnan(limits.sum(axis=1))
    is_missing[: fitted.model.size] &= ~fitted.mixed.space.is_held
    coefficients = Rows(fitted.design.coefficients[fitted.shown_coefficients])
    is_missing[fitted.model.size :] &= ~moves_along(coefficients, fitted.mixed.endless[:, : fitted.model.p])
    if missing := [name for name, lacks_limit in zip(names, is_missing) if lacks_limit]:
        message = f"No profile limit was found for {listing(missing)}: the likelihood is too flat there."
        context.warn("limit_not_found", f"{message} Try `method: bootstrap`.")


def account(run: Run, options: ConfintOptions) -> Account:
    source = {
        "profile": "the profile likelihood of the maximum likelihood fit",
        "wald": "their standard errors (Wald limits)",
        "bootstrap": f"a parametric bootstrap of {options.runs or DEFAULT_RUNS:,} data sets (seed {run.settings.seed})",
    }[options.method]
    note = "The model's variances are given as standard deviations, and covariances as correlations."
    sentence = f"Limits for the model's parameters come from {source}."
    return Account([sentence], [view(run, CONFINT, sentence, note)])


ANALYSIS = Analysis(
    options=ConfintOptions,
    run=run,
    tables=(CONFINT,),
    needs=needs,
    part="variances",
    account=account,
)
