"""Differences of LS-means."""

from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.means.differences.account import account
from lmmcli.analyses.means.differences.tables import (
    DIFFERENCES,
    SLICES,
    DifferenceOptions,
    completed,
    needs,
    run,
    validate,
)

ANALYSIS = Analysis(
    options=tuple[DifferenceOptions, ...],
    run=run,
    tables=(DIFFERENCES, SLICES),
    validate=validate,
    needs=needs,
    completed=completed,
    part="means",
    account=account,
)
