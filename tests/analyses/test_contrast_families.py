"""Slopes, families of contrasts, `at`, equivalence and effect sizes. from_r/questions.R gives emmeans' answers."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli
from lmmcli.inference import maxima

from helpers import ROOT, codes, run, trial

FROM_R = ROOT / "tests" / "from_r"
ANSWERS = json.loads((FROM_R / "questions.json").read_text())
DATA = pd.read_csv(FROM_R / "unbalanced.csv").assign(w=lambda d: 1 + (d.index + 1) % 3)
MODEL = "y ~ arm * visit + x + (1 | id)"
ACTIVE = {"A": -1, "B": 0.5, "C": 0.5}


def assert_agrees(table, name, rtol=2e-5, atol=0):
    for column, values in ANSWERS[name].items():
        assert_allclose(table[column], values, rtol=rtol, atol=atol, err_msg=column)


def differences(request, formula=MODEL, data=DATA, **keys):
    return run(data, formula, {"differences": request}, **keys).table("differences")


def test_slopes_of_curved_terms_with_their_differences_and_contrasts():
    request = {"slope": "week", "at": {"week": 2}}
    analyses = {
        "lsmeans": [{"letters": True, **request}, {"terms": "arm"}],
        "differences": {"term": "arm", **request},
        "contrasts": {"name": "c", "term": "arm", "levels": {"A": 1, "B": -1}, **request},
    }
    formula = "y ~ arm * log(week + 1) + arm:x + I(week^2) + week:x + (1 | id)"
    results = run(DATA, formula, analyses, weights="w")
    means = results.table("lsmeans")
    assert means.slope.notna().tolist() == [True] * 3 + [False] * 3
    assert_agrees(means[:3], "slopes")
    assert_agrees(results.table("differences"), "differences of slopes", rtol=1e-4)
    assert_allclose(results.table("contrasts").std_error, results.table("differences").std_error[0])


def test_slopes_are_those_of_separate_lines_and_their_test_is_the_interactions():
    analyses = {"lsmeans": {"slope": "x"}, "differences": {"term": "arm", "slope": "x"}}
    results = run(DATA.assign(x=DATA.x + 2000), "y ~ arm * scale(x)", analyses)
    expected = [stats.linregress(part.x, part.y).slope for _, part in DATA.groupby("arm")]
    assert_allclose(results.table("lsmeans").estimate, expected, rtol=1e-7)
    assert_allclose(results.table("slices").f, results.table("anova").f[2])


def test_a_slope_beside_a_step_leaves_the_step_out():
    request = {"lsmeans": {"slope": "week", "at": {"week": 2}}}
    results = run(DATA, "y ~ week + I(week > 2)", request)
    assert_allclose(results.table("lsmeans").estimate, results.table("coefficients").estimate[1])
    with pytest.raises(lmmcli.LmmError, match="jumps at week = 2"):
        run(DATA, "y ~ I(week * (week > 2))", request)


@pytest.mark.parametrize("asked", [{"term": "arm", "slope": "x"}, {"term": "arm:visit", "interaction": True}])
def test_what_the_model_makes_zero_has_no_test(asked):
    results = run(DATA, "y ~ arm + visit + x + (1 | id)", {"differences": asked})
    for table in (results.table("differences"), results.table("slices")):
        assert table.p.isna().all() and table.note.str.contains("makes it zero").all()


def test_slopes_that_step_made_equal_give_no_rows():
    data = trial(4, 30).assign(y=lambda d: d.y + 3 * (d.arm == "A") + 3 * d.w)
    analyses = {"step": {"alpha_fixed": 0.001}, "lsmeans": [{"slope": "w"}, {"terms": "arm", "slope": "w"}]}
    results = run(data, "y ~ arm * w + (1 | id)", analyses)
    assert results.table("lsmeans").term.tolist() == ["1"] and "term_dropped" in codes(results)


def test_consecutive_levels_get_the_multivariate_t():
    table = differences({"term": "visit", "scheme": "consecutive"})
    assert table.contrast.tolist() == ["v2 - v1", "v3 - v2", "v4 - v3"] and set(table.adjust) == {"mvt"}
    assert_agrees(table, "consecutive")
    assert_agrees(table, "consecutive, adjusted", atol=2e-3)  # emmeans rounds the df, and integrates at random


def test_the_multivariate_t_of_all_pairs_is_tukeys():
    """Their correlation matrix is singular, as are those against the mean and of interactions."""
    first, second = np.triu_indices(4, 1)
    pairs = np.eye(4)[first] - np.eye(4)[second]
    t = np.array([2.0, 2.8, 3.5])
    found = maxima.dunnett(pairs @ pairs.T / 2, True).tail(t, np.full(3, 15.0))
    assert_allclose(found, stats.studentized_range.sf(t * np.sqrt(2), 4, 15), rtol=5e-3)


def test_contrasts_against_the_mean_and_polynomials_in_the_levels_values():
    table = differences({"term": "arm", "by": "visit", "scheme": "mean", "adjust": "holm"})
    assert table.contrast[0] == "A - mean"
    assert_agrees(table, "mean")
    table = differences({"term": "week", "scheme": "polynomial"}, MODEL.replace("visit", "factor(week)"))
    assert table.contrast.tolist() == ["linear", "quadratic", "cubic"]
    assert_agrees(table, "polynomial")


def test_an_interaction_of_two_schemes_and_its_joint_test():
    request = {"term": "arm:visit", "interaction": True, "scheme": ["pairs", "consecutive"], "adjust": "none"}
    results = run(DATA, MODEL, {"differences": request})
    assert results.table("differences").contrast[1] == "(A - B):(v3 - v2)"
    assert_agrees(results.table("differences"), "interaction")
    assert_allclose(results.table("slices")[["f", "num_df"]].iloc[0], results.table("anova")[["f", "num_df"]].iloc[3])


def test_an_interaction_against_a_control_cell_gives_the_coefficients():
    request = {"term": "visit:arm", "interaction": True, "control": "v1:A", "adjust": "none"}
    results = run(DATA, MODEL, {"differences": request})
    assert_allclose(results.table("differences").t, results.table("coefficients").t[-6:])


def test_at_picks_levels_and_spans_a_covariate():
    requests = [
        {"terms": "arm", "at": {"visit": "v3", "x": 1}},
        {"terms": "visit", "at": {"visit": ["v2", "v4"], "x": {"from": 0, "to": 0.3, "points": 4}}},
    ]
    table = run(DATA, MODEL, {"lsmeans": requests}).table("lsmeans")
    assert_agrees(table[:3], "at a level")
    assert table["at"][0] == "visit=v3, x=1"
    assert table.level[3:].tolist() == ["v2", "v4"] * 4 and table.cell_x[3::2].tolist() == [0, 0.1, 0.2, 0.3]


def test_a_level_that_a_group_lacks_gives_empty_rows():
    data = trial(1, 30).query("not (arm == 'A' and f == 'p')")
    at = {"at": {"f": "p"}}
    analyses = {"lsmeans": {"terms": "time", **at}, "differences": {"term": "time", **at}, "anova": at}
    results = run(data, "y ~ factor(time) * f", analyses, by="arm")
    for name in ("lsmeans", "differences", "slices", "anova"):
        table = results.table(name)
        assert (table.p.isna() == (table.by_arm == "A")).all() and (table.p.isna() == table.note.notna()).all()


def test_anova_at_a_level_tests_the_simple_effect():
    request = {"anova": {"at": {"visit": ["v1", "v2", "v3", "v4"]}}}
    table = run(DATA, MODEL, request, ddf="kenward-roger").table("anova")
    assert_agrees(table.query("term == 'arm'"), "simple effects", atol=1e-3)  # as emmeans rounds it
    table = run(DATA, "y ~ arm * x", {"anova": {"at": {"arm": "B"}}}).table("anova")
    slope = run(DATA, "y ~ arm * x", factors={"arm": {"reference": "B"}}).table("coefficients").query("term == 'x'")
    assert_allclose(table.f[1], slope.t**2)


def test_one_sided_contrasts_by_visit_are_one_family():
    request = {"name": "c", "term": "arm", "levels": ACTIVE, "by": "visit", "rhs": -1, "alternative": "greater"}
    weighted = {"name": "weighted", "term": "arm", "levels": ACTIVE, "weights": "proportional"}
    analyses = {"contrasts": [request | {"adjust": "bonferroni", "confidence": 0.9}, weighted]}
    table = run(DATA, MODEL, analyses).table("contrasts")
    assert_agrees(table[:4], "contrasts")
    assert_agrees(table[4:].assign(df=table.den_df), "proportional contrast")
    assert table.upper[:4].isna().all() and table.confidence.tolist() == [0.9] * 4 + [0.95]


def test_contrasts_adjusted_by_mvt_and_their_ratios_are_dunnetts():
    formula = MODEL.replace("y ~", "log(y) ~")
    contrasts = [
        {"name": arm, "term": "arm", "levels": {arm: 1, "A": -1}, "adjust": "mvt", "back_transform": True}
        for arm in "BC"
    ]
    analyses = {"contrasts": contrasts, "differences": {"term": "arm", "control": "A", "back_transform": True}}
    results = run(DATA, formula, analyses)
    columns = ["p_adjusted", "ratio", "ratio_lower", "ratio_upper"]
    assert_allclose(results.table("contrasts")[columns], results.table("differences")[columns], rtol=1e-6)


@pytest.mark.parametrize("log", ["log", "log10"])
def test_equivalence_on_the_ratio_scale_and_on_the_models(log):
    formula = f"{log}(y) ~ arm + visit + (1 | id)"
    request = {"term": "visit", "adjust": "none", "confidence": 0.9}
    table = differences(request | {"equivalence": [0.8, 1.25], "back_transform": True}, formula)
    assert_agrees(table, "equivalence", rtol=1e-4)
    assert_agrees(table, "ratios")
    table = differences(request | {"equivalence": [f"{log}(0.8)", f"{log}(1.25)"]}, formula)
    assert_agrees(table, "equivalence", rtol=1e-4)
    assert codes(run(DATA, formula, {"differences": request | {"equivalence": [0.8, 1.25]}})) == ["margin_scale"]


def test_d_is_in_units_of_the_total_sd():
    assert_agrees(differences({"term": "arm", "effect_size": True}), "d")


def test_effect_sizes_of_two_samples_are_the_textbooks():
    """Cohen's d with its large-sample variance, and the squared point-biserial correlation."""
    data = DATA.query("arm != 'B'")
    results = run(
        data, "y ~ arm", {"differences": {"term": "arm", "effect_size": True}, "anova": {"effect_size": True}}
    )
    one, other = (part for _, part in data.groupby("arm").y)
    size = 1 / len(one) + 1 / len(other)
    d = stats.ttest_ind(one, other).statistic * np.sqrt(size)
    half_width = stats.t.isf(0.025, len(data) - 2) * np.sqrt(size + d**2 / (2 * (len(data) - 2)))
    assert_allclose(results.table("differences")[["d", "d_upper"]].iloc[0], [d, d + half_width], rtol=1e-6)
    assert_allclose(results.table("anova").partial_eta_squared, np.corrcoef(data.y, data.arm == "A")[0, 1] ** 2)


