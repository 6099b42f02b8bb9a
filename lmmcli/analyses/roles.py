"""The variables on the right side of a model, each with its role."""

from collections.abc import Iterator
from functools import lru_cache

from lmmcli.formula.terms import Variable
from lmmcli.models.candidate import Candidate

IN_A_TERM = "term"  # a factor or a covariate, as the data decide


@lru_cache(maxsize=16)
def roles(candidate: Candidate) -> tuple[tuple[Variable, str], ...]:
    """Return each variable of the model with its role.

    A variable may come several times. Its first role is the one to report.
    """
    return tuple(_roles(candidate))


def _roles(candidate: Candidate) -> Iterator[tuple[Variable, str]]:
    formula, pattern, distribution = candidate
    for effects in [formula.fixed, *(term.effects for term in formula.random), *dict(distribution.formulas).values()]:
        for variable in effects.variables():
            yield variable, IN_A_TERM
    for term in formula.random:
        for variable in term.group:
            yield variable, "group"
        if term.by:
            yield term.by, "group"
    for variable in formula.offsets:
        yield variable, "offset"
    for column in pattern.columns():
        yield column.variable, column.role
