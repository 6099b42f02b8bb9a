"""Predictions, means of random levels and heritability, against emmeans and Henderson's dense equations."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import lmmcli
from lmmcli.batch.job import PlotRequest
from lmmcli.batch.run import run_study
from lmmcli.parallel.workers import Workers
from lmmcli.spec.load import Source
from lmmcli.study.study import Study

from helpers import DATA, ROOT, codes, read, run, trial

FROM_R = ROOT / "tests" / "from_r"
VARIETIES = "yield ~ rep + (1 | gen) + (1 | rep:block)"


@pytest.fixture
def saved(tmp_path):
    def save(rows, name="new.csv"):
        rows.to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return save


def indicators(values, levels):
    return (np.asarray(values)[:, None] == np.asarray(levels)).astype(float)


def henderson(X, Z, G, R, y):
    """The solution of the mixed model equations, and the covariance of its errors."""
    W = np.hstack([X, Z])
    C = np.linalg.inv(W.T @ np.linalg.solve(R, W) + linalg.block_diag(np.zeros((X.shape[1],) * 2), np.linalg.inv(G)))
    return C @ W.T @ np.linalg.solve(R, y), C


def test_a_grid_keeps_the_bases_of_the_fit_as_emmeans_does():
    data = pd.read_csv(FROM_R / "unbalanced.csv")
    request = {"predict": {"at": {"x": [-1, 2], "week": [0.5, 3]}}}
    table = run(data, "y ~ arm * poly(week, 2) + ns(x, df = 3) + (1 | id)", request).table("predictions")
    for column, values in json.loads((FROM_R / "questions.json").read_text())["predictions"].items():
        assert_allclose(table[column], values, rtol=2e-5)
    assert table["at"][1] == "arm=B, week=0.5, x=-1"
    assert (table.note.notna() == ~table.cell_x.between(data.x.min(), data.x.max())).all()
    assert table.note[11].startswith("extrapolation: x is outside")


@pytest.mark.parametrize("crossed", [False, True])
def test_random_slopes_and_new_groups_under_weights_and_a_pattern(crossed, saved):
    data = trial(3, 24)
    new = pd.DataFrame({"x": [0.0, 2, 1, -1], "id": [3, 3, 99, 7], "rater": [1, 9, 2, 0], "w": [1, 2, 0.5, 1]})
    formula = "y ~ x + (x | id) + (1 | rater)" if crossed else "y ~ x + (x | id)"
    requests = [{"name": "with", "data": saved(new), "random": True}, {"name": "without", "data": saved(new)}]
    residual = {"structure": "ar-time", "subject": "id", "time": "time"}
    results = run(data, formula, {"predict": requests}, weights="w", residual=residual)
    a, b, ab, *rater, sigma2, rho = results.table("variance").estimate
    ids, raters = [*range(24), 99], [*range(5), 9]

    def columns(rows):
        by_id = indicators(rows.id, ids)
        Z = [by_id, by_id * rows.x.to_numpy()[:, None], *(indicators(rows.rater, raters) for _ in rater)]
        return np.column_stack([np.ones(len(rows)), rows.x]), np.hstack(Z)

    G = linalg.block_diag(np.kron([[a, ab], [ab, b]], np.eye(25)), *(variance * np.eye(6) for variance in rater))
    lags = np.abs(np.subtract.outer(*[data.time.to_numpy()] * 2))
    R = sigma2 * rho**lags * indicators(data.id, data.id) / np.sqrt(np.outer(data.w, data.w))
    solution, C = henderson(*columns(data), G, R, data.y)
    X, Z = columns(new)
    for name, M, added in (("with", np.hstack([X, Z]), 0), ("without", np.hstack([X, 0 * Z]), np.diag(Z @ G @ Z.T))):
        table = results.table("predictions").groupby("name").get_group(name)
        assert_allclose(table.estimate, M @ solution, rtol=1e-6)
        assert_allclose(table.std_error**2, np.diag(M @ C @ M.T), rtol=1e-6)
        half_width = stats.t.isf(0.025, table.df) * np.sqrt(np.diag(M @ C @ M.T) + added + sigma2 / new.w)
        assert_allclose(table.prediction_upper - table.estimate, half_width, rtol=1e-6)
    assert "new group" in results.table("predictions").note[2]


def test_the_rows_of_the_data_get_their_fitted_values(saved):
    data = trial(2, 20)
    formula = "y ~ scale(x) + f + I(x > 1) + offset(w) + (1 | gr(id, by = arm)) + (0 + x | rater)"
    results = run(data, formula, {"predict": {"data": saved(data[::-1]), "random": True}, "residuals": True})
    assert_allclose(results.table("predictions").estimate[::-1], results.table("residuals").fitted)


@pytest.mark.parametrize(
    "residual",
    [
        {"by": "arm"},
        {"structure": "unstructured", "subject": "id", "time": "time"},
        {"variance": {"power": "w"}},
        {"variance": {"exponential": "w"}, "by": "arm"},
        {
            "variance": {"power": "w"},
            "subject": "id",
            "time": "time",
            "sum": [{"structure": "ar1"}, {"structure": "cs"}],
        },
    ],
)
def test_a_new_value_has_the_residual_variance_of_its_row(residual, saved):
    """Pearson residuals show the variance of each fitted row."""
    data = trial(2, 30)
    requests = [{"name": "all", "data": saved(data)}, {"name": "bare", "data": saved(data[["x"]], "bare.csv")}]
    results = run(data, "y ~ x", {"predict": requests, "residuals": True}, residual=residual)
    table, rows = results.table("predictions").query("name == 'all'"), results.table("residuals")
    variances = ((table.prediction_upper - table.estimate) / stats.t.isf(0.025, table.df)) ** 2 - table.std_error**2
    assert_allclose(variances, (rows.conditional / rows.pearson) ** 2, rtol=1e-6)
    bare = results.table("predictions").query("name == 'bare'")
    assert bare.prediction_lower.isna().all() and bare.note.str.contains("no prediction limits").all()


@pytest.mark.parametrize("form", ["power", "exponential"])
def test_a_variance_that_follows_the_fit_is_taken_at_the_prediction(form, saved):
    data = read("bodyweight")
    analyses = {"predict": {"data": saved(data), "random": True}, "residuals": True}
    results = run(data, "weight ~ Time + (Time | Rat)", analyses, residual={"variance": {form: "fitted"}})
    table, rows = results.table("predictions"), results.table("residuals")
    variances = ((table.prediction_upper - table.estimate) / stats.t.isf(0.025, table.df)) ** 2 - table.std_error**2
    assert_allclose(variances, (rows.conditional / rows.pearson) ** 2, rtol=1e-5)


def test_rows_that_cannot_be_predicted_say_why(saved):
    data = trial(2, 30).query("not (arm == 'A' and f == 'r')")
    new = pd.DataFrame({"arm": list("BABB"), "f": ["p", "r", None, "q"], "w": [1, 1, 1, -1]})
    table = run(data, "y ~ arm * f + log(w)", {"predict": {"data": saved(new)}}).table("predictions")
    assert table.estimate.isna().tolist() == [False, True, True, True]
    assert [note.split()[1] for note in table.note[1:]] == ["estimable:", "value", "transform"]
    with pytest.raises(lmmcli.LmmError, match=r"'f' is 'z' on line 3 of new.csv \(row 2\)"):
        run(data, "y ~ f", {"predict": {"data": saved(pd.DataFrame({"f": ["p", "z"]}))}})
    with pytest.raises(lmmcli.LmmError, match="has no column 'w'"):
        run(data, "y ~ f + w", {"predict": {"data": saved(new[["f"]])}})


def test_each_by_group_predicts_its_own_rows_and_the_file_enters_the_provenance(saved, cli):
    data = trial(2, 30)
    path = saved(pd.DataFrame({"arm": list("BAB"), "x": [0, 1, 2]}))
    spec = {"data": saved(data, "d.csv"), "formula": "y ~ x", "by": "arm", "analyses": {"predict": {"data": path}}}
    Path("spec.yaml").write_text(json.dumps(spec))
    document = json.loads(cli("run", "spec.yaml", "--format", "json").out)
    assert document["provenance"]["files_sha256"] == {path: hashlib.sha256(Path(path).read_bytes()).hexdigest()}
    one, other = (result["tables"]["predictions"] for result in document["results"])
    line = stats.linregress(data.query("arm == 'B'").x, data.query("arm == 'B'").y)
    assert [row["row"] for row in one + other] == [2, 1, 3]
    assert_allclose([row["estimate"] for row in other], [line.intercept, line.intercept + 2 * line.slope])


def test_a_grid_keeps_subjects_in_their_arms_and_is_transformed_back():
    data = trial(2, 10).assign(y=lambda d: d.y + 20)
    table = run(data, "log(y) ~ arm + (1 | id)", {"predict": {"random": True, "back_transform": True}}).table(
        "predictions"
    )
    assert sorted(zip(table.cell_id.astype(int), table.cell_arm)) == sorted(set(zip(data.id, data.arm)))
    assert_allclose(table.back_prediction_lower, np.exp(table.prediction_lower))


def test_johns_alpha_design_gives_the_published_heritability_and_sed():
    """ASReml's figures, as the R package agridat prints them."""
    row = run("john_alpha", VARIETIES, {"heritability": {"group": "gen"}}).table("heritability").iloc[0]
    assert (round(row.estimate, 3), round(row.mean_variance_of_difference, 5)) == (0.809, 0.05455)
    fixed = run("john_alpha", "yield ~ gen + rep + (1 | rep:block)", {"lsmeans": {"terms": "gen", "sed": True}})
    assert_allclose(fixed.table("sed").average ** 2, 0.07010875, rtol=1e-5)


