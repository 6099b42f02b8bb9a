"""Why a row of means, differences or contrasts is empty."""

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array

NOT_ESTIMABLE = "not estimable: it involves an empty cell or an aliased effect"
UNDETERMINED = "its standard error depends on a variance that the data cannot determine"


def notes(context: Context, what: str, estimable: Array, results: Array) -> list[str | None]:
    """A note for each row that is not estimable, or whose standard error or p in `results` is NaN."""
    if not estimable.all():
        message = f"Some {what} cannot be estimated, because of empty cells or aliased effects, and are left empty."
        context.warn("not_estimable", message)
    reasons = np.full(len(estimable), None)
    reasons[np.isnan(results)] = UNDETERMINED
    reasons[~estimable] = NOT_ESTIMABLE
    return reasons.tolist()
