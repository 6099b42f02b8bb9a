"""Sandwich standard errors, and df by terms. from_r/sandwich.R says which R package gave each answer."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli
from lmmcli.models.kinds import fit_candidate

from helpers import ROOT, codes, fitted, prepared, read, run, trial

ANSWERS = json.loads((ROOT / "tests" / "from_r" / "sandwich.json").read_text())
DATA = pd.read_csv(ROOT / "tests" / "from_r" / "unbalanced.csv")
AR1 = {"structure": "ar1", "subject": "id", "time": "visit"}
KINDS = {"empirical": 0, "cr2": -0.5, "cr3": -1}
MMRM = 3e-4  # mmrm's optimizer stops earlier than ours


@pytest.mark.parametrize("kind", KINDS)
def test_every_table_agrees_with_mmrm(kind):
    data = DATA.assign(w=1 + DATA.x.abs())
    analyses = {"differences": {"term": "visit"}}
    results = run(data, "y ~ arm + visit + x", analyses, residual=AR1, weights="w", standard_errors=kind)
    tables = {name: results.table(name) for name in ("coefficients", "differences")}
    tables["visit"] = results.table("anova").query("term == 'visit'")
    for name, answer in ANSWERS[kind].items():
        for column, values in answer.items():
            assert_allclose(tables[name][column], values, rtol=MMRM, err_msg=f"{name} {column}")
    assert results.table("fit").loc[0, ["standard_errors", "cluster", "n_clusters"]].tolist() == [kind, "id", 13]


@pytest.mark.parametrize("kind", KINDS)
def test_without_groups_each_row_is_a_cluster(kind):
    table = run(DATA, "y ~ arm + x", standard_errors=kind).table("coefficients")
    assert_allclose(table.std_error, ANSWERS["rows"][kind], rtol=1e-6)


def test_clusters_that_the_model_does_not_have():
    table = run(DATA, "y ~ visit + x", standard_errors="cr2", cluster="site").table("coefficients")
    assert_allclose(table.std_error, ANSWERS["sites"], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_nested_random_terms_agree_with_bell_and_mccaffreys_dense_formulas(kind):
    data = trial(3, subjects=24)
    model = fitted(data, "y ~ arm + x + (1 | site) + (x | id)", standard_errors=kind, weights="w")
    w = np.sqrt(data.w / data.w.mean()).to_numpy()
    V = model.model.V_blocks(model.fit.theta, np.arange(len(data))[:, None])[:, :, 0]
    values, vectors = np.linalg.eigh(V)
    whiten = vectors / np.sqrt(values) @ vectors.T * w
    X = whiten @ np.column_stack([np.ones(len(data)), data.arm == "B", data.x])
    rest = np.eye(len(X)) - X @ np.linalg.pinv(X)
    g = []  # for each cluster, (rows, coefficients)
    for rows in data.groupby("site").indices.values():
        values, vectors = np.linalg.eigh(rest[np.ix_(rows, rows)])
        g.append(rest[:, rows] @ (vectors * values ** KINDS[kind] @ vectors.T) @ np.linalg.pinv(X).T[rows])
    G = np.einsum("inp,jnp->pij", g, g)
    found = model.tester.estimates(model.design.coefficients)
    assert_allclose(found.std_error, np.linalg.norm(whiten @ data.y @ np.array(g), axis=0), rtol=1e-7)
    assert_allclose(found.df, np.trace(G, axis1=1, axis2=2) ** 2 / (G**2).sum(axis=(1, 2)), rtol=1e-7)


def test_cr2_holds_its_level_under_a_wrong_covariance():
    """The subjects' slopes vary, which a model with random intercepts denies."""
    rng = np.random.default_rng(1)
    data = trial(1, subjects=16, times=6)
    designs, candidate, _ = prepared(data, "y ~ time + (1 | id)", standard_errors="cr2")
    runs = 400
    rejected = np.zeros(2)
    for _ in range(runs):
        intercepts, slopes = rng.normal(size=(2, 16))[:, data.id]
        y = intercepts + 0.5 * slopes * data.time.to_numpy() + rng.normal(size=len(data))
        model = fit_candidate(designs, candidate, y, True, None)
        testers = model.tester, lmmcli.inference.tests.Tester(model.fit, "satterthwaite")
        rejected += [tester.f_test(model.design.coefficients[1:]).p < 0.05 for tester in testers]
    by_sandwich, by_model = rejected / runs
    assert abs(by_sandwich - 0.05) < 2.5 * np.sqrt(0.05 * 0.95 / runs)
    assert by_model > 0.15


