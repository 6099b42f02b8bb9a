"""Confidence limits for the coefficients, and for the covariance parameters as SDs and correlations."""

from functools import partial
from typing import Literal

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context, generator
from lmmcli.arrays import Array
from lmmcli.engine.after.profile import coefficient_limits, measure_limits
from lmmcli.engine.after.simulate import Sampler
from lmmcli.engine.fit import Fit
from lmmcli.engine.search.optimize import fit_plan
from lmmcli.errors import FitError, SpecError, listing
from lmmcli.models.fitted import Fitted
from lmmcli.models.parameters import labels, rescaled
from lmmcli.options import Options, Runs
from lmmcli.tables import Declaration, Tables, title_suffix

CONFINT = Declaration(
    name="confint",
    title="Confidence intervals ({limits})",
    keys=("group", "stratum", "term", "term2"),
    values=("kind", "estimate", "lower", "upper", "method"),
    in_title={"method": title_suffix("method: {}")},
    rounding="value",
)


class ConfintOptions(Options, frozen=True, kw_only=True):
    """Limits for every parameter. `runs` is the size of the bootstrap, 1000 unless given."""

    method: Literal["profile", "wald", "bootstrap"] = "profile"
    runs: Runs | None = None

    def __post_init__(self) -> None:
        if self.runs and self.method != "bootstrap":
            raise SpecError("`runs` applies to `method: bootstrap` only. Set that, or remove it.", "runs")

    @property
    def replicates(self) -> int:
        return (self.runs or 1000) if self.method == "bootstrap" else 0


def _values(fit: Fit, weight_unit: float, coefficients: Array) -> Array:
    """Variances and correlations, then coefficients."""
    return np.concatenate([rescaled(fit.model, fit.theta, weight_unit, True, True)[0], coefficients @ fit.beta])


def run(context: Context, options: ConfintOptions) -> Tables:
    try:
        fitted = context.refit(context.candidate, False) if options.method == "profile" else context.fitted
    except FitError:
        message = "Profile limits rest on a fit by ML, which failed, so there are none."
        context.warn("refit_failed", f"{message} Try `method: wald` or `method: bootstrap`.")
        return {"confint": CONFINT.from_rows([])}
    fit, design, names = fitted.fit, fitted.design, labels(fitted.model)
    z = float(special.ndtri(0.5 + context.settings.confidence / 2))
    is_variance = np.array([label.kind == "variance" for label in names] + [False] * design.p)
    estimates = _values(fit, fitted.weight_unit, design.coefficients)
    if options.method == "profile":
        limits = _profile(context, fitted, estimates, is_variance, z)
    elif options.method == "wald":
        limits = _wald(fitted, estimates, is_variance, z)
    else:
        limits = _bootstrap(context, options.replicates)
    numbers = np.column_stack([estimates, limits])
    numbers[is_variance] = np.sqrt(np.maximum(numbers[is_variance], 0))
    is_correlation = np.flatnonzero(~is_variance[: len(names)])
    numbers[is_correlation] = numbers[is_correlation].clip(-1, 1)
    keys: list[tuple[str | None, ...]] = [
        (*label[:4], "sd" if label.kind == "variance" else "correlation") for label in names
    ]
    keys += [(None, None, name, None, "coefficient") for name in design.names]
    rows = [(*key, *own, options.method) for key, own in zip(keys, numbers.tolist())]
    return {"confint": CONFINT.from_rows(rows)}


def _wald(fitted: Fitted, estimates: Array, is_variance: Array, z: float) -> Array:
    """Normal limits for coefficients, log variances and Fisher's z of correlations. None on the boundary."""
    fit, L, size = fitted.fit, fitted.design.coefficients, fitted.model.size
    jacobian = rescaled(fit.model, fit.theta, fitted.weight_unit, True, True)[1]
    errors = np.sqrt(((jacobian @ fit.observed_covariance) * jacobian).sum(axis=1))
    half = np.append(
        np.where(errors > 1e-7 * np.abs(estimates[:size]), errors, np.nan), fitted.tester.estimates(L).std_error
    )
    half, x = half[:, None] * [-z, z], estimates[:, None]
    limits = np.where(is_variance[:, None], x * np.exp(half / x), np.tanh(np.arctanh(x) + half / (1 - x * x)))
    limits[size:] = (x + half)[size:]
    return limits


def _bootstrap(context: Context, runs: int) -> Array:
    """Percentile limits from refits of data simulated from the fit."""
    fitted, tail = context.fitted, (1 - context.settings.confidence) / 2
    sampler = Sampler(fitted.model, fitted.fit.beta, fitted.fit.theta)
    draw = partial(
        _replicate, sampler, fitted.fit, fitted.weight_unit, fitted.design.coefficients, context.settings.seed
    )
    found = context.replicate(draw, runs, 1, "bootstrap limits").reshape(-1, fitted.model.size + fitted.model.p)
    known = [column[np.isfinite(column)] for column in found.T]  # a correlation does not exist beside a zero variance
    return np.array([np.quantile(x, [tail, 1 - tail], method="weibull") if len(x) else [np.nan] * 2 for x in known])


def _replicate(
    sampler: Sampler, fit: Fit, weight_unit: float, coefficients: Array, seed: int, index: int
) -> Array | None:
    try:
        return _values(
            fit_plan(fit.plan, sampler.draw(generator(seed, index)), fit.reml, fit.theta), weight_unit, coefficients
        )
    except FitError:
        return None


def _profile(context: Context, fitted: Fitted, estimates: Array, is_variance: Array, z: float) -> Array:
    model, limits = fitted.model, np.full((len(estimates), 2), np.nan)

    def find(chosen: Array) -> None:
        work = partial(_profile_one, fitted.fit, fitted.weight_unit, fitted.design.coefficients, is_variance, z, chosen)
        for i, found in zip(chosen, context.map(work, len(chosen), 20 * context.refit_seconds, "profile limits")):
            limits[i] = found or np.nan

    pending = ~is_variance & (np.arange(len(estimates)) < model.size)
    find(np.flatnonzero(~pending))
    for structure, where in model.G_parts:  # if a variance may be zero, its correlations may be anything
        for i, own, other in zip(range(where.start + structure.size, where.stop), *structure.ends):
            if limits[where.start + own, 0] == 0 or limits[where.start + other, 0] == 0:
                limits[i], pending[i] = (-1, 1), False
    find(np.flatnonzero(pending))
    names = np.array([*map(str, labels(model)), *fitted.design.names])[np.isnan(limits).any(axis=1)]
    if len(names):
        message = f"No profile limit was found for {listing(names)}: the likelihood is too flat there."
        context.warn("limit_not_found", f"{message} Try `method: bootstrap`.")
    return limits


def _profile_one(
    fit: Fit, weight_unit: float, coefficients: Array, is_variance: Array, z: float, chosen: Array, position: int
) -> tuple[float, float]:
    i = chosen[position]
    if i >= fit.model.size:
        return coefficient_limits(fit, coefficients[i - fit.model.size], z)

    def measure(theta: Array) -> tuple[float, Array]:
        values, jacobian = rescaled(fit.model, theta, weight_unit, not is_variance[i], not is_variance[i])
        return float(values[i]), jacobian[i]

    return measure_limits(fit, measure, z, np.inf if is_variance[i] else 0.3)
