"""Functions of variances, their shares in the summary, and the mixed assessor model."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli

from helpers import DATA, ROOT, codes, read, run, trial
from oracle import Dense

ANSWERS = json.loads((ROOT / "tests" / "from_r" / "scaling.json").read_text())
PANEL = (
    "TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture) + (1 | Assessor:TVset:Picture)"
)
SCALING = {"scaling": {"assessor": "Assessor"}}


def derived(data, formula, expressions, analyses=None, **keys):
    return run(data, formula, {"derived": expressions, **(analyses or {})}, **keys).table("derived").set_index("name")


def test_a_sum_of_variances_has_satterthwaites_limits_from_the_mean_squares():
    data = read("ergostool")
    between = 4 * data.groupby("Subject").effort.mean().var()
    within = data.groupby("Subject").effort.var().mean()
    parts = np.array([between / 4, within / 4])  # var(Subject) + var(Residual) / 2
    df = parts.sum() ** 2 / (parts**2 / [8, 27]).sum()
    row = derived(data, "effort ~ (1 | Subject)", {"two": "var(subject) + 0.25 * (var(Residual) * 2)"}).loc["two"]
    limits = np.sqrt(df * parts.sum() / stats.chi2.ppf([0.975, 0.025], df))
    expected = [parts.sum(), df, *limits, np.sqrt(parts.sum()) / data.effort.mean()]
    assert_allclose(row[["estimate", "df", "sd_lower", "sd_upper", "cv"]].tolist(), expected, rtol=1e-6)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_the_delta_method_on_the_dense_information(ddf):
    data = trial(4, subjects=30)
    expressions = {
        "correlation": "cov(id, x, (Intercept)) / sqrt(var(id) * var(id, x))",
        "at_two": "var(id, 1) + 4 * cov(id, Intercept, x) + 4 * var(id, x) + var(Residual)",
    }
    results = run(data, "y ~ x + (x | id)", {"derived": expressions}, weights="w", ddf=ddf)
    theta = a, b, c, e = results.table("variance").estimate.to_numpy()
    X = np.column_stack([np.ones(len(data)), data.x])
    dense = Dense(data, X, data.y, [(X, data.id.to_numpy(), False)], weights=data.w).at(theta).derive()
    r = c / np.sqrt(a * b)
    gradients = np.array([[-r / (2 * a), -r / (2 * b), r / c, 0], [1, 4, 4, 1]])
    errors = np.sqrt(np.diag(gradients @ (2 * np.linalg.inv(dense.hessian)) @ gradients.T))
    table = results.table("derived")
    assert_allclose(table.estimate, [r, a + 4 * c + 4 * b + e])
    assert_allclose(table.std_error, errors, rtol=1e-5)
    assert_allclose(table.upper, table.estimate + stats.norm.ppf(0.975) * errors, rtol=1e-5)
    assert table.df.isna().all()


@pytest.mark.parametrize("log", ["log", "log10"])
def test_the_cv_of_a_stratum_of_a_log_response(log):
    data = trial(2).assign(y=lambda data: np.exp(data.y / 10))
    row = derived(data, f"{log}(y) ~ arm", {"b": "var(Residual, B)"}, residual={"by": "arm"}).loc["b"]
    logs = np.log(data.y[data.arm == "B"])
    assert_allclose([row.cv, row.df], [np.sqrt(np.expm1(logs.var())), len(logs) - 1], rtol=1e-6)


def test_entries_of_an_unstructured_residual():
    """Without gaps, and with a mean for each time, they are the sample's."""
    data = read("orthodont")
    pattern = {"structure": "unstructured", "subject": "Subject", "time": "age"}
    change = {"change": "var(Residual, 8) + var(Residual, 14) - 2 * cov(Residual, 14, 8)"}
    wide = data.pivot(index="Subject", columns="age", values="distance")
    row = derived(data, "distance ~ factor(age)", change, residual=pattern).loc["change"]
    variance = (wide[14] - wide[8]).var()
    assert_allclose([row.estimate, row.std_error], [variance, variance * np.sqrt(2 / 26)], rtol=1e-6)


def test_a_variance_that_step_removes_is_zero():
    data = read("dyestuff2")
    results = run(data, "Yield ~ (1 | Batch)", {"step": True, "derived": {"total": "var(Batch) + var(Residual)"}})
    assert_allclose(results.table("derived").loc[0, ["estimate", "df"]].tolist(), [data.Yield.var(), 29])
    assert "term_dropped" in codes(results)


