"""Why a row of tests, means, differences or contrasts is empty."""

import math

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array
from lmmcli.engine.fit import is_identified
from lmmcli.inference.tests import FTest
from lmmcli.models.fitted import Fitted

NOT_ESTIMABLE = "not estimable: it involves an empty cell or an aliased effect"
UNDETERMINED = "its standard error depends on a variance that the data cannot determine"
ENDLESS = "it depends on an effect that separation makes endless"
ABSENT = "it needs a level that the rows of this result lack"
NO_HYPOTHESIS = "other terms are aliased with it, and leave nothing to test"
VANISHES = "the model makes it zero, since it has no term for it"
NO_VARIANCE = "the fit gives these random levels no effects to differ by"
RANDOM_LEVELS = "random levels have no F test; `ranova` tests their variance"
BY_RATIO = "by likelihood ratio, because of separation"
NO_PAIRS = "no two of these means can be compared"
TOO_FEW_DF = "too few degrees of freedom remain"


def note_on_term(fitted: Fitted, test: FTest) -> str | None:
    """Return the reason why a fixed term has no test, or None if it has one."""
    if not math.isnan(test.p):
        return None
    if test.num_df == 0:
        return NO_HYPOTHESIS
    if fitted.is_separated:
        return ENDLESS
    return TOO_FEW_DF if is_identified(fitted.fit) else UNDETERMINED


def notes(context: Context, what: str, estimable: Array, results: Array) -> list[str | None]:
    """Return a note for each row that is not estimable, or whose standard error or p in `results` is NaN."""
    if not estimable.all():
        message = f"Some {what} cannot be estimated, because of empty cells or aliased effects, and are left empty."
        context.warn("not_estimable", message)
    reasons = np.full(len(estimable), None)
    reasons[context.set_aside(np.isnan(results))] = ENDLESS if context.fitted.is_separated else UNDETERMINED
    reasons[~estimable] = NOT_ESTIMABLE
    return reasons.tolist()