def test_d_takes_the_mean_variance_of_the_rows_under_weights_and_a_pattern():
    data = trial(1, 30)
    keys = {"weights": "w", "residual": {"structure": "ar1", "subject": "id", "time": "time", "by": "arm"}}
    results = run(data, "y ~ f + (1 | rater)", {"differences": {"term": "f", "effect_size": True}}, **keys)
    rater = results.table("variance").iloc[0]
    table = results.table("differences")
    assert_allclose(table.d, table.estimate / np.sqrt(rater.estimate / rater.share))


def test_the_average_sed_of_a_one_way_layout():
    table = run(DATA, "y ~ arm", {"lsmeans": {"sed": True, "confidence": 0.99}}).table("sed")
    variance = ((DATA.y - DATA.groupby("arm").y.transform("mean")) ** 2).sum() / 39
    errors = np.sqrt(variance * np.array([1 / 11 + 1 / 12, 1 / 11 + 1 / 19, 1 / 12 + 1 / 19]))
    average = np.sqrt((errors**2).mean())
    expected = [average, errors.min(), errors.max(), stats.t.isf(0.005, 39) * average]
    assert_allclose(table[["average", "min", "max", "lsd"]].iloc[0], expected)


ARM = {"term": "arm"}
JOINT = {"name": "c", "term": "arm", "levels": [{"A": 1}, {"B": 1}]}


