"""An analysis's account, as a report uses it."""

from typing import Any

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.registry import ANALYSES
from lmmcli.report.compose.keys import with_named_keys


def account_of(name: str, run: Run, options: Any) -> Account:
    """Return the account, with each of the analysis's tables among its views, and each view in its part."""
    analysis = ANALYSES[name]
    methods, views, findings = analysis.account(run, options) if analysis.account else Account([], [])
    shown = {view.declaration.name for view in views}
    views += [view(run, table) for table in analysis.tables if table.name not in shown]
    views = [with_named_keys(run, view)._replace(part=view.part or analysis.part) for view in views]
    return Account(methods, views, findings)
