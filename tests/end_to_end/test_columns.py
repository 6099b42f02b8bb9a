"""Released columns keep their places. The lists are those that commit 96ec5c6 wrote, and are only ever added to."""

import numpy as np
import pytest

from lmmcli.spec.tables import TABLES

from helpers import run, trial

MEANS = {"back_transform": True, "confidence": 0.9}
EVERY_OPTION = {
    "step": {"reduce_fixed": False, "reduce_random": False},
    "anova": {"effect_size": True},
    "lsmeans": {"letters": True, "sed": True, **MEANS},
    "differences": {"term": "arm:f", "interaction": True, "equivalence": [0.8, 1.25], "effect_size": True, **MEANS},
    "contrasts": {"name": "c", "term": "arm", "levels": {"A": 1, "B": -1}, "adjust": "holm", **MEANS},
    "predict": {"at": {"f": "p"}, **MEANS},
    "heritability": {"group": "id"},
    "ranova": True,
    "variance_f": True,
    "compare": {"models": {"less": "~ arm + (1 | id)"}},
    "confint": {"method": "bootstrap", "runs": 3, "confidence": 0.9},
    "simulate": {"term": "arm", "runs": 2, "confidence": 0.9},
    "derived": {"total": "var(id) + var(Residual)", "confidence": 0.9},
    "scaling": {"assessor": "id", "confidence": 0.9},
    "power": True,
    "random_effects": {"confidence": 0.9},
    "diagnostics": True,
    "residuals": True,
    "matrices": "vcov",
    "response_correlations": True,
}

RELEASED = {
    "fit": (
        "response formula residual method ddf n_obs n_dropped rank n_covariance_parameters minus2loglik aic "
        "bic aic_sas bic_nlme converged singular iterations icc r2_marginal r2_conditional residual_pattern "
        "standard_errors aicc bic_sas cluster n_clusters"
    ),
    "variables": "response name role n_levels reference mean",
    "variance": (
        "response group stratum term term2 kind estimate std_error sd correlation n_levels share lag lag_correlation"
    ),
    "coefficients": "response term estimate std_error df t p lower upper p_across",
    "step_random": "response group term kept step chi_sq df p aic bic note",
    "step_fixed": "response term kept step f num_df den_df p aic bic note",
    "anova": "response type term at sum_sq mean_sq f num_df den_df p note partial_eta_squared p_across",
    "lsmeans": (
        "response term level by at cell_arm cell_f n estimate std_error df t p lower upper letters "
        "back_estimate back_lower back_upper note slope confidence p_across"
    ),
    "sed": "response term by at average min max lsd df n_pairs note slope confidence",
    "differences": (
        "response name term by at contrast level1 level2 estimate std_error df t p lower upper p_adjusted "
        "lower_adjusted upper_adjusted n_tests adjust alternative margin ratio ratio_lower ratio_upper note "
        "p_equivalence d d_lower d_upper slope confidence p_across"
    ),
    "slices": "response name term by at f num_df den_df p p_adjusted note slope interaction p_across",
    "contrasts": (
        "response name estimate std_error lower upper rhs f num_df den_df p note by at t alternative "
        "p_adjusted lower_adjusted upper_adjusted n_tests adjust ratio ratio_lower ratio_upper slope "
        "confidence p_across"
    ),
    "predictions": (
        "response name row at cell_arm cell_f estimate std_error df lower upper prediction_lower "
        "prediction_upper note back_estimate back_lower back_upper back_prediction_lower "
        "back_prediction_upper confidence"
    ),
    "ranova": "response group term chi_sq df p p_mixture p_across",
    "variance_f": "response group term f num_df den_df p error_term note p_across",
    "derived": "response name estimate std_error lower upper df sd sd_lower sd_upper cv note confidence",
    "heritability": "response group estimate mean_variance_of_difference",
    "scaling": "response term f num_df den_df p note p_across",
    "scaling_slopes": "response assessor estimate std_error df t p lower upper note confidence p_across",
    "compare": (
        "response name method n_parameters minus2loglik aic bic aic_sas chi_sq df p f num_df den_df p_f "
        "p_bootstrap note aicc delta weight p_across"
    ),
    "confint": (
        "response group stratum term term2 kind estimate lower upper method lag lag_estimate lag_lower "
        "lag_upper share share_lower share_upper confidence"
    ),
    "simulation": "response test alpha rejection_rate lower upper n_runs n_failed confidence",
    "power": "response term copies n_obs num_df den_df power n_levels alpha of note",
    "random_effects": (
        "response group stratum level term estimate cond_sd std_error lower upper coefficient confidence"
    ),
    "diagnostics": "response check of statistic p flagged message",
    "residual_summary": "response min q1 median q3 max",
    "residuals": (
        "response row stacked subject time observed fitted_marginal fitted marginal conditional pearson "
        "studentized normalized leverage cooks_d"
    ),
    "subjects": "response level n mahalanobis covariance_misfit cooks_d",
    "matrices": "response matrix of row column value",
    "summary": "response by kind term kept statistic p p_across share",
    "response_correlations": "response response2 correlation n",
    "checks": "rule passed n_rows n_failed",
    "status": "response status code message",
    "warnings": "response code message",
}


@pytest.fixture(scope="module")
def tables():
    data = trial(1, 24).assign(u=lambda data: np.exp(data.y / 4), v=lambda data: np.exp(data.y / 3 + data.w))
    keys = {"responses": ["u", "v"], "across": {}, "standard_errors": "cr2"}
    keys["residual"] = {"structure": "ar-time", "subject": "id", "time": "time"}
    keys["checks"] = [{"table": "fit", "expect": "converged"}]
    return run(data, "log(.) ~ arm * f + (1 | id)", EVERY_OPTION, **keys).tables


@pytest.mark.parametrize("name", RELEASED)
def test_the_released_columns_come_first_and_in_their_order(tables, name):
    released = RELEASED[name].split()
    assert list(tables[name].columns)[: len(released)] == released


def test_every_released_table_remains_and_new_columns_are_declared_as_later(tables):
    assert set(RELEASED) <= set(TABLES)
    for name, released in RELEASED.items():
        assert {*TABLES[name].columns, *TABLES[name].on_request} - set(released.split()) <= {"cell", "n_copies"}