def test_only_what_the_data_determine_has_a_value():
    data = read("ergostool")
    expressions = {"total": "var(Subject) + var(Residual)", "part": "var(Subject)"}
    table = derived(
        data, "effort ~ Type + (1 | Subject)", expressions, residual={"structure": "cs", "subject": "Subject"}
    )
    assert_allclose(table.estimate, [data.groupby("Type").effort.var().mean(), np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("var(day)", r"no var\(day\). It has var\(id, \(Intercept\), A\)"),
        ("var(id)", "may be any of"),
        ("id / 2", r"write var\(id\)"),
        ("var(id, A", "never closed"),
        ("2", "made of var"),
        ("scale(var(Residual))", "does not apply"),
    ],
)
def test_faulty_expressions(expression, message):
    with pytest.raises(lmmcli.LmmError, match=message):
        derived(trial(1), "y ~ x + (1 | gr(id, by = arm))", {"bad": expression})


def test_the_summary_has_the_shares(cli, tmp_path):
    spec = tmp_path / "spec.yaml"
    spec.write_text(f"data: {DATA / 'tvbo.csv'}\nformula: ~ TVset + (1 | Assessor)\nresponses: [Noise, Depth]")
    results = run("tvbo", "~ TVset + (1 | Assessor)", {"ranova": True}, responses=["Noise", "Depth"])
    icc = results.table("fit").icc
    assert_allclose(results.table("summary").query("kind == 'random'").share, icc)
    assert ["Depth", f"{icc[1]:.1%}", f"{1 - icc[1]:.1%}"] in [
        line.split() for line in cli("run", spec).out.splitlines()
    ]


def test_the_mixed_assessor_model_gives_sensmixeds_f_values():
    table = run("tvbo", f"Coloursaturation ~ {PANEL}", SCALING, factors="Picture").table("scaling")
    assert table.term.tolist() == ["TVset", "Picture", "TVset:Picture", "scaling"]
    assert table.f.round(2).tolist() == [20.96, 4.18, 2.57, 2.69]


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_an_unbalanced_panel_agrees_with_lmertest(ddf):
    """from_r/scaling.R gave the answers."""
    data = read("tvbo").query("index % 7 != 0")
    formula = "~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset)"
    results = run(data, formula, SCALING, factors="Picture", responses=["Noise", "Contrast"], ddf=ddf)
    for name in ("scaling", "scaling_slopes"):
        table = results.table(name).query("response == 'Contrast'")
        for column, values in ANSWERS[f"{ddf} {name}"].items():
            assert_allclose(table[column], values, rtol=1e-4, err_msg=column)


def test_a_product_interaction_that_the_model_lacks_is_no_scaling():
    rng = np.random.default_rng(3)
    data = read("tvbo")
    y = 3 * rng.normal(size=12)[pd.factorize(data.TVset + data.Picture.astype(str))[0]] + rng.normal(size=len(data))
    pattern = {"structure": "cs", "subject": "Assessor"}
    table = run(data.assign(y=y), "y ~ TVset + Picture", SCALING, factors="Picture", residual=pattern).table("scaling")
    assert table.num_df.iloc[-1] == 7 and table.p.iloc[-1] > 0.05


def test_scaling_follows_step():
    responses = ["Flickeringmovement", "Dimglasseffect"]
    results = run("tvbo", f"~ {PANEL}", {"step": True, **SCALING}, factors="Picture", responses=responses)
    assert results.table("scaling").term.tolist() == ["TVset", "Picture", "scaling"]
    assert "term_dropped" in codes(results)


def test_the_bootstrap_covers_derived_values_and_shares():
    """In a balanced one-way design, the bootstrap's ratio of mean squares is the fitted one times an F variate."""
    data = read("sleepstudy")
    expressions = {"icc": "var(Subject) / (var(Subject) + var(Residual))", "confidence": 0.8}
    analyses = {"derived": expressions, "confint": {"method": "bootstrap", "runs": 300, "confidence": 0.8}}
    results = run(data, "Reaction ~ factor(Days) + (1 | Subject)", analyses)
    delta = results.table("derived").iloc[0]
    assert_allclose(delta.upper, delta.estimate + stats.norm.ppf(0.9) * delta.std_error)
    ratio = (1 + 10 * delta.estimate / (1 - delta.estimate)) * stats.f.ppf([0.1, 0.9], 17, 153)
    table = results.table("confint")
    row = table.query("kind == 'derived' and term == 'icc'").iloc[0]
    assert_allclose([row.lower, row.upper], (ratio - 1) / (ratio + 9), atol=0.025)  # twice the error of 300 runs
    assert_allclose(
        table.loc[0, ["share", "share_lower", "share_upper"]].tolist(), [row.estimate, row.lower, row.upper]
    )
