"""Likelihood ratio tests of the random terms."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from scipy import special

from lmmcli.analyses.context import Context
from lmmcli.design.coding import coding_of
from lmmcli.errors import FitError
from lmmcli.formula.terms import Effects, RandomTerm, Term, term_label
from lmmcli.models.fitted import Candidate, Fitted
from lmmcli.options import Options
from lmmcli.tables import Declaration, Tables

RANOVA = Declaration(
    name="ranova",
    title="Random terms (likelihood ratio tests; p_mixture allows for the boundary)",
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
        return term_label(self.owner.group), term_label(self.term)


class Comparison(NamedTuple):
    chi_sq: float
    df: int
    p: float
    reduced: Fitted | None  # None where the dropped term was zero anyway


def reductions(fitted: Fitted) -> Iterator[Reduction]:
    formula = fitted.candidate.formula
    for owner in formula.random:
        for term, left in _smaller(fitted, owner).items():
            own = [] if left.empty else [owner._replace(effects=left, diagonal=owner.diagonal and bool(left.terms))]
            random = dict.fromkeys(new for old in formula.random for new in (own if old == owner else [old]))
            yield Reduction(owner, term, fitted.candidate._replace(formula=formula._replace(random=tuple(random))))


def _smaller(fitted: Fitted, owner: RandomTerm) -> dict[Term, Effects]:
    """What is left of a random term without each part that can go, always as a model within the fitted one."""
    effects, code = owner.effects, partial(coding_of, fitted.design.frame, scheme=fitted.settings.coding)
    if not effects.terms:
        return {(): effects._replace(intercept=False)}
    if not owner.diagonal:  # as in lmerTest, (0 + f | g) becomes (1 | g)
        last = len(effects.terms) == 1
        return {term: (code(effects) if last else effects).without(term) for term in effects.outermost()}
    # Each column has its own variance, so the intercept may go too; but no part may if a factor is then recoded.
    smaller: dict[Term, Effects] = {(): effects._replace(intercept=False)} if effects.intercept else {}
    smaller |= {term: effects.without(term) for term in effects.outermost()}
    return {term: left for term, left in smaller.items() if {*code(left).names} <= {*code(effects).names}}


def likelihood_ratio(context: Context, larger: Fitted, smaller: Fitted) -> tuple[float, int, float]:
    """The statistic, its df and p. A difference within the optimizer's precision is zero."""
    chi_sq, df = smaller.minus2loglik - larger.minus2loglik, larger.n_parameters - smaller.n_parameters
    if chi_sq < -1e-3:
        context.warn(
            "test_undefined",
            f"The smaller model ~ {smaller.candidate.formula.code()} fits better than the one that contains it, "
            "so that one is not at its best optimum, and their test is left empty. "
            "Try `optimizer: differential-evolution`.",
        )
        return float("nan"), df, float("nan")
    chi_sq = chi_sq if chi_sq > 1e-7 else 0.0
    return chi_sq, df, float(special.chdtrc(df, chi_sq)) if df > 0 else float("nan")


def compare_reduced(context: Context, fitted: Fitted, reduction: Reduction) -> Comparison:
    fit, model = fitted.fit, fitted.model
    own = [part.where for effect, part in zip(model.effects, model.G_parts) if effect.term == reduction.owner]
    whole = len(reduction.candidate.formula.random) < len(fitted.candidate.formula.random)
    if whole and not fit.n_unidentified and not any(fit.theta[where].any() for where in own):
        return Comparison(0.0, sum(where.stop - where.start for where in own), 1.0, None)
    try:
        reduced = context.refit(reduction.candidate, near=fitted)
    except FitError as error:
        group, term = reduction.keys
        context.warn("refit_failed", f"The model without the random {term} of {group} has no test. {error}")
        return Comparison(float("nan"), 0, float("nan"), None)
    return Comparison(*likelihood_ratio(context, fitted, reduced), reduced)


def run(context: Context, options: RanovaOptions) -> Tables:
    rows = []
    for reduction in reductions(context.fitted):
        chi_sq, df, p, _ = compare_reduced(context, context.fitted, reduction)
        mixture = p if chi_sq == 0 else (p + (float(special.chdtrc(df - 1, chi_sq)) if df > 1 else 0.0)) / 2
        rows.append((*reduction.keys, chi_sq, df, p, mixture))
    return {"ranova": RANOVA.from_rows(rows)}
