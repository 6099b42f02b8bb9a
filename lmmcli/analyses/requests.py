"""Resolve the terms, factors and covariate values that an analysis's options name."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Outline
from lmmcli.design.coding import Coding
from lmmcli.design.grid import Means, Weighting, means
from lmmcli.errors import SpecError, listing, suggestion
from lmmcli.formula.terms import Term, Variable, term_label

At = dict[str, tuple[float, ...]]
NOT_ESTIMABLE = "not estimable: it involves an empty cell or an aliased effect"
UNDETERMINED = "its standard error depends on a variance that the data cannot determine"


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


def _original(outline: Outline) -> Coding:
    return outline.designs.fixed(outline.original.formula.fixed).coding


def _plain(text: str) -> str:
    return "".join(text.replace("`", "").split())


def _parts(text: str, known: Collection[str]) -> list[str]:
    """Split at the colons, except those inside a known name."""
    pieces, parts = text.split(":"), []
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if _plain(":".join(pieces[:n])) in known), 1)
        parts.append(":".join(pieces[:count]))
        del pieces[:count]
    return parts


def find_variables(coding: Coding, text: str) -> Term:
    """The variables of `a:b`, in the order written. `x` also finds factor(x)."""
    known = {_plain(v.names[0]): v for v in coding.shapes if v.makes_factor}
    known |= {_plain(variable.label): variable for variable in coding.shapes}
    known = {name.casefold(): variable for name, variable in known.items()} | known
    found = []
    for name in _parts(text, known):
        variable = known.get(_plain(name)) or known.get(_plain(name).casefold())
        if variable is None:
            choices = dict.fromkeys([*(v.label for v in coding.shapes), *map(term_label, coding.effects.terms)])
            raise SpecError(f"'{name.strip()}' is not among the fixed effects. {suggestion(name, choices, 'terms')}")
        found.append(variable)
    return tuple(dict.fromkeys(found))


def find_term(outline: Outline, text: str) -> Term:
    """One of the model's fixed terms."""
    coding = _original(outline)
    wanted = set(find_variables(coding, text))
    for term in coding.effects.terms:
        if set(term) == wanted:
            if term not in outline.candidate.formula.fixed.terms:
                raise Dropped(term_label(term))
            return term
    raise SpecError(
        f"'{text}' is not a term of the model. {suggestion(text, map(term_label, coding.effects.terms), 'terms')}"
    )


def find_factors(outline: Outline, text: str) -> Term:
    """The factors whose cells are wanted. They need not form a term of the model; "1" is none at all."""
    coding, final = _original(outline), outline.candidate.formula.fixed
    factors = () if text.strip() == "1" else find_variables(coding, text)
    for variable in factors:
        if not coding.is_factor(variable):
            raise SpecError(
                f"'{variable.label}' is a covariate, so it has no levels. Choose values for it with "
                f"`at: {{{variable.names[0]}: [...]}}`, or list it under `factors`."
            )
    removed = [set(term) for term in coding.effects.terms if term not in final.terms]
    if set(factors) in removed or not set(factors) <= set(final.variables()):
        raise Dropped(term_label(factors))
    return factors


def find_points(outline: Outline, at: At) -> list[dict[str, float]]:
    """Each combination of the values under `at`, by the names that the formula uses."""
    coding = _original(outline)
    variables = [*(v for v in coding.shapes if not coding.is_factor(v)), *outline.original.formula.offsets]
    known = list(dict.fromkeys(name for variable in variables for name in variable.names))
    names = []
    for name, values in at.items():
        names.append(name if name in known else next((x for x in known if x.casefold() == name.casefold()), ""))
        if not names[-1]:
            cure = (
                "For a factor, use `by`."
                if any(name in v.names for v in coding.shapes)
                else suggestion(name, known, "covariates")
            )
            raise SpecError(f"'{name}' is not a covariate of the model. {cure}", "at", name)
        if not values:
            raise SpecError(f"Give at least one value for '{name}'.", "at", name)
    if np.prod([float(len(values)) for values in at.values()]) > 10_000:
        raise SpecError("`at` has more than 10,000 combinations of values. Use fewer.", "at")
    return [dict(zip(names, values)) for values in product(*at.values())]


def describe(values: Mapping[str, str | float]) -> str | None:
    """'Time=1, Cov=140'."""
    return ", ".join(f"{name}={x if isinstance(x, str) else format(x, '.15g')}" for name, x in values.items()) or None


class Slice(NamedTuple):
    """The means of a term's cells within one combination of `by` and `at`."""

    term: Term
    by: dict[str, str]
    at: dict[str, float]
    means: Means

    @property
    def label(self) -> str:
        return term_label(self.term) if self.term else "1"

    @property
    def levels(self) -> list[str]:
        return [":".join(cell) for cell in self.means.cells]

    def keys(self) -> dict[str, str | None]:
        return {"term": self.label, "by": describe(self.by), "at": describe(self.at)}

    def title(self, table: str) -> str:
        return " ".join([f"{table}:", *(value for value in self.keys().values() if value)])

    def position(self, level: str, *key: str | int) -> int:
        if level not in self.levels:
            raise SpecError(f"{self.label} has no level '{level}'. {suggestion(level, self.levels, 'levels')}", *key)
        return self.levels.index(level)


def find_by(outline: Outline, by: Sequence[str]) -> list[Variable]:
    with located("by"):
        return list(dict.fromkeys(variable for name in by for variable in find_factors(outline, name)))


def slices(outline: Outline, term: Term, by: Sequence[Variable], at: At, weighting: Weighting) -> list[Slice]:
    if both := set(term) & set(by):
        raise SpecError(f"{listing(v.label for v in both)} is both in the term and under `by`. Keep it in one.", "by")
    result, size = [], int(np.prod([outline.frame.factor(variable).size for variable in term]))
    points, coding = find_points(outline, at), outline.design.coding
    for variable in coding.shapes:
        if variable.makes_factor and variable.names[0] in points[0]:
            raise SpecError(f"'{variable.names[0]}' follows the levels of {variable.label}. Use `by`, not `at`.", "at")
    for point in points:
        whole = means(outline.design, outline.candidate.formula.offsets, [*by, *term], point, weighting)
        cells = whole.cells
        if len(cells) * len(points) > limits.TABLE_ROWS:
            raise SpecError(
                f"This asks for {len(cells) * len(points):,} means, too many to list. Use fewer values under `at`."
            )
        for start in range(0, len(cells), size):
            own = slice(start, start + size)
            part = Means([cell[len(by) :] for cell in cells[own]], *(x[own] for x in whole[1:]))
            result.append(Slice(term, {v.label: level for v, level in zip(by, cells[start])}, point, part))
    return result
