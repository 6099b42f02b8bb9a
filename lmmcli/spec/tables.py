"""The tables that a spec or the command line can name: those of the analyses, and those that span results."""

from lmmcli.analyses.registry import ANALYSES, RESULT_TABLES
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

TABLES = RESULT_TABLES | {table.name: table for table in (STATUS, WARNINGS, SUMMARY, CHECKS, RESPONSE_CORRELATIONS)}


def require_table(name: str, available: list[str]) -> None:
    if name not in available:
        source = analysis_of(name)
        cure = f"Turn on `analyses.{source}` to get it." if source else suggestion(name, available, "tables")
        raise SpecError(f"This spec makes no table '{name}'. {cure}")


def analysis_of(table: str) -> str | None:
    """The key under `analyses` that makes this table. None if it needs none, or if there is no such table."""
    if table == RESPONSE_CORRELATIONS.name:
        return "response_correlations"
    for name, analysis in ANALYSES.items():
        if any(declared.name == table for declared in analysis.tables):
            return name
    return None
