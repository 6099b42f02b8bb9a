"""What an account is made from, and what it consists of."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from lmmcli.errors import listing
from lmmcli.models.candidate import Settings
from lmmcli.tables import Declaration, Slices, Table, Tables, as_list, records

# The sections of a report, in their order.
Part = Literal[
    "observed", "selection", "tests", "means", "dropout", "assessors", "variances", "further", "checks", "details"
]
_MOST_NAMED = 12  # in one sentence


class Run(NamedTuple):
    """One result, as its accounts see it."""

    settings: Settings
    tables: Tables
    slices: Slices
    is_alone: bool = True  # the spec has no other result

    def rows(self, declaration: Declaration) -> list[dict[str, Any]]:
        return records(self.tables.get(declaration.name, {}))


class View(NamedTuple):
    """A table as people read it. It may be sorted, or be put together from several."""

    declaration: Declaration
    table: Table
    notes: Sequence[str] = ()  # how it was made
    part: Part | None = None  # if it is not that of its analysis
    marks_significant: bool = True  # False where a small p is no finding
    headings: Mapping[str, str] = {}  # of the columns that do not have their usual one
    leads: bool = False  # it sums up its part of the report, and comes first there
    drawn_as: tuple[str, str | None] | None = None  # the name and term of a plot that has it all, and takes its place
    is_in_overview: bool = False  # among several results, the overview has it for all
    decimals: int | None = None  # of all its numbers, if not as its declaration rounds them


class Account(NamedTuple):
    """The sentences must hold for every result of the spec. They cite as `references.py` spells it."""

    methods: list[str]
    views: list[View]
    findings: Sequence[str] = ()  # sentences on this result alone, for the opening of a report


def view(run: Run, declaration: Declaration, *notes: str) -> View:
    return View(declaration, run.tables.get(declaration.name, {}), notes)


def requests_of(options: Any) -> tuple[Any, ...]:
    """Return the options as a tuple of requests. Some analyses take one group of options, and others a list."""
    return options if isinstance(options, tuple) else (options,)


def distinct(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(text for text in texts if text))


def joined(items: Iterable[str]) -> str:
    """Return the distinct items as 'a, b and c', cut short if there are many."""
    names = distinct(items)
    if len(names) < 2 or len(names) > _MOST_NAMED:
        return listing(names, _MOST_NAMED)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def take(table: Table, positions: Sequence[int]) -> Table:
    """Return the table with these rows, in this order."""
    columns = {name: as_list(column) for name, column in table.items()}
    return {name: [column[i] for i in positions] for name, column in columns.items()}


def without(table: Table, *names: str) -> Table:
    return {name: column for name, column in table.items() if name not in names}