@pytest.mark.parametrize("related", [False, True])
def test_means_of_random_varieties_and_their_differences(related, saved):
    data = read("john_alpha").drop([3, 10, 11, 40]).assign(kind=lambda d: np.where(d.gen < "G10", "old", "young"))
    names = sorted(set(data.gen))
    K = 0.4 ** np.abs(np.subtract.outer(range(24), range(24))) if related else np.eye(24)
    keys = {"relationships": {"K": {"matrix": saved(pd.DataFrame(K, names, names).reset_index())}}} if related else {}
    formula = f"yield ~ rep + kind + (1 | {'gr(gen, cov = K)' if related else 'gen'}) + (1 | rep:block)"
    analyses = {
        "lsmeans": {"terms": "gen", "sed": True, "letters": True},
        "differences": {"term": "gen", "control": "G01", "adjust": "none"},
        "heritability": {"group": "gen"},
    }
    results = run(data, formula, analyses, **keys)
    variance = results.table("variance").set_index("group").estimate
    blocks = data.rep + data.block
    X = np.column_stack([indicators(data.rep, ["R1", "R2", "R3"]), data.kind == "young"])
    Z = np.hstack([indicators(data.gen, names), indicators(blocks, sorted(set(blocks)))])
    G = linalg.block_diag(variance["gen"] * K, variance["rep:block"] * np.eye(18))
    solution, C = henderson(X, Z, G, variance["Residual"] * np.eye(len(data)), data["yield"])
    M = np.column_stack([np.full((24, 3), 1 / 3), np.array(names) >= "G10", np.eye(24), np.zeros((24, 18))])
    assert_allclose(results.table("lsmeans").estimate, M @ solution)
    assert_allclose(results.table("lsmeans").std_error ** 2, np.diag(M @ C @ M.T))
    assert_allclose(results.table("differences").std_error ** 2, np.diag((M[1:] - M[0]) @ C @ (M[1:] - M[0]).T))
    first, second = np.triu_indices(24, 1)
    pairs = M[first] - M[second]
    assert_allclose(results.table("sed").average ** 2, np.diag(pairs @ C @ pairs.T).mean())
    pairs[:, :4] = 0
    expected = 1 - np.diag(pairs @ C @ pairs.T).mean() / np.diag(pairs[:, 4:] @ G @ pairs[:, 4:].T).mean()
    assert_allclose(results.table("heritability").estimate, expected)


