"""A panel's assessors, their disagreement, and the product map."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli

from helpers import DATA, ROOT, codes, drawn, messages, read, run

FORMULA = "~ Product + (1 | Assessor) + (1 | Assessor:Product)"
PANEL = {"panel": {"assessor": "Assessor", "product": "Product"}}
MAP = {"map": {"term": "Product"}}
ATTRIBUTES = ["Cocoa", "Acid", "Sweet", "Fruity"]


@pytest.fixture(scope="module")
def scores():
    return pd.read_excel(DATA / "chocolate.xlsx", engine="calamine")


def test_performance_with_gaps_is_scipys_and_pandas(scores):
    data = scores.sample(frac=0.85, random_state=1)
    found = run(data, f"Acid {FORMULA}", PANEL).table("panel").set_index("assessor")
    means = data.pivot_table("Acid", "Assessor", "Product")
    for assessor, rows in data.groupby("Assessor"):
        by_product = [values for _, values in rows.groupby("Product").Acid]
        own, others = means.loc[assessor], means.drop(assessor).mean()
        sd = np.sqrt(sum(((y - y.mean()) ** 2).sum() for y in by_product) / (len(rows) - len(by_product)))
        expected = [*stats.f_oneway(*by_product), sd, own.corr(others), (own - others).mean()]
        assert_allclose(found.loc[assessor, ["f", "p", "repeatability", "agreement", "offset"]].astype(float), expected)


def test_without_replicates_it_gives_agreement_and_offset(scores):
    found = run(scores.query("Session == 1"), "Acid ~ Product + (1 | Assessor)", PANEL).table("panel")
    assert found[["f", "repeatability"]].isna().all(axis=None) and found[["agreement", "offset"]].notna().all(axis=None)
    assert set(found.note) == {"no test without replicates"}


def test_disagreement_is_the_f_of_least_squares(scores):
    def squares(*columns):
        X = np.hstack(columns).astype(float)
        return np.square(scores.Acid - X @ np.linalg.lstsq(X, scores.Acid)[0]).sum(), np.linalg.matrix_rank(X)

    assessor, product = (pd.get_dummies(scores[name]).to_numpy() for name in ("Assessor", "Product"))
    slopes = assessor * scores.groupby("Product").Acid.transform("mean").to_numpy()[:, None]
    net, rank = squares(assessor, product, slopes)
    error, full = squares(pd.get_dummies(scores.Assessor + scores.Product))
    (found,) = run(scores, f"Acid {FORMULA}", {"scaling": {"assessor": "Assessor"}}).table("disagreement").itertuples()
    assert (found.term, found.num_df, found.den_df) == ("Assessor:Product", full - rank, 120 - full)
    assert found.f == pytest.approx((net - error) / (full - rank) / (error / (120 - full)))


def components(results, kind):
    return results.table("map").query("kind == @kind").pivot(index="name", columns="axis", values="value")


@pytest.mark.parametrize("standardize", [False, True])
def test_the_map_is_the_eigenvectors_of_the_means_covariance(scores, standardize):
    results = run(scores, FORMULA, {"map": {"term": "Product", "standardize": standardize}}, responses=ATTRIBUTES)
    means = scores.groupby("Product")[sorted(ATTRIBUTES)].mean()
    centred = (means - means.mean()) / (means.std() if standardize else 1)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(centred.cov()))
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), range(4)])
    assert_allclose(components(results, "loading"), vectors, atol=1e-8)
    assert_allclose(components(results, "score"), centred @ vectors, atol=1e-8)
    assert_allclose(results.table("map").query("kind == 'explained'").value, values / values.sum())


def test_a_response_that_failed_or_lacks_a_level_is_left_off_and_named(scores):
    data = scores.assign(Flat=1.0, Acid=scores.Acid.where(scores.Product != "Praline"))
    results = run(data, FORMULA, MAP, responses=[*ATTRIBUTES, "Flat"])
    assert set(components(results, "loading").index) == {"Cocoa", "Sweet", "Fruity"}
    assert "Acid, since it has no mean for Praline" in messages(results) and "Flat, since its fit" in messages(results)
    assert "Left out: Acid, Flat." in str(results)


def test_each_group_has_its_map(scores):
    formula = "~ Product + (1 | Assessor)"
    grouped = run(scores, formula, MAP, responses=ATTRIBUTES, by="Session").table("map")
    alone = run(scores, formula, MAP, responses=ATTRIBUTES, filter="Session == 2").table("map")
    assert_allclose(grouped.query("by == 'Session=2'").value, alone.value)


def test_check_all_that_apply_is_mapped_on_the_logit_scale():
    words = ["creamy", "sweet", "sour"]
    results = run("yoghurts", "~ product", MAP, responses=words, family="binomial")
    shares = read("yoghurts").groupby("product")[words].mean()
    logits = np.log(shares / (1 - shares))
    distances = np.linalg.norm(components(results, "score"), axis=1)
    assert_allclose(distances, np.linalg.norm(logits - logits.mean(), axis=1), rtol=1e-5)


def test_one_response_makes_no_map(scores):
    assert "left_off_map" in codes(run(scores, f"Acid {FORMULA}", MAP))


def test_the_plots_can_be_drawn(scores):
    spec = {"formula": FORMULA, "responses": ATTRIBUTES, "analyses": PANEL | MAP}
    _, plots = drawn(spec | {"output": {"plots": {"which": ["panel", "map", "profile"]}}}, scores)
    assert set(plots) == {"panel", "map", "profile"}
    assert_allclose(plots["profile"].panels[0].series[0].y, scores.query("Product == 'Dark 70'")[ATTRIBUTES].mean())


def test_the_overview_finds_the_faults_that_the_example_was_made_with():
    """A05 ranks two attributes in reverse, A09 has three times the noise, and A08 uses more of the scale."""
    lines = str(lmmcli.run(ROOT / "specs" / "panel.yaml")).splitlines()
    assert any("A05" in line and "disagrees on Astringent and Acid" in line for line in lines)
    assert any("A09" in line and "repeats poorly on Cocoa" in line for line in lines)
    assert any("A01" in line and "nothing stands out" in line for line in lines)


def test_correlations_are_a_matrix_and_a_screen_keeps_the_shares(scores):
    text = str(run(scores, FORMULA, {"response_correlations": True}, responses=ATTRIBUTES))
    assert re.search(rf"3\. Sweet +{scores.Sweet.corr(scores.Cocoa):.2f} ", text)
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 101))).add_prefix("y").join(scores)
    assert "Shares of the variance, over the results" in str(run(many, "~ Product + (1 | Assessor)", responses="y*"))
