"""Results that are pooled over imputed copies. from_r/pooling.R gave the answers."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli

from helpers import ROOT, messages, run

ANSWERS = json.loads((ROOT / "tests" / "from_r" / "pooling.json").read_text())
DATA = pd.read_csv(ROOT / "tests" / "from_r" / "unbalanced.csv")
MODEL = "y ~ arm + visit + x + (1 | id)"
ANALYSES = {"lsmeans": {"terms": "visit"}, "differences": {"term": "visit"}}


def copies():
    row = np.arange(1, len(DATA) + 1)
    parts = [
        DATA.assign(
            copy=j, y=DATA.y + 2 * np.sin(j * row) * (row % 3 == 0), x=DATA.x + np.cos(j * row) * (row % 5 == 0)
        )
        for j in (1, 2, 3, 4)
    ]
    return pd.concat(parts).sample(frac=1, random_state=1).reset_index(drop=True)


def test_rubins_rules_and_d1():
    results = run(copies(), MODEL, ANALYSES, pool="copy")
    for name, answer in ANSWERS.items():
        for column, values in answer.items():
            assert_allclose(results.table(name)[column], values, rtol=1e-5, err_msg=f"{name} {column}")
    anova = results.table("anova").set_index("term")
    assert_allclose(anova.f["visit"], ANSWERS["slices"]["f"], rtol=1e-5)
    assert_allclose(anova.p["x"], results.table("coefficients").p.iloc[-1])
    fit = results.table("fit").iloc[0]
    assert (fit.n_obs, fit.n_copies) == (len(DATA), 4) and np.isnan(fit.aic)


@pytest.mark.parametrize(
    "keys",
    [
        {"ddf": "kenward-roger-linear"},
        {"standard_errors": "cr2"},
        {"ddf": "between-within"},
        {"ddf": "asymptotic"},
    ],
)
def test_identical_copies_give_the_result_of_one(keys):
    keys = keys | {"residual": {"structure": "ar1", "subject": "id", "time": "visit"}}
    analyses = {"differences": {"term": "visit", "control": "v1"}}
    formula = "y ~ arm + visit + poly(x, 2)"
    one = run(DATA, formula, analyses, **keys)
    pooled = run(pd.concat([DATA.assign(copy=j) for j in "ab"]), formula, analyses, pool="copy", **keys)
    for name in ("coefficients", "differences"):
        expected, found = one.table(name), pooled.table(name)
        assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], rtol=1e-8)
        assert_allclose(found.df, expected.df * (expected.df + 1) / (expected.df + 3), rtol=1e-8)


def test_the_copies_share_the_basis_of_an_imputed_covariate():
    analyses = {"lsmeans": {"terms": "visit", "at": {"x": 1}}}
    curves = "poly(x, 2)", "x + I(x^2)"
    one, other = (run(copies(), f"y ~ visit + {x} + (1 | id)", analyses, pool="copy").table("lsmeans") for x in curves)
    assert_allclose(one[["estimate", "std_error"]], other[["estimate", "std_error"]], rtol=1e-6)


def test_each_response_in_each_group_is_pooled():
    data = pd.concat([copies().assign(g="a"), copies().assign(g="b", y=lambda data: -data.y)]).assign(
        y2=lambda data: 2 * data.y
    )
    table = run(data, MODEL, pool="copy", by="g", responses="y*").table("coefficients")
    expected = np.outer([1, -1, 2, -2], ANSWERS["coefficients"]["estimate"])
    assert_allclose(table.estimate, expected.ravel(), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.query("copy != 3 or id != 's00'"), "copy = 1 and 3 differ: they have 42 and 38"),
        (lambda data: data.assign(arm=data.arm.mask((data["copy"] == 2) & (data.arm == "A"), "D")), "arm = A, D"),
        (lambda data: data.assign(id=data.id.mask((data["copy"] == 2) & (data.x == 0.03), "s01")), "the same id"),
        (lambda data: data.query("copy == 1"), "at least two"),
        (lambda data: data.assign(copy=data["copy"].mask(data.index == 5)), "in no copy"),
    ],
)
def test_copies_that_differ_are_an_error(change, message):
    with pytest.raises(lmmcli.LmmError, match=message):
        run(change(copies()), MODEL, pool="copy")


def test_a_copy_that_fails_or_warns_is_named():
    data = copies()
    third = data["copy"] == 3
    status = run(data.assign(y=data.y.mask(third, data.x)), MODEL, pool="copy").table("status")
    assert status.code[0] == "perfect_fit" and "copy = 3 failed" in status.message[0]
    within = data.y - data.groupby(["copy", "id"]).y.transform("mean")
    assert "With copy = 3: The variance of" in messages(
        run(data.assign(y=data.y.mask(third, within)), MODEL, pool="copy")
    )


@pytest.mark.parametrize("analysis", ["step", "ranova", "confint", "residuals", "response_correlations"])
def test_what_cannot_be_pooled_is_refused(analysis):
    with pytest.raises(lmmcli.LmmError, match=f"and not `{analysis}`"):
        run(copies(), MODEL, {analysis: True}, pool="copy")


def test_if_one_copy_needs_a_fallback_all_take_it():
    """In the last copy, the model reproduces all rows of one visit, which leaves that no variance."""
    data = copies()
    data["y"] = data.y.mask((data["copy"] == 4) & (data.visit == "v1"), 9.0)
    pattern = {"structure": "cs", "subject": "id", "time": "visit"}
    results = run(data, "y ~ visit", residual=pattern | {"heterogeneous": True, "fallback": [pattern]}, pool="copy")
    assert "With copy = 4, and so in all: The residual pattern is" in messages(results)
    expected = run(data, "y ~ visit", residual=pattern, pool="copy").table("coefficients")
    assert_allclose(results.table("coefficients").std_error, expected.std_error)


def test_a_response_has_the_same_basis_alone_as_among_others():
    data = copies().assign(y2=lambda data: -data.y)
    alone = run(data, "y ~ poly(x, 2)", pool="copy").table("coefficients")
    among = run(data, "~ poly(x, 2)", pool="copy", responses="y*").table("coefficients")
    assert_allclose(among.estimate[:3], alone.estimate)


def one_way_copies(m):
    """Their estimates and covariance matrices are those of least squares: the means, and s^2 / n."""
    parts = [DATA.assign(copy=j, y=DATA.y + 2 * np.sin(j * np.arange(len(DATA)))) for j in range(m)]
    means = np.array([part.groupby("visit").y.mean() for part in parts])
    counts = DATA.groupby("visit").size().to_numpy()
    squares = [((part.y - part.groupby("visit").y.transform("mean")) ** 2).sum() for part in parts]
    within = np.diag(np.mean(squares) / (len(DATA) - len(counts)) / counts)
    return pd.concat(parts), means.mean(axis=0), within, (1 + 1 / m) * np.cov(means.T)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_d1_with_a_right_side_by_the_formulas_of_li_raghunathan_and_rubin(m):
    """With two rows, t = 2 (m - 1) lies on both sides of the 4 at which their df change form."""
    data, means, within, between = one_way_copies(m)
    request = {"name": "c", "term": "visit", "levels": [{"v1": 1}, {"v2": 1}], "rhs": [1, 2]}
    row = run(data, "y ~ visit", {"contrasts": request}, pool="copy", ddf="asymptotic").table("contrasts").iloc[0]
    increase = np.trace(between[:2, :2] @ np.linalg.inv(within[:2, :2])) / 2
    deviation = means[:2] - [1, 2]
    t = 2 * (m - 1)
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2 if t > 4 else t * (1 + 1 / 2) * (1 + 1 / increase) ** 2 / 2
    assert_allclose(
        [row.f, row.den_df], [deviation @ np.linalg.solve(within[:2, :2], deviation) / 2 / (1 + increase), df]
    )


def test_the_pooled_covariance_has_its_part_between_copies():
    data, _, within, between = one_way_copies(3)
    requests = {"term": "visit", "control": "v1", "adjust": "dunnett"}
    table = run(data, "y ~ visit", {"differences": requests}, pool="copy").table("differences")
    L = np.eye(len(within))[1:] - np.eye(len(within))[0]
    covariance = L @ (within + between) @ L.T
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    for t, df, p in zip(table.t.abs(), table.df, table.p_adjusted):
        limit = np.full(len(L), t)
        inside = stats.multivariate_t(shape=correlation, df=df).cdf(
            limit, lower_limit=-limit, random_state=0, maxpts=50_000
        )
        assert_allclose(p, 1 - inside, atol=5e-4)
