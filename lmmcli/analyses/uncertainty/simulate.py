"""The size or power of three tests of a fixed term, by simulation on the user's own design."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context, Outline, generator
from lmmcli.analyses.requests import find_term, located, unless_dropped, with_confidence
from lmmcli.arrays import Array
from lmmcli.design.hypotheses import hypotheses
from lmmcli.engine import Fit, Plan, fit_plan
from lmmcli.engine.after.simulate import Sampler
from lmmcli.errors import FitError, SpecError
from lmmcli.inference.tests import Tester
from lmmcli.models.candidate import Settings
from lmmcli.options import Options, Probability, Runs
from lmmcli.tables import Declaration, Tables

SIMULATION = Declaration(
    name="simulation",
    title="Simulated rejection rates ({limits})",
    keys=("test", "alpha"),
    values=("rejection_rate", "lower", "upper", "n_runs", "n_failed"),
    on_request=("confidence",),
    plots=("simulation",),
)

TESTS = ("lrt", "satterthwaite", "kenward-roger")
_FITS_IN_A_REPLICATE = 4  # three fits, and tests that cost about as much as one


class SimulateOptions(Options, frozen=True, kw_only=True):
    """How often each test rejects when the term's effect is `effect` times the fitted one; 0 is the null."""

    term: str
    effect: float = 0.0
    runs: Runs = 1000
    alpha: tuple[Probability, ...] = (0.05,)
    confidence: Probability | None = None

    @property
    def replicates(self) -> int:
        return self.runs


def simulated_p_values(context: Context) -> list[tuple[SimulateOptions, Array]]:
    """For `context.shared`: each simulation with its (runs, tests) p values, which `run` adds and the plots read."""
    return []


def validate(outline: Outline, options: SimulateOptions) -> None:
    _hypothesis(outline, options)


def run(context: Context, options: SimulateOptions) -> Tables:
    rows: list[tuple[object, ...]] = []
    with unless_dropped(context, "simulate"):
        p = _simulate(context, options)
        context.shared(simulated_p_values).append((options, p))
        rows += _rejection_rates(p, options, context.confidence(options.confidence))
    return {"simulation": with_confidence(SIMULATION.from_rows(rows), options)}


def _hypothesis(outline: Outline, options: SimulateOptions) -> Array:
    with located("term"):
        L = hypotheses(outline.design, 3)[find_term(outline, options.term)]
        if not len(L):
            raise SpecError(f"Other terms leave nothing of '{options.term}' to test. Choose another.")
    return L


def _simulate(context: Context, options: SimulateOptions) -> Array:
    """The (successful runs, tests) p values."""
    fit = context.fitted.fit
    L = _hypothesis(context, options)
    beta = fit.beta - (1 - options.effect) * _effect(fit, L)
    sampler = Sampler(fit.model, beta, fit.theta)
    null = Plan(fit.model.restricted(L))
    draw = partial(_replicate, sampler, fit.plan, null, fit.theta, L, context.settings)
    p = context.replicate(draw, options.runs, _FITS_IN_A_REPLICATE, f"simulation of {options.term}")
    return p.reshape(-1, len(TESTS))


def _effect(fit: Fit, L: Array) -> Array:
    """beta less its estimate under L beta = 0, which is Phi L' (L Phi L')^-1 L beta."""
    orthonormal = np.linalg.qr(L.T).Q.T  # the same hypothesis, better conditioned
    covariance = orthonormal @ fit.Phi @ orthonormal.T
    return fit.Phi @ orthonormal.T @ np.linalg.solve(covariance, orthonormal @ fit.beta)


def _replicate(
    sampler: Sampler, full: Plan, null: Plan, start: Array, L: Array, settings: Settings, index: int
) -> Array | None:
    y = sampler.draw(generator(settings.seed, index))
    try:
        by_reml = fit_plan(full, y, reml=True, start=start)
        if by_reml.plan is full:  # else its theta refers to other random columns
            start = by_reml.theta
        by_ml = fit_plan(full, y, reml=False, start=start)
        under_null = fit_plan(null, y, reml=False, start=start)
    except FitError:
        return None
    chi_sq = max(under_null.value - by_ml.value, 0)
    satterthwaite = Tester(by_reml if settings.method == "reml" else by_ml, "satterthwaite")
    is_linear = settings.ddf == "kenward-roger-linear"
    kenward_roger = Tester(by_reml, "kenward-roger-linear" if is_linear else "kenward-roger", settings.information)
    p = np.array([special.chdtrc(len(L), chi_sq), satterthwaite.f_test(L).p, kenward_roger.f_test(L).p])
    return None if np.isnan(p).any() else p


def _rejection_rates(p: Array, options: SimulateOptions, confidence: float) -> Iterator[tuple[object, ...]]:
    n_runs = len(p)
    for test, values in zip(TESTS, p.T):
        for alpha in dict.fromkeys(options.alpha):
            rejected = int(np.count_nonzero(values < alpha))
            rate = rejected / n_runs if n_runs else np.nan
            lower, upper = _clopper_pearson(rejected, n_runs, confidence)
            yield test, alpha, rate, lower, upper, n_runs, options.runs - n_runs


def _clopper_pearson(k: int, n: int, confidence: float) -> tuple[float, float]:
    """Exact limits for a binomial proportion, with k successes in n trials."""
    tail = (1 - confidence) / 2
    lower = float(special.betaincinv(k, n - k + 1, tail)) if k > 0 else 0.0
    upper = float(special.betaincinv(k + 1, n - k, 1 - tail)) if k < n else 1.0
    return lower, upper
