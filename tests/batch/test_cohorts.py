"""Responses that are fitted together get the tables and warnings that each gets alone.

The fits by themselves are held against R and the dense oracle elsewhere.
"""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lmmcli
from lmmcli.analyses import replicates
from lmmcli.batch import run as batch_run

from family_oracle import draw, keys_of, survey
from helpers import run

N_RESPONSES = 14
PAIRS = {"differences": [{"term": "visit", "by": ["arm"]}, {"term": "arm"}]}


def layout(rng, subjects=18):
    data = pd.DataFrame([(s, v) for s in range(subjects) for v in range(4)], columns=["id", "time"])
    return data.assign(
        arm=np.where(data.id % 2, "A", "B"),
        visit="V" + data.time.astype(str),
        site="s" + (data.id // 3).astype(str),
        rater=rng.choice(list("pqrst"), len(data)),
        age=rng.integers(60, 70, subjects)[data.id],
        x=rng.normal(size=len(data)).round(2),
        w=rng.uniform(0.5, 2, len(data)).round(2),
    )


def responses(rng, data, gaps):
    """Some have no subject effect, some are skewed, and one has an outlier."""
    y = rng.normal(size=(N_RESPONSES, len(data))) + 10
    y += rng.choice([0, 0.5, 2], (N_RESPONSES, 1)) * rng.normal(size=(N_RESPONSES, data.id.max() + 1))[:, data.id]
    y += rng.choice([0, 0.5], (N_RESPONSES, 1)) * rng.normal(size=y.shape)[:, data.id] * data.time.to_numpy()
    y[:3] = np.exp(y[:3] - 10)
    y[3, 7] += 9
    y[rng.random(y.shape) < gaps] = np.nan
    y[4, (data.id == 2) & (gaps > 0)] = np.nan
    return pd.DataFrame(y.T, columns=[f"y{i:02}" for i in range(N_RESPONSES)])


def run_both_ways(monkeypatch, data, formula, analyses, tolerance=1e-6, **keys):
    """Compares all tables, and returns the results with the number that were fitted alone."""
    alone = []
    run_job = batch_run.run_job
    monkeypatch.setattr(batch_run, "run_job", lambda *arguments: alone.append(1) or run_job(*arguments))
    together = run(data, formula, analyses, **keys)
    n_alone = len(alone)
    monkeypatch.setattr(batch_run, "cohorts_of", lambda study: [])
    apart = run(data, formula, analyses, **keys)
    assert_frame_equal(together.table("status"), apart.table("status"))
    assert together.table_names() == apart.table_names()
    for name in apart.table_names():
        assert_frame_equal(together.table(name), apart.table(name), rtol=tolerance, atol=tolerance / 1000, obj=name)
    return together, n_alone


CASES = [
    ("arm * visit + (1 | id)", PAIRS, {}),
    ("arm * visit + (1 | id)", PAIRS, {"ddf": "kenward-roger", "across": {"adjust": "fdr"}, "coding": "sum"}),
    ("arm * time + (time | id)", {"differences": [{"term": "arm"}]}, {"weights": "w"}),
    ("arm * time + (time || id)", {"lsmeans": {"at": {"time": [0, 3]}}}, {"ddf": "kenward-roger"}),
    ("arm * age + log(w) + (1 | id) + (1 | rater)", {"anova": {"type": [1, 3], "effect_size": True}}, {}),
    ("visit + (1 | site/id)", {"differences": [{"term": "visit", "control": "V0"}]}, {"method": "ml"}),
    ("visit + poly(x, 2) + (1 | id) + (x | rater)", {"diagnostics": False}, {"ddf": "residual"}),
    ("arm + visit + x", {"differences": [{"term": "visit", "scheme": "consecutive", "adjust": "holm"}]}, {}),
    (
        "visit * x + (1 | id)",
        {
            "contrasts": [
                {"name": "late", "term": "visit", "levels": {"V3": 1, "V0": -1}, "adjust": "holm"},
                {"name": "both", "coefficients": [{"x": 1}, {"visit[V1]": 1}], "adjust": "holm"},
            ]
        },
        {"ddf": "asymptotic"},
    ),
]


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_responses_get_what_they_get_alone(seed, case, gaps, monkeypatch):
    rng = np.random.default_rng(seed)
    (terms, analyses, keys), data = case, layout(rng)
    data = data.join(responses(rng, data, gaps))
    analyses = {"anova": True, "lsmeans": True, "diagnostics": True} | analyses
    _, n_alone = run_both_ways(monkeypatch, data, f"~ {terms}", analyses, responses=["y*"], **keys)
    assert n_alone <= 1


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES[:5])))
def test_groups_of_a_long_file_get_what_they_get_alone(seed, case, monkeypatch):
    rng = np.random.default_rng(seed)
    (terms, analyses, keys), data = case, layout(rng)
    long = data.join(responses(rng, data, 0.15)).melt(list(data), var_name="gene", value_name="y")
    long = long.sample(frac=0.95, random_state=seed)
    analyses = {"anova": True, "lsmeans": True, "diagnostics": True} | analyses
    _, n_alone = run_both_ways(monkeypatch, long, f"y ~ {terms}", analyses, by=["gene"], **keys)
    assert n_alone <= 1


