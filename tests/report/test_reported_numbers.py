"""Single columns of the tables, each against R or a closed form, on unbalanced data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from helpers import read, run

STOOLS = "effort ~ Type + (1 | Subject)"


def stools():
    """In R: d$w <- 1 + (seq_len(nrow(d)) - 1) %% 5; d[-c(1, 6, 7, 16, 22, 35), ]."""
    return read("ergostool").assign(w=lambda d: 1 + d.index % 5).drop([0, 5, 6, 15, 21, 34])


def growth():
    """In R: d[seq_len(nrow(d)) %% 7 != 0, ]."""
    return read("orthodont").query("(index + 1) % 7 != 0")


@pytest.mark.parametrize(
    ("adjust", "lower"),
    [
        ("bonferroni", [-6.15750096, -4.22513974, -2.45552526, 0.20926470, 1.94076206, 0.00840084]),
        ("sidak", [-6.15194611, -4.21958489, -2.45020548, 0.21496202, 1.94631691, 0.01395569]),
    ],
)
@pytest.mark.parametrize("family", ["slice", "all"])
def test_simultaneous_limits_as_emmeans_gives_them(adjust, lower, family):
    """confint(pairs(emmeans(m, "Type", lmer.df = "satterthwaite")), adjust = ...), emmeans 2.0.4."""
    request = {"differences": {"term": "Type", "adjust": adjust, "family": family}}
    table = run(stools(), STOOLS, request).table("differences")
    assert_allclose(table.lower_adjusted, lower, atol=1e-5)
    assert_allclose(table.upper_adjusted, 2 * table.estimate - lower, atol=1e-5)


def test_sums_of_squares_with_weights_as_lmertest_gives_them():
    """anova(lmer(effort ~ Type + (1 | Subject), d, weights = w)), lmerTest 3.2.1."""
    table = run(stools(), STOOLS, weights="w").table("anova")
    assert_allclose(
        table[["sum_sq", "mean_sq", "den_df", "f"]], [[283.469555, 94.4898516, 18.828377, 34.904395]], rtol=1e-5
    )


def test_information_criteria_as_mmrm_and_nlme_give_them():
    """AIC(mmrm(distance ~ Sex + age + ar1h(visit | Subject))), and AIC and BIC of gls with corAR1 and varIdent."""
    residual = {"structure": "ar1", "heterogeneous": True, "subject": "Subject", "time": "age"}
    table = run(growth(), "distance ~ Sex + age", residual=residual).table("fit")
    assert_allclose(table[["aic_sas", "aic", "bic_nlme"]], [[362.676183, 368.676183, 388.674660]], atol=1e-4)


def test_shares_of_variance_with_weights_from_lme4s_estimates():
    """VarCorr and var(predict(m, re.form = NA)) of the weighted lmer fit. A row's residual variance is sigma^2 / w."""
    data = stools()
    fixed, random, residual = 3.27500042, 1.73550509, (2.70710470 / data.w).mean()
    total = fixed + random + residual
    table = run(data, STOOLS, weights="w").table("fit")
    expected = [random / (random + residual), fixed / total, (fixed + random) / total]
    assert_allclose(table[["icc", "r2_marginal", "r2_conditional"]], [expected], rtol=1e-5)


def test_the_criteria_of_a_step_are_those_of_the_smaller_model_in_lme4():
    """AIC and BIC of lmer(distance ~ Sex + age + (1 | Subject))."""
    table = run(growth(), "distance ~ Sex + age + (age | Subject)", {"step": True}).table("step_random")
    assert_allclose(table.loc[0, ["aic", "bic"]].tolist(), [356.847020, 369.510017], atol=1e-4)


def test_wald_limits_of_a_correlation_as_nlme_gives_them():
    """intervals(gls(distance ~ Sex + age, correlation = corAR1(...))), whose Hessian is by finite differences."""
    residual = {"structure": "ar1", "subject": "Subject", "time": "age"}
    table = run(growth(), "distance ~ Sex + age", {"confint": {"method": "wald"}}, residual=residual).table("confint")
    assert_allclose(table[["lower", "upper"]][:2], [[1.748363, 2.650385], [0.615657, 0.853635]], rtol=1e-4)


def test_the_f_test_against_a_model_with_an_offset_as_r_gives_it():
    """anova(lm(distance ~ Sex + offset(0.5 * age)), lm(distance ~ Sex + age))."""
    models = {"known slope": "~ Sex + offset(0.5 * age)"}
    table = run(growth(), "distance ~ Sex + age", {"compare": {"models": models}}).table("compare")
    assert_allclose(table.loc[1, ["f", "den_df", "p_f"]].tolist(), [3.64935, 90, 0.059275], rtol=1e-5)


def test_limits_of_a_rejection_rate_are_scipys_exact_ones():
    request = {"simulate": {"term": "Type", "effect": 0.3, "runs": 12}}
    for row in run(stools(), STOOLS, request).table("simulation").itertuples():
        expected = stats.binomtest(round(row.rejection_rate * row.n_runs), row.n_runs).proportion_ci()
        assert_allclose([row.lower, row.upper], expected, atol=1e-9)


def test_the_outlier_check_of_one_sample_is_the_t_test_of_that_row_times_the_rows():
    y = np.append(growth().distance, 36)
    table = run(pd.DataFrame({"y": y}), "y ~ 1", {"diagnostics": True}).table("diagnostics").set_index("check")
    assert_allclose(table.p["outliers"], len(y) * stats.ttest_ind(y[-1:], y[:-1]).pvalue)
