"""Resolve the terms, factors and covariates that an analysis's options name."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from lmmcli.analyses.context import Outline
from lmmcli.dataset.options import FileOptions
from lmmcli.errors import SpecError, located, suggestion
from lmmcli.formula.terms import RandomTerm, Term, Variable, term_label
from lmmcli.tables import Declaration, Table, concat, length, repeated


class ColumnUse(NamedTuple):
    """A column of the data that the spec names."""

    name: str
    key: tuple[str | int, ...]  # the path to where it does
    is_group: bool = False  # it is a factor even if it holds numbers

    def under(self, *parents: str | int) -> "ColumnUse":
        return self._replace(key=(*parents, *self.key))


class FileUse(NamedTuple):
    """A table that an analysis reads beside the data."""

    options: FileOptions
    key: tuple[str | int, ...]  # the path to where it is named


class Dropped(Exception):
    """The request concerns a term that `step` removed."""

    def explain(self, analysis: str) -> str:
        return f"`step` removed {self}, so `{analysis}` has no rows for it. To get them, list it under `step.keep`."


class Constant(Dropped):
    """The request concerns a column of the spec's `by`, which is in no group's model."""

    def explain(self, analysis: str) -> str:
        return f"`by` leaves nothing of {self} to compare within a group, so `{analysis}` has no rows for it."


@contextmanager
def unless_dropped(outline: Outline, analysis: str) -> Iterator[None]:
    """End the block with a warning if it asks for a term that this result's model has lost."""
    try:
        yield
    except Dropped as dropped:
        outline.warn("term_dropped", dropped.explain(analysis))


def find_term(outline: Outline, text: str) -> Term:
    """Return the fixed term of the model that the text names."""
    coding = outline.original_design.coding
    wanted = set(_find_variables(outline, text))
    for term in coding.effects.terms:
        if set(term) == wanted:
            if term not in outline.candidate.formula.fixed.terms:
                raise Dropped(term_label(term))
            return term
    cure = suggestion(text, map(term_label, coding.effects.terms), "terms")
    raise SpecError(f"'{text}' is not a term of the model. {cure}")


def find_factors(outline: Outline, text: str) -> Term:
    """Return the factors whose cells are wanted. They need not form a term of the model; "1" is none at all.

    They may include the groupings of random terms.
    """
    coding = outline.original_design.coding
    factors = () if text.strip() == "1" else _find_variables(outline, text, _groupings(outline))
    if not factors and names_constant(outline, text):
        raise Constant(text)
    for variable in factors:
        if variable in coding.shapes and not coding.is_factor(variable):
            raise SpecError(
                f"'{variable.label}' is a covariate, so it has no levels. Choose values for it with "
                f"`at: {{{variable.names[0]}: [...]}}`, or list it under `factors`."
            )
    final = outline.candidate.formula.fixed
    removed = [set(term) for term in coding.effects.terms if term not in final.terms]
    if set(factors) in removed or not set(factors) & set(coding.shapes) <= set(final.variables()):
        raise Dropped(term_label(factors))
    return factors


def _groupings(outline: Outline) -> list[Variable]:
    return [variable for term in outline.original.formula.random for variable in term.group]


def find_grouping(outline: Outline, text: str) -> list[RandomTerm]:
    """Return the spec's random terms that have this grouping."""
    terms = outline.original.formula.random
    spellings = _spellings(_groupings(outline))
    names = [_plain(name) for name in _split_at_colons(text, spellings) if not _is_constant(outline, name)]
    wanted = {spellings.get(name) or spellings.get(name.casefold()) for name in names}
    found = [term for term in terms if {v for v in term.group if not _is_constant(outline, v.label)} == wanted]
    if not found:
        groupings = dict.fromkeys(term_label(term.group) for term in terms)
        cure = suggestion(text, groupings, "groupings") if groupings else ""
        raise SpecError(f"No random term has the grouping '{text}', as (1 | {text}) would. {cure}".strip())
    return found


def find_by(outline: Outline, by: Sequence[str]) -> list[Variable]:
    with located("by"):
        varying = [name for name in by if not _is_constant(outline, name)]
        return list(dict.fromkeys(variable for name in varying for variable in find_factors(outline, name)))


def _is_constant(outline: Outline, name: str) -> bool:
    """Return whether it is a column of the spec's `by`, or its factor()."""
    spellings = [spelling for column in outline.settings.by for spelling in (column, f"factor({column})")]
    return _plain(name).casefold() in [_plain(spelling).casefold() for spelling in spellings]


