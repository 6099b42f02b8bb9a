"""Satterthwaite's df, with Fai and Cornelius's (1996) extension to several rows.

The steps are those of Kuznetsova, Brockhoff and Christensen (2017).
"""

import math

from lmmcli.arrays import Array
from lmmcli.inference.functions import Functions, Rows
from lmmcli.inference.methods import Denominator, DfMethod

_SAME_DF = 1e-5  # relative; in a balanced design the rows' df differ only by the error of the optimum


class Satterthwaite(DfMethod):
    def for_t(self, functions: Functions) -> Array:
        return self.covariance.satterthwaite_df(functions)

    def for_f(self, rows: Rows) -> Denominator:
        return Denominator(_joint_df(self.for_t(rows).tolist()))


def _joint_df(nu: list[float]) -> float:
    """The df at which h F has the mean of a sum of h squared t statistics, on nu df each.

    That mean is E = sum nu / (nu - 2), and the df are 2 E / (E - h).
    """
    h = len(nu)
    if math.isclose(min(nu), max(nu), rel_tol=_SAME_DF):
        return sum(nu) / h
    if min(nu) <= 2:  # E is infinite
        return 2.0
    excess = sum(2 / (df - 2) for df in nu)  # E - h, without cancellation
    return 2 * (h + excess) / excess
