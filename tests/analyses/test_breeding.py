"""The whole G, rotated loadings, scores and the ranking."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli

from helpers import DATA, ROOT, drawn, read, run

FA = "y ~ env + fa(0 + env | gen, d = 2)"
ASKED = {"loadings": {"group": "gen"}, "matrices": ["g", "g_correlation"], "random_effects": True}


@pytest.fixture(scope="module")
def results():
    return run("sites", FA, ASKED, residual={"by": "env"})


def square(results, matrix):
    return results.table("matrices").query("matrix == @matrix").pivot(index="row", columns="column", values="value")


def wide(results, table, index, values):
    return results.table(table).pivot(index=index, columns="axis", values=values).to_numpy()


def test_loadings_and_g_are_those_of_glmmtmb(results):
    """rr(d = 2) + diag() in glmmTMB 1.1.14, and the principal axes of the first."""
    L = wide(results, "loadings", "term", "loading")
    assert_allclose(L[:, 0], [2.0548, 1.2407, 1.3737, 1.3528, 1.8938], atol=3e-3)
    assert_allclose(L[:, 1], [0.8407, 0.9447, 0.0484, -0.6325, -1.1144], atol=3e-3)
    explained = wide(results, "loadings", "term", "explained")
    assert_allclose(explained[:, 0], [0.6577, 0.5389, 0.7174, 0.5648, 0.7428], atol=3e-3)
    assert_allclose(np.diag(square(results, "g"))[:3], [6.420, 2.857, 2.631], rtol=3e-3)
    G = square(results, "g").to_numpy()
    assert_allclose(square(results, "g_correlation"), G / np.sqrt(np.outer(G.diagonal(), G.diagonal())), rtol=1e-12)


def test_scores_and_the_ranking_follow_from_dense_matrices(results):
    """f = L'Z'V^-1 (y - X beta), and Henderson's prediction errors, written out on n x n matrices."""
    data = read("sites")
    X = pd.get_dummies(data.env).to_numpy(float)
    of_level = pd.get_dummies(data.gen).to_numpy(float)
    G, L = square(results, "g").to_numpy(), wide(results, "loadings", "term", "loading")
    residual = results.table("variance").query("group == 'Residual'").estimate.to_numpy()
    S = np.linalg.inv(X @ G @ X.T * (of_level @ of_level.T) + np.diag(X @ residual))
    Phi = np.linalg.inv(X.T @ S @ X)
    beta = Phi @ X.T @ S @ data.y.to_numpy()
    Za = of_level.T @ (X * (S @ (data.y.to_numpy() - X @ beta))[:, None])
    assert_allclose(wide(results, "scores", "level", "score"), Za @ L, atol=1e-8)

    predicted = beta + Za @ G
    at_sites = results.table("site_predictions").pivot(index="level", columns="site", values="estimate")
    assert_allclose(at_sites, predicted, atol=1e-8)
    ranking = results.table("ranking")
    assert list(ranking["rank"]) == list(range(1, 51))
    assert ranking.estimate.is_monotonic_decreasing
    ranking = ranking.sort_values("level")
    assert_allclose(ranking.estimate, predicted.mean(axis=1), atol=1e-8)
    assert_allclose(ranking.stability, (predicted - predicted.mean(axis=0)).std(axis=1, ddof=1), atol=1e-8)
    assert list(ranking.worst_rank) == list(at_sites.rank(ascending=False).max(axis=1))
    mean = np.full(5, 0.2)
    g = of_level * (X @ G @ mean)[:, None]
    unexplained = mean[:, None] - X.T @ S @ g
    variances = mean @ G @ mean - np.diag(g.T @ S @ g) + np.diag(unexplained.T @ Phi @ unexplained)
    assert_allclose(ranking.std_error, np.sqrt(variances), rtol=1e-7)


def test_rr_beside_diag_is_the_same_g(results):
    formula = "y ~ env + rr(0 + env | gen, d = 2) + diag(0 + env | gen)"
    other = run("sites", formula, ASKED, residual={"by": "env"})
    assert_allclose(square(other, "g"), square(results, "g"), atol=1e-4)
    assert_allclose(other.table("loadings").explained, results.table("loadings").explained, atol=1e-4)


def test_the_usual_matrices_have_no_g():
    found = run("sleepstudy", "Reaction ~ Days + (Days | Subject)", {"matrices": True})
    assert not {"g", "g_correlation"} & set(found.table("matrices").matrix)


def test_g_of_correlated_slopes_is_lme4s():
    found = run("sleepstudy", "Reaction ~ Days + (Days | Subject)", {"matrices": ["g"]})
    assert_allclose(square(found, "g"), [[612.10, 9.604], [9.604, 35.07]], rtol=1e-3)


def test_a_term_without_loadings_is_refused():
    with pytest.raises(lmmcli.LmmError, match="No term of gen has loadings"):
        run(DATA / "sites.csv", "y ~ env + (1 | gen)", {"loadings": {"group": "gen"}})


def test_a_group_gives_what_a_filter_gives():
    data = read("sites").assign(half=lambda d: np.where(d.gen < "G26", "a", "b"))
    formula, asked = "y ~ env + fa(0 + env | gen, d = 1)", {"loadings": {"group": "gen"}}
    grouped = run(data, formula, asked, by="half").table("ranking").query("by_half == 'a'")
    alone = run(data, formula, asked, filter='half == "a"').table("ranking")
    assert list(grouped.level) == list(alone.level)
    assert_allclose(grouped.estimate, alone.estimate)


def test_the_biplot_and_the_heat_map_show_the_tables():
    spec = {"formula": FA, "analyses": {"loadings": {"group": "gen"}}}
    results, plots = drawn(spec | {"output": {"plots": {"which": ["biplot", "g_correlation"]}}}, read("sites"))
    _, scores = plots["biplot"].panels[0].series
    assert_allclose(np.transpose([scores.x, scores.y]), wide(results, "scores", "level", "score"))
    assert len(plots["g_correlation"].panels[0].marks) == 25


def test_the_heat_map_of_g_takes_the_place_of_its_table(cli):
    plots = "output.plots={which: [g_correlation]}"
    spec = "run", ROOT / "specs" / "environments.yaml", "--set", plots, "--set", "analyses.compare=false"
    page = cli(*spec, "--format", "html").out
    assert len(re.findall(r"(Table|Figure) \d+\. Correlations between the effects", page)) == page.count("<img") == 1
