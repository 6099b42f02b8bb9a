"""LS-means, differences, letters and contrasts."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli
from lmmcli.inference import maxima
from lmmcli.inference.letters import letters
from lmmcli.inference.multiplicity import adjust_p

from helpers import codes, messages, read, run, trial

STOOLS = "effort ~ Type + (1 | Subject)"


@pytest.mark.parametrize("k", [2, 3, 10, 100])
@pytest.mark.parametrize("df", [1, 1.5, 2, 4.5, 30, 2000])
def test_tukey_agrees_with_scipy(k, df):
    t = np.array([0.3, 1.5, 3, 4.5, 20])
    assert_allclose(
        maxima.tukey(k).tail(t, np.full(5, df)), stats.studentized_range.sf(t * np.sqrt(2), k, df), rtol=1e-5, atol=1e-9
    )
    critical = maxima.tukey(k).quantile(0.05, np.array([float(df)]))
    assert_allclose(stats.studentized_range.sf(critical * np.sqrt(2), k, df), 0.05, rtol=1e-5)


def test_far_tails_and_interpolated_quantiles_of_two_means_are_those_of_t():
    df = np.geomspace(1, 1e8, 200)
    assert_allclose(maxima.tukey(2).tail(np.full(200, 15.0), df), 2 * stats.t.sf(15, df), rtol=1e-5)
    assert_allclose(maxima.tukey(2).quantile(0.01, df), stats.t.isf(0.005, df), rtol=1e-5)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("sizes", [(2, 1, 1), (3, 2, 2, 4), (9, 5, 7, 6, 12)])
def test_dunnett_agrees_with_scipy(sizes, alternative):
    rng = np.random.default_rng(1)
    samples = [rng.normal(0.4 * i, size=size) for i, size in enumerate(sizes)]
    data = pd.DataFrame({"y": np.concatenate(samples), "g": np.repeat([f"g{i}" for i in range(len(sizes))], sizes)})
    found = run(data, "y ~ g", {"differences": {"term": "g", "control": "g0", "alternative": alternative}}).table(
        "differences"
    )
    expected = stats.dunnett(*samples[1:], control=samples[0], alternative=alternative, random_state=1)
    assert_allclose(found.p_adjusted, expected.pvalue, atol=1e-3)  # scipy's own error
    limits = np.nan_to_num(expected.confidence_interval(), posinf=np.nan, neginf=np.nan)
    assert_allclose(
        (found[["lower_adjusted", "upper_adjusted"]].T - found.estimate), limits - found.estimate.to_numpy(), rtol=0.02
    )


@pytest.mark.parametrize("df", [1, 12])
@pytest.mark.parametrize("two_sided", [True, False])
def test_dunnett_with_any_correlations_agrees_with_scipys_multivariate_t(df, two_sided):
    correlation = np.array([[1, 0.7, 0.2, 0.1], [0.7, 1, 0.3, -0.2], [0.2, 0.3, 1, 0.6], [0.1, -0.2, 0.6, 1]])
    for x in (0.8, 2.5):
        lower = np.full(4, -x if two_sided else -np.inf)
        inside = stats.multivariate_t(shape=correlation, df=df).cdf(
            np.full(4, x), lower_limit=lower, maxpts=200_000, random_state=1
        )
        assert_allclose(
            maxima.dunnett(correlation, two_sided).tail(np.array([x]), np.array([df])), 1 - inside, atol=1e-4
        )


def test_plain_adjustments_follow_their_definitions():
    p = np.array([0.04, np.nan, 0.01, 0.03, 0.5])
    assert_allclose(adjust_p(p, "bonferroni"), [0.16, np.nan, 0.04, 0.12, 1])
    assert_allclose(adjust_p(p, "sidak"), 1 - (1 - p) ** 4)
    assert_allclose(adjust_p(p, "holm"), [0.09, np.nan, 0.04, 0.09, 0.5])
    assert_allclose(np.delete(adjust_p(p, "fdr"), 1), stats.false_discovery_control(np.delete(p, 1)))


def share(one, other):
    return bool(set(re.findall(r"\D\d*", one)) & set(re.findall(r"\D\d*", other)))


@pytest.mark.parametrize("seed", range(20))
def test_letters_reproduce_any_pattern(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 30)
    alike, means = np.triu(rng.random((n, n)) < rng.random()), rng.normal(size=n)
    found = letters(means, alike := alike | alike.T | np.eye(n, dtype=bool))
    assert [[share(one, other) for one in found] for other in found] == alike.tolist()
    assert found[means.argmax()].startswith("a")


@pytest.mark.parametrize(("seed", "adjust"), list(enumerate(["tukey", "holm", "fdr", "none", "sidak", "bonferroni"])))
def test_two_means_share_a_letter_exactly_when_their_adjusted_p_is_at_least_alpha(seed, adjust):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(product(range(12), range(5)), columns=["v", "block"]).sample(frac=0.75, random_state=seed)
    data["y"] = rng.normal(0, 2, 12)[data.v] + rng.normal(size=5)[data.block] + rng.normal(size=len(data))
    analyses = {"lsmeans": {"letters": adjust}, "differences": {"term": "v", "adjust": adjust}}
    results = run(data, "y ~ v + (1 | block)", analyses, factors=["v"], confidence=0.9)
    found, pairs = results.table("lsmeans").set_index("level").letters, results.table("differences")
    assert [share(found[row.level1], found[row.level2]) for row in pairs.itertuples()] == list(pairs.p_adjusted >= 0.1)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_means_are_averages_of_predictions_over_the_full_grid(weights):
    data = trial(1, subjects=40).assign(g=lambda d: np.where(d.time < 1.2, "early", "late"))
    results = run(
        data,
        "y ~ arm * f * g + arm * log(w) + x + offset(time)",
        {"lsmeans": {"terms": ["arm"], "at": {"w": [2]}, "weights": weights}},
    )

    def columns(d):
        cells = [(d.arm == a) & (d.f == f) & (d.g == g) for a, f, g in product("AB", "pqr", ["early", "late"])]
        return np.column_stack([*cells, np.log(d.w) * (d.arm == "A"), np.log(d.w) * (d.arm == "B"), d.x])

    beta = np.linalg.lstsq(columns(data), data.y - data.time, rcond=None)[0]
    grid = (data if weights == "proportional" else data.drop_duplicates(["f", "g"])).assign(w=2, x=data.x.mean())
    assert_allclose(
        results.table("lsmeans").estimate,
        [(columns(grid.assign(arm=arm)) @ beta).mean() + data.time.mean() for arm in "AB"],
    )


def test_twelve_factors_need_no_grid():
    """The full grid would have 244 million rows."""
    data = pd.DataFrame(np.random.default_rng(0).choice(list("abcde"), (600, 12)), columns=[f"f{i}" for i in range(12)])
    means = run(data.assign(y=np.sin(data.index)), "y ~ " + " + ".join(data), {"lsmeans": True}).table("lsmeans")
    assert len(means) == 60
    assert np.ptp(means.groupby("term").estimate.mean()) < 1e-12


def test_back_transform_and_margin_as_emmeans_gives_them():
    logs = run(
        "ergostool",
        STOOLS.replace("effort", "log(effort)"),
        {"lsmeans": {"back_transform": True}, "differences": {"term": "Type", "back_transform": True}},
    )
    assert_allclose(
        logs.table("lsmeans").loc[0, ["back_estimate", "back_lower", "back_upper"]].tolist(),
        [8.4229, 7.4510, 9.5215],
        atol=1e-4,
    )
    assert_allclose(
        logs.table("differences").loc[0, ["ratio", "ratio_lower", "ratio_upper"]].tolist(),
        [0.68166, 0.58870, 0.78930],
        atol=1e-5,
    )
    request = {"term": "Type", "control": "T1", "adjust": "none", "alternative": "greater", "margin": 1}
    row = run("ergostool", STOOLS, {"differences": request}).table("differences").iloc[1]
    assert_allclose([row.t, row.p, row.lower, row.upper], [2.3564, 0.01348, 1.3348, np.nan], atol=1e-4)


@pytest.mark.parametrize(
    ("left", "undo"),
    [
        ("sqrt(effort)", np.square),
        ("log1p(effort)", np.expm1),
        ("log10(effort + 2)", lambda x: 10**x - 2),
        ("I(100/effort)", lambda x: 100 / x),
        ("I(-effort^0.5)", np.square),
    ],
)
def test_other_transforms_are_undone(left, undo):
    means = run("ergostool", STOOLS.replace("effort", left), {"lsmeans": {"back_transform": True}}).table("lsmeans")
    assert_allclose(
        means[["back_lower", "back_estimate", "back_upper"]],
        np.sort(undo(means[["lower", "estimate", "upper"]].to_numpy())),
    )


@pytest.mark.parametrize(
    ("left", "undo"),
    [
        ("log(y / w)", np.exp),
        ("I(log2(y) - log2(w))", np.exp2),
        ("logit(y / 50)", lambda x: 50 / (1 + np.exp(-x))),
        ("asin(sqrt(y / 50))", lambda x: 50 * np.sin(x) ** 2),
    ],
)
def test_ratios_to_a_baseline_and_proportions_are_undone(left, undo):
    data = trial(1).assign(y=lambda d: d.y + 20)
    means = run(data, f"{left} ~ f + (1 | id)", {"lsmeans": {"back_transform": True}}).table("lsmeans")
    assert_allclose(means[["back_lower", "back_estimate", "back_upper"]], undo(means[["lower", "estimate", "upper"]]))


def test_undoing_scale_gives_the_means_of_the_raw_response():
    scaled = run(trial(1), "scale(y) ~ f + (1 | id)", {"lsmeans": {"back_transform": True}}).table("lsmeans")
    raw = run(trial(1), "y ~ f + (1 | id)", {"lsmeans": True}).table("lsmeans")
    assert_allclose(scaled[["back_lower", "back_estimate", "back_upper"]], raw[["lower", "estimate", "upper"]], 1e-6)


def test_differences_of_logits_give_odds_ratios():
    data = trial(1).assign(y=lambda d: (d.y + 20) / 50)
    odds = (data.y / (1 - data.y)).groupby(data.arm).apply(stats.gmean)
    table = run(data, "logit(y) ~ arm", {"differences": {"term": "arm", "back_transform": True}}).table("differences")
    assert_allclose(table.ratio, odds["A"] / odds["B"])


def test_slices_families_and_cells():
    """With a variance for each slice, its test is the one-way ANOVA of that slice alone."""
    data = trial(2, subjects=30)
    analyses = {
        "lsmeans": {"terms": "f", "by": "arm"},
        "differences": [{"term": "f", "by": "arm"}, {"term": "f", "by": "arm", "family": "all", "name": "all"}],
    }
    results = run(data, "y ~ arm * f", analyses, residual={"by": "arm"})
    expected = [stats.f_oneway(*(g for _, g in part.groupby("f").y)).pvalue for _, part in data.groupby("arm")]
    assert_allclose(results.table("slices").p[:2], expected, rtol=1e-6)
    assert_allclose(results.table("slices").p_adjusted[:2], np.minimum(2 * np.array(expected), 1), rtol=1e-6)
    pairs = results.table("differences")
    assert_allclose(
        pairs.p_adjusted[:3],
        stats.tukey_hsd(*(g for _, g in data.query("arm == 'A'").groupby("f").y)).pvalue[np.triu_indices(3, 1)],
        rtol=1e-5,
    )
    assert list(pairs.n_tests) == [3] * 6 + [6] * 6
    assert results.table("lsmeans").loc[4, ["level", "by", "cell_f", "cell_arm"]].tolist() == ["q", "arm=B", "q", "B"]


def test_what_cannot_be_estimated_is_null_and_not_counted():
    data = trial(2, subjects=30).query("not (arm == 'A' and f == 'r')")
    analyses = {"differences": {"term": "f"}, "contrasts": {"name": "c", "term": "arm", "levels": {"A": 1, "B": -1}}}
    results = run(data, "y ~ arm * f + (1 | id)", analyses)
    pairs = results.table("differences")
    assert list(pairs.estimate.isna()) == list(pairs.note.notna()) == [False, True, True]
    assert pairs.n_tests[0] == 1 and pairs.p_adjusted[0] == pairs.p[0]
    assert "not estimable" in results.table("contrasts").note[0] and "not_estimable" in codes(results)


def test_contrasts_are_the_paired_t_test_and_the_anova():
    data = read("ergostool")
    contrasts = [
        {
            "name": "joint",
            "coefficients": [{"Type[T2]": 1}, {"Type[T3]": 1}, {"Type[T4]": 1}, {"Type[T2]": 1, "Type[T3]": -1}],
        },
        {"name": "shifted", "term": "Type", "levels": {"T2": 1, "T1": -1}, "rhs": 3},
    ]
    results = run(data, STOOLS, {"contrasts": contrasts[:1]})
    assert_allclose(
        results.table("contrasts")[["f", "num_df", "den_df"]], results.table("anova")[["f", "num_df", "den_df"]]
    )
    two = data.query("Type <= 'T2'")
    paired = stats.ttest_1samp(two.groupby("Subject").effort.diff().dropna(), 3)
    assert_allclose(run(two, STOOLS, {"contrasts": contrasts[1]}).table("contrasts").p, paired.pvalue)


@pytest.mark.parametrize(
    ("analyses", "words"),
    [
        ({"lsmeans": {"terms": ["Typ"]}}, "Did you mean 'Type'"),
        ({"differences": {"term": "Type", "control": "T9"}}, "The levels are: T1, T2, T3, T4"),
        ({"differences": {"term": "Type", "family": "all", "adjust": "tukey"}}, "within one slice"),
        ({"differences": {"term": "Type", "adjust": "dunnett"}}, "under `control`"),
        ({"differences": {"term": "Type", "back_transform": True}}, "Only differences of logs"),
        ({"lsmeans": {"at": {"Type": [1]}}}, "Type has no level '1'"),
        ({"contrasts": {"name": "c", "coefficients": {"TypeT2": 1}}}, r"Did you mean 'Type\[T2\]'"),
        (
            {"contrasts": {"name": "c", "coefficients": [{"Type[T2]": 1}, {"Type[T2]": 2}], "rhs": [1, 1]}},
            "contradicts",
        ),
        ({"differences": True}, "needs `term`"),
    ],
)
def test_bad_requests_list_what_is_valid(analyses, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        run("ergostool", STOOLS, analyses)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_a_covariate_and_a_condition_follow_the_factor_of_the_same_column(weights):
    """Against least-squares predictions on the grid of arms and times."""
    data = trial(3, 30)

    def columns(d):
        visits = [d.time == time for time in sorted(set(data.time))]
        return np.array([*visits, d.arm == "B", (d.arm == "B") * d.time, d.x * (d.time > 1), d.x], float).T

    grid = pd.DataFrame(product("AB", sorted(set(data.time))), columns=["arm", "time"]).assign(x=data.x.mean())
    predicted = (columns(grid) @ np.linalg.lstsq(columns(data), data.y, rcond=None)[0]).reshape(2, -1)
    counts = data.time.value_counts().sort_index() if weights == "proportional" else None
    formula = "y ~ factor(time) + arm + x + arm:time + x:I(time > 1)"
    table = run(data, formula, {"lsmeans": {"terms": "arm", "weights": weights}}).table("lsmeans")
    assert_allclose(table.estimate, np.average(predicted, axis=1, weights=counts))
    table = run(data, formula, {"lsmeans": {"terms": "arm", "by": "factor(time)"}}).table("lsmeans")
    assert_allclose(table.estimate, predicted.T.ravel())
    table = run(data, formula, {"lsmeans": {"terms": "arm", "at": {"time": 1}}}).table("lsmeans")
    assert_allclose(table.estimate, predicted[:, 1])


def test_an_offset_follows_the_factor_of_its_column():
    """The factor absorbs such an offset, so the means and their tests are those without it."""
    request = {"lsmeans": True, "differences": {"term": "time"}}
    plain, shifted = (run(trial(1), f"y ~ factor(time) + (1 | id){more}", request) for more in ("", " + offset(time)"))
    for name, column in (("lsmeans", "estimate"), ("differences", "p_adjusted"), ("slices", "f")):
        assert_allclose(shifted.table(name)[column], plain.table(name)[column], rtol=1e-6)


def test_a_condition_follows_its_covariate():
    data, request = read("sleepstudy"), {"lsmeans": {"terms": "1", "at": {"Days": [0, 9]}}}
    table = run(data, "Reaction ~ Days + I(Days > 4)", request).table("lsmeans")
    beta = np.linalg.lstsq(np.array([data.Days**0, data.Days, data.Days > 4], float).T, data.Reaction, rcond=None)[0]
    assert_allclose(table.estimate, [[1, 0, 0], [1, 9, 1]] @ beta)


def test_a_contrast_is_empty_where_its_reference_level_has_no_rows():
    data = trial(1, 30).query("not (arm == 'A' and f == 'p')")
    request = {"contrasts": [{"name": name, "coefficients": {name: 1}} for name in ("f[r]", "x")]}
    given = run(data, "y ~ f + x", request, by="arm", factors={"f": {"reference": "p"}})
    assert given.table("contrasts").estimate.isna().tolist() == [True, False, False, False]
    assert codes(given) == codes(run(data, "y ~ f + x", request, by="arm")) == ["level_absent", "reference_changed"]


def test_a_name_with_a_colon_in_an_interaction():
    data = trial(1, 30).rename(columns={"f": "a:b"})
    table = run(data, "y ~ `a:b` * arm", {"lsmeans": {"terms": ["a:b:arm"]}}).table("lsmeans")
    assert_allclose(table.estimate, data.groupby(["a:b", "arm"]).y.mean())


@pytest.mark.parametrize(
    ("log", "amount"), [("log", "y"), ("log2", "y / 10"), ("log10", "2 * y"), ("log", "y / w"), ("log", "(y + w) * w")]
)
def test_ratios_of_a_true_log_are_those_of_geometric_means(log, amount):
    data = trial(1).assign(y=lambda d: d.y + 20)
    means = data.eval(amount).groupby(data.arm).apply(stats.gmean)
    left = f"{log}({amount})"
    table = run(data, f"{left} ~ arm", {"differences": {"term": "arm", "back_transform": True}}).table("differences")
    assert_allclose(table.ratio, means["A"] / means["B"])
    assert table.note.isna().all()


@pytest.mark.parametrize(
    "left", ["log(y + 1)", "log10(100 - y)", "log(1 / y)", "log(y^2)", "log(log(y))", "log((y + 1) / w)", "log1p(y)"]
)
def test_a_shifted_or_reflected_log_has_no_ratios(left):
    data = trial(1).assign(y=lambda d: d.y + 20)
    table = run(data, f"{left} ~ arm", {"differences": {"term": "arm", "back_transform": True}}).table("differences")
    assert table[["ratio", "ratio_lower", "ratio_upper"]].isna().all(axis=None)
    assert table.estimate.notna().all() and "no ratios" in table.note[0]


def with_margin(left, margin, back_transform=True):
    request = {"term": "arm", "margin": margin, "alternative": "less", "back_transform": back_transform}
    return run(trial(1).assign(y=lambda d: d.y + 20), f"{left} ~ arm", {"differences": request})


@pytest.mark.parametrize(("left", "margin"), [("log(y)", "log(1.25)"), ("log10(y)", "-log10(4 / 5)")])
def test_a_margin_written_as_a_log_tests_that_ratio(left, margin):
    data = trial(1).assign(y=lambda d: d.y + 20)
    expected = stats.ttest_ind(
        np.log(data.y[data.arm == "A"] / 1.25), np.log(data.y[data.arm == "B"]), alternative="less"
    )
    results = with_margin(left, margin)
    assert_allclose(results.table("differences").p, expected.pvalue)
    assert codes(results) == []


def test_a_margin_on_a_doubtful_scale_gets_a_warning():
    assert "stands for a ratio of 3.49" in messages(with_margin("log(y)", 1.25))
    assert codes(with_margin("log10(y)", "log(1.25)", back_transform=False)) == ["margin_scale"]
    assert codes(with_margin("log(y)", 0.2, back_transform=False)) == codes(with_margin("log(y)", 0)) == []


@pytest.mark.parametrize("margin", ["log(0)", "log(y)", "20%", "1 < 2", "'a'", "1,25", "scale(1)", "is.na(y)"])
def test_a_margin_that_is_no_number_is_refused(margin):
    with pytest.raises(lmmcli.LmmError, match="margin"):
        with_margin("log(y)", margin)
