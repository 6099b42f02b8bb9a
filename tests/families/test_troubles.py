"""Data on which a generalised model has no plain answer get a warning or a refusal, and never a quiet number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lmmcli import LmmError

from helpers import codes, messages, read, run

BIRDS = "birds ~ habitat + (1 | site)"


def test_counts_in_the_billions_give_the_normal_model_of_their_logs():
    """Their Poisson error vanishes beside the negative binomial's, which is then a gamma distribution."""
    data = read("survey").assign(y=lambda d: (1e9 * d.mass).round())
    counts = run(data, "y ~ habitat + (1 | site)", family="negative-binomial").table("coefficients")
    gamma = run(data, "y ~ habitat + (1 | site)", family="gamma").table("coefficients")
    assert_allclose(counts[["estimate", "std_error"]], gamma[["estimate", "std_error"]], rtol=2e-3)


def test_complete_separation_gets_the_closed_form_of_the_likelihood_ratio():
    data = pd.DataFrame({"arm": np.repeat(["a", "b"], 10), "y": np.repeat([0, 1], 10)})
    results = run(data, "y ~ arm", family="binomial")
    assert "separation" in codes(results)
    assert results.table("coefficients").estimate.isna().all()
    assert_allclose(results.table("anova").p, stats.chi2.sf(40 * np.log(2), 1), rtol=1e-6)


def test_a_level_of_only_zeros_costs_a_hurdle_its_degree_of_freedom():
    data = read("survey").assign(nests=lambda d: d.nests * (d.habitat != "marsh"))
    analyses = {"anova": {"test": "likelihood-ratio"}}
    results = run(data, "nests ~ habitat + (1 | site)", analyses, family="poisson", zeros={"model": "hurdle"})
    assert list(results.table("anova").num_df) == [1]


def test_groups_that_settle_the_response_fail_the_fit_with_a_cure():
    data = read("survey").assign(y=lambda d: d.site.str[-1].astype(int) % 2)
    status = run(data, "y ~ x + (1 | site)", family="binomial").table("status")
    assert "never varies within a group of (1 | site)" in status.message[0]


def test_an_endless_threshold_says_so():
    data = pd.DataFrame({"arm": np.repeat(["a", "b"], 12), "y": [1] * 12 + [2, 3, 4] * 4})
    results = run(data, "y ~ arm", family="ordinal")
    table = results.table("family_parameters")
    assert "separation" in codes(results)
    assert (table.std_error.notna() | table.note.notna()).all()


def test_each_imputed_copy_is_checked_for_overdispersion():
    copies = pd.concat([read("survey").assign(copy=i, mites=lambda d, i=i: 5 * d.mites + i) for i in (1, 2)])
    assert "negative-binomial" in messages(run(copies, "mites ~ habitat + (1 | site)", family="poisson", pool="copy"))


@pytest.mark.parametrize(
    "formula, analyses, keys, words",
    [
        (BIRDS, {"confint": {"method": "bootstrap"}}, {"weights": "hours"}, "draws new responses"),
        (BIRDS, {"anova": {"effect_size": True}}, {}, "effect_size"),
        (BIRDS, {"variance_f": True}, {}, "normal residuals"),
        (BIRDS, {}, {"ddf": "kenward-roger"}, "satterthwaite"),
        (BIRDS, {}, {"residual": {"structure": "ar1", "subject": "site", "time": "visit"}}, "ar1("),
        (BIRDS, {}, {"family": "nbinom2"}, "negative-binomial"),
        ("I(1 * (birds > 2)) ~ habitat", {}, {"zeros": {"model": "inflated"}}, "binomial"),
        ("seen ~ habitat", {}, {"family": "gaussian"}, "family: binomial"),
    ],
)
def test_what_has_no_meaning_is_refused_with_a_cure(formula, analyses, keys, words):
    with pytest.raises(LmmError) as error:
        run("survey", formula, analyses, **({"family": "poisson"} | keys))
    assert words in str(error.value)


@pytest.mark.parametrize("column, family", [("birds", "negative-binomial"), ("seen", "binomial")])
def test_init_proposes_a_family(cli, tmp_path, column, family):
    data = read("survey").assign(birds=lambda d: d.birds // 3, seen=lambda d: 1 * (d.seen == "yes"))
    data[["site", "habitat", column]].to_csv(tmp_path / "d.csv", index=False)
    assert f"family: {family}" in cli("init", "d.csv").out
