"""Numbers that once came out wrong, each against a closed form or the dense oracle."""

import numpy as np
from numpy.testing import assert_allclose

from helpers import donors, run


def test_the_criteria_of_sas_do_not_count_a_variance_of_zero():
    fit = run(donors(), "y ~ group + (1 | donor)").table("fit").iloc[0]
    assert fit.singular
    assert_allclose([fit.aic_sas, fit.bic_sas], fit.minus2loglik + np.array([2, np.log(6)]))
    assert_allclose(fit.aic, fit.minus2loglik + 2 * 4)
