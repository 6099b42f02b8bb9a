"""Predicted random effects."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.analyses.requests import with_confidence
from lmmcli.design.fixed.coding import Coding, coding_of
from lmmcli.formula.terms import Effects
from lmmcli.models.needs import Need
from lmmcli.options import Options, Probability
from lmmcli.tables import Declaration, Table, Tables, concat, repeated

RANDOM_EFFECTS = Declaration(
    name="random_effects",
    title="Predicted random effects ({limits})",
    keys=("group", "stratum", "level", "term"),
    values=("estimate", "cond_sd", "std_error", "lower", "upper", "coefficient"),
    on_request=("confidence",),
)


class RandomEffectsOptions(Options, frozen=True, kw_only=True):
    """The predicted effect of each group, with prediction limits."""

    confidence: Probability | None = None


def run(context: Context, options: RandomEffectsOptions) -> Tables:
    measures = context.shared(Measures)
    z = special.ndtri(0.5 + context.confidence(options.confidence) / 2)
    tables: list[Table] = []
    for prediction in measures.predictions:
        effect = prediction.effect
        levels = measures.level_labels(effect)
        fixed = _fixed_coefficients(context, effect.term.effects)
        for j, name in enumerate(effect.names):
            estimate = prediction.estimate[j]
            error = prediction.std_error[j]
            tables.append(
                {
                    **repeated(len(levels), group=effect.group, stratum=effect.stratum),
                    "level": levels,
                    **repeated(len(levels), term=name),
                    "estimate": estimate,
                    "cond_sd": prediction.conditional_sd[j],
                    "std_error": error,
                    "lower": estimate - z * error,
                    "upper": estimate + z * error,
                    "coefficient": estimate + fixed[name],
                }
            )
    return {"random_effects": with_confidence(concat(tables, RANDOM_EFFECTS.columns), options)}


class _Column(NamedTuple):
    """A column of a model matrix, described so that neither case nor the order within its term matters."""

    name: str
    term: frozenset[str]
    meaning: frozenset[tuple[str, str, int | None]]  # of each variable: its label, its level and its omitted level


def _columns(coding: Coding) -> Iterator[_Column]:
    for block in coding.blocks:
        labels = [variable.label.casefold() for variable in block.term]
        for name, parts in zip(coding.names[block.columns], coding.parts[block.columns]):
            levels = [part.removeprefix(variable.label) for variable, part in zip(block.term, parts)]
            yield _Column(name, frozenset(labels), frozenset(zip(labels, levels, block.omitted)))


def _fixed_coefficients(context: Context, effects: Effects) -> dict[str, float]:
    """Return, for each random column, the coefficient of the same fixed column, however its term is spelt.

    It is 0 if the fixed effects lack the term, and NaN if they code it otherwise: f[B] may be a difference or a mean.
    """
    design = context.design
    shown = context.fitted.shown_coefficients
    beta = dict(zip(design.names[shown], context.fitted.tester.estimates(design.coefficients[shown]).estimate))
    fixed = list(_columns(design.coding))
    fixed_terms = {column.term for column in fixed}
    by_meaning = {column.meaning: beta.get(column.name, 0.0) for column in fixed}
    coefficients = {}
    for column in _columns(coding_of(context.frame, effects, context.settings.coding)):
        otherwise = np.nan if column.term in fixed_terms else 0.0
        coefficients[column.name] = by_meaning.get(column.meaning, otherwise)
    return coefficients


def account(run: Run, options: object) -> Account:
    notes = (
        "Limits rest on the standard error, which allows for the estimated fixed effects. The conditional SD does not.",
        "Coefficient: the predicted effect plus the fixed effect of the same term, which is the level's own "
        "intercept or slope.",
    )
    what = "best linear unbiased predictions" if run.settings.distribution.is_gaussian else "modes, on the link scale"
    return Account([f"Random effects are {what}."], [view(run, RANDOM_EFFECTS, *notes)])


ANALYSIS = Analysis(
    options=RandomEffectsOptions,
    run=run,
    tables=(RANDOM_EFFECTS,),
    needs=Need.VARIANCES | Need.G_AND_R_APART | Need.ONE_FIT,
    part="variances",
    account=account,
)
