"""Single columns of the tables, each against R or a closed form, on unbalanced data."""

import pytest
from numpy.testing import assert_allclose

from helpers import read, run

STOOLS = "effort ~ Type + (1 | Subject)"


def stools():
    """In R: d$w <- 1 + (seq_len(nrow(d)) - 1) %% 5; d[-c(1, 6, 7, 16, 22, 35), ]."""
    return read("ergostool").assign(w=lambda d: 1 + d.index % 5).drop([0, 5, 6, 15, 21, 34])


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
    data = read("orthodont").query("(index + 1) % 7 != 0")
    residual = {"structure": "ar1", "heterogeneous": True, "subject": "Subject", "time": "age"}
    table = run(data, "distance ~ Sex + age", residual=residual).table("fit")
    assert_allclose(table[["aic_sas", "aic", "bic_nlme"]], [[362.676183, 368.676183, 388.674660]], atol=1e-4)