def test_step_keeps_the_clusters_of_a_term_that_it_removes():
    data = read("dyestuff2")
    results = run(data, "Yield ~ 1 + (1 | Batch)", {"step": True}, standard_errors="cr2")
    assert not results.table("step_random").kept[0]
    means = data.groupby("Batch").Yield.mean()
    assert_allclose(results.table("coefficients").loc[0, ["std_error", "df"]].tolist(), [means.sem(), 5])


def test_what_the_clusters_cannot_support_has_no_test():
    assert np.isnan(run(DATA, "y ~ visit * x", standard_errors="empirical", cluster="site").table("anova").p[0])
    unreplicated = run(DATA, "y ~ site + x", standard_errors="cr2", cluster="site")
    assert unreplicated.table("anova").p.isna().tolist() == [True, False]
    assert unreplicated.table("coefficients").std_error.isna().tolist() == [True, True, True, False]
    assert "lone_cluster" in codes(unreplicated)


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("y ~ x + (1 | id)", {"ddf": "kenward-roger"}, "cannot go with a sandwich"),
        ("y ~ x + (1 | id) + (1 | visit)", {}, "'id' cross the clusters of 'visit'"),
        ("y ~ x + (1 | site)", {"residual": AR1}, r"Write `cluster: \[site\]`"),
        ("y ~ x + (1 | id)", {"cluster": "site", "filter": "site == 't0'"}, "makes only one"),
        ("y ~ x + (1 | id)", {"cluster": "sight"}, "Did you mean 'site'"),
        ("y ~ x + (1 | id) + (1 | visit)", {"standard_errors": "model", "ddf": "between-within"}, "are crossed"),
    ],
)
def test_refusals(formula, keys, message):
    with pytest.raises(lmmcli.LmmError, match=message):
        run(DATA, formula, **{"standard_errors": "cr2"} | keys)


def test_keys_without_effect_are_named():
    assert "option_ignored" in codes(run(DATA, "y ~ x + (1 | id)", cluster="site"))
    assert "option_ignored" in codes(run(DATA, "y ~ x + (1 | id)", {"confint": True}, standard_errors="cr2"))


@pytest.mark.parametrize("coding", ["treatment", "sum"])
@pytest.mark.parametrize(("random", "keys"), [("", {"residual": AR1}), (" + (1 | id)", {})])
def test_between_within_agrees_with_mmrm(random, keys, coding):
    results = run(DATA, f"y ~ arm * visit + x{random}", ddf="between-within", coding=coding, **keys)
    assert results.table("coefficients").df.tolist() == [10, *ANSWERS["between-within"]]


def test_between_within_has_nlmes_strata():
    results = run(DATA, "y ~ centre + arm + x + visit + arm:visit + (1 | site/id)", ddf="between-within")
    assert results.table("anova").den_df.tolist() == ANSWERS["nested"]


@pytest.mark.parametrize("ddf", ["between-within", "containment"])
def test_a_terms_tests_means_and_differences_take_its_df(ddf):
    """13 subjects in 3 arms leave 10 df, and 42 rows leave 19 within them."""
    contrasts = [
        {"name": "between", "term": "arm:visit", "levels": {"B:v2": 1, "A:v1": -1}},
        {"name": "within", "term": "visit", "levels": {"v2": 1, "v1": -1}},
    ]
    analyses = {
        "anova": {"type": [1, 3]},
        "lsmeans": True,
        "differences": {"term": "arm:visit"},
        "contrasts": contrasts,
    }
    results = run(DATA, "y ~ visit * arm + x + (1 | id)", analyses, ddf=ddf)
    expected = {"arm": 10, "visit": 19, "x": 19, "visit:arm": 19, "arm:visit": 19}
    for name, column in ("anova", "den_df"), ("lsmeans", "df"), ("differences", "df"), ("slices", "den_df"):
        table = results.table(name)
        assert table[column].tolist() == table.term.map(expected).tolist(), name
    assert results.table("contrasts").den_df.tolist() == [10, 19]


