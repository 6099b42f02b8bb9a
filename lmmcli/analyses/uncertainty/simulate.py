"""The size or power of three tests of a fixed term, by simulation on the user's own design."""

from functools import partial

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context, Outline, generator
from lmmcli.analyses.requests import find_term, located, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.hypotheses import hypotheses
from lmmcli.engine.after.simulate import Sampler
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.search.optimize import fit_plan
from lmmcli.errors import FitError, SpecError
from lmmcli.inference.tests import Tester
from lmmcli.models.fitted import Settings
from lmmcli.options import Options, Probability, Runs
from lmmcli.tables import Declaration, Tables

SIMULATION = Declaration(
    name="simulation",
    title="Simulated rejection rates ({limits})",
    keys=("test", "alpha"),
    values=("rejection_rate", "lower", "upper", "n_runs", "n_failed"),
    plots=("simulation",),
)

TESTS = ("lrt", "satterthwaite", "kenward-roger")


class SimulateOptions(Options, frozen=True, kw_only=True):
    """How often each test rejects when the term's effect is `effect` times the fitted one; 0 is the null."""

    term: str
    effect: float = 0.0
    runs: Runs = 1000
    alpha: tuple[Probability, ...] = (0.05,)

    @property
    def replicates(self) -> int:
        return self.runs


def simulated_p_values(context: Context) -> list[tuple[SimulateOptions, Array]]:
    """For `context.shared`: each simulation with its (runs, tests) p values, which `run` adds and the plots read."""
    return []


def _hypothesis(outline: Outline, options: SimulateOptions) -> Array:
    with located("term"):
        L = hypotheses(outline.design, 3)[find_term(outline, options.term)]
        if not len(L):
            raise SpecError(f"Other terms leave nothing of '{options.term}' to test. Choose another.")
    return L


def validate(outline: Outline, options: SimulateOptions) -> None:
    _hypothesis(outline, options)


def run(context: Context, options: SimulateOptions) -> Tables:
    rows, fit = [], context.fitted.fit
    with unless_dropped(context, "simulate"):
        L = _hypothesis(context, options)
        unit = np.linalg.qr(L.T)[0].T
        effect = fit.Phi @ unit.T @ np.linalg.solve(unit @ fit.Phi @ unit.T, unit @ fit.beta)
        sampler = Sampler(fit.model, fit.beta - (1 - options.effect) * effect, fit.theta)
        draw = partial(_replicate, sampler, fit.plan, Plan(fit.model.restricted(L)), fit.theta, L, context.settings)
        p = context.replicate(draw, options.runs, 4, f"simulation of {options.term}").reshape(-1, len(TESTS))
        context.shared(simulated_p_values).append((options, p))
        n, tail = len(p), (1 - context.settings.confidence) / 2
        for test, values in zip(TESTS, p.T):
            for alpha in dict.fromkeys(options.alpha):
                k = int((values < alpha).sum())  # the limits are Clopper and Pearson's
                lower = float(special.betaincinv(k, n - k + 1, tail)) if k else 0.0
                upper = float(special.betaincinv(k + 1, n - k, 1 - tail)) if k < n else 1.0
                rows.append((test, alpha, k / n if n else np.nan, lower, upper, n, options.runs - n))
    return {"simulation": SIMULATION.from_rows(rows)}


def _replicate(
    sampler: Sampler, full: Plan, null: Plan, start: Array, L: Array, settings: Settings, index: int
) -> Array | None:
    y = sampler.draw(generator(settings.seed, index))
    try:
        by_reml = fit_plan(full, y, True, start)
        start = by_reml.theta if by_reml.plan is full else start
        by_ml = fit_plan(full, y, False, start)
        ratio = fit_plan(null, y, False, start).value - by_ml.value
    except FitError:
        return None
    satterthwaite = Tester(by_reml if settings.method == "reml" else by_ml, "satterthwaite")
    adjusted = Tester(
        by_reml,
        "kenward-roger-linear" if settings.ddf == "kenward-roger-linear" else "kenward-roger",
        settings.information,
    )
    p = np.array([special.chdtrc(len(L), max(ratio, 0)), satterthwaite.f_test(L).p, adjusted.f_test(L).p])
    return None if np.isnan(p).any() else p
