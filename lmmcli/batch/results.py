"""The results of one spec."""

from typing import TYPE_CHECKING, Any, NamedTuple

from lmmcli.errors import LmmError, Notice, suggestion
from lmmcli.plots import Plot
from lmmcli.spec.tables import STATUS, WARNINGS
from lmmcli.tables import Table, Tables, as_list, concat, is_null, length, repeated, spread_cells

if TYPE_CHECKING:
    import pandas

SCHEMA_VERSION = 1


class Result(NamedTuple):
    """One response in one `by` group."""

    response: str
    by: dict[str, str]
    error: Notice | None
    warnings: list[Notice]
    tables: Tables
    plots: list[Plot]

    @property
    def status(self) -> str:
        return "failed" if self.error else "ok"

    @property
    def where(self) -> str | None:
        return ", ".join(f"{name}={level}" for name, level in self.by.items()) or None

    @property
    def title(self) -> str:
        return self.response + (f", {self.where}" if self.by else "")


class Results:
    """What `lmmcli.run` returns. `table` is its public interface."""

    def __init__(self, results: list[Result], provenance: dict[str, Any], data: str) -> None:
        self.results, self.provenance, self.data = results, provenance, data
        self.tables: Tables = {}  # those that span results
        self.broken_rules: list[tuple[str, Table]] = []

    @property
    def n_failed(self) -> int:
        return sum(1 for result in self.results if result.error)

    def table_names(self) -> list[str]:
        own = dict.fromkeys(name for result in self.results for name in result.tables)
        return [*own, *self.tables, "status", "warnings"]

    def long_table(self, name: str) -> Table:
        """A table over all results, after the columns `response` and `by_<name>`."""
        if name in self.tables:
            return self.tables[name]
        parts = []
        for result in self.results:
            if name == "status":
                table: Table | None = STATUS.from_rows([(result.status, *(result.error or (None, None)))])
            else:
                table = WARNINGS.from_rows(result.warnings) if name == "warnings" else result.tables.get(name)
            if table is not None:
                by = {f"by_{key}": level for key, level in result.by.items()}
                parts.append(repeated(length(table), response=result.response, **by) | spread_cells(table))
        return concat(parts, ["response"])

    def table(self, name: str) -> "pandas.DataFrame":
        """The table as its CSV file has it. `status` and `warnings` say how each result went."""
        import pandas

        if name not in self.table_names():
            failure = self.results[0].error
            cause = f"The fit failed. {failure.message}" if failure else suggestion(name, self.table_names(), "tables")
            raise LmmError(f"There is no table '{name}'. {cause}")
        columns = {key: as_list(column) for key, column in self.long_table(name).items()}
        nan = float("nan")
        return pandas.DataFrame(
            {
                key: [nan if isinstance(x, float) and is_null(x) else x for x in column]
                for key, column in columns.items()
            }
        )
