"""LS-means and slopes."""

from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.means.lsmeans.account import account
from lmmcli.analyses.means.lsmeans.tables import LSMEANS, SED, Requests, completed, needs, run, validate

ANALYSIS = Analysis(
    options=Requests,
    run=run,
    tables=(LSMEANS, SED),
    validate=validate,
    needs=needs,
    completed=completed,
    part="means",
    account=account,
)
