"""Advice must fit the state that gets it: it is not what the spec has already, and it can be followed."""

import numpy as np
import pandas as pd
import pytest

import lmmcli

from helpers import messages, run


def finding(data, formula, check, of=None, **keys):
    table = run(data, formula, {"diagnostics": True}, **keys).table("diagnostics")
    row = table[(table.check == check) & ((table.of == of) | (of is None))].iloc[0]
    assert row.flagged
    return row.message


def fanning():
    x = np.linspace(0, 1, 300)
    return pd.DataFrame({"x": x, "y": 1 + 9 * x + np.random.default_rng(0).normal(size=300) * x**3})


def test_a_log_is_advised_only_for_a_positive_response_that_has_none():
    data = fanning()
    assert "log()" in finding(data, "y ~ x", "equal_variance")
    assert "log()" not in finding(data.assign(y=np.exp(data.y)), "log(y) ~ x", "equal_variance")
    message = finding(data.assign(y=data.y - 5), "y ~ x", "equal_variance")
    assert "log()" not in message and "exponential: fitted" in message


def test_a_quadratic_is_not_advised_for_a_quadratic():
    data = fanning().assign(y=lambda data: data.y + 90 * data.x**3)
    assert "poly(x, 2)" in finding(data, "y ~ x", "linearity")
    assert "poly(x, 2)" not in finding(data, "y ~ poly(x, 2)", "linearity")


def test_variances_by_level_keep_a_pattern_whole():
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 4), "visit": [1, 2, 3, 4] * 60})
    data["y"] = np.random.default_rng(0).normal(size=240) * data.visit**2
    series = {"structure": "ar1", "subject": "id", "time": "visit"}
    asked = data, "y ~ factor(visit)", "equal_variance", "factor(visit)"
    assert "`residual: {by: factor(visit)}`" in finding(*asked)
    assert "`heterogeneous: true`" in finding(*asked, residual=series)


@pytest.mark.parametrize("words", [["TRUE", "FALSE"], ["yes", "no"]])
def test_a_response_of_two_words_is_told_how_to_count_one(words):
    data = pd.DataFrame({"y": [words[0], words[1], words[0]] * 4})
    with pytest.raises(lmmcli.LmmError, match=f'write I\\(y == "{words[0]}"\\)') as refusal:
        run(data, "y ~ 1")
    assert "units" not in str(refusal.value)
    assert run(data, f'I(y == "{words[0]}") ~ 1').table("coefficients").estimate[0] == pytest.approx(2 / 3)


def test_ratings_are_not_taken_for_counts():
    rng = np.random.default_rng(0)
    ratings = rng.normal(2.5, 3.5, 200).round().clip(0, 10)
    assert "Poisson" not in messages(run(pd.DataFrame({"y": ratings}), "y ~ 1"))
    assert "ratings from 0 to 4" in messages(run(pd.DataFrame({"y": ratings.clip(0, 4)}), "y ~ 1"))
    assert "small counts" in messages(run(pd.DataFrame({"y": rng.poisson(1.2, 200)}), "y ~ 1"))


@pytest.mark.parametrize(("formula", "has_interaction"), [("y ~ a * b", True), ("y ~ id", False)])
def test_only_an_interaction_that_is_there_can_be_dropped(formula, has_interaction):
    data = pd.DataFrame({"a": list("ppqq"), "b": list("rsrs"), "id": list("wxyz"), "y": [1.0, 4, 2, 9]})
    with pytest.raises(lmmcli.LmmError, match="more parameters") as refusal:
        run(data, formula)
    assert ("interaction" in str(refusal.value)) == has_interaction


@pytest.mark.parametrize(
    ("formula", "is_advised"), [("log(y) ~ 1", True), ("log1p(-y) ~ 1", False), ("sqrt(y - 1) ~ 1", False)]
)
def test_log1p_is_advised_only_for_the_log_of_a_zero(formula, is_advised):
    with pytest.raises(lmmcli.LmmError, match="undefined") as refusal:
        run(pd.DataFrame({"y": [0.0, 1, 2]}), formula)
    assert ("such as log1p" in str(refusal.value)) == is_advised


def test_satterthwaite_is_not_advised_under_satterthwaite(monkeypatch):
    monkeypatch.setattr("lmmcli.inference.satterthwaite._joint_df", lambda nu: 0.0)
    found = messages(run(fanning(), "y ~ x"))
    assert "breaks down" in found and "`ddf" not in found
