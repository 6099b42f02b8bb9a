"""Step-down selection: random terms first, then fixed ones."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from lmmcli.analyses.account import Account, Run, joined, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import BY_RATIO, ENDLESS, UNDETERMINED, note_on_term
from lmmcli.analyses.notices.inflation import warn_of_dropped_zeros
from lmmcli.analyses.ratios import ratio_test_of
from lmmcli.analyses.requests import find_term
from lmmcli.analyses.variances.ranova import Reduction, compare_reduced, reductions
from lmmcli.design.hypotheses.circular import without_circular
from lmmcli.design.hypotheses.types import hypotheses
from lmmcli.errors import Notice, SpecError, located, suggestion
from lmmcli.formula.terms import RandomTerm, Term, parse_formula, term_label
from lmmcli.models.candidate import Candidate
from lmmcli.models.fitted import Fitted
from lmmcli.models.needs import Need
from lmmcli.options import Options, Probability
from lmmcli.tables import F_TEST, Declaration, Tables

STEP_RANDOM = Declaration(
    name="step_random",
    title="Step-down of random terms (likelihood ratio tests)",
    keys=("group", "term"),
    values=("kept", "step", "chi_sq", "df", "p", "aic", "bic", "note"),
    adjusted_across=False,
)
STEP_FIXED = Declaration(
    name="step_fixed",
    title="Step-down of fixed terms ({ddf})",
    keys=("term",),
    values=("kept", "step", *F_TEST, "aic", "bic", "note"),
    adjusted_across=False,
)

_TIE = 1e-9  # two p values or criteria that are this close differ only by rounding

_RandomKey = tuple[frozenset[str], frozenset[str]]  # the labels of a random effect's group and of its term
_Row = tuple[object, ...]

ALPHA_RANDOM = 0.1  # these two are lmerTest's defaults
ALPHA_FIXED = 0.05


class StepOptions(Options, frozen=True, kw_only=True):
    """Remove terms one at a time. All other tables then describe the final model.

    `alpha_random` is 0.1 and `alpha_fixed` 0.05, unless given.
    """

    alpha_random: Probability | None = None
    alpha_fixed: Probability | None = None
    reduce_random: bool = True
    reduce_fixed: bool = True
    keep: tuple[str, ...] = ()
    criterion: Literal["p", "aic", "bic"] = "p"


class _Choice(NamedTuple):
    """One term that could go."""

    keys: tuple[str, ...]  # its first columns in the table
    results: tuple[object, ...]  # its last: the test, AIC and BIC without the term, and a note
    excess: float  # of its p over alpha, or of the criterion over that without it. It may go if this is positive
    order: int  # the number of its variables
    protected: bool
    candidate: Candidate  # the model without it
    reduced: Fitted | None = None  # the fit of that, if the test needed it
    notice: Notice | None = None  # to give if it goes


def validate(outline: Outline, options: StepOptions) -> None:
    _terms_to_keep(outline, options)


def run(context: Context, options: StepOptions) -> Tables:
    keep_fixed, keep_random = _terms_to_keep(context, options)
    reml = context.settings.method == "reml"

    current = context.refit(
        context.candidate, reml or (options.criterion != "p" and context.candidate.distribution.is_gaussian)
    )
    choices = partial(_random_choices, context, options, keep_random)
    current, random_rows = _step_down(context, current, choices, options.reduce_random)

    current = context.refit(current.candidate, reml, near=current)
    choices = partial(_fixed_choices, context, options, keep_fixed)
    current, fixed_rows = _step_down(context, current, choices, options.reduce_fixed)

    warn_of_dropped_zeros(context, context.fitted, current)
    context.adopt(current)
    return {"step_random": STEP_RANDOM.from_rows(random_rows), "step_fixed": STEP_FIXED.from_rows(fixed_rows)}


def _step_down(
    context: Context, current: Fitted, choices_in: Callable[[Fitted], list[_Choice]], reduce: bool
) -> tuple[Fitted, list[_Row]]:
    """Return the final model, and a row for each term that was removed and then for each that could have been."""
    rows: list[_Row] = []
    choices = choices_in(current)
    while reduce and (worst := _worst(choices)):
        rows.append((*worst.keys, False, len(rows) + 1, *worst.results))
        if worst.notice:
            context.warn(*worst.notice)
        current = context.refit(worst.candidate, current.fit.reml, near=worst.reduced or current)
        choices = choices_in(current)
    rows += [(*choice.keys, True, None, *choice.results) for choice in choices]
    return current, rows


def _worst(choices: list[_Choice]) -> _Choice | None:
    """Return the removable choice with the largest excess, or None if there is none.

    Ties go to the higher-order term, then the later one.
    """
    removable = [choice for choice in choices if not choice.protected and choice.excess > 0]
    if not removable:
        return None
    largest = max(choice.excess for choice in removable)
    tied = [choice for choice in removable if choice.excess >= largest - _TIE]
    return max(reversed(tied), key=lambda choice: choice.order)


def _random_choices(context: Context, options: StepOptions, keep: set[_RandomKey], current: Fitted) -> list[_Choice]:
    criteria = current.criteria()
    choices = []
    for reduction in reductions(current):
        test, reduced = compare_reduced(context, current, reduction)
        without = {
            "aic": criteria["aic"] + test.chi_sq - 2 * test.df,
            "bic": criteria["bic"] + test.chi_sq - test.df * math.log(current.model.n),
        }
        note = None
        notice = None
        if reduced and _hides_lack_of_replication(current, reduced):
            excess = -math.inf
            test = test._replace(chi_sq=math.nan, p=math.nan)
            note = "the data cannot determine its variance, and tests of fixed terms depend on it, so it stays"
        elif reduced and test.df == 0:  # it has nothing to test, so it goes first
            excess = math.inf
            note = "the data cannot tell its variance from another"
            notice = _removed_untested(reduction)
        elif options.criterion == "p":
            excess = test.p - (options.alpha_random or ALPHA_RANDOM)
        else:
            excess = criteria[options.criterion] - without[options.criterion]
        choices.append(
            _Choice(
                keys=reduction.keys,
                results=(test.chi_sq, test.df, test.p, without["aic"], without["bic"], note),
                excess=excess,
                order=len(reduction.owner.group) + len(reduction.term),
                protected=_random_key(reduction.owner.group, reduction.term) in keep,
                candidate=reduction.candidate,
                reduced=reduced,
                notice=notice,
            )
        )
    return choices


def _hides_lack_of_replication(current: Fitted, reduced: Fitted) -> bool:
    """Return whether the reduced model has standard errors only because it takes an unknown variance for zero.

    With one tank for each diet, dropping the tanks would test the diets against the fish.
    """
    return bool(current.mixed.n_unidentified) and _n_undetermined(reduced) < _n_undetermined(current)


def _n_undetermined(fitted: Fitted) -> int:
    return int(np.isnan(fitted.tester.estimates(fitted.design.coefficients).std_error).sum())


def _removed_untested(reduction: Reduction) -> Notice:
    group, term = reduction.keys
    message = (
        f"`step` removed the random {term} of {group} without a test, since the data cannot tell its variance from "
        "another. What remains of the model includes that variation."
    )
    return Notice("not_identifiable", message)


def _fixed_choices(context: Context, options: StepOptions, keep: set[Term], current: Fitted) -> list[_Choice]:
    by_ml = None if options.criterion == "p" else context.refit(current.candidate, reml=False, near=current)
    L = without_circular(current.design, hypotheses(current.design, 3), current.y)
    choices = []
    for term in current.candidate.formula.fixed.outermost():
        candidate = current.candidate.with_fixed(current.design.coding.without(term))
        is_last = candidate.formula.fixed.empty  # a model needs some fixed effect
        test = current.tester.of_term(term).f_test(L[term])
        without = {"aic": math.nan, "bic": math.nan}
        if by_ml and not is_last:
            without = context.refit(candidate, near=by_ml).criteria()
        note = note_on_term(current, test)
        if note == ENDLESS:
            test, note = test._replace(p=ratio_test_of(context, current, L[term], term_label(term)).p), BY_RATIO
        if test.num_df == 0 and not is_last and context.designs.fixed(candidate.formula.fixed).p == current.design.p:
            excess = math.inf  # the model is the same without it, so it goes first
        elif note == UNDETERMINED:  # a criterion would judge it as falsely as a p
            excess = -math.inf
        elif by_ml:
            excess = by_ml.criteria()[options.criterion] - without[options.criterion]
        else:
            excess = test.p - (options.alpha_fixed or ALPHA_FIXED)
        choices.append(
            _Choice(
                keys=(term_label(term),),
                results=(test.f, test.num_df, test.den_df, test.p, without["aic"], without["bic"], note),
                excess=excess,
                order=len(term),
                protected=is_last or term in keep,
                candidate=candidate,
            )
        )
    return choices


def _terms_to_keep(outline: Outline, options: StepOptions) -> tuple[set[Term], set[_RandomKey]]:
    fixed: set[Term] = set()
    random: set[_RandomKey] = set()
    for position, text in enumerate(options.keep):
        with located("keep", position):
            if "|" in text:
                random |= _find_random(outline, text)
            else:
                fixed.add(find_term(outline, text))
    return fixed, random


def _find_random(outline: Outline, text: str) -> set[_RandomKey]:
    """Return the effects of a random term, which may be written without its parentheses."""
    code = text if text.strip().endswith(")") else f"({text})"
    formula = parse_formula(f"~ {code}")[1]
    named = _random_keys(formula.resolved(outline.frame.variables.data.names).random)
    present = outline.original.formula.random
    if not named <= _random_keys(present):
        cure = suggestion(text, [term.code() for term in present], "random terms")
        raise SpecError(f"{text} is not in the model. {cure}")
    return named


def _random_keys(random: Iterable[RandomTerm]) -> set[_RandomKey]:
    keys = set()
    for owner in random:
        keys |= {_random_key(owner.group, term) for term in owner.effects.terms}
        if owner.effects.intercept:
            keys.add(_random_key(owner.group, ()))
    return keys


def _random_key(group: Term, term: Term) -> _RandomKey:
    return _folded_labels(group), _folded_labels(term)


def _folded_labels(term: Term) -> frozenset[str]:
    return frozenset(variable.label.casefold() for variable in term)


def account(run: Run, options: StepOptions) -> Account:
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


ANALYSIS = Analysis(
    options=StepOptions,
    run=run,
    tables=(STEP_RANDOM, STEP_FIXED),
    validate=validate,
    selects=True,
    needs=Need.VARIANCES | Need.MAXIMUM | Need.ONE_FIT,
    part="selection",
    account=account,
)
