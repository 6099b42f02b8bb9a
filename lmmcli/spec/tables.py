"""The tables that a spec or the command line can name: those of the analyses, and those that span results."""

from collections.abc import Iterator, Mapping

from lmmcli.analyses.registry import ANALYSES, BASIC_TABLES, result_tables
from lmmcli.errors import SpecError, suggestion
from lmmcli.tables import Declaration

STATUS = Declaration(name="status", title="Status", values=("status", "code", "message"))
WARNINGS = Declaration(name="warnings", title="Warnings", values=("code", "message"))
SUMMARY = Declaration(
    name="summary",
    title="Summary",
    keys=("response", "by", "kind", "term"),
    values=("kept", "statistic", "p"),
    on_request=("p_across", "share"),
)
CHECKS = Declaration(name="checks", title="Checks", keys=("rule",), values=("passed", "n_rows", "n_failed"))
RESPONSE_CORRELATIONS = Declaration(
    name="response_correlations",
    title="Correlations between responses",
    keys=("response", "response2"),
    values=("correlation", "n"),
)

_OF_NO_ANALYSIS = {table.name: table for table in (*BASIC_TABLES, STATUS, WARNINGS, SUMMARY, CHECKS)}


class _Tables(Mapping[str, Declaration]):
    """Every table by its name. Looking one up imports no analysis but its own, if that is in use."""

    def __getitem__(self, name: str) -> Declaration:
        if name in _OF_NO_ANALYSIS:
            return _OF_NO_ANALYSIS[name]
        if name == RESPONSE_CORRELATIONS.name:
            return RESPONSE_CORRELATIONS
        for analysis in ANALYSES.imported_first():
            for table in ANALYSES[analysis].tables:
                if table.name == name:
                    return table
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*result_tables(ANALYSES), *_OF_NO_ANALYSIS, RESPONSE_CORRELATIONS.name]))

    def __len__(self) -> int:
        return sum(1 for _ in self)


TABLES = _Tables()


def require_table(name: str, available: list[str]) -> None:
    if name not in available:
        source = analysis_of(name)
        cure = f"Turn on `analyses.{source}` to get it." if source else suggestion(name, available, "tables")
        raise SpecError(f"This spec makes no table '{name}'. {cure}")


def analysis_of(table: str) -> str | None:
    """Return the key under `analyses` that makes this table. None if it needs none, or if there is no such table."""
    if table == RESPONSE_CORRELATIONS.name:
        return "response_correlations"
    if table in _OF_NO_ANALYSIS:
        return None
    for name in ANALYSES.imported_first():
        if any(declared.name == table for declared in ANALYSES[name].tables):
            return name
    return None