@pytest.mark.parametrize(
    ("analyses", "words"),
    [
        ({"lsmeans": {"slope": "arm"}}, "is a factor, so it has no slope"),
        ({"lsmeans": {"slope": "x", "back_transform": True}}, "cannot be transformed back"),
        ({"lsmeans": {"at": {"x": "high"}}}, "takes numbers"),
        ({"lsmeans": {"at": {"x": {"from": 2, "to": 1}}}}, "less than `to`"),
        ({"lsmeans": {"at": {"arm": {"from": 1, "to": 2}}}}, "List the levels"),
        ({"anova": {"type": 2, "at": {"visit": "v1"}}}, "Only Type III"),
        ({"differences": ARM | {"equivalence": [2, -2]}}, "lower limit comes first"),
        ({"differences": ARM | {"equivalence": 2}}, "two limits"),
        ({"differences": ARM | {"equivalence": [-2, 2], "alternative": "less"}}, "test of its own"),
        ({"differences": ARM | {"equivalence": [-2, 2], "back_transform": True}}, "above 0"),
        ({"differences": ARM | {"interaction": True}}, "two or more factors"),
        ({"differences": ARM | {"scheme": "mean", "adjust": "tukey"}}, "use mvt"),
        ({"differences": ARM | {"scheme": "mean", "control": "A"}}, "settles the comparisons"),
        ({"differences": ARM | {"slope": "x", "effect_size": True}}, "other units"),
        ({"differences": {"term": "arm:visit", "scheme": "polynomial"}}, "along one factor"),
        ({"contrasts": JOINT | {"alternative": "less"}}, "no direction"),
        ({"contrasts": {"name": "c", "coefficients": {"x": 1}, "by": "arm"}}, "not to `coefficients`"),
    ],
)
def test_what_has_no_meaning_is_refused(analyses, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        run(DATA, MODEL, analyses)


def test_requests_that_name_a_by_column_serve_each_group():
    analyses = {
        "lsmeans": [{"terms": ["arm", "arm:f"]}, {"terms": "f", "by": "arm"}],
        "differences": [{"term": "arm"}, {"term": "arm:f", "interaction": True}, {"term": "f", "by": "arm"}],
    }
    data = trial(1, 30)
    results = run(data, "y ~ arm * f", analyses, by="arm")
    means = data.groupby(["arm", "f"]).y.mean().unstack().to_numpy()
    assert_allclose(results.table("lsmeans").estimate, np.tile(means, 2).ravel())
    assert set(results.table("differences").term) == {"f"} and "term_dropped" in codes(results)


def test_an_analysis_with_its_own_confidence_gives_what_the_specs_would():
    analyses = {
        "lsmeans": {"letters": True},
        "differences": {"term": "arm"},
        "confint": {"method": "bootstrap", "runs": 9},
        "simulate": {"term": "arm", "runs": 3},
        "random_effects": {},
    }
    expected = run(DATA, "y ~ arm + (1 | id)", analyses, confidence=0.5)
    found = run(DATA, "y ~ arm + (1 | id)", {name: given | {"confidence": 0.5} for name, given in analyses.items()})
    for name in ("lsmeans", "differences", "confint", "simulation", "random_effects"):
        pd.testing.assert_frame_equal(found.table(name), expected.table(name).assign(confidence=0.5), check_like=True)