@pytest.mark.parametrize("random", ["(1 | block) + (1 | block:harvest)", "(1 | block:harvest) + (1 | block)"])
def test_containment_gives_the_strata_of_a_split_plot(random):
    """3 blocks, 2 harvests and 5 sowings leave 2 and 16 df. Each lost plot costs one of the latter."""
    results = run(read("beets").drop([3, 17]), f"sugpct ~ harvest * sow + {random}", ddf="containment")
    assert results.table("anova").den_df.tolist() == [2, 14, 14]


def test_containment_tests_a_slope_against_the_subjects_slopes():
    """27 children of 2 sexes leave 25 df for their intercepts, and as many for their slopes."""
    results = run(read("orthodont").drop([0, 9]), "distance ~ Sex * age + (age | Subject)", ddf="containment")
    assert results.table("coefficients").df.tolist() == [25, 25, 25, 25]
    plain = run(DATA, "y ~ arm + x", residual=AR1, ddf="containment")
    assert set(plain.table("coefficients").df) == {len(DATA) - 4}


def test_each_response_and_group_has_its_own_clusters():
    data = trial(2, subjects=20)
    data["z"] = data.y.mask(data.id < 4)
    keys = {"standard_errors": "cr2", "ddf": "between-within"}
    results = run(data, "~ x + (1 | id)", responses=["y", "z"], by="arm", **keys)
    assert results.table("fit").n_clusters.tolist() == [10, 10, 8, 8]
    alone = run(data.query("arm == 'B' and id >= 4"), "y ~ x + (1 | id)", **keys).table("coefficients")
    assert_allclose(results.table("coefficients")[["std_error", "df"]][-2:], alone[["std_error", "df"]], rtol=1e-6)


def test_relatives_must_share_a_cluster(tmp_path):
    data = trial(2, subjects=24)
    same_site = np.equal.outer(np.arange(24) // 3, np.arange(24) // 3)
    pd.DataFrame((same_site + np.eye(24)) / 2).to_csv(tmp_path / "K.csv", index_label="id")
    keys = {"relationships": {"K": {"matrix": str(tmp_path / "K.csv")}}, "standard_errors": "cr2"}
    formula = "y ~ x + (1 | gr(id, cov = K))"
    assert run(data, formula, cluster="site", **keys).table("coefficients").df.between(1, 7).all()
    with pytest.raises(lmmcli.LmmError, match="relates rows of different ones"):
        run(data, formula, **keys)


def test_a_model_without_fixed_effects_has_nothing_to_test():
    assert run(DATA, "y ~ 0 + (1 | id)", standard_errors="cr2", ddf="containment").table("status").status[0] == "ok"


def test_containment_counts_the_ranks_of_crossed_terms():
    data = trial(1, subjects=30)
    X = np.column_stack([pd.get_dummies(data.arm), pd.get_dummies(data.f), data.x]).astype(float)
    raters, subjects = (pd.get_dummies(data[name]).to_numpy(float) for name in ("rater", "id"))
    parts = [X, raters, subjects, subjects * data.x.to_numpy()[:, None]]
    ranks = [np.linalg.matrix_rank(np.hstack(parts[:count])) for count in (2, 3, 4)]
    anova = run(data, "y ~ arm + f + x + (x | id) + (1 | rater)", ddf="containment").table("anova")
    assert anova.den_df.tolist() == [ranks[1] - ranks[0], len(data) - ranks[2], ranks[2] - ranks[1]]


def test_a_joint_test_that_includes_a_lone_cluster_is_left_empty():
    """Arm C has one subject, whose residuals are zero. The sandwich is regular, but blind to that arm's variance."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(21), 3), "y": rng.normal(size=63)})
    data["arm"] = np.where(data.id == 20, "C", np.where(data.id % 2, "A", "B"))
    results = run(data, "y ~ arm", standard_errors="cr2", cluster="id")
    assert list(results.table("coefficients").p.isna()) == [False, False, True]
    assert np.isnan(results.table("anova").p[0])


def test_containment_takes_the_least_of_the_terms_that_contain_a_fixed_one():
    """Two arms have 6 sites with 4 subjects each: the sites add 6 - 2 to the rank, and the subjects 24 - 6."""
    subject = np.repeat(np.arange(24), 2)
    data = pd.DataFrame(
        {"id": subject, "site": subject // 4, "arm": subject // 12, "y": np.sin(subject + np.arange(48))}
    )
    table = run(data, "y ~ factor(arm) + (1 | site) + (1 | id)", ddf="containment").table("anova")
    assert table.den_df[0] == 4
