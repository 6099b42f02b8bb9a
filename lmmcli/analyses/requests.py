"""Resolve the terms, factors and covariate values that an analysis's options name."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

from lmmcli.analyses.context import Outline
from lmmcli.design.coding import Coding
from lmmcli.errors import SpecError, suggestion
from lmmcli.formula.terms import Term, Variable, term_label

At = dict[str, tuple[float, ...]]

_MOST_POINTS = 10_000  # each needs a pass over the model's terms


class ColumnUse(NamedTuple):
    """A column of the data that the spec names."""

    name: str
    key: tuple[str | int, ...]  # the path to where it does
    is_group: bool = False  # it is a factor even if it holds numbers

    def under(self, *parents: str | int) -> "ColumnUse":
        return self._replace(key=(*parents, *self.key))


class Dropped(Exception):
    """The request concerns a term that `step` removed."""


@contextmanager
def unless_dropped(outline: Outline, analysis: str) -> Iterator[None]:
    """Ends the block with a warning if it asks for a term that `step` removed."""
    try:
        yield
    except Dropped as dropped:
        outline.warn(
            "term_dropped",
            f"`step` removed {dropped}, so `{analysis}` has no rows for it. To get them, list it under `step.keep`.",
        )


@contextmanager
def located(*key: str | int) -> Iterator[None]:
    """Errors in the spec that arise inside lie under this key."""
    try:
        yield
    except SpecError as error:
        raise error.under(*key) from None


def find_term(outline: Outline, text: str) -> Term:
    """One of the model's fixed terms."""
    coding = outline.original_design.coding
    wanted = set(_find_variables(coding, text))
    for term in coding.effects.terms:
        if set(term) == wanted:
            if term not in outline.candidate.formula.fixed.terms:
                raise Dropped(term_label(term))
            return term
    cure = suggestion(text, map(term_label, coding.effects.terms), "terms")
    raise SpecError(f"'{text}' is not a term of the model. {cure}")


def find_factors(outline: Outline, text: str) -> Term:
    """The factors whose cells are wanted. They need not form a term of the model; "1" is none at all."""
    coding = outline.original_design.coding
    factors = () if text.strip() == "1" else _find_variables(coding, text)
    for variable in factors:
        if not coding.is_factor(variable):
            raise SpecError(
                f"'{variable.label}' is a covariate, so it has no levels. Choose values for it with "
                f"`at: {{{variable.names[0]}: [...]}}`, or list it under `factors`."
            )
    final = outline.candidate.formula.fixed
    removed = [set(term) for term in coding.effects.terms if term not in final.terms]
    if set(factors) in removed or not set(factors) <= set(final.variables()):
        raise Dropped(term_label(factors))
    return factors


def find_by(outline: Outline, by: Sequence[str]) -> list[Variable]:
    with located("by"):
        return list(dict.fromkeys(variable for name in by for variable in find_factors(outline, name)))


def _find_variables(coding: Coding, text: str) -> Term:
    """The variables of `a:b`, in the order written."""
    spellings = _spellings(coding)
    found = []
    for name in _split_at_colons(text, spellings):
        variable = spellings.get(_plain(name)) or spellings.get(_plain(name).casefold())
        if variable is None:
            choices = [variable.label for variable in coding.shapes] + [term_label(t) for t in coding.effects.terms]
            raise SpecError(f"'{name.strip()}' is not among the fixed effects. {suggestion(name, choices, 'terms')}")
        found.append(variable)
    return tuple(dict.fromkeys(found))


def _spellings(coding: Coding) -> dict[str, Variable]:
    """`x` also finds factor(x), and any case will do, unless another variable is spelt just so."""
    exact = {_plain(variable.names[0]): variable for variable in coding.shapes if variable.makes_factor}
    exact |= {_plain(variable.label): variable for variable in coding.shapes}
    return {name.casefold(): variable for name, variable in exact.items()} | exact


def _plain(text: str) -> str:
    """Without backticks and spaces."""
    return "".join(text.replace("`", "").split())


def _split_at_colons(text: str, known: Collection[str]) -> list[str]:
    """Except at those inside a known name."""
    pieces = text.split(":")
    names = []
    while pieces:
        count = len(pieces)
        while count > 1 and _plain(":".join(pieces[:count])) not in known:
            count -= 1
        names.append(":".join(pieces[:count]))
        del pieces[:count]
    return names


def find_points(outline: Outline, at: At) -> list[dict[str, float]]:
    """Each combination of the values under `at`, by the names that the formula uses."""
    names = []
    for name, values in at.items():
        with located("at", name):
            names.append(_find_covariate(outline, name))
            if not values:
                raise SpecError(f"Give at least one value for '{name}'.")
    if math.prod(len(values) for values in at.values()) > _MOST_POINTS:
        raise SpecError(f"`at` has more than {_MOST_POINTS:,} combinations of values. Use fewer.", "at")
    return [dict(zip(names, values)) for values in product(*at.values())]


def _find_covariate(outline: Outline, name: str) -> str:
    coding = outline.original_design.coding
    numeric = [variable for variable in coding.shapes if not coding.is_factor(variable)]
    known = [column for variable in [*numeric, *outline.original.formula.offsets] for column in variable.names]
    if name in known:
        return name
    for column in known:
        if column.casefold() == name.casefold():
            return column
    is_factor = any(name in variable.names for variable in coding.shapes)
    cure = "For a factor, use `by`." if is_factor else suggestion(name, known, "covariates")
    raise SpecError(f"'{name}' is not a covariate of the model. {cure}")


def describe(values: Mapping[str, str | float]) -> str | None:
    """'Time=1, Cov=140'. None if there are no values."""
    parts = [f"{name}={value}" if isinstance(value, str) else f"{name}={value:.15g}" for name, value in values.items()]
    return ", ".join(parts) or None
