"""The heritability of Cullis, Smith and Coombes (2006), which needs no balanced trial."""

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.requests import Dropped, find_grouping, unless_dropped
from lmmcli.engine.prediction import variances_of_a_difference
from lmmcli.errors import SpecError, located
from lmmcli.formula.terms import Effects, RandomTerm, term_label
from lmmcli.models.needs import Need
from lmmcli.options import Options
from lmmcli.tables import Declaration, Tables

HERITABILITY = Declaration(
    name="heritability",
    title="Heritability (Cullis)",
    keys=("group",),
    values=("estimate", "mean_variance_of_difference"),
    rounding="value",
)


class HeritabilityOptions(Options, frozen=True, kw_only=True):
    """How well a trial tells apart the levels of a random intercept, such as its varieties."""

    group: str


def validate(outline: Outline, options: HeritabilityOptions) -> None:
    _term(outline, options)


def _term(outline: Outline, options: HeritabilityOptions) -> RandomTerm:
    with located("group"):
        term, *others = find_grouping(outline, options.group)
        if others or term.effects != Effects(intercept=True, terms=()) or term.by:
            label = term_label(term.group)
            raise SpecError(
                f"A heritability needs one variance of {label}, so its only random term must be (1 | {label}). "
                f"Let it vary with a factor f by a term of another grouping, (1 | {label}:f)."
            )
    return term


def run(context: Context, options: HeritabilityOptions) -> Tables:
    rows = []
    with unless_dropped(context, "heritability"):
        term = _term(context, options)
        if term not in context.candidate.formula.random:
            raise Dropped(term.code())
        model = context.fitted.model
        position = [effect.term for effect in model.effects].index(term)
        prior, of_difference = variances_of_a_difference(context.shared(Measures).projector, position)
        estimate = 1 - of_difference / prior if prior > 0 else 0.0  # its limit
        rows.append((term_label(term.group), estimate, of_difference))
    return {"heritability": HERITABILITY.from_rows(rows)}


def account(run: Run, options: HeritabilityOptions) -> Account:
    sentence = (
        f"The heritability of {options.group} is 1 less the mean prediction error variance of a difference between "
        "two levels, over the variance of such a difference before the data are seen (Cullis et al. 2006)."
    )
    return Account([sentence], [view(run, HERITABILITY, sentence)])


ANALYSIS = Analysis(
    options=HeritabilityOptions,
    run=run,
    tables=(HERITABILITY,),
    validate=validate,
    needs=Need.VARIANCES | Need.G_AND_R_APART | Need.ONE_FIT,
    part="variances",
    account=account,
)
