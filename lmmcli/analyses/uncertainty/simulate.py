"""The size or power of three tests of a fixed term, by simulation on the user's own design."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.replicates import replicate
from lmmcli.analyses.requests import find_term, unless_dropped, with_confidence
from lmmcli.arrays import Array
from lmmcli.design.hypotheses.types import hypotheses
from lmmcli.engine import Fit
from lmmcli.engine.fit import has_endless_effects
from lmmcli.errors import SpecError, located
from lmmcli.inference.tests import Tester
from lmmcli.models.candidate import Settings
from lmmcli.models.kinds import kind_of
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


def tests_of(settings: Settings) -> tuple[str, ...]:
    """Return the tests that are simulated. Outside the Gaussian family, Satterthwaite's is that of a REML fit."""
    if settings.distribution.is_gaussian:
        return "lrt", "satterthwaite", "kenward-roger"
    return ("lrt", "asymptotic", "satterthwaite") if settings.quadrature == 1 else ("lrt", "asymptotic")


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
        rows += _rejection_rates(p, tests_of(context.settings), options, context.confidence(options.confidence))
    return {"simulation": with_confidence(SIMULATION.from_rows(rows), options)}


def _hypothesis(outline: Outline, options: SimulateOptions) -> Array:
    with located("term"):
        L = hypotheses(outline.design, 3)[find_term(outline, options.term)]
        if not len(L):
            raise SpecError(f"Other terms leave nothing of '{options.term}' to test. Choose another.")
    return L


def _simulate(context: Context, options: SimulateOptions) -> Array:
    """Return the (successful runs, tests) p values."""
    fit = context.fitted.mixed
    L = _hypothesis(context, options)
    beta = fit.beta - (1 - options.effect) * _effect(fit, L)
    if has_endless_effects(fit):
        context.warn("not_estimable", "`simulate` needs estimates of all effects, and separation leaves some without.")
        return np.empty((0, len(tests_of(context.settings))))
    kind, tests = kind_of(context.fitted), tests_of(context.settings)
    refits = [kind.refitter(fit, reml=False), kind.refitter(fit, fit.model.restricted(L), reml=False)]
    if "satterthwaite" in tests:
        refits.append(kind.refitter(fit, reml=True))
    measure = partial(_p_values, L, context.settings)
    p = replicate(context, kind.sampler(fit, beta), refits, measure, options.runs, f"simulation of {options.term}")
    return p.reshape(-1, len(tests))


def _effect(fit: Fit, L: Array) -> Array:
    """Return beta less its estimate under L beta = 0, which is Phi L' (L Phi L')^-1 L beta."""
    orthonormal = np.linalg.qr(L.T).Q.T  # the same hypothesis, better conditioned
    covariance = orthonormal @ fit.Phi @ orthonormal.T
    return fit.Phi @ orthonormal.T @ np.linalg.solve(covariance, orthonormal @ fit.beta)


def _p_values(L: Array, settings: Settings, by_ml: Fit, under_null: Fit, by_reml: Fit | None = None) -> Array:
    """Return the p of each test. A data set counts only if it has all of them."""
    by_ratio = special.chdtrc(len(L), np.maximum(under_null.value - by_ml.value, 0))
    if settings.distribution.is_gaussian:
        assert by_reml
        ddf = "kenward-roger-linear" if settings.ddf == "kenward-roger-linear" else "kenward-roger"
        satterthwaite = Tester(by_reml if settings.method == "reml" else by_ml, "satterthwaite")
        testers = [satterthwaite, Tester(by_reml, ddf, settings.information)]
    else:
        testers = [Tester(by_ml, "asymptotic"), *([Tester(by_reml, "satterthwaite")] if by_reml else [])]
    p = np.stack([by_ratio, *(tester.f_test(L).p for tester in testers)], axis=-1)
    if has_endless_effects(by_ml):  # as in `anova`, a test that separation takes away becomes the likelihood ratio's
        p = np.where(np.isnan(p), by_ratio, p)
    return np.where(np.isnan(p).any(axis=-1, keepdims=True), np.nan, p)


def _rejection_rates(
    p: Array, tests: Sequence[str], options: SimulateOptions, confidence: float
) -> Iterator[tuple[object, ...]]:
    n_runs = len(p)
    for test, values in zip(tests, p.T):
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
    needs=Need.VARIANCES | Need.MAXIMUM | Need.DRAWS | Need.ONE_FIT,
    part="further",
    account=account,
)
