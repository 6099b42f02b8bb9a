"""Numbers that once came out wrong, each against a closed form or the dense oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli

from helpers import donors, run


def test_the_criteria_of_sas_do_not_count_a_variance_of_zero():
    fit = run(donors(), "y ~ group + (1 | donor)").table("fit").iloc[0]
    assert fit.singular
    assert_allclose([fit.aic_sas, fit.bic_sas], fit.minus2loglik + np.array([2, np.log(6)]))
    assert_allclose(fit.aic, fit.minus2loglik + 2 * 4)


@pytest.mark.parametrize(
    ("term", "at", "derivative"),
    [
        ("log1p(x)", 0, 1),
        ("log(x + 0.001)", 0, 1000),
        ("I(x^1.5 + x)", 0, 1),
        ("log2(x + 1)", 3, 1 / (4 * np.log(2))),
        ("log10(x + 1)", 3, 1 / (4 * np.log(10))),
        ("sqrt(x)", 4, 0.25),
        ("exp(-x/1e6)", 0, -1e-6),
        ("I(2^(x/1e6))", 1e6, 2e-6 * np.log(2)),
        ("I(x / (5 + x))", 5, 0.05),
        ("I(sin(x) * cos(x))", 1, np.cos(2)),
        ("asin(x/1e8)", 6e7, 1e-8 / 0.8),
        ("logit((x + 1)/1e8)", 5e7 - 1, 4e-8),
        ("I(abs(x - 5) + 3 * x)", 5, 3),
        ("I((x - 5) * (x > 5))", 5, 0.5),
        ("scale(x, scale = FALSE)", 5, 1),
    ],
)
def test_a_slope_is_the_coefficient_times_the_derivative_by_hand(term, at, derivative):
    data = pd.DataFrame({"x": [0, *np.geomspace(1, 1e7, 29)], "y": np.random.default_rng(0).normal(size=30)})
    results = run(data, f"y ~ {term}", {"lsmeans": {"terms": "1", "slope": "x", "at": {"x": at}}})
    expected = results.table("coefficients").estimate[1] * derivative
    assert_allclose(results.table("lsmeans").estimate, expected, rtol=1e-10)


@pytest.mark.parametrize("cubic", ["x + I(x^2) + I(x^3)", "poly(x, 3)", "poly(x, 3, raw = TRUE)", "bs(x, df = 3)"])
def test_the_slope_of_a_cubic_in_the_year_is_that_of_numpys_polynomial(cubic):
    data = pd.DataFrame({"x": np.repeat(np.arange(2010, 2022), 3), "y": np.random.default_rng(0).normal(size=36)})
    results = run(data, f"y ~ {cubic}", {"lsmeans": {"terms": "1", "slope": "x", "at": {"x": [2012, 2018]}}})
    expected = np.polynomial.Polynomial.fit(data.x, data.y, 3).deriv()([2012, 2018])
    assert_allclose(results.table("lsmeans").estimate, expected, rtol=1e-6)


@pytest.mark.parametrize(("term", "words"), [("sqrt(x)", "endless slope"), ("I(x + (x > 0))", "jumps")])
def test_a_slope_that_does_not_exist_is_refused(term, words):
    data = pd.DataFrame({"x": np.arange(9), "y": np.sin(np.arange(9))})
    with pytest.raises(lmmcli.LmmError, match=words):
        run(data, f"y ~ {term}", {"lsmeans": {"terms": "1", "slope": "x", "at": {"x": 0}}})
