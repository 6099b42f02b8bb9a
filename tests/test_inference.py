"""Tests and adjusted limits on unbalanced data. from_r/inference.R says which R package gave each answer."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli.inference.tests

from helpers import ROOT, fitted, run

FROM_R = ROOT / "tests" / "from_r"
ANSWERS = json.loads((FROM_R / "inference.json").read_text())
DATA = pd.read_csv(FROM_R / "unbalanced.csv")
INTERCEPTS = "y ~ arm * visit + x + (1 | id)"
SLOPES = "y ~ arm * week + visit:x + (week | id)"
SERIES = {"subject": "id", "time": "visit"}
MMRM = 3e-4  # mmrm's optimizer stops earlier than the others


def assert_agrees(table, answer, rtol=1e-5):
    for column, values in answer.items():
        assert_allclose(table[column], values, rtol=rtol, err_msg=column)


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_satterthwaites_f_tests_of_each_type(kind):
    anova = run(DATA, INTERCEPTS, {"anova": {"type": kind}}).table("anova")
    assert_agrees(anova, ANSWERS[f"satterthwaite type {kind}"], rtol=2e-6)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_f_tests_whose_rows_have_very_different_df(ddf):
    assert_agrees(run(DATA, SLOPES, ddf=ddf).table("anova"), ANSWERS[f"{ddf} slopes"])


def test_kenward_rogers_t_tests():
    assert_agrees(run(DATA, SLOPES, ddf="kenward-roger").table("coefficients"), ANSWERS["kenward-roger coefficients"])


def test_a_row_with_under_two_df_gives_the_f_test_two():
    assert_agrees(run(DATA, "y ~ centre + (1 | site)").table("anova"), ANSWERS["satterthwaite few df"])


@pytest.mark.parametrize(
    ("formula", "residual"), [("y ~ arm + visit + (1 | id)", {}), ("y ~ arm + visit", {"structure": "cs", **SERIES})]
)
def test_information_chooses_between_pbkrtest_and_mmrm(formula, residual):
    """The two spellings are one model. Left to itself, the first follows pbkrtest and the second mmrm."""

    def coefficients(information):
        return run(DATA, formula, residual=residual, ddf="kenward-roger", information=information).table("coefficients")

    assert_agrees(coefficients("expected"), ANSWERS["cs expected"])
    assert_agrees(coefficients("observed"), ANSWERS["cs"]["coefficients"], MMRM)
    pd.testing.assert_frame_equal(coefficients("auto"), coefficients("observed" if residual else "expected"))


def test_the_linear_variant_of_kenward_roger_omits_second_derivatives():
    residual = {"structure": "ar1", "heterogeneous": True, **SERIES}
    linear = run(DATA, "y ~ arm + visit", residual=residual, ddf="kenward-roger-linear")
    assert_agrees(linear.table("coefficients"), ANSWERS["ar1h"]["coefficients"], MMRM)
    assert_agrees(linear.table("anova").query("term == 'visit'"), ANSWERS["ar1h"]["visit"], MMRM)
    full = run(DATA, "y ~ arm + visit", residual=residual, ddf="kenward-roger").table("coefficients")
    assert not np.allclose(full.std_error, linear.table("coefficients").std_error, rtol=10 * MMRM)


@pytest.mark.parametrize("adjust", ["bonferroni", "sidak", "holm", "tukey"])
def test_adjusted_p_values_and_limits(adjust):
    differences = run(DATA, INTERCEPTS, {"differences": {"term": "visit", "adjust": adjust}}).table("differences")
    assert_agrees(differences, ANSWERS[adjust])


def test_an_unknown_method_is_no_other_method():
    with pytest.raises(KeyError):
        lmmcli.inference.tests.Tester(fitted(DATA, INTERCEPTS).fit, "welch")
