"""Tests and adjusted limits on unbalanced data. from_r/inference.R says which R package gave each answer."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli.inference.tests
from lmmcli.design.fixed import matrix as fixed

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


def test_one_sided_adjusted_limits():
    request = {"term": "visit", "adjust": "bonferroni", "alternative": "less"}
    assert_agrees(run(DATA, INTERCEPTS, {"differences": request}).table("differences"), ANSWERS["one-sided"])


def test_a_difference_that_cannot_be_estimated_is_no_member_of_its_family():
    """Without arm A at visit v4, three of the six pairs remain, so Bonferroni's limits are at a level of 5% / 3."""
    data = DATA.query("not (arm == 'A' and visit == 'v4')")
    request = {"differences": {"term": "visit", "adjust": "bonferroni"}}
    adjusted = run(data, INTERCEPTS, request).table("differences").dropna(subset="p")
    assert len(adjusted) == 3
    half_width = stats.t.isf(0.05 / 3 / 2, adjusted.df) * adjusted.std_error
    assert_allclose(adjusted.upper_adjusted, adjusted.estimate + half_width)


def test_a_joint_test_of_values_other_than_zero():
    contrast = {"name": "all", "coefficients": [{f"visit[v{i}]": 1} for i in (2, 3, 4)], "rhs": 1.5}
    assert_agrees(run(DATA, INTERCEPTS, {"contrasts": contrast}).table("contrasts"), ANSWERS["rhs"])


def test_residual_df_give_the_f_tests_of_least_squares():
    anova = run(DATA, "y ~ arm * visit", {"anova": {"type": 1}}, ddf="residual").table("anova")
    assert_agrees(anova, ANSWERS["least squares"])


def test_the_reml_criterion_depends_on_the_coding_as_in_lme4():
    assert_agrees(run(DATA, INTERCEPTS, coding="sum").table("fit"), ANSWERS["sum coding"], rtol=1e-7)


def test_a_design_that_is_built_in_pieces_gives_the_same_tests(monkeypatch):
    monkeypatch.setattr(fixed, "pieces", lambda n, width: [slice(start, start + 5) for start in range(0, n, 5)])
    assert_agrees(run(DATA, INTERCEPTS).table("anova"), ANSWERS["satterthwaite type 3"])


def test_an_unknown_method_is_no_other_method():
    with pytest.raises(KeyError):
        lmmcli.inference.tests.Tester(fitted(DATA, INTERCEPTS).fit, "welch")
