"""The results of one spec."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from lmmcli.arrays import Array
from lmmcli.errors import LmmError, Notice, suggestion
from lmmcli.plots import Plot
from lmmcli.spec.model import Spec
from lmmcli.spec.tables import STATUS, TABLES, WARNINGS
from lmmcli.tables import Slices, Table, Tables, as_list, concat, length, repeated, spread_cells

if TYPE_CHECKING:
    import pandas


class Result(NamedTuple):
    """One response in one `by` group."""

    response: str
    by: dict[str, str]
    error: Notice | None
    warnings: list[Notice]
    tables: Tables
    plots: list[Plot]
    slices: Slices = {}

    @property
    def status(self) -> str:
        return "failed" if self.error else "ok"

    @property
    def was_cut_short(self) -> bool:
        """Whether it failed for a cause in the machines, so that another try may succeed."""
        return self.error is not None and self.error.code in ("worker_died", "out_of_memory", "cluster_lost")

    @property
    def where(self) -> str | None:
        return ", ".join(f"{name}={level}" for name, level in self.by.items()) or None

    @property
    def title(self) -> str:
        return f"{self.response}, {self.where}" if self.by else self.response

    def table(self, name: str) -> Table | None:
        if name == STATUS.name:
            code, message = self.error or (None, None)
            return STATUS.from_rows([(self.status, code, message)])
        if name == WARNINGS.name:
            return WARNINGS.from_rows(self.warnings)
        return self.tables.get(name)


def stacked(results: list[Result], name: str) -> Table:
    """Return the table of that name from each result that has it, after the columns `response` and `by_<name>`."""
    parts = []
    for result in results:
        table = result.table(name)
        if table is not None:
            by = {f"by_{column}": level for column, level in result.by.items()}
            parts.append(repeated(length(table), response=result.response, **by) | spread_cells(table))
    return concat(parts, ["response"])


@dataclass(eq=False, repr=False)
class Results:
    """All results of a spec. `lmmcli.Results` adds what a Python user needs."""

    results: list[Result]
    spec: Spec
    provenance: dict[str, Any]
    data: str  # a description of the file
    overall: Tables = field(default_factory=dict)  # the tables that span results
    broken_rules: list[tuple[str, Table]] = field(default_factory=list)  # each with the rows that broke it
    labels: Mapping[str, str] = field(default_factory=dict)  # the words that a report has for some columns
    original_scales: Mapping[str, str] = field(default_factory=dict)  # of transformed responses: y for log(y)
    preparation: Sequence[tuple[str, str]] = ()  # what ranges matched and what was computed, as labelled lines

    @property
    def n_failed(self) -> int:
        return sum(1 for result in self.results if result.error)

    def table_names(self) -> list[str]:
        of_results = dict.fromkeys(name for result in self.results for name in result.tables)
        return [*of_results, *self.overall, STATUS.name, WARNINGS.name]

    def long_table(self, name: str) -> Table:
        """Return a table over all results."""
        if name in self.overall:
            return self.overall[name]
        table = stacked(self.results, name)
        return TABLES[name].in_order(table) if name in TABLES else table

    def table(self, name: str) -> "pandas.DataFrame":
        """Return the table as its CSV file has it. `status` and `warnings` say how each result went."""
        import pandas

        if name not in self.table_names():
            failure = self.results[0].error
            cause = f"The fit failed. {failure.message}" if failure else suggestion(name, self.table_names(), "tables")
            raise LmmError(f"There is no table '{name}'. {cause}")
        return pandas.DataFrame({key: _without_infinities(column) for key, column in self.long_table(name).items()})


def _without_infinities(column: list[Any] | Array) -> list[Any]:
    """Return the column with NaN for infinities, which are null in every other format."""
    return [math.nan if isinstance(value, float) and math.isinf(value) else value for value in as_list(column)]
