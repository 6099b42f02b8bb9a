"""Likelihood ratio tests of the random terms."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context
from lmmcli.analyses.ratios import RatioTest, likelihood_ratio, ratio_test
from lmmcli.design.fixed.coding import Coding, coding_of
from lmmcli.errors import FitError
from lmmcli.formula.structured import Shape
from lmmcli.formula.terms import Effects, RandomTerm, Term, term_label
from lmmcli.models.candidate import Candidate
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import kind_of
from lmmcli.models.needs import Need
from lmmcli.options import Options
from lmmcli.tables import Declaration, Tables

RANOVA = Declaration(
    name="ranova",
    title="Random terms (likelihood ratio tests)",
    keys=("group", "term"),
    values=("chi_sq", "df", "p", "p_mixture"),
)


class RanovaOptions(Options, frozen=True, kw_only=True):
    """A likelihood ratio test of each random term or slope."""


class Reduction(NamedTuple):
    """The model without one slope, or without the intercept (), of one random term."""

    owner: RandomTerm
    term: Term
    candidate: Candidate

    @property
    def keys(self) -> tuple[str, str]:
        effects = self.owner.effects
        goes_whole = not self.owner.shape.is_entrywise and len(effects.terms) + effects.intercept > 1
        return self.owner.group_label, effects.code() if goes_whole else term_label(self.term)


def run(context: Context, options: RanovaOptions) -> Tables:
    rows = []
    for owner in context.fitted.candidate.formula.random:
        rows += [(*keys, test.chi_sq, test.df, test.p, _p_mixture(test)) for keys, test in _tests(context, owner)]
    return {"ranova": RANOVA.from_rows(rows)}


def _tests(context: Context, owner: RandomTerm) -> Iterator[tuple[tuple[str, str], RatioTest]]:
    """Yield the keys and the test of each part of one random term."""
    fitted = context.fitted
    own = {reduction.term: reduction for reduction in reductions(fitted) if reduction.owner == owner}
    parts = list(own)
    if own and owner.diagonal and owner.shape.is_entrywise:
        parts = [()] * owner.effects.intercept + list(owner.effects.terms)
    for term in parts:
        if term in own:
            yield own[term].keys, compare_reduced(context, fitted, own[term])[0]
        else:
            yield (owner.group_label, term_label(term)), _test_by_holding(context, owner, term)


def _test_by_holding(context: Context, owner: RandomTerm, term: Term) -> RatioTest:
    """Return the test of a part whose loss would recode a factor. No formula has that model, so it is held at 0."""
    fitted = context.fitted
    coding = coding_of(fitted.design.frame, owner.effects, fitted.settings.coding)
    (names,) = [coding.names[block.columns] for block in coding.blocks if block.term == term]
    held = dict(fitted.model.held)
    for effect, part in zip(fitted.model.effects, fitted.model.G_parts):
        if effect.term == owner:
            held |= dict.fromkeys(part.positions[np.isin(effect.names, names)].tolist(), 0.0)
    try:
        reduced = kind_of(fitted).refitter(fitted.fit, fitted.model.holding(held)).alone(fitted.y)
    except FitError as error:
        return _no_test(context, (owner.group_label, term_label(term)), error)
    df = len(held) - len(fitted.model.held) - (fitted.mixed.n_unidentified - reduced.n_unidentified)
    return ratio_test(context, reduced.value - fitted.fit.value, df, f"without the random {term_label(term)}")


def _no_test(context: Context, keys: tuple[str, str], error: FitError) -> RatioTest:
    group, term = keys
    context.warn("refit_failed", f"The model without the random {term} of {group} has no test. {error}")
    return RatioTest(math.nan, 0, math.nan)


def _p_mixture(test: RatioTest) -> float:
    """Return p from the equal mixture of chi-square(df) and chi-square(df - 1).

    The mixture applies since a variance of zero is on the boundary.
    """
    if test.chi_sq == 0:
        return test.p
    p_with_one_less = float(special.chdtrc(test.df - 1, test.chi_sq)) if test.df > 1 else 0.0
    return (test.p + p_with_one_less) / 2


def reductions(fitted: Fitted) -> Iterator[Reduction]:
    """Yield the model without each random part that can go.

    A term with a held value has none, since the model without it is no special case of the model with it.
    """
    for owner in fitted.candidate.formula.random:
        if fitted.mixed.space.is_held[_positions_of(fitted, owner)].any():
            continue
        for term, rest in _remainders(fitted, owner).items():
            yield Reduction(owner, term, _with_effects(fitted.candidate, owner, rest))


def _with_effects(candidate: Candidate, owner: RandomTerm, effects: Effects) -> Candidate:
    """Return the candidate with other effects in one random term, or without that term if they are empty."""
    random = []
    for term in candidate.formula.random:
        if term != owner:
            random.append(term)
        elif not effects.empty:
            random.append(owner._replace(effects=effects, shape=owner.shape if effects.terms else Shape()))
    return candidate._replace(formula=candidate.formula._replace(random=tuple(dict.fromkeys(random))))


def _remainders(fitted: Fitted, owner: RandomTerm) -> dict[Term, Effects]:
    """Return what is left of a random term without each part that can go.

    Each remainder is a model within the fitted one.
    """

    def coded(effects: Effects) -> Coding:
        return coding_of(fitted.design.frame, effects, fitted.settings.coding)

    effects = owner.effects
    without_intercept = effects._replace(intercept=False)
    if not effects.terms:
        return {(): without_intercept}
    if not owner.shape.is_entrywise:
        # Its columns share parameters, so none can go alone. With a correlation of 1, (0 + f | g) is (1 | g).
        is_one_factor = len(effects.terms) == 1 and not effects.intercept and not owner.diagonal
        return {effects.terms[-1]: coded(effects).without(effects.terms[0]) if is_one_factor else Effects(False, ())}
    if not owner.diagonal:
        if len(effects.terms) == 1:  # as in lmerTest, (0 + f | g) becomes (1 | g)
            return {term: coded(effects).without(term) for term in effects.terms}
        return {term: effects.without(term) for term in effects.outermost()}
    # Each column has its own variance, so any part may go, unless a factor is then recoded.
    remainders: dict[Term, Effects] = {(): without_intercept} if effects.intercept else {}
    remainders |= {term: effects.without(term) for term in effects.terms}
    columns = set(coded(effects).names)
    return {term: rest for term, rest in remainders.items() if columns.issuperset(coded(rest).names)}


def compare_reduced(context: Context, fitted: Fitted, reduction: Reduction) -> tuple[RatioTest, Fitted | None]:
    """Return the test and the reduced model's fit.

    There is no fit if it failed, or if the dropped term was zero anyway.
    """
    drops_whole_term = len(reduction.candidate.formula.random) < len(fitted.candidate.formula.random)
    if drops_whole_term and not fitted.mixed.n_unidentified:
        parameters = fitted.mixed.theta[_positions_of(fitted, reduction.owner)]
        if not parameters.any():
            return RatioTest(0.0, len(parameters), 1.0), None
    try:
        reduced = context.refit(reduction.candidate, near=fitted)
    except FitError as error:
        return _no_test(context, reduction.keys, error), None
    return likelihood_ratio(context, fitted, reduced), reduced


def _positions_of(fitted: Fitted, term: RandomTerm) -> list[int]:
    """Return the part of theta that belongs to a random term, in all its strata."""
    parts = [part for effect, part in zip(fitted.model.effects, fitted.model.G_parts) if effect.term == term]
    return [position for part in parts for position in part.positions.tolist()]


def account(run: Run, options: object) -> Account:
    note = "The mixture p allows for a variance that cannot be negative, and the plain p is conservative."
    return Account(["Random terms were tested by likelihood ratio tests."], [view(run, RANOVA, note)])


ANALYSIS = Analysis(
    options=RanovaOptions,
    run=run,
    tables=(RANOVA,),
    needs=Need.VARIANCES | Need.MAXIMUM | Need.ONE_FIT,
    part="tests",
    account=account,
)
