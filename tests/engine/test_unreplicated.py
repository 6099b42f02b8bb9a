"""Designs that cannot answer a question get no p for it, however it is asked."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from helpers import codes, run, trial


def tanks():
    """One tank for each diet. The tanks differ, the diets do not, and fish grow with their length."""
    rng = np.random.default_rng(1)
    tank = np.repeat(np.arange(3), [12, 15, 10])
    length = rng.normal(size=len(tank))
    y = 2.0 * tank + length + rng.normal(size=len(tank))
    return pd.DataFrame({"tank": tank, "diet": np.array(list("abc"))[tank], "length": length, "y": y})


@pytest.mark.parametrize("criterion", ["p", "aic", "bic"])
@pytest.mark.parametrize("differ", [True, False])
def test_step_keeps_the_term_that_shows_the_lack_of_replication(criterion, differ):
    data = tanks() if differ else tanks().assign(y=lambda d: d.y - 2 * d.tank)
    results = run(data, "y ~ diet + length + (1 | tank)", {"step": {"criterion": criterion}})
    assert "not_identifiable" in codes(results)
    assert results.table("step_random").kept.all() and results.table("step_random").p.isna().all()
    for name in ("step_fixed", "anova"):
        table = results.table(name).set_index("term")
        assert pd.isna(table.p["diet"]) and "cannot determine" in table.note["diet"]
    within = data[["length", "y"]] - data.groupby("tank")[["length", "y"]].transform("mean")
    r = stats.pearsonr(within.length, within.y).statistic
    assert_allclose(
        results.table("anova").f[1], r**2 / (1 - r**2) * (len(data) - 4), rtol=1e-6
    )  # the slope within tanks


def test_step_says_when_it_removes_a_term_that_repeats_the_residual():
    data = trial(1, 20).assign(row=lambda d: d.index)
    results = run(data, "y ~ x + (1 | id)", {"step": True}, residual={"structure": "cs", "subject": "id"})
    assert results.table("fit").formula[0] == "y ~ x" and codes(results) == ["not_identifiable"]
    assert_allclose(results.table("anova").f, run(data, "y ~ x + (1 | id)").table("anova").f, rtol=1e-6)


def test_compare_has_no_likelihood_ratio_for_an_unreplicated_factor():
    models = {"no_diet": "~ length + (1 | tank)", "no_length": "~ diet + (1 | tank)"}
    table = run(tanks(), "y ~ diet + length + (1 | tank)", {"compare": {"models": models}}).table("compare")
    assert list(table.p.isna()) == [True, True, False] and "cannot determine" in table.note[1]


def test_a_term_without_a_hypothesis_has_a_note_and_goes_only_if_it_adds_nothing():
    data = trial(1, 30).assign(copy=lambda d: d.f, y=lambda d: d.y + 5 * (d.f == "q"))
    table = run(data, "y ~ f + copy + (1 | id)").table("anova")
    assert table.p.isna().all() and table.note.str.contains("nothing to test").all()
    assert run(data, "y ~ f + copy + (1 | id)", {"step": True}).table("fit").formula[0] == "y ~ f + (1 | id)"