def names_constant(outline: Outline, text: str) -> bool:
    """Return whether a name, or a part of a term, is such a column."""
    return any(_is_constant(outline, name) for name in [text, *text.split(":")])


def _find_variables(outline: Outline, text: str, groupings: Sequence[Variable] = ()) -> Term:
    """Return the variables of `a:b`, in the order written. Like the model, it loses the columns of the spec's `by`."""
    coding = outline.original_design.coding
    spellings = _spellings([*groupings, *coding.shapes])
    found = []
    for name in _split_at_colons(text, spellings):
        if _is_constant(outline, name):
            continue
        variable = spellings.get(_plain(name)) or spellings.get(_plain(name).casefold())
        if variable is None:
            choices = [variable.label for variable in [*coding.shapes, *groupings]]
            choices += map(term_label, coding.effects.terms)
            raise SpecError(f"'{name.strip()}' is not among the fixed effects. {suggestion(name, choices, 'terms')}")
        found.append(variable)
    return tuple(dict.fromkeys(found))


def _spellings(variables: Collection[Variable]) -> dict[str, Variable]:
    """Return the variables by each spelling that finds them.

    `x` also finds factor(x), and any case will do, unless another variable is spelt just so.
    """
    exact = {_plain(variable.names[0]): variable for variable in variables if variable.makes_factor}
    exact |= {_plain(variable.label): variable for variable in variables}
    return {name.casefold(): variable for name, variable in exact.items()} | exact


def _plain(text: str) -> str:
    """Return the text without backticks and spaces."""
    return "".join(text.replace("`", "").split())


def _split_at_colons(text: str, known: Collection[str]) -> list[str]:
    """Split the text at its colons, except at those inside a known name."""
    pieces = text.split(":")
    names = []
    while pieces:
        count = len(pieces)
        while count > 1 and _plain(":".join(pieces[:count])) not in known:
            count -= 1
        names.append(":".join(pieces[:count]))
        del pieces[:count]
    return names


def find_named_factor(outline: Outline, name: str, groupings: Sequence[Variable] = ()) -> Variable | None:
    """Return the fixed factor, or the one of `groupings`, of this name.

    `x` finds factor(x), even beside a covariate x.
    """
    coding = outline.original_design.coding
    factors = [*filter(coding.is_factor, coding.shapes), *groupings]
    spellings = _spellings(factors)
    if name in _covariate_columns(outline) and not any(name in factor.names for factor in factors):
        return None  # a factor whose name differs only in case is another column
    return spellings.get(_plain(name)) or spellings.get(_plain(name).casefold())


def _covariate_columns(outline: Outline) -> list[str]:
    coding = outline.original_design.coding
    numeric = [variable for variable in coding.shapes if not coding.is_factor(variable)]
    return [column for variable in [*numeric, *outline.original.formula.offsets] for column in variable.names]


def find_covariate(outline: Outline, name: str) -> str:
    """Return a column that the covariates or offsets use, as the formula spells it."""
    known = _covariate_columns(outline)
    if name in known:
        return name
    for column in known:
        if column.casefold() == name.casefold():
            return column
    coding = outline.original_design.coding
    for variable in coding.shapes:
        if _plain(variable.label) == _plain(name):
            raise SpecError(f"Name the column, {variable.names[0]}, and not {variable.label}.")
    factors = [variable.label for variable in coding.shapes if coding.is_factor(variable)]
    cure = suggestion(name, dict.fromkeys([*known, *factors]), "variables")
    raise SpecError(f"'{name}' is not a covariate or a factor of the fixed effects. {cure}")


class HasConfidence(Protocol):
    @property
    def confidence(self) -> float | None: ...


def with_confidence(table: Table, options: HasConfidence) -> Table:
    """Return the table with the column `confidence`, if the analysis gives its own."""
    return table | repeated(length(table), confidence=options.confidence) if options.confidence else table


def stacked(declaration: Declaration, tables: Sequence[Table], requests: Sequence[HasConfidence]) -> Table:
    """Return the tables of several requests as one. It has the column `confidence` only if a request gives its own."""
    table = dict(concat(tables, declaration.columns))
    if not any(request.confidence for request in requests):
        table.pop("confidence", None)
    for name in ("slope", "confidence"):  # last, even if only a later request adds other columns
        if name in table:
            table[name] = table.pop(name)
    return table
