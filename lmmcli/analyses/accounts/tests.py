"""Accounts of the tests of terms, and of the choice between models."""

from lmmcli.analyses.account import Account, Run, joined, view
from lmmcli.analyses.means.anova import ANOVA, AnovaOptions
from lmmcli.analyses.selection.compare import COMPARE, AlternativeOptions, CompareOptions
from lmmcli.analyses.selection.step import ALPHA_FIXED, ALPHA_RANDOM, STEP_FIXED, STEP_RANDOM, StepOptions
from lmmcli.analyses.summary.tables import VARIABLES
from lmmcli.analyses.variances.ranova import RANOVA
from lmmcli.analyses.variances.variance_f import VARIANCE_F

_NUMERALS = {1: "I", 2: "II", 3: "III"}
_TYPES = {
    1: "Type I tests each term after those above it.",
    2: "Type II tests each term after all others that do not contain it.",
    3: "Type III tests each term after all others.",
}


def anova(run: Run, options: AnovaOptions) -> Account:
    kinds = list(dict.fromkeys(options.type))
    notes = [_TYPES[kind] for kind in kinds]
    test = "Wald tests" if run.settings.ddf == "asymptotic" else "F tests"
    sentence = f"Fixed terms were tested by Type {joined(_NUMERALS[kind] for kind in kinds)} {test}"
    if options.at:
        sentence += f", at chosen values of {joined(options.at)}"
    interactions = [row["term"] for row in run.rows(ANOVA) if ":" in row["term"]]
    covariates = [row["name"] for row in run.rows(VARIABLES) if row["role"] == "covariate"]
    at_zero = [name for name in covariates if any(name in term.split(":") for term in interactions)]
    at_zero = [name for name in at_zero if name not in options.at]
    if at_zero and kinds != [1]:
        notes.append(f"A term that interacts with {joined(at_zero)} is tested where that is 0.")
    if options.effect_size:
        notes.append("Partial eta squared is F h / (F h + df), with h and df those of the numerator and denominator.")
    return Account([f"{sentence}."], [view(run, ANOVA, *notes)])


def ranova(run: Run, options: object) -> Account:
    note = "The mixture p allows for a variance that cannot be negative, and the plain p is conservative."
    return Account(["Random terms were tested by likelihood ratio tests."], [view(run, RANOVA, note)])


def variance_f(run: Run, options: object) -> Account:
    return Account(["Variance components were tested by exact F tests."], [view(run, VARIANCE_F)])


def step(run: Run, options: StepOptions) -> Account:
    stages = []
    if options.reduce_random:
        alpha = options.alpha_random or ALPHA_RANDOM
        stages.append(f"random terms {_rule(options, f'a likelihood ratio test had p > {alpha:g}')}")
    if options.reduce_fixed:
        alpha = options.alpha_fixed or ALPHA_FIXED
        stages.append(f"fixed terms {_rule(options, f'a Type III test had p > {alpha:g}')}")
    sentences = []
    if stages:
        sentences.append(f"Terms were removed one at a time (Kuznetsova et al. 2017): {', and then '.join(stages)}.")
        if options.keep:
            sentences.append(f"Whatever the result, the model kept {joined(options.keep)}.")
        sentences.append("All other results describe the final model, and do not allow for its selection.")
    note = "Step is the order of removal. A term that was removed has the test that removed it."
    views = [view(run, table, note)._replace(marks_significant=False) for table in (STEP_RANDOM, STEP_FIXED)]
    return Account(sentences, views)


def _rule(options: StepOptions, by_p: str) -> str:
    return f"while {by_p}" if options.criterion == "p" else f"while that lowered {options.criterion.upper()}"


def compare(run: Run, options: CompareOptions) -> Account:
    sentence = (
        f"The model was compared with {joined(map(repr, options.models))} by information criteria and, "
        "where one is nested in the other, by a likelihood ratio test"
    )
    if options.bootstrap:
        sentence += f" and a parametric bootstrap of {options.bootstrap:,} data sets"
    note = "The row 'model' is the model of this report, and each test is against it. A smaller criterion is better."
    models = [f"{name}: {_alternative(given)}." for name, given in options.models.items()]
    shown = view(run, COMPARE, note, *models)._replace(marks_significant=False)  # a marked row would seem the winner
    return Account([f"{sentence}."], [shown])


def _alternative(given: str | AlternativeOptions) -> str:
    """How it differs from the model of the report."""
    if isinstance(given, str):
        return " ".join(given.split())
    parts = [" ".join(given.formula.split())] if given.formula else []
    if given.residual:
        parts.append(f"residuals {given.residual if isinstance(given.residual, str) else given.residual.describe()}")
    return ", with ".join(parts) or "the same model"
