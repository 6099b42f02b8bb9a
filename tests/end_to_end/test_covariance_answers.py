"""A model of each covariance structure against R, SAS or ASReml. from_r/covariance.yaml names the source of each."""

import numpy as np
import pandas as pd
import pytest
import yaml
from bench import hard_structures
from numpy.testing import assert_allclose

import lmmcli

from helpers import DATA, QUICK, ROOT, codes, messages, run

ANSWERS = yaml.safe_load((ROOT / "tests" / "from_r" / "covariance.yaml").read_text())

# Two right programs differ by this much, since their optimizers stop at different places.
CRITERION = 1e-4
SHARE_OF_STD_ERROR = 1e-3
STD_ERROR = 5e-4
DF = 1e-3


@pytest.mark.parametrize("name", ANSWERS)
def test_a_structure_gives_the_known_answer(name, monkeypatch):
    answer = ANSWERS[name]
    monkeypatch.chdir(DATA)
    analyses = QUICK | {"anova": False, "random_effects": "random_effects" in answer}
    results = lmmcli.run(answer["spec"] | {"analyses": analyses})
    fit = results.table("fit").iloc[0]
    assert fit.converged
    for column in answer.keys() & {"n_obs", "n_covariance_parameters", "minus2loglik"}:
        assert fit[column] == pytest.approx(answer[column], abs=CRITERION), column
    for term, (estimate, std_error, df) in answer.get("coefficients", {}).items():
        row = results.table("coefficients").set_index("term").loc[term]
        assert row.estimate == pytest.approx(estimate, abs=SHARE_OF_STD_ERROR * std_error), term
        assert row.std_error == pytest.approx(std_error, rel=STD_ERROR), term
        assert row.df == pytest.approx(df, rel=DF), term
    for level, estimate in answer.get("random_effects", {}).items():
        row = results.table("random_effects").set_index("level").loc[level]
        assert row.estimate == pytest.approx(estimate, abs=SHARE_OF_STD_ERROR * row.std_error), level


def test_the_spherical_kernel_finds_the_best_of_its_optima_and_says_that_the_range_is_endless():
    """nlme 3.1's corSpher on Wheat2, with a nugget that starts at 0.2.

    From a range of 28, as in Pinheiro and Bates (2000), it stops at 1067.863. From 20, 100 or 200 it goes on to this.
    """
    residual = {"structure": "spherical", "coordinates": ["latitude", "longitude"], "nugget": True}
    results = run("wheat2", "yield ~ variety", {"anova": False}, residual=residual)
    assert_allclose(results.table("fit").minus2loglik, 1066.837004, atol=CRITERION, rtol=0)
    assert codes(results) == ["boundary"]
    assert "a trend and no range" in messages(results)


def test_a_power_of_the_fitted_value_as_nlme_gives_it():
    """nlme 3.1: lme(weight ~ Time * Diet, BodyWeight, ~ Time | Rat, weights = varPower())."""
    residual = {"variance": {"power": "fitted"}}
    results = run("bodyweight", "weight ~ Time * Diet + (Time | Rat)", factors=["Diet"], residual=residual)
    assert results.table("fit").n_covariance_parameters[0] == 5
    assert_allclose(results.table("fit").minus2loglik, 1141.921422, atol=CRITERION, rtol=0)
    assert_allclose(results.table("variance").estimate.iloc[-1], 0.54284, rtol=1e-4)
    assert_allclose(
        results.table("coefficients").loc[1, ["estimate", "std_error"]].tolist(), [0.361088, 0.088378], 1e-4
    )


def test_a_moving_average_at_the_edge_of_invertibility_is_shown_with_a_warning():
    """Differences of white noise have theta = -1, and the likelihood is often highest exactly there."""
    noise = np.random.default_rng(1).normal(size=(10, 13))
    data = pd.DataFrame({"y": np.diff(noise).ravel(), "id": np.repeat(range(10), 12), "t": np.tile(range(12), 10)})
    results = run(data, "y ~ 1", residual={"structure": "arma", "order": [0, 1], "subject": "id", "time": "t"})
    assert results.table("variance").estimate[1] == pytest.approx(-1, abs=1e-4)
    assert "at the end of its range: Residual coefficient (theta 1)" in messages(results)


def test_an_arma_optimum_just_inside_the_edge_is_found():
    """nlme 3.1's corARMA beside a random intercept. The edge itself is a local optimum, at 335.5189."""
    assert hard_structures.our_criterion(hard_structures.design(873)) == pytest.approx(335.32208, abs=CRITERION)


def test_an_arma_process_reaches_its_limit_of_compound_symmetry():
    """In that limit it is a random intercept, or `cs`. nlme fails on these data."""
    design = hard_structures.design(90)
    limit = run(design.data, "y ~ x", residual={"structure": "cs", "subject": "id"}).table("fit").minus2loglik[0]
    assert hard_structures.our_criterion(design) == pytest.approx(limit, abs=CRITERION)


def test_a_random_cs_term_leaves_a_variance_of_zero_at_another_correlation():
    """glmmTMB 1.1's homcs, whose rho ends at 1. At rho = 0, a variance of zero is a local optimum, at 631.8202."""
    assert hard_structures.our_criterion(hard_structures.design(1162)) == pytest.approx(631.71550, abs=CRITERION)
