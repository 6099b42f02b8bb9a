"""Accounts of intervals, variances, predictions, power and checks."""

from lmmcli.analyses.account import Account, Run, View, distinct, requests_of, view
from lmmcli.analyses.checks.diagnostics import DIAGNOSTICS, RESIDUAL_SUMMARY, DiagnosticsOptions
from lmmcli.analyses.predictions.predict import PREDICTIONS, PredictOptions
from lmmcli.analyses.uncertainty.confint import CONFINT, DEFAULT_RUNS, ConfintOptions
from lmmcli.analyses.uncertainty.power import POWER, PowerOptions
from lmmcli.analyses.uncertainty.simulate import SIMULATION, SimulateOptions
from lmmcli.analyses.variances.derived import DERIVED, DerivedOptions
from lmmcli.analyses.variances.heritability import HERITABILITY, HeritabilityOptions
from lmmcli.analyses.variances.random_effects import RANDOM_EFFECTS
from lmmcli.analyses.variances.scaling import SCALING, SCALING_SLOPES, ScalingOptions


def confint(run: Run, options: ConfintOptions) -> Account:
    source = {
        "profile": "the profile likelihood of the maximum likelihood fit",
        "wald": "their standard errors (Wald limits)",
        "bootstrap": f"a parametric bootstrap of {options.runs or DEFAULT_RUNS:,} data sets (seed {run.settings.seed})",
    }[options.method]
    note = "The model's variances are given as standard deviations, and covariances as correlations."
    sentence = f"Limits for the model's parameters come from {source}."
    return Account([sentence], [view(run, CONFINT, sentence, note)])


def derived(run: Run, options: DerivedOptions) -> Account:
    limits = "Limits for a sum of variances use chi-square with Satterthwaite's df, and others the delta method."
    definitions = [f"{name} = {expression}" for name, expression in options.items()]
    sentence = f"These functions of the variances were estimated: {'; '.join(definitions)}."
    return Account([sentence, limits], [view(run, DERIVED, *definitions, limits)])


def scaling(run: Run, options: ScalingOptions) -> Account:
    sentence = (
        f"The mixed assessor model (Brockhoff et al. 2015) added a slope on the product means for each level of "
        f"{options.assessor}, and was tested by Type I."
    )
    slopes = view(
        run, SCALING_SLOPES, "An assessor with a slope above 1 spreads the products more than the panel does."
    )
    return Account([sentence], [view(run, SCALING), slopes._replace(part="further", headings={"estimate": "Slope"})])


def heritability(run: Run, options: HeritabilityOptions) -> Account:
    sentence = (
        f"The heritability of {options.group} is 1 less the mean prediction error variance of a difference between "
        "two levels, over the variance of such a difference before the data are seen (Cullis et al. 2006)."
    )
    return Account([sentence], [view(run, HERITABILITY, sentence)])


def predict(run: Run, options: PredictOptions | tuple[PredictOptions, ...]) -> Account:
    sentences = []
    for request in requests_of(options):
        subject = f"The predictions {request.name}" if request.name else "Predictions"
        if request.random:
            sentences.append(f"{subject} include the predicted random effects, with their error (Henderson 1975).")
        else:
            sentences.append(f"{subject} are from the fixed effects alone.")
    notes = [*distinct(sentences), "The plain limits are for the mean, and those of prediction for one new value."]
    return Account(distinct(sentences), [view(run, PREDICTIONS, *notes)])


def power(run: Run, options: PowerOptions) -> Account:
    sentence = (
        f"Power at the {100 * options.alpha:g}% level takes the model's effects and variances for the truth, and comes "
        "from the noncentral F or t distribution with Satterthwaite's df, without any adjustment for multiplicity."
    )
    notes = ["A copy is a repeat of all rows of the data. The other tables describe a single copy."]
    if options.target:
        notes.append(f"Each row has the fewest copies that give a power of {options.target:g}.")
    return Account([sentence], [view(run, POWER, *notes)])


def simulate(run: Run, options: SimulateOptions) -> Account:
    effect = "no effect" if options.effect == 0 else f"{options.effect:g} times its fitted effect"
    sentence = (
        f"Rejection rates of the tests of {options.term} come from {options.runs:,} data sets (seed "
        f"{run.settings.seed}), simulated from the fitted model with {effect}."
    )
    return Account([sentence], [view(run, SIMULATION, sentence)])


def random_effects(run: Run, options: object) -> Account:
    notes = (
        "Limits rest on the standard error, which allows for the estimated fixed effects. The conditional SD does not.",
        "Coefficient: the predicted effect plus the fixed effect of the same term, which is the level's own "
        "intercept or slope.",
    )
    return Account(["Random effects are best linear unbiased predictions."], [view(run, RANDOM_EFFECTS, *notes)])


def diagnostics(run: Run, options: DiagnosticsOptions) -> Account:
    table = dict(run.tables.get(DIAGNOSTICS.name, {}))
    table["check"] = [check.replace("_", " ") for check in table.get("check", ())]
    checks = View(DIAGNOSTICS, table, [f"A check is flagged when p < {options.alpha:g}."])
    sentence = f"The model's assumptions were checked by tests on its residuals, at the {100 * options.alpha:g}% level."
    return Account([sentence], [checks, view(run, RESIDUAL_SUMMARY)])