def test_hard_responses_are_fitted_alone_and_spoil_no_other(monkeypatch):
    rng = np.random.default_rng(20)
    data = layout(rng)
    y = responses(rng, data, 0.1)
    hard = {
        "y_constant": 1.0,
        "y_empty": np.nan,
        "y_exact": data.time * 2.0,
        "y_lacks_visit": y.y05.where(data.time > 0),
        "y_lacks_cell": y.y05.where((data.time > 0) | (data.arm == "A")),
        "y_one_row_each": y.y06.where(data.time == data.id // 2 % 4),
        "y_huge_mean": y.y07 + 1e9,
        "y_huge_groups": y.y08 + 1e4 * rng.normal(size=18)[data.id],
        "y_text": y.y09.astype(object).where(data.index != 3, "oops"),
    }
    analyses = {"anova": True, "lsmeans": True, "diagnostics": True, **PAIRS}
    data = data.join(y).assign(**hard, y_binary=rng.integers(2, size=len(data)))
    results, n_alone = run_both_ways(monkeypatch, data, "~ arm * visit + (1 | id)", analyses, responses=["y*"])
    assert n_alone == len(hard)
    assert {"singular_fit", "discrete_response", "rows_dropped"} <= set(results.table("warnings").code)


def test_warnings_that_look_at_the_data_reach_the_right_members(monkeypatch):
    """Each arm numbers its own subjects, `code` is no trend, and `year` is far from zero."""
    rng = np.random.default_rng(21)
    data = layout(rng, subjects=40).eval("label = id // 2").sample(frac=1, random_state=1, ignore_index=True)
    data = data.assign(lane=np.arange(len(data)) % 8 + 1, year=2000 + data.time)
    y = responses(rng, data, 0.1)
    y["y13"] += 6 * (data.lane % 2)
    formula = "~ arm * year + lane + (1 | label)"
    results, n_alone = run_both_ways(monkeypatch, data.join(y), formula, {"anova": True}, responses=["y*"])
    counts = results.table("warnings").code.value_counts()
    assert n_alone == 0
    assert 0 < counts["reused_ids"] < N_RESPONSES == counts["tested_at_zero"] == counts["numeric_as_covariate"] - 1


@pytest.mark.parametrize(
    ("analyses", "keys"),
    [
        ({"anova": {"type": 2}}, {}),
        ({"lsmeans": {"terms": ["id"]}}, {}),
        ({"lsmeans": {"weights": "proportional"}}, {}),
        ({"anova": True}, {"residual": {"structure": "ar1", "subject": "id", "time": "time"}}),
        ({"anova": True}, {"residual": {"by": "arm"}}),
    ],
)
def test_what_depends_on_a_members_rows_in_other_ways_is_done_alone(analyses, keys, monkeypatch):
    rng = np.random.default_rng(22)
    data = layout(rng, subjects=8)
    data = data.join(responses(rng, data, 0.1).iloc[:, :8])
    _, n_alone = run_both_ways(monkeypatch, data, "~ arm + visit + (1 | id)", analyses, responses=["y*"], **keys)
    assert n_alone == 8


@pytest.mark.parametrize("random", ["(1 | id)", "(time | id) + (1 | rater)"])
def test_simulated_data_sets_get_what_they_get_alone(random, monkeypatch):
    rng = np.random.default_rng(24)
    data = layout(rng)
    data["y"] = responses(rng, data, 0.1).y05 + data.id % 3 * data.time
    analyses = {
        "confint": {"method": "bootstrap", "runs": 12},
        "derived": {"ratio": "var(id) / var(Residual)"},
        "compare": {"models": {"less": f"~ arm + offset(x) + {random}"}, "bootstrap": 12},
        "simulate": {"term": "arm", "runs": 12, "alpha": [0.2, 0.5, 0.8]},
    }
    formula = f"y ~ arm + x + {random}"
    apart = run(data, formula, analyses, weights="w")
    monkeypatch.setattr(replicates, "_FEWEST_TOGETHER", 2)
    monkeypatch.setattr("lmmcli.models.gaussian._Refitter.alone", None)
    together = run(data, formula, analyses, weights="w")
    for name in ("confint", "compare", "simulation", "warnings"):
        assert_frame_equal(together.table(name), apart.table(name), rtol=1e-6, atol=1e-7, obj=name)


def test_a_bug_in_a_cohort_is_reported_and_not_passed_over(monkeypatch):
    rng = np.random.default_rng(0)
    data = layout(rng)
    monkeypatch.setattr("lmmcli.batch.cohort.fit_cohort", lambda *_: 1 / 0)
    results = lmmcli.fit(data.join(responses(rng, data, 0)), "~ arm + (1 | id)", responses="y*")
    assert set(results.table("status").code) == {"internal_error"}


FAMILY_CASES = [
    ("binomial", "arm + x + (1 | id)", {"quadrature": 5}),
    ("binomial", "arm * f + (x | id)", {"link": "probit"}),
    ("beta-binomial", "arm + x + (1 | id)", {"method": "reml", "ddf": "satterthwaite"}),
    ("poisson", "arm + f + offset(log(w)) + (x || id)", {"across": {}}),
    ("poisson", "arm + x + (1 | id)", {"zeros": {"model": "hurdle", "formula": "~ f"}}),
    ("negative-binomial", "arm + x + offset(log(w)) + (1 | id)", {"zeros": "inflated"}),
    ("negative-binomial-linear", "arm + x", {"dispersion": "~ arm"}),
    ("gamma", "arm + x + (1 | id)", {"ddf": "satterthwaite", "weights": "w"}),
    ("beta", "f + x + (1 | id)", {}),
]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(FAMILY_CASES)), ids=str)
def test_generalised_responses_get_what_they_get_alone(seed, case, monkeypatch):
    family, terms, keys = case
    rng, data = np.random.default_rng(seed), survey(seed, family, groups=14)
    link = "log" if family[0] in "png" else "logit"
    for i in range(9):
        eta = 0.7 + i % 3 * 0.5 * rng.normal(size=14)[data.id]
        data[f"y{i}"] = draw(rng, family, link, keys.get("zeros"), eta, data.n)
    data.loc[3, "y0"] = np.nan
    data["y1"] = 0
    data["y2"] *= (data.arm == "A") | (family in ("gamma", "beta"))
    analyses = {"lsmeans": {"letters": True}, "differences": {"term": terms.split()[0]}, "diagnostics": True}
    keys = keys_of(family, responses=["y0..y8"], **keys)
    results, n_alone = run_both_ways(monkeypatch, data, f"~ {terms}", analyses, tolerance=2e-4, **keys)
    assert n_alone <= 5 and list(results.table("status").status).count("failed") == 1


def test_offsets_letters_and_ratios_keep_gaussian_responses_together(monkeypatch):
    rng = np.random.default_rng(3)
    data = layout(rng)
    analyses = {"lsmeans": {"letters": True, "back_transform": True}, "diagnostics": True}
    analyses["differences"] = {"term": "visit", "back_transform": True}
    formula = "log(.) ~ arm + visit + offset(log(w)) + (1 | id)"
    _, n_alone = run_both_ways(monkeypatch, data.join(responses(rng, data, 0)), formula, analyses, responses=["y*"])
    assert n_alone == 0


def test_a_generalised_bootstrap_is_the_same_together_and_alone(monkeypatch):
    arguments = survey(1, "binomial"), "y ~ arm + (1 | id)", {"confint": {"method": "bootstrap", "runs": 50}}
    together = run(*arguments, **keys_of("binomial")).table("confint")
    monkeypatch.setattr("lmmcli.analyses.replicates._FEWEST_TOGETHER", 51)
    assert_frame_equal(together, run(*arguments, **keys_of("binomial")).table("confint"), rtol=1e-5, atol=1e-6)
