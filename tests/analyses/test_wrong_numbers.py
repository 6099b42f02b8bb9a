"""Numbers that once came out wrong, each against a closed form or the dense oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli

from helpers import donors, run, trial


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


def test_d_is_over_the_sd_of_its_own_visit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": list("AABB") * 15, "visit": ["early", "late"] * 30})
    data["y"] = rng.normal(size=60) * np.where(data.visit == "late", 10, 1)
    request = {"term": "arm", "effect_size": True}
    requests = [request | {"by": "visit"}, request | {"at": {"visit": "late"}}]
    requests.append(request | {"term": "arm:visit", "at": {"visit": "early"}})
    table = run(data, "y ~ arm * visit", {"differences": requests}, residual={"by": "visit"}).table("differences")
    pooled_sds = np.sqrt(data.groupby(["visit", "arm"]).y.var().groupby("visit").mean())
    assert_allclose(table.d, table.estimate / pooled_sds[["early", "late", "late", "early"]].to_numpy(), rtol=1e-6)


def test_heritability_does_not_depend_on_the_scale_or_the_level_of_the_relationship(tmp_path):
    """K = 2 I + 1 is the model of independent lines, whose heritability in a balanced trial is 1 - 1 / F."""
    rng = np.random.default_rng(0)
    lines = [f"L{i}" for i in range(12)]
    data = pd.DataFrame({"line": np.repeat(lines, 3), "y": np.repeat(rng.normal(size=12), 3) + rng.normal(size=36)})
    pd.DataFrame(2 * np.eye(12) + 1, lines, lines).to_csv(tmp_path / "k.csv", index_label="line")
    related = {"K": {"matrix": str(tmp_path / "k.csv")}}
    results = run(data, "y ~ (1 | gr(line, cov = K))", {"heritability": {"group": "line"}}, relationships=related)
    f = 3 * data.groupby("line").y.mean().var() / data.groupby("line").y.var().mean()
    assert_allclose(results.table("heritability").estimate, 1 - 1 / f, rtol=1e-5)


def test_a_model_that_is_listed_twice_is_weighed_once():
    models = {"same": "~ I(2 * x) + (1 | id)", "empty": "~ (1 | id)", "again": "~ 1 + (1 | id)"}
    table = run(trial(1), "y ~ x + f + (1 | id)", {"step": True, "compare": {"models": models}}).table("compare")
    support = np.exp(-table.delta[[0, 2]] / 2)
    assert_allclose(table.weight[[0, 2]], support / support.sum())
    assert table.weight[[1, 3]].isna().all()
    assert "the same model as 'empty'" in table.note[3]


def test_ranova_tests_each_column_of_a_term_with_two_bars():
    """Factors in sum coding have the columns of the numbers -1 and 1, and those can be dropped from the formula."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(20), 8), "a": [-1, 1] * 80, "b": [-1, -1, 1, 1] * 40})
    Z = np.column_stack([np.ones(160), data.a, data.b, data.a * data.b])
    data["y"] = (Z * rng.normal(size=(20, 4))[data.id]).sum(axis=1) + rng.normal(size=160)
    parts = ["1", "0 + a", "0 + b", "0 + a:b"]

    def criterion(kept):
        return run(data, "y ~ a * b + " + " + ".join(f"({part} | id)" for part in kept)).table("fit").minus2loglik[0]

    expected = [criterion([part for part in parts if part != gone]) - criterion(parts) for gone in parts]
    for keys in ({}, {"factors": ["a", "b"], "coding": "sum"}):
        table = run(data, "y ~ a * b + (a * b || id)", {"ranova": True}, **keys).table("ranova")
        assert list(table.term) == ["(Intercept)", "a", "b", "a:b"]
        assert_allclose(table[["chi_sq", "df"]].T, [expected, [1] * 4], atol=1e-5)
