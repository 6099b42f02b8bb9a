"""The rules under the spec's key `checks`."""

from typing import Annotated

from msgspec import Meta

from lmmcli.errors import SpecError, located, plural
from lmmcli.formula.expressions import column_names, parse_condition
from lmmcli.options import Options
from lmmcli.spec.tables import TABLES
from lmmcli.tables import no_such_column


class CheckOptions(Options, frozen=True, kw_only=True):
    """A rule. It fails if any row of the table that matches `where` fails `expect`, or if no row matches.

    With `at_least` or `at_most`, it counts the rows that meet both conditions instead.
    """

    table: str
    expect: str | None = None
    where: str | None = None
    at_least: Annotated[int, Meta(ge=0)] | None = None
    at_most: Annotated[int, Meta(ge=0)] | None = None

    def __post_init__(self) -> None:
        if self.expect is None and not self.counts:
            raise SpecError("The key `expect` is missing. A rule needs that, or `at_least` or `at_most`.")
        if self.at_most is not None and (self.at_least or 0) > self.at_most:
            raise SpecError("`at_least` is above `at_most`, so the rule could never pass.", "at_least")
        if self.expect is not None:
            with located("expect"):
                self._check_condition(self.expect)
        if self.where is not None:
            with located("where"):
                self._check_condition(self.where)

    @property
    def counts(self) -> bool:
        return self.at_least is not None or self.at_most is not None

    def _check_condition(self, text: str) -> None:
        """Refuse a condition that names a column which the table cannot have.

        A slip in the name of a column should not cost a night's fitting.
        """
        names = column_names(parse_condition(text))
        if self.table not in TABLES:  # the spec reports that
            return
        columns = TABLES[self.table].possible_columns
        for name in names:
            if name not in ("response", "p_across", *columns) and not name.startswith(("by_", "cell_")):
                raise no_such_column(self.table, name, columns)

    def columns(self) -> list[str]:
        """Return the columns that the rule's conditions read."""
        conditions = [parse_condition(text) for text in (self.where, self.expect) if text]
        return [name for condition in conditions for name in column_names(condition)]

    def __str__(self) -> str:
        rows = f"{self.table} where {self.where}" if self.where else self.table
        bounds = (("at least", self.at_least), ("at most", self.at_most))
        counts = " and ".join(f"{words} {plural(count, 'row')}" for words, count in bounds if count is not None)
        return f"{rows}: {' in '.join(filter(None, [self.expect, counts]))}"