def test_the_slope_of_each_subject_is_its_coefficient():
    analyses = {"lsmeans": {"terms": "Subject", "slope": "Days"}, "random_effects": True}
    results = run("sleepstudy", "Reaction ~ Days + (Days | Subject)", analyses, ddf="kenward-roger")
    assert_allclose(results.table("lsmeans").estimate, results.table("random_effects").coefficient[18:])


def test_a_grouping_that_step_removed_has_no_means():
    analyses = {"step": True, "lsmeans": {"terms": "Batch"}, "heritability": {"group": "Batch"}}
    results = run("dyestuff2", "Yield ~ (1 | Batch)", analyses | {"predict": {"random": True}})
    assert results.table("lsmeans").empty and results.table("heritability").empty
    assert_allclose(results.table("predictions").estimate, read("dyestuff2").Yield.mean())
    assert "term_dropped" in codes(results)


@pytest.mark.parametrize(
    ("analyses", "words"),
    [
        ({"heritability": {"group": "rep"}}, "No random term has the grouping 'rep'"),
        ({"lsmeans": {"terms": "block"}}, "depend on rep too"),
        ({"contrasts": {"name": "c", "term": "gen", "levels": {"G01": 1}}}, "use `differences`"),
        ({"predict": {"at": {"gen": "G01"}}}, "do not depend on 'gen'"),
        ({"predict": {"at": {"rep": "R1"}, "data": "new.csv"}}, "not both"),
        ({"predict": [{}, {}]}, "needs a `name`"),
    ],
)
def test_what_has_no_meaning_is_refused(analyses, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        run("john_alpha", VARIETIES, analyses)


def test_prediction_errors_have_no_sandwich():
    with pytest.raises(lmmcli.LmmError, match="no sandwich"):
        run(trial(1), "y ~ x + (1 | id)", {"predict": {"random": True}}, standard_errors="cr2")


def test_curves_show_each_groups_means_over_its_data():
    analyses = {"lsmeans": {"terms": "Sex", "at": {"age": {"from": 8, "to": 14, "points": 41}}}}
    spec = Source({"formula": "distance ~ Sex * poly(age, 2) + (1 | Subject)", "analyses": analyses}).spec
    data = pd.read_csv(DATA / "orthodont.csv")
    results = run_study(Study(spec, Path(), data), Workers(), PlotRequest(["curves"], 1))
    ((panel,),) = [plot.panels for plot in results.results[0].plots]
    band, observed, line = panel.series[:3]
    means = results.table("lsmeans").query("level == 'Female'")
    assert line.label == "Sex=Female"
    assert_allclose([line.x, line.y, band.lower], means[["cell_age", "estimate", "lower"]].T)
    assert_allclose(observed.y, data.query("Sex == 'Female'").distance)


def test_a_line_through_the_origin_is_exact_there():
    results = run(trial(1), "y ~ 0 + x", {"predict": {"at": {"x": 0}}})
    row = results.table("predictions").iloc[0]
    expected = stats.t.isf(0.025, len(trial(1)) - 1) * results.table("variance").sd[0]
    assert_allclose([row.upper, row.prediction_upper], [0, expected])


def test_related_levels_without_data_are_predicted_beside_other_terms(saved, monkeypatch):
    monkeypatch.setattr("lmmcli.arrays._CHUNK", 100)
    monkeypatch.setattr("lmmcli.arrays._ROWS_OF_WIDE_PIECE", 2)
    data = trial(3, 24)
    K = 0.5 ** np.abs(np.subtract.outer(range(7), range(7)))
    keys = {"relationships": {"K": {"matrix": saved(pd.DataFrame(K).reset_index(), "K.csv")}}}
    new = pd.DataFrame({"id": [0, 1, 2, 3, 4, 5, 6, 7], "rater": [6, 5, 4, 3, 2, 1, 0, 6]})
    request = {"predict": {"data": saved(new), "random": True}}
    results = run(data, "y ~ (1 | id) + (1 | gr(rater, cov = K))", request, **keys)
    of_id, of_rater, residual = results.table("variance").estimate

    def columns(rows):
        return np.ones((len(rows), 1)), np.hstack([indicators(rows.id, range(24)), indicators(rows.rater, range(7))])

    G = linalg.block_diag(of_id * np.eye(24), of_rater * K)
    solution, C = henderson(*columns(data), G, residual * np.eye(len(data)), data.y)
    M = np.hstack(columns(new))
    assert_allclose(results.table("predictions").estimate, M @ solution)
    assert_allclose(results.table("predictions").std_error ** 2, np.diag(M @ C @ M.T))
