"""What an analysis may need of a fit, beyond its coefficients, their covariance and its likelihood."""

from collections.abc import Iterable
from enum import Flag, auto
from functools import reduce
from operator import or_


class Need(Flag):
    NOTHING = 0

    # These depend on the kind of model.
    VARIANCES = auto()  # covariance parameters, which a `MixedFit` has
    NORMAL_ERRORS = auto()  # a residual covariance R and normal residuals, which a `GaussianFit` has

    # These depend on the spec, and on the data.
    MAXIMUM = auto()  # the maximum of the likelihood, to compare with those of other models or of simulated data
    G_AND_R_APART = auto()  # how V divides into the two, which predictions and residuals rest on
    DRAWS = auto()  # new responses from the fitted model
    ONE_DATA_SET = auto()  # Rubin's rules pool only what comes from the tester
    ONE_RESPONSE = auto()  # its code has no axis for the members of a cohort

    ONE_FIT = ONE_DATA_SET | ONE_RESPONSE


def all_of(needs: Iterable[Need]) -> Need:
    return reduce(or_, needs, Need.NOTHING)
