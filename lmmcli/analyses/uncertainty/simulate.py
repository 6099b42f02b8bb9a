"""The size or power of three tests of a fixed term, by simulation on the user's own design."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.replicates import Refit, replicate
from lmmcli.analyses.requests import find_term, located, unless_dropped, with_confidence
from lmmcli.arrays import Array
from lmmcli.design.hypotheses.types import hypotheses
from lmmcli.engine import Fit, Plan
from lmmcli.engine.gaussian.after.simulate import Sampler
from lmmcli.errors import SpecError
from lmmcli.inference.tests import Tester
from lmmcli.models.candidate import Settings
from lmmcli.models.needs import Need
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
    """Start the shared list of each simulation with its (runs, tests) p values.

    `run` adds to it through `context.shared`, and the plots read it.
    """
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
    """Return the (successful runs, tests) p values."""
    fit = context.fitted.gaussian
    L = _hypothesis(context, options)
    beta = fit.beta - (1 - options.effect) * _effect(fit, L)
    sampler = Sampler(fit.model, beta, fit.theta)
    null = Plan(fit.model.restricted(L))
    refits = [Refit(fit.plan, True, fit.theta), Refit(fit.plan, False, fit.theta), Refit(null, False, fit.theta)]
    measure = partial(_p_values, L, context.settings)
    p = replicate(context, sampler, refits, measure, options.runs, f"simulation of {options.term}")
    return p.reshape(-1, len(TESTS))


def _effect(fit: Fit, L: Array) -> Array:
    """Return beta less its estimate under L beta = 0, which is Phi L' (L Phi L')^-1 L beta."""
    orthonormal = np.linalg.qr(L.T).Q.T  # the same hypothesis, better conditioned
    covariance = orthonormal @ fit.Phi @ orthonormal.T
    return fit.Phi @ orthonormal.T @ np.linalg.solve(covariance, orthonormal @ fit.beta)


def _p_values(L: Array, settings: Settings, by_reml: Fit, by_ml: Fit, under_null: Fit) -> Array:
    """Return the p value of L beta = 0 by each of three tests. All are NaN for a data set that lacks one of them."""
    chi_sq = np.maximum(under_null.value - by_ml.value, 0)
    satterthwaite = Tester(by_reml if settings.method == "reml" else by_ml, "satterthwaite")
    is_linear = settings.ddf == "kenward-roger-linear"
    kenward_roger = Tester(by_reml, "kenward-roger-linear" if is_linear else "kenward-roger", settings.information)
    p = np.stack([special.chdtrc(len(L), chi_sq), satterthwaite.f_test(L).p, kenward_roger.f_test(L).p], axis=-1)
    return np.where(np.isnan(p).any(axis=-1, keepdims=True), np.nan, p)


def _rejection_rates(p: Array, options: SimulateOptions, confidence: float) -> Iterator[tuple[object, ...]]:
    n_runs = len(p)
    for test, values in zip(TESTS, p.T):
        for alpha in dict.fromkeys(options.alpha):
            rejected = int(np.count_nonzero(values < alpha))
            rate = rejected / n_runs if n_runs else np.nan
            lower, upper = _clopper_pearson(rejected, n_runs, confidence)
            yield test, alpha, rate, lower, upper, n_runs, options.runs - n_runs


def _clopper_pearson(k: int, n: int, confidence: float) -> tuple[float, float]:
    """Return exact limits for a binomial proportion, with k successes in n trials."""
    tail = (1 - confidence) / 2
    lower = float(special.betaincinv(k, n - k + 1, tail)) if k > 0 else 0.0
    upper = float(special.betaincinv(k + 1, n - k, 1 - tail)) if k < n else 1.0
    return lower, upper


def account(run: Run, options: SimulateOptions) -> Account:
    effect = "no effect" if options.effect == 0 else f"{options.effect:g} times its fitted effect"
    sentence = (
        f"Rejection rates of the tests of {options.term} come from {options.runs:,} data sets (seed "
        f"{run.settings.seed}), simulated from the fitted model with {effect}."
    )
    return Account([sentence], [view(run, SIMULATION, sentence)])


ANALYSIS = Analysis(
    options=SimulateOptions,
    run=run,
    tables=(SIMULATION,),
    validate=validate,
    needs=Need.NORMAL_ERRORS | Need.MAXIMUM | Need.ONE_FIT,
    part="further",
    account=account,
)
