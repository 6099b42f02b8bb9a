"""A formula for rows on which some of its columns have one value, as the `by` columns have within a group."""

from collections.abc import Collection

from lmmcli.formula.terms import Effects, Formula, RandomTerm, Term, Variable


def without_constants(formula: Formula, columns: Collection[str]) -> Formula:
    """Return the model without its constant columns: `arm * sex` becomes `arm`, and `(1 | site)` goes for one site."""
    constant = {variable for variable in formula.variables() if is_made_of(variable, columns)}
    if not constant:
        return formula
    random: list[RandomTerm] = []
    for term in formula.random:
        if not constant.issuperset(term.group):
            random.append(term._replace(effects=_reduced(term.effects, constant)))
    return formula._replace(fixed=_reduced(formula.fixed, constant), random=tuple(dict.fromkeys(random)))


def is_made_of(variable: Variable, columns: Collection[str]) -> bool:
    """Return whether it reads no other columns. As everywhere, a name may be written in any case."""
    return {name.casefold() for name in variable.names} <= {name.casefold() for name in columns}


def _reduced(effects: Effects, constant: set[Variable]) -> Effects:
    terms: dict[frozenset[Variable], Term] = {}
    for term in effects.terms:
        rest = tuple(variable for variable in term if variable not in constant)
        terms.setdefault(frozenset(rest), rest)
    in_order = sorted(filter(None, terms.values()), key=len)
    return Effects(effects.intercept or frozenset() in terms, tuple(in_order))
