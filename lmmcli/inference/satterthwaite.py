"""Satterthwaite's df, with Fai and Cornelius's (1996) extension to several rows.

The steps are those of Kuznetsova, Brockhoff and Christensen (2017).
"""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.inference.functions import Functions, Rows
from lmmcli.inference.methods import Denominator, DfMethod

_SAME_DF = 1e-5  # relative; in a balanced design the rows' df differ only by the error of the optimum


class Satterthwaite(DfMethod):
    reads_W = True

    def for_t(self, functions: Functions) -> Array:
        return self.covariance.satterthwaite_df(functions)

    def for_f(self, rows: Rows) -> Denominator:
        return Denominator(_joint_df(self.for_t(rows)))


def _joint_df(nu: Array) -> Array:
    """Return the df at which h F has the mean of a sum of h squared t statistics, on nu df each.

    That mean is E = sum nu / (nu - 2), and the df are 2 E / (E - h).
    """
    h = nu.shape[-1]
    least, most = nu.min(axis=-1), nu.max(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = (2 / (nu - 2)).sum(axis=-1)  # E - h, without cancellation
        df = np.where(least <= 2, 2.0, 2 * (h + excess) / excess)  # E is infinite at 2 df or fewer
        return np.where(least >= most * (1 - _SAME_DF), nu.sum(axis=-1) / h, df)
